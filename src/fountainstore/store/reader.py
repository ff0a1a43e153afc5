"""An object as a binary file to read, which threads may share."""

import io
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from fountainstore.errors import InvalidValue
from fountainstore.objects.reader import VersionReader
from fountainstore.shards.frames import FRAME_BYTES
from fountainstore.system.callers import pool_task
from fountainstore.system.files import Data

Result = TypeVar("Result")

_BUFFER_BYTES = 1 << 16
_Buffered = io.BufferedReader  # Calling its methods by name is faster than through `super()`.


class ObjectReader(io.RawIOBase):
    """A seekable view of one version. It reads ahead only as far as it has been read in a row."""

    def __init__(self, reader: VersionReader) -> None:
        self._reader = reader
        self.name, self.mode, self.info = reader.key, "rb", reader.info
        self._size = reader.contents.size
        self._position = self._streak = 0
        self._pieces: Iterator[Data] = iter(())
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise InvalidValue(f"cannot seek to {position}, before the start")
        if position != self._position:
            self._position, self._streak = position, 0
            self._pieces, self._rest = iter(()), memoryview(b"")
        return position

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")
        if self._position >= self._size or not out:
            return 0
        if not (rest := self._rest or memoryview(next(self._pieces, b""))):
            end = self._position + max(len(out), self._streak)
            if self._reader.contents.transforms:
                end += -end % FRAME_BYTES  # The whole frame is decompressed anyway.
            self._pieces = self._reader.read(self._position, min(end, self._size))
            rest = memoryview(next(self._pieces))
        count = min(len(out), len(rest))
        out[:count], self._rest = rest[:count], rest[count:]
        self._position += count
        self._streak += count
        return count

    def readall(self) -> bytes:
        data = b"".join(self._reader.read(min(self._position, self._size), self._size))
        self.seek(len(data), os.SEEK_CUR)
        return data

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._reader.warn_of_damage()
            self._reader.close()


class SharedReader(io.BufferedReader):
    """A buffered file on which each thread may seek and then read, with no lock of its own.

    There is one position, as in any file. But a seek is also remembered until the thread that made
    it reads, so another thread's seek in between does not move that read. A thread that reads with
    no seek of its own continues from the one position, and so takes over the latest seek.
    """

    def __init__(self, raw: ObjectReader) -> None:
        super().__init__(raw, _BUFFER_BYTES)
        self._lock = threading.RLock()
        self._seeks: dict[object, int] = {}  # Those that no read has followed yet, by seeker.
        self._latest: object = None  # Who made the seek that set the position, if one did.

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        seeker = _seeker()
        with self._lock:
            if whence == os.SEEK_CUR and seeker in self._seeks:
                offset, whence = self._seeks[seeker] + offset, os.SEEK_SET
            self._seeks[seeker] = position = _Buffered.seek(self, offset, whence)
            self._latest = seeker
            return position

    def tell(self) -> int:
        with self._lock:
            position = _Buffered.tell(self)
            return self._seeks.get(_seeker(), position) if self._seeks else position

    def read(self, size: int | None = -1, /) -> bytes:
        if self._seeks:
            return self._after_seek(_Buffered.read, size)
        return _Buffered.read(self, size)

    def read1(self, size: int = -1, /) -> bytes:
        if self._seeks:
            return self._after_seek(_Buffered.read1, size)
        return _Buffered.read1(self, size)

    def readline(self, size: int | None = -1, /) -> bytes:
        if self._seeks:
            return self._after_seek(_Buffered.readline, size)
        return _Buffered.readline(self, size)

    def readinto(self, buffer: Any, /) -> int:
        return self._after_seek(_Buffered.readinto, buffer)

    def readinto1(self, buffer: Any, /) -> int:
        return self._after_seek(_Buffered.readinto1, buffer)

    def readlines(self, hint: int = -1, /) -> list[bytes]:
        with self._lock:
            return _Buffered.readlines(self, hint)

    def peek(self, size: int = 0, /) -> bytes:
        with self._lock:
            if self._seeks and _seeker() in self._seeks:
                self.seek(0, os.SEEK_CUR)
            return _Buffered.peek(self, size)

    def __iter__(self) -> Iterator[bytes]:
        """Yield the lines. This is much faster than a call of our `readline` for each."""
        seeks, readline = self._seeks, super().readline
        while line := (self.readline() if seeks else readline()):
            yield line

    def _after_seek(self, read: Callable[[Any, Any], Result], argument: object) -> Result:
        """Read from where the caller's own seek has led, or else from the position."""
        with self._lock:
            if self._seeks and (seeker := _seeker()) in self._seeks:
                _Buffered.seek(self, self._seeks[seeker])
                self._latest = seeker
            try:
                return read(self, argument)
            finally:
                self._seeks.pop(self._latest, None)
                self._latest = None
                for ended in [s for s in self._seeks if isinstance(s, weakref.ref) and not s()]:
                    del self._seeks[ended]


def _seeker() -> object:
    """Identify the calling thread, or in a pool its task: the next task there is another's."""
    task = pool_task()
    # Unlike `get_ident`, the system's number is not given to the next thread that starts.
    return weakref.ref(task) if task else threading.get_native_id()
