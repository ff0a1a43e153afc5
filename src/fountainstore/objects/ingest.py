"""Take in one object's bytes: into memory while they are few, and then into a pack of its own."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from fountainstore.index.entry import Entry, ExtentKind
from fountainstore.objects.base import Description
from fountainstore.objects.packs import PackWriter
from fountainstore.shards.frames import FRAME_BYTES, FrameWriter, Small, frame_all
from fountainstore.system.files import Data, aborting
from fountainstore.system.threads import CORES, Pipeline

SHARED_BYTES = 4 << 20  # A larger object has a pack to itself.
_GROUP_BYTES, _GROUP_MEMBERS = 2 << 20, 500

BeginPack = Callable[[str], PackWriter]  # From the key that errors are to name.


class PendingEntry(NamedTuple):
    """An entry for a write, with its stored bytes unless they are in a finished pack."""

    entry: Entry
    stored: bytes = b""
    pack: PackWriter | None = None
    parts: Sequence[PackWriter] = ()  # The packs of earlier writes that it names.

    @property
    def is_loose(self) -> bool:
        return not self.pack and bool(self.entry.extents)


class ObjectBuffer:
    """The stored bytes of one object."""

    def __init__(self, key: str, begin_pack: BeginPack, most: int = SHARED_BYTES) -> None:
        self._key, self._begin_pack, self._room = key, begin_pack, most
        self._held: list[Data] = []
        self._pack: PackWriter | None = None

    def write(self, stored: Data) -> None:
        self._held.append(stored)
        self._room -= len(stored)
        if self._room < 0:
            self._pack = self._pack or self._begin_pack(self._key)
            for piece in self._held:
                self._pack.write(piece)
            self._held.clear()

    def finish(self, entry: Entry) -> PendingEntry:
        if not self._pack:
            return PendingEntry(entry, b"".join(self._held))
        entry = entry.placed(ExtentKind.OWN_PACK, self._pack.version)
        self._pack.finish([entry])
        return PendingEntry(entry, pack=self._pack)

    def abort(self) -> None:
        pack, self._pack = self._pack, None
        if pack:
            pack.abort()


class Unframed(NamedTuple):
    """A small object that waits to be compressed with others."""

    description: Description
    small: Small


def size_of(item: PendingEntry | Unframed) -> int:
    return item.entry.size if isinstance(item, PendingEntry) else item.small.contents.size


def take_in(
    description: Description, pieces: Iterator[Data], begin_pack: BeginPack
) -> PendingEntry | Unframed:
    """Read an object that is to share a pack if it is small enough."""
    key, attributes = description.key, description.attributes
    first = list(islice(pieces, 2))
    if len(first) < 2 and len(data := first[0] if first else b"") <= FRAME_BYTES:
        return Unframed(description, Small.of(bytes(data), attributes))
    return stream_in(ObjectBuffer(key, begin_pack), chain(first, pieces), lambda: description)


def stream_in(
    buffer: ObjectBuffer, pieces: Iterable[Data], describe: Callable[[], Description]
) -> PendingEntry:
    """Read an object of any size, which need not be described before its last byte."""
    with aborting(buffer):
        frames = FrameWriter(buffer.write)
        for piece in pieces:
            frames.write(piece)
        description = describe()
        return buffer.finish(Entry.of(description, frames.finish(description.attributes)))


class CompressionQueue:
    """Compresses small objects in groups, on other threads, and keeps all changes in order."""

    def __init__(self) -> None:
        self._framing: Pipeline[list[PendingEntry]] = Pipeline(CORES)
        self._group: list[PendingEntry | Unframed] = []
        self._size = 0

    def push(self, item: PendingEntry | Unframed) -> list[PendingEntry]:
        """Take a change, and return those that are ready. A pack of its own does not wait."""
        self._group.append(item)
        if isinstance(item, PendingEntry) and item.pack:
            return self.drain()
        self._size += len(item.stored if isinstance(item, PendingEntry) else item.small.data)
        if self._size < _GROUP_BYTES and len(self._group) < _GROUP_MEMBERS:
            return []
        return list(chain.from_iterable(self._framing.push(_frame, self._take_group())))

    def drain(self) -> list[PendingEntry]:
        last = _frame(self._take_group())
        return [*chain.from_iterable(self._framing.drain()), *last]

    def _take_group(self) -> list[PendingEntry | Unframed]:
        group, self._group, self._size = self._group, [], 0
        return group


def _frame(group: list[PendingEntry | Unframed]) -> list[PendingEntry]:
    framed = iter(frame_all([item.small for item in group if isinstance(item, Unframed)]))

    def member(description: Description) -> PendingEntry:
        stored, contents = next(framed)
        return PendingEntry(Entry.of(description, contents), stored)

    return [item if isinstance(item, PendingEntry) else member(item.description) for item in group]
