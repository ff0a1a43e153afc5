"""The files that fsspec opens. A failed write stores nothing, and a clean one is never dropped."""

import atexit
import io
import logging
import os
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator
from itertools import takewhile
from types import FrameType
from typing import Any

from fountainstore.blobs.info import ObjectInfo
from fountainstore.errors import FileError, ObjectChanged, printable
from fountainstore.store.streams import ObjectWriter

log = logging.getLogger("fountainstore")

_BUFFER_BYTES = 1 << 16
_WRAPPERS = ("bz2", "compression", "gzip", "lz4", "lzma", "pyarrow", "tarfile", "zipfile")


class Reader(io.BufferedReader):
    """One version of an object. It can be sent to a worker, which then reads that same version."""

    def __init__(self, fs: Any, raw: Any, details: dict[str, Any]) -> None:
        super().__init__(raw, _BUFFER_BYTES)
        self.fs, self.details = fs, details
        self.path, self.size = details["name"], details["size"]

    @property
    def full_name(self) -> str:
        return str(self.fs.unstrip_protocol(self.path))

    def info(self) -> dict[str, Any]:
        return self.details

    def __reduce__(self) -> tuple[Any, ...]:
        position = 0 if self.closed else self.tell()
        return _reopen, (self.fs, self.path, self.details["version"], position)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return self.__reduce__()


def _reopen(fs: Any, path: str, version: str, position: int) -> Reader:
    file: Reader = fs.open(path)
    if file.details["version"] != version:
        file.close()
        raise ObjectChanged(f"{printable(path)} was overwritten since it was opened")
    file.seek(position)
    return file


class Writer(io.BufferedIOBase):
    """A `with` block says how it ended. A bare `close` does not, so it looks at its callers."""

    mode = "wb"

    def __init__(
        self,
        writer: ObjectWriter,
        compress: Callable[..., Any] | None,
        before_storing: Callable[[], None],
    ) -> None:
        self.name = self.path = writer.name
        self._writer, self._before_storing = writer, before_storing
        self._stream = compress(_Outlet(writer), mode="w") if compress else _Outlet(writer)
        self._position = self._start = writer.tell()
        self._harmless = sys.exception()  # What was being handled before we had any part in it.
        self._first_call: object = None
        self._is_finished = False
        self._process = os.getpid()  # A forked child must not finish its parent's work.
        _unclosed.add(self)

    @property
    def info(self) -> ObjectInfo | None:
        return self._writer.info

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: Any) -> int:
        if self.closed:
            raise ValueError("write to a closed file")
        error = sys.exception()
        if (
            self._position == self._start
            and error not in (None, self._harmless)
            and not _is_unwinding()
        ):
            self._harmless, self._first_call = error, _current_call()
        self._is_finished = error in (None, self._harmless) and _wrapper_is_closing()
        self._stream.write(data)
        self._position += (size := memoryview(data).nbytes)
        return size

    def close(self) -> None:
        if self.closed:
            return None
        error = sys.exception()
        # A buffer around us may make its first write within the very call that closes us.
        if error is None or (error is self._harmless and self._first_call != _current_call()):
            return self.store()
        self.abort()
        failure = f"{printable(self.name)} was closed while a {type(error).__name__} was handled"
        if not _is_unwinding():
            raise FileError(f"{failure}, so it may be incomplete, and is not stored. Use `with`.")
        return log.warning("%s, and is not stored.", failure)

    def store(self) -> None:
        """Close, and make the object exist."""
        if not self.closed:
            super().close()
            with self._writer:
                self._before_storing()
                self._stream.close()

    def abort(self) -> None:
        """Close without storing anything."""
        super().close()
        self._writer.abort()
        self._stream.close()

    def __exit__(self, kind: object, *details: object) -> None:
        if kind in (SystemExit, GeneratorExit) and not self.closed:  # No traceback will say so.
            self._drop("was left before the end of its `with` block")
        self.abort() if kind else self.store()

    def __del__(self) -> None:
        if self.closed or sys.is_finalizing() or getattr(self, "_process", None) != os.getpid():
            return None
        # gzip and pyarrow end their own format on `close`, and leave our file to the collector.
        if self._is_finished:
            return self.store()
        return self._drop("was never closed")

    def _drop(self, why: str) -> None:
        self.abort()
        warnings.warn(f"{printable(self.name)} {why}, and is not stored", RuntimeWarning, 3)


class _Outlet(io.BufferedIOBase):
    """What a compressor writes to. Some close their file, and all write on when they are closed."""

    def __init__(self, writer: ObjectWriter) -> None:
        self._writer = writer

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._writer.tell()

    def write(self, data: Any) -> int:
        return memoryview(data).nbytes if self._writer.closed else self._writer.write(data)

    def close(self) -> None:
        pass


class TextWriter(io.TextIOWrapper):
    """Passes each write on at once, and how its `with` block ended."""

    def __init__(self, writer: Writer, **options: Any) -> None:
        super().__init__(writer, write_through=True, **options)
        self._writer = writer

    def __exit__(self, kind: object, *details: object) -> None:
        self._writer.__exit__(kind, *details)


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame:
        if frame.f_globals.get("__name__") != __name__:
            yield frame
        frame = frame.f_back


def _current_call() -> object:
    return next(((id(frame), frame.f_lasti) for frame in _callers()), ())


def _is_unwinding() -> bool:
    """Say whether a library is cleaning up after the error, which then goes on to the user."""
    return any(
        frame.f_code.co_name == "__exit__" or frame.f_globals.get("__name__") == "pandas.io.common"
        for frame in _callers()
    )


def _wrapper_is_closing() -> bool:
    """Say whether a file that wraps ours was told to close, and is not just being collected."""
    frames = list(takewhile(lambda frame: _package_of(frame) in _WRAPPERS, _callers()))
    is_collected = any(
        frame.f_code.co_name == "__del__" or getattr(frame.f_locals.get("self"), "_finalizing", 0)
        for frame in frames
    )
    return not is_collected and any(frame.f_code.co_name == "close" for frame in frames)


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


@atexit.register
def _settle_unclosed() -> None:
    for writer in list(_unclosed):
        writer.__del__()


_unclosed: weakref.WeakSet[Writer] = weakref.WeakSet()
