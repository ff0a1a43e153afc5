"""The bytes of one version of a file, for as long as programs have it open."""

import threading
from contextlib import closing, suppress
from dataclasses import replace

from fountainstore.errors import NotKept, ObjectChanged, ObjectNotFound, Unrecoverable, printable
from fountainstore.index.entry import Entry
from fountainstore.index.history import Moment
from fountainstore.mount.nodes import BLOCK_BYTES, Node
from fountainstore.mount.prefetch import SMALL_BYTES, Prefetcher, Unread
from fountainstore.objects.objects import Objects
from fountainstore.objects.reader import VersionReader
from fountainstore.store.reader import ObjectReader

_MOST_OVERTAKEN = 2


class Contents:
    """A small file is held in memory. A large one is read as `Store.open` reads it."""

    def __init__(self, node: Node) -> None:
        self.node, self._lock = node, threading.Lock()
        self._data: bytes | None = None if node.size else b""
        self._stream: _Stream | None = None

    def open(self, objects: Objects, prefetcher: Prefetcher, neighbours: Unread | None) -> None:
        """Take hold of the bytes, unless that is done. Raise `ObjectChanged` if they are gone."""
        with self._lock:
            if self._data is not None or self._stream or not (entry := self.node.entry):
                return
            if entry.size > SMALL_BYTES:
                self._stream = _Stream(_reader_of(objects, entry))
                return
            self._data = prefetcher.read(entry, neighbours)
            if self._data is None:  # A reader recovers it, or says why it cannot.
                with closing(_reader_of(objects, entry)) as reader:
                    self._data = reader.read_all(0, entry.size)
                    reader.warn_of_damage()

    def read(self, offset: int, size: int) -> bytes:
        """Return all of a range, or raise. The kernel would fill a short answer up with zeros."""
        if self._data is not None:
            return self._data[offset : offset + size]
        assert self._stream
        with self._lock:
            return self._stream.read(offset, size)

    def close(self) -> None:
        if self._stream:
            self._stream.close()


class _Stream:
    """Reads ranges, and reads ahead while they follow each other.

    The kernel asks for several blocks at once, and one may overtake another. A seek would throw
    away all that was read ahead, so the blocks in between are read too, and kept for their turn.
    """

    def __init__(self, reader: VersionReader) -> None:
        self._reader, self._file = reader, ObjectReader(reader)
        self._overtaken: dict[int, bytes] = {}  # By offset.

    def read(self, offset: int, size: int) -> bytes:
        start, end = self._reader.clip(offset, offset + size)
        if len(data := self._overtaken.pop(start, b"")) == end - start:
            return data
        try:
            skipped = range(self._file.tell(), start, size)
            if size >= BLOCK_BYTES and 0 < len(skipped) <= _MOST_OVERTAKEN:
                self._overtaken = {at: self._read(at, min(at + size, start)) for at in skipped}
            return self._read(start, end)
        except Unrecoverable:  # The damage may lie outside this range.
            self._file.seek(end)
            return self._reader.read_all(start, end)

    def _read(self, start: int, end: int) -> bytes:
        self._file.seek(start)
        self._file.asked.size = end - start
        rest = memoryview(buffer := bytearray(end - start))
        while rest:
            count = self._file.readinto(rest)
            assert count
            rest = rest[count:]
        return bytes(buffer)

    def close(self) -> None:
        self._file.close()


def _reader_of(objects: Objects, entry: Entry) -> VersionReader:
    """Open an entry by its version, so that gc may move its bytes even after an overwrite."""
    gone = ObjectChanged(f"{printable(entry.key)} was overwritten, deleted or has expired")
    try:
        reader = replace(objects, moment=Moment(entry.version)).open(entry.key)
    except (NotKept, ObjectNotFound):
        raise gone from None
    try:
        if reader.entry.blake3 != entry.blake3:
            raise gone
        with suppress(Unrecoverable):  # Each read that needs the lost bytes will fail.
            reader.hold_open()
    except BaseException:
        reader.close()
        raise
    return reader
