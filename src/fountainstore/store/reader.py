"""An object as a binary file to read, which threads may share."""

import io
import os
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from threading import get_ident
from typing import Any, TypeVar, cast

from fountainstore.errors import InvalidValue
from fountainstore.objects.reader import VersionReader
from fountainstore.system.callers import pool_task
from fountainstore.system.files import Data

Result = TypeVar("Result")

_BUFFER_BYTES = 1 << 16
_LEAST_BYTES = 4096  # No fetch is shorter, since a symbol is about as long.
_FAST_GROWTH, _FAST_GROWTH_BYTES = 8, 1 << 20  # Read-ahead grows so many times, and then doubles.
_Buffered = io.BufferedReader  # Calling its methods by name is faster than through `super()`.


class _Asked(threading.local):
    """How many bytes this thread's current read still wants, or 0 if they are few.

    A buffer asks its raw file for as much as it can hold. Only this tells a short read from a long.
    """

    size = 0


class ObjectReader(io.RawIOBase):
    """A seekable raw file on one version. Read-ahead grows with the length of a sequential run."""

    def __init__(self, reader: VersionReader) -> None:
        self._reader = reader
        self.name, self.mode, self.info = reader.key, "rb", reader.info
        self._size = reader.contents.size
        self._position = self._streak = self._fetches = 0  # The last two are since the last seek.
        self.asked = _Asked()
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
            self._position, self._streak, self._fetches = position, 0, 0
            self._pieces, self._rest = iter(()), memoryview(b"")
        return position

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")
        if self._position >= self._size or not out:
            return 0
        asked = int(self.asked.size)
        if not (rest := self._rest or memoryview(next(self._pieces, b""))):
            end = min(self._position + self._length_to_fetch(asked, len(out)), self._size)
            self._pieces = self._reader.read(self._position, self._reader.chunk_end(end))
            self._fetches += 1
            rest = memoryview(next(self._pieces))
        count = min(len(out), len(rest))
        out[:count], self._rest = rest[:count], rest[count:]
        self._position += count
        self._streak += count
        self.asked.size = max(0, asked - count)
        return count

    def _length_to_fetch(self, asked: int, room: int) -> int:
        """Read ahead from the third fetch in a row. Two may be only a header and a body."""
        if not asked and room > _BUFFER_BYTES:
            asked = room
        ahead = max(self._streak, min(_FAST_GROWTH * self._streak, _FAST_GROWTH_BYTES))
        return max(asked, _LEAST_BYTES, ahead if self._fetches >= 2 else 0)

    def readall(self) -> bytes:
        data = self._reader.read_all(min(self._position, self._size), self._size)
        self.seek(len(data), os.SEEK_CUR)
        return data

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._reader.warn_of_damage()
            self._reader.close()


class _View(io.RawIOBase):
    """A position of its own in an `ObjectReader` that other views share."""

    def __init__(self, raw: ObjectReader, lock: threading.Lock) -> None:
        self._raw, self._lock, self._position = raw, lock, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._call(self._raw.seek, offset, whence)

    def readinto(self, buffer: Any) -> int:
        return self._call(self._raw.readinto, buffer)

    def readall(self) -> bytes:
        return self._call(self._raw.readall)

    def _call(self, method: Callable[..., Result], *arguments: object) -> Result:
        with self._lock:
            self._raw.seek(self._position)
            result = method(*arguments)
            self._position = self._raw.seek(0, os.SEEK_CUR)
            return result


@dataclass
class _Cursor:
    """The position of one thread that has sought. It has its own buffer, so reads need no lock."""

    file: io.BufferedReader
    has_ended: Callable[[], bool]  # Whether that thread has.
    is_unread: bool = True  # No read has followed its last seek.


