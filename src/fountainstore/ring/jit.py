"""Compile a function with numba. Importing this is slow, so it is imported on first use."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("fountainstore.compile")


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """numba's disk cache, except that a damaged or unwritable one costs only a compile."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = None
        try:
            found = super().load_overload(signature, context)
        except Exception:  # Unpickling a cut file can raise anything.
            with suppress(OSError):
                self.flush()
        if found is None:
            log.info("Compiling the coding kernels for this processor. This happens once.")
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def jit(function: Function) -> Function:
    """Compile on first call, release the GIL, and keep the machine code on disk if possible.

    numba notices edits to a function's own file only, so compiled code never calls across files.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # No cache directory is writable.
        dispatcher._cache = _ForgivingCache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return cast(Function, numba.extending.register_jitable(error_model="numpy")(function))
