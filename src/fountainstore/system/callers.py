"""Find out from the call stack why a method was called.

A file is not told why it is closed. A wrapper calls `close` in the same way after a success, after
an error and from its finalizer, so the stack is the only evidence.
"""

import dis
import gc
import io
import re
import sys
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from itertools import dropwhile, takewhile
from types import FrameType
from typing import Any

# These instructions call nothing. Code runs during one only because it has dropped a reference.
_DROPPING = re.compile("POP_(TOP|EXCEPT)|RERAISE|(STORE|DELETE)_(FAST|NAME|GLOBAL|DEREF)")
# The end of `except Error as name`. The exception is released by the third of these.
_UNBINDING = re.compile(r"POP_EXCEPT LOAD_CONST STORE_\w+ DELETE_\w+")
_FINALIZERS = ("__del__", "finalize.__call__")
_CLEANING_UP = ("close", "flush", "__exit__")
# These write the end of their format, and leave the file under them open.
_FORMAT_CLOSERS = frozenset(
    f"{name}.close"
    for name in (
        *("BZ2File", "GzipFile", "LZ4FrameFile", "LZMAFile", "ZstdFile"),
        *("ParquetWriter", "TarFile", "ZipFile"),
    )
)

# The collector calls each of these with "start" or "stop", and a new dict. They are all written in
# C, since a callback in Python would swallow a Ctrl-C that came during a collection.
_gc_phases: OrderedDict[str, object] = OrderedDict(start=None, stop=None)  # The latest is last.
_gc_phases_of_thread = threading.local()
gc.callbacks.extend(
    [_gc_phases.__setitem__, _gc_phases.move_to_end, partial(setattr, _gc_phases_of_thread)]  # type: ignore[list-item]
)


def callers() -> Iterator[FrameType]:
    """Yield the frames of the code that has called this package, innermost first."""
    frame: FrameType | None = sys._getframe()
    while frame and module_of(frame).startswith("fountainstore."):
        frame = frame.f_back
    while frame:
        yield frame
        frame = frame.f_back


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def current_call() -> object:
    """Return a value that stays the same for as long as the caller is in one call."""
    return next(((id(frame), frame.f_code, frame.f_lasti) for frame in callers()), ())


def is_called_by_a_wrapper() -> bool:
    """Return True if a write seems to come from a wrapper, which may have buffered the data."""
    names = [frame.f_code.co_name for frame in callers()]
    return names[:1] == ["write"] or any(name in _CLEANING_UP for name in names)


def is_unwinding() -> bool:
    """Return True if a `with` block or pandas is cleaning up, and will then re-raise an error."""
    return any(_leaves_a_failed_block(f) or module_of(f) == "pandas.io.common" for f in callers())


def is_closing_a_failed_block() -> bool:
    """Return True if this call only closes the file of a `with` block that has failed."""

    def only_forwards_the_close(frame: FrameType) -> bool:
        is_cleanup = frame.f_code.co_name in _CLEANING_UP or module_of(frame).startswith("fsspec.")
        return is_cleanup and not _leaves_a_failed_block(frame)

    frame = next(dropwhile(only_forwards_the_close, callers()), None)
    return frame is not None and _leaves_a_failed_block(frame)


def is_finalizing() -> bool:
    """Return True if the call comes from the finalizer of an object that is being collected."""
    frames = list(callers())
    if frames and _DROPPING.match(_instruction(frames[0])):
        return True  # A destructor in C has no frame of its own.
    return sys.is_finalizing() or _is_in_cycle_collector() or any(map(_runs_a_finalizer, frames))


def is_releasing_an_error() -> bool:
    """Return True if a finalizer runs because a handler has ended, and frees the failed frames."""
    if not (frame := next(callers(), None)):
        return False
    around = frame.f_code.co_code[max(frame.f_lasti - 4, 0) : frame.f_lasti + 4 : 2]
    names = " ".join(dis.opname[code] for code in around)
    return _instruction(frame) == "POP_EXCEPT" or bool(_UNBINDING.fullmatch(names))


def format_closer() -> FrameType | None:
    """Return the frame of `GzipFile.close` or the like, if that is what writes to us."""
    frames = callers()
    if not (first := next(frames, None)):
        return None
    for frame in (first, *takewhile(lambda f: f.f_globals is first.f_globals, frames)):
        if frame.f_code.co_qualname in _FORMAT_CLOSERS:
            return frame
    return None


def is_in_a_collected_wrapper(file: object) -> bool:
    """Return True if a wrapper around this file is being collected. It scans the whole heap.

    The wrappers of `io` are written in C, so the stack does not show them.
    """
    if not isinstance(file, io.IOBase):
        return False
    wrappers = (io.TextIOWrapper, io.BufferedWriter)
    return any(
        getattr(wrapper, "_finalizing", False) or is_in_a_collected_wrapper(wrapper)
        for wrapper in gc.get_referrers(file)
        if issubclass(type(wrapper), wrappers)
    )


def current_error() -> BaseException | None:
    """Return the exception that is being handled, or the one that is ending the program."""
    if threading.main_thread().is_alive() or hasattr(sys, "ps1"):
        return sys.exception()
    return sys.exception() or getattr(sys, "last_value", None)


class Origin:
    """Records the calls in progress, so that another thread can ask whether they are failing."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()
        self._calls = {(id(frame), frame.f_code) for frame in callers()}  # It keeps none alive.
        self._task: Callable[[], Any] = lambda: None
        with suppress(KeyError, RuntimeError, TypeError):  # No asyncio, no loop, or no task.
            self._task = weakref.ref(sys.modules["asyncio"].current_task())

    def error(self) -> BaseException | None:
        """Return the exception that one of those calls is handling."""
        running: Any = sys._current_exceptions().get(self._thread)
        handled = [running[1] if isinstance(running, tuple) else running]  # A tuple before 3.12.
        # A suspended coroutine takes its exception off the thread, and keeps it as last referent.
        coroutine = task.get_coro() if (task := self._task()) else None
        while hasattr(coroutine, "cr_await"):
            handled += gc.get_referents(coroutine)[-1:]
            coroutine = getattr(coroutine, "cr_await")  # noqa: B009
        for error in handled:
            if isinstance(error, BaseException) and error.__traceback__:
                handler = error.__traceback__.tb_frame
                if (id(handler), handler.f_code) in self._calls:
                    return error
        return None


def pool_task() -> Future[object] | None:
    """Return the future of the `ThreadPoolExecutor` task that this thread is running, if any."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code.co_qualname != "_WorkItem.run":
        frame = frame.f_back
    return getattr(frame.f_locals.get("self"), "future", None) if frame else None


def _is_in_cycle_collector() -> bool:
    is_running = [*_gc_phases][-1] == "start"
    return is_running and getattr(_gc_phases_of_thread, "start", None) is _gc_phases["start"]


def _instruction(frame: FrameType) -> str:
    return dis.opname[frame.f_code.co_code[frame.f_lasti]]


def _leaves_a_failed_block(frame: FrameType) -> bool:
    return _instruction(frame) == "WITH_EXCEPT_START"


def _runs_a_finalizer(frame: FrameType) -> bool:
    code = frame.f_code
    if code.co_name == "close" and getattr(frame.f_locals.get("self"), "_finalizing", None) is True:
        return True  # `io` sets this attribute before its finalizer calls `close`.
    return code.co_qualname.endswith(_FINALIZERS)