class SharedReader(io.BufferedReader):
    """A buffered file on which each thread may seek and then read, with no lock of its own.

    A thread that seeks gets a cursor, and its reads go on from there whatever other threads seek.
    Two rules let one thread seek for another. A thread with no cursor reads on from the latest
    seek or read, whose thread then loses its cursor. And if a thread ends right after a seek, that
    seek holds for every thread that is not itself between a seek and a read.
    """

    def __init__(self, raw: ObjectReader) -> None:
        super().__init__(raw, _BUFFER_BYTES)
        self._lock, self._raw_lock = threading.RLock(), threading.Lock()
        self._asked = raw.asked
        self._cursors: dict[object, _Cursor] = {}  # By `_caller()`.
        # The thread that may read on without a look at the cursors, and the buffer that was used
        # last. Until the first seek it is None, and the inherited buffer serves.
        self._latest: tuple[int | None, io.BufferedReader] | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        caller, self._asked.size = _caller(), 0
        with self._lock:
            if whence == os.SEEK_CUR:
                offset, whence = self.tell() + offset, os.SEEK_SET
            cursor = self._cursors.get(caller) or self._new_cursor()
            position = cursor.file.seek(offset, whence)
            cursor.is_unread = True
            self._cursors[caller], self._latest = cursor, (None, cursor.file)
            return position

    def tell(self) -> int:
        return self._buffer(will_read=False).tell()

    def read(self, size: int | None = -1, /) -> bytes:
        if size and size > _LEAST_BYTES:
            self._asked.size = size
        if not (latest := self._latest):
            return _Buffered.read(self, size)
        return (latest[1] if latest[0] == get_ident() else self._buffer()).read(size)

    def readline(self, size: int | None = -1, /) -> bytes:
        if not (latest := self._latest):
            return _Buffered.readline(self, size)
        return (latest[1] if latest[0] == get_ident() else self._buffer()).readline(size)

    def read1(self, size: int = -1, /) -> bytes:
        if size > _LEAST_BYTES:
            self._asked.size = size
        return self._buffer().read1(size) if self._latest else _Buffered.read1(self, size)

    def readinto(self, buffer: Any, /) -> int:
        self._asked.size = memoryview(buffer).nbytes
        return self._buffer().readinto(buffer)

    def readinto1(self, buffer: Any, /) -> int:
        self._asked.size = memoryview(buffer).nbytes
        return self._buffer().readinto1(buffer)

    def peek(self, size: int = 0, /) -> bytes:
        return self._buffer(will_read=False).peek(size)

    def __iter__(self) -> Iterator[bytes]:
        """Yield the lines. This is much faster than a call of our `readline` for each."""
        if not self.tell():  # It will probably read them all.
            self._asked.size = _FAST_GROWTH_BYTES
        while True:
            readline, latest = self._buffer().readline, self._latest
            while self._latest is latest:
                if not (line := readline()):
                    return
                yield line

    def close(self) -> None:
        with self._lock, self._raw_lock:
            self._cursors, self._latest = {}, None
            super().close()

    def _buffer(self, will_read: bool = True) -> io.BufferedReader:
        """Return the buffer that is at the caller's position."""
        if not (latest := self._latest):
            return cast(io.BufferedReader, super())
        if latest[0] == get_ident():
            return latest[1]
        caller = _caller()
        with self._lock:
            file = (self._latest or latest)[1]
            last = next((each for each in self._cursors.values() if each.file is file), None)
            if last and last.is_unread and last.has_ended():  # It has sought for the others.
                self._drop_cursors(lambda each: not each.is_unread)
            if own := self._cursors.get(caller):
                file = own.file
            if will_read:
                if own:
                    own.is_unread = False
                else:
                    self._drop_cursors(lambda each: each is last)
                self._latest = get_ident(), file
            return file

    def _new_cursor(self) -> _Cursor:
        """Use the latest buffer again if it has no owner, since it may hold the wanted bytes."""
        self._drop_cursors(lambda each: each.has_ended())
        file = self._latest[1] if self._latest else None
        if not file or any(each.file is file for each in self._cursors.values()):
            if self.closed:
                raise InvalidValue("seek in a closed object")
            raw_view = _View(cast(ObjectReader, self.raw), self._raw_lock)
            file = io.BufferedReader(raw_view, _BUFFER_BYTES)
        return _Cursor(file, _end_test())

    def _drop_cursors(self, is_done: Callable[[_Cursor], bool]) -> None:
        self._cursors = {who: each for who, each in self._cursors.items() if not is_done(each)}


def _caller() -> object:
    """Identify the calling thread, or in a pool its task, since tasks move between threads."""
    # Unlike `get_ident`, the system's number is not given to the next thread that starts.
    return pool_task() or threading.get_native_id()


def _end_test() -> Callable[[], bool]:
    """Return a function that tells whether the calling task or thread has ended."""
    if task := pool_task():
        return task.done
    thread = next((each for each in threading.enumerate() if each.ident == get_ident()), None)
    if thread is None or isinstance(thread, threading._DummyThread):
        return lambda: False  # Python did not start it, and cannot tell.
    return lambda: not thread.is_alive()
