"""What it takes to work under fsspec's `blockcache`, `filecache` and `simplecache`."""

import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from itertools import groupby
from pathlib import Path
from typing import Any, cast

from blake3 import blake3

from fountainstore.errors import require_int
from fountainstore.filesystem.files import Reader
from fountainstore.local.metadata import FileMetadata
from fountainstore.local.outputs import Write, writing
from fountainstore.objects.reader import VersionReader
from fountainstore.shards.description import Attributes, FileStatus
from fountainstore.store.reader import ObjectReader
from fountainstore.system import callers
from fountainstore.system.files import Data

MODULE = "fsspec.implementations.cached"
_BLOCK_BYTES = 256 << 10
_RUN_BYTES = 16 << 20  # Neighbouring blocks are fetched together, up to this.
_CHECKSUM_BYTES = 16


def is_called_by_a_cache() -> bool:
    return next(map(callers.module_of, callers.callers()), "") == MODULE


def cache_file(
    path: Path, attributes: Attributes, file_metadata: FileMetadata
) -> AbstractContextManager[Write]:
    """Write only an object's bytes. A cache would follow a link, and write through a hard link.

    If the object has a mode, only we may read the copy.
    """
    return writing(path, (FileStatus(0o600, time.time_ns()),) if attributes else ())


class BlockCachedReader(Reader):
    """The file that `blockcache` gets. It uses only the cache's location, and keeps its own blocks.

    fsspec records blocks by their numbers alone, and before it has fetched them. It would mix two
    versions, and serve zeros after a failed read.
    """

    def __init__(
        self, fs: Any, reader: VersionReader, details: dict[str, Any], block_size: int | None
    ) -> None:
        self.blocksize = require_int("block_size", block_size or _BLOCK_BYTES, 1, 2**31)
        self._blocks = _CachedBlocks(reader, self.blocksize)
        super().__init__(fs, ObjectReader(cast(VersionReader, self._blocks)), details)
        self.size = 0  # Until it is given its cache, so that fsspec makes no file of its own.

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self._blocks.read_all(*self._blocks.clip(start, end))

    @property
    def cache(self) -> "_CachedBlocks":
        return self._blocks

    @cache.setter
    def cache(self, cache: Any) -> None:
        self.size = self.details["size"]
        self._blocks.keep_in(f"{cache.location}.blocks")

    @property
    def closed(self) -> bool:
        return super().closed

    @closed.setter
    def closed(self, value: bool) -> None:
        """Ignore it. fsspec sets this after it has closed the file."""


class _CachedBlocks:
    """Stands in for a `VersionReader`, and keeps what it reads in a sparse local file.

    Each block there follows a checksum that also covers the object's hash. So a block that is
    missing, torn or of another version is simply fetched, and processes need no lock.
    """

    def __init__(self, reader: VersionReader, block_size: int) -> None:
        self._reader, self._block_size = reader, block_size
        self._descriptor: int | None = None
        self._latest: tuple[int, Data] = -1, b""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._reader, name)

    def keep_in(self, path: str) -> None:
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)

    def read(self, start: int, end: int) -> Iterator[Data]:
        size = self._block_size
        numbers = range(start // size, -(-end // size) if start < end else 0)
        at_once = max(1, _RUN_BYTES // size)
        for first in range(0, len(numbers), at_once):
            for number, block in self._blocks(numbers[first : first + at_once]):
                self._latest = number, block
                yield memoryview(block)[max(0, start - number * size) : end - number * size]

    def read_all(self, start: int, end: int) -> bytes:
        return VersionReader.read_all(cast(VersionReader, self), start, end)

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
        self._reader.close()

    def _blocks(self, numbers: range) -> Iterator[tuple[int, Data]]:
        size, cached = self._block_size, {number: self._load(number) for number in numbers}
        for is_cached, group in groupby(numbers, lambda number: bool(cached[number])):
            run = list(group)
            if not is_cached:
                span = self._reader.clip(run[0] * size, (run[-1] + 1) * size)
                data = memoryview(self._reader.read_all(*span))
                for place, number in enumerate(run):
                    cached[number] = data[place * size : (place + 1) * size]
                    self._save(number, cached[number])
            yield from ((number, cached[number]) for number in run)

    def _load(self, number: int) -> Data:
        """Return a block, or nothing if the file does not have it for this version."""
        if (latest := self._latest)[0] == number:
            return latest[1]
        if self._descriptor is not None:
            size = min(self._block_size, self._reader.contents.size - number * self._block_size)
            with suppress(OSError):
                slot = os.pread(self._descriptor, _CHECKSUM_BYTES + size, self._offset(number))
                block = memoryview(slot)[_CHECKSUM_BYTES:]
                if slot[:_CHECKSUM_BYTES] == self._checksum(number, block):
                    return block
        return b""

    def _save(self, number: int, block: Data) -> None:
        if self._descriptor is not None:
            with suppress(OSError):  # On a full disk, the block is fetched again next time.
                slot = self._checksum(number, block) + block
                os.pwrite(self._descriptor, slot, self._offset(number))

    def _offset(self, number: int) -> int:
        return number * (_CHECKSUM_BYTES + self._block_size)

    def _checksum(self, number: int, block: Data) -> bytes:
        place = f"{self._reader.contents.blake3} {number * self._block_size} ".encode()
        return blake3(place).update(block).digest(_CHECKSUM_BYTES)
