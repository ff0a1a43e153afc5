"""The signals that end a process unless it handles them, other than those of a crash."""

import signal

_NAMES = "INT TERM HUP QUIT USR1 USR2 ALRM VTALRM PROF XCPU PWR POLL STKFLT"


def ending_signals() -> list[int]:
    """Return those that this system has, except any that are ignored, as under `nohup`."""
    named = filter(None, (getattr(signal, f"SIG{name}", None) for name in _NAMES.split()))
    real_time = range(getattr(signal, "SIGRTMIN", 1), getattr(signal, "SIGRTMAX", 0) + 1)
    return [each for each in (*named, *real_time) if signal.getsignal(each) != signal.SIG_IGN]
