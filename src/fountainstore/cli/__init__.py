"""The `fountainstore` command. Each subcommand parses, calls the library and prints.

This module sets up signals and standard streams. It imports little, so that this happens early.
"""

import atexit
import gc as collector  # Here `gc` is a command.
import os
import signal
import sys
import threading
import time

from fountainstore.system.signals import ending_signals

INTERRUPTED = 130
_CLEANUP_SECONDS = 2
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_ALLOCATIONS_BETWEEN_COLLECTIONS = 10_000  # We make many small objects, and few cycles.
# OpenBLAS would start a thread per core, which we never use, and raises SIGINT if it cannot.
OWN_SETTINGS = {} if "OPENBLAS_NUM_THREADS" in os.environ else {"OPENBLAS_NUM_THREADS": "1"}


class _Interrupts:
    """Remembers Ctrl-C, since libraries turn it into other errors, and finalizers swallow it."""

    def __init__(self) -> None:
        self.seen = False
        self._raising, self._quiet_until = True, 0.0
        for number in ending_signals():  # Each cleans up as Ctrl-C does.
            signal.signal(number, self._handle)
        sys.unraisablehook = self._swallowed

    def _handle(self, number: int, frame: object) -> None:
        # A closed terminal or a service manager sends several signals. Only Ctrl-C cuts cleanup.
        if number != signal.SIGINT and time.monotonic() < self._quiet_until:
            return
        self.seen, self._quiet_until = True, time.monotonic() + _CLEANUP_SECONDS
        if self._raising:
            signal.signal(signal.SIGALRM, _explain_the_delay)
            signal.alarm(_CLEANUP_SECONDS)
            raise KeyboardInterrupt(number)  # The run log tells Ctrl-C from the others.
        os._exit(INTERRUPTED)

    def _swallowed(self, unraisable: "sys.UnraisableHookArgs") -> None:
        if not self.seen:
            sys.__unraisablehook__(unraisable)
        elif isinstance(unraisable.exc_value, KeyboardInterrupt):
            again = (threading.main_thread().ident, signal.SIGINT)
            threading.Timer(0.02, signal.pthread_kill, again).start()

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> bool:
        signal.alarm(0)
        self._raising = False  # Nothing is left to clean up.
        if self.seen:  # Python drops its handlers as it exits, and a second signal would then kill.
            for number in ending_signals():
                atexit.register(signal.signal, number, signal.SIG_IGN)
        return self.seen


def _explain_the_delay(*signal_and_frame: object) -> None:
    if os.isatty(2):
        os.write(2, b"Clearing up. Ctrl-C again leaves that to `fountainstore gc`.\n")


def _prepare_streams() -> None:
    """Fill a closed descriptor, or the next shard that is opened would become stdout.

    A closed stdin or stdout must still fail when it is used, so it is opened the wrong way round.
    """
    for name, flags in (("stdin", os.O_WRONLY), ("stdout", os.O_RDONLY), ("stderr", os.O_WRONLY)):
        if getattr(sys, name) is None:
            mode = "r" if name == "stdin" else "w"
            setattr(sys, name, os.fdopen(os.open(os.devnull, flags), mode))
        getattr(sys, name).reconfigure(errors="backslashreplace")


def _write_or_drop(message: str) -> None:
    """Flush the streams. Discard what cannot be written, or Python would report it at exit."""
    for stream, text in ((sys.stdout, ""), (sys.stderr, message)):
        try:
            print(text, end="", file=stream, flush=True)
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _tune_heaps() -> None:
    import ctypes

    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(_M_ARENA_MAX, 2)  # Each thread's heap would keep its own peak, and be no faster.
        tune(_M_MMAP_THRESHOLD, 8 << 20)  # Memory that is unmapped must be faulted in again.
        tune(_M_TRIM_THRESHOLD, 32 << 20)


def main() -> None:
    """Run the command as a program."""
    code = INTERRUPTED
    with (interrupts := _Interrupts()):
        _prepare_streams()
        os.environ.update(OWN_SETTINGS)
        _tune_heaps()
        collector.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
        from fountainstore.cli.group import run

        code = run()
    _write_or_drop("interrupted\n" if interrupts.seen else "")
    collector.freeze()  # A garbage collection at exit would take as long as a small get.
    sys.exit(INTERRUPTED if interrupts.seen else code)
