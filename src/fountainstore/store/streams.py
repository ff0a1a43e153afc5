"""Objects as binary files."""

import io
import os
import sys
from collections.abc import Iterator
from types import TracebackType
from typing import Any

from fountainstore.blobs.info import ObjectInfo
from fountainstore.blobs.objects import Writing
from fountainstore.blobs.reading import Reading
from fountainstore.errors import FountainstoreError, InvalidValue, printable
from fountainstore.local.inputs import as_bytes, pieces_of
from fountainstore.shards.frames import FRAME_BYTES
from fountainstore.system.files import Data, aborting


class ObjectReader(io.RawIOBase):
    """A seekable view of one version. It reads ahead only as far as it has been read in a row."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.name, self.mode, self.info = reading.key, "rb", reading.info
        self._size = reading.contents.size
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
            if self._reading.contents.transforms:
                end += -end % FRAME_BYTES  # The whole frame is decompressed anyway.
            self._pieces = self._reading.read(self._position, min(end, self._size))
            rest = memoryview(next(self._pieces))
        count = min(len(out), len(rest))
        out[:count], self._rest = rest[:count], rest[count:]
        self._position += count
        self._streak += count
        return count

    def readall(self) -> bytes:
        data = b"".join(self._reading.read(min(self._position, self._size), self._size))
        self.seek(len(data), os.SEEK_CUR)
        return data

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._reading.warn_of_damage()
            self._reading.close()


class ObjectWriter(io.BufferedIOBase):
    """Commits on a clean close only: not after an error, and not when garbage collected."""

    info: ObjectInfo | None = None  # Set by a close that succeeds.

    def __init__(self, put: Writing, key: str) -> None:
        self._put: Writing | None = put
        self._position = 0
        self._process = os.getpid()
        self.name = key

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: Any) -> int:
        if self.closed:
            raise InvalidValue("write to a closed object")
        view = as_bytes(data)
        put, self._put = self._live_put(), None
        with aborting(put):
            for piece in pieces_of(view):
                put.write(piece)
        self._put = put
        self._position += len(view)
        return len(view)

    def close(self) -> None:
        if not self.closed:
            super().close()
            put, self._put = self._live_put(), None
            with aborting(put):
                self.info = put.commit()

    def abort(self) -> None:
        """Close without storing anything."""
        super().close()
        put, self._put = self._put, None
        if put and self._process == os.getpid():  # A forked child must not undo its parent's work.
            put.abort()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if kind is None:
            self.close()
        else:
            self.abort()

    def __del__(self) -> None:
        if not sys.is_finalizing():  # No thread can start then, so gc gets what was written.
            self.abort()

    def _live_put(self) -> Writing:
        if not self._put:
            raise FountainstoreError(f"{printable(self.name)} was not stored: a write to it failed")
        return self._put
