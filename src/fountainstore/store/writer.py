"""An object as a binary file to write. It is stored only if the program that writes it succeeds."""

import atexit
import io
import logging
import os
import sys
import warnings
import weakref
from typing import Any, Self

from fountainstore.errors import FileError, InvalidValue, printable
from fountainstore.local.inputs import pieces_of
from fountainstore.objects.put import VersionWriter
from fountainstore.packs.info import ObjectInfo
from fountainstore.system import callers
from fountainstore.system.buffers import as_bytes
from fountainstore.system.files import aborting

log = logging.getLogger("fountainstore")


class ObjectWriter(io.BufferedIOBase):
    """Stores its object on a clean close: not after an error, and not when it is collected.

    A `with` block says how it ended. A bare `close`, which is all that wrappers call, does not. It
    counts as a failure if the closing thread, or the code that opened the file, is handling an
    exception that arose after the writing began.
    """

    info: ObjectInfo | None = None  # Set by a close that succeeds.

    def __init__(self, put: VersionWriter, key: str) -> None:
        self.name = key
        self._put: VersionWriter | None = put
        self._position = 0
        self._process = os.getpid()  # A forked child must neither finish nor undo the put.
        self._origin = callers.Origin()
        self._earlier_errors = _chain_of(callers.current_error())
        self._was_opened_by_finalizer = callers.is_finalizing()
        self._has_begun = self._is_in_with_block = False
        self._first_call: object = None  # The call that began the writing, if a handler made it.
        self._is_wrapper_collected = False
        self._is_complete = False  # Whether gzip or the like has been closed on it.
        self._unreported: str | None = None  # Why it was dropped, until that has been raised.
        _open_writers.add(self)

    def writable(self) -> bool:
        """Return True, and begin the writing: wrappers call this first, and then buffer data."""
        self._begin()
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: Any) -> int:
        if self.closed:
            raise InvalidValue(self._unreported or "write to a closed object")
        self._begin()
        view = as_bytes(data)
        put, self._put = self._live_put(), None
        with aborting(put):
            for piece in pieces_of(view):
                put.write(piece)
        self._put = put
        self._position += len(view)
        if not self._is_in_with_block:
            self._note_whether_complete()
        return len(view)

    def close(self) -> None:
        if self._is_closed_by_collector():
            return  # Whoever else holds this file may still close it. If not, `__del__` drops it.
        if (error := self._failure()) is None:
            self._store()
        elif not self.closed:
            self._drop(f"was closed while a {type(error).__name__} was handled")
            if callers.is_unwinding():  # Raising would hide the error that is on its way.
                log.warning("%s", self._unreported)
            else:
                self._report()

    def abort(self) -> None:
        """Close without storing anything."""
        super().close()
        put, self._put = self._put, None
        if put and self._process == os.getpid():
            put.abort()

    def __enter__(self) -> Self:
        self._is_in_with_block = True
        return super().__enter__()

    def __exit__(self, kind: type[BaseException] | None, error: object, traceback: object) -> None:
        if kind is None:
            self._store()
        elif kind in (SystemExit, GeneratorExit) and not self.closed:  # No traceback will say so.
            self._drop_and_warn("was left before the end of its `with` block")
        else:
            self.abort()

    def __del__(self) -> None:
        # No thread can start while the interpreter ends, so gc gets what was written then.
        if self.closed or sys.is_finalizing() or self._process != os.getpid():
            return
        if self._is_complete and not callers.is_releasing_an_error():
            self._store()
        else:
            self._drop_and_warn("was never closed")

    def _dealloc_warn(self, wrapper: object) -> None:
        """`TextIOWrapper` and `BufferedWriter` call this before `close` when they are collected."""
        self._is_wrapper_collected = True

    def _begin(self) -> None:
        """Mark the start of the writing. An error whose handler begins it is no failure of ours."""
        if self._has_begun:
            return
        self._has_begun = True
        error = self._failure()
        if error and not (callers.is_called_by_a_wrapper() or callers.is_unwinding()):
            self._earlier_errors += _chain_of(error)
            if error is callers.current_error():
                self._first_call = callers.current_call()

    def _failure(self) -> BaseException | None:
        """Return the exception that is being handled, unless it is older than the writing."""
        error = callers.current_error() or self._origin.error()
        if error is None or not any(vars(error) is each for each in self._earlier_errors):
            return error
        # A compressor may make its first write within the very call that closes this file.
        return error if self._first_call == callers.current_call() else None

    def _is_closed_by_collector(self) -> bool:
        was_told, self._is_wrapper_collected = self._is_wrapper_collected, False
        return was_told or self._is_in_finalizer()

    def _is_in_finalizer(self) -> bool:
        return not self._was_opened_by_finalizer and callers.is_finalizing()

    def _note_whether_complete(self) -> None:
        """Note if gzip or the like has just written its trailer. They leave their file open."""
        closer = callers.format_closer()
        if not closer or self._failure() or self._is_in_finalizer():
            self._is_complete = False
        elif not self._is_complete:
            self._is_complete = not callers.is_in_a_collected_wrapper(closer.f_locals.get("self"))

    def _store(self) -> None:
        if self.closed:
            self._report()
            return
        super().close()
        put, self._put = self._live_put(), None
        with aborting(put):
            self.info = put.commit()

    def _drop(self, why: str) -> None:
        self.abort()
        name = printable(self.name)
        self._unreported = f"{name} {why}, so it may be incomplete and is not stored"

    def _drop_and_warn(self, why: str) -> None:
        self._drop(why)
        warnings.warn(str(self._unreported), RuntimeWarning, stacklevel=3)

    def _report(self) -> None:
        message, self._unreported = self._unreported, None
        if message:
            raise FileError(f"{message}. Write it again, in a `with` block of its own.")

    def _live_put(self) -> VersionWriter:
        if not self._put:
            raise FileError(f"{printable(self.name)} was not stored: a write to it failed")
        return self._put


def _chain_of(error: BaseException | None) -> list[object]:
    """Identify an exception, and those in whose handlers it was raised.

    Each is known by its `__dict__`. The exception itself would keep its frames alive, and with
    them the writer.
    """
    found: list[object] = []
    while error is not None and not any(vars(error) is each for each in found):
        found.append(vars(error))
        error = error.__context__
    return found


@atexit.register
def _end_open_writers() -> None:
    """Finalize the writers that are still open at exit, while threads can still be started."""
    for writer in list(_open_writers):
        if writer._failure():
            writer._is_complete = False
        writer.__del__()


_open_writers: weakref.WeakSet[ObjectWriter] = weakref.WeakSet()
