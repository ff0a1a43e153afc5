"""Take in an object's bytes: compress them, and hold them in memory or spill them to a pack."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

from msgspec.structs import replace

from fountainstore.index.entry import UPLOAD_EVENT, Entry, ExtentKind, UploadEvent
from fountainstore.objects.tables import finish_pack
from fountainstore.packs.info import Description
from fountainstore.packs.writer import PackWriter
from fountainstore.shards.frames import FrameWriter, Small, frame_all
from fountainstore.system.files import Data, aborting
from fountainstore.system.threads import CORES, Pipeline

INLINE_BYTES = 2048  # Up to here, a copy in each target's segment is smaller than shards would be.
SHARED_BYTES = 4 << 20  # A larger object gets a pack of its own.
_GROUP_BYTES, _GROUP_MEMBERS = 2 << 20, 500

BeginPack = Callable[[str], PackWriter]  # Called with the key that errors are to name.


class PendingEntry(NamedTuple):
    """An entry that waits for a commit. Its bytes are in `stored`, or in a finished `pack`."""

    entry: Entry
    stored: bytes = b""
    pack: PackWriter | None = None
    parts: Sequence[PackWriter] = ()  # The packs of earlier commits that it names.

    @property
    def needs_a_place(self) -> bool:
        """Whether its bytes still have to go into a pack or into the entry."""
        return not self.pack and bool(self.entry.extents)


class ObjectBuffer:
    """Holds one object's stored bytes. Past `spill_bytes`, they go to a pack of their own."""

    def __init__(self, key: str, begin_pack: BeginPack, spill_bytes: int = SHARED_BYTES) -> None:
        self._key, self._begin_pack, self._room = key, begin_pack, spill_bytes
        self._held: list[Data] = []
        self._pack: PackWriter | None = None

    def write(self, stored: Data) -> None:
        self._held.append(stored)
        self._room -= len(stored)
        if self._room < 0:
            self._spill()

    def finish(self, entry: Entry, part: UploadEvent | None = None) -> PendingEntry:
        """Return the entry for a transaction, which from then on owns the pack."""
        if self._room >= 0 and not part:
            return PendingEntry(entry, b"".join(self._held))
        pack = self._spill()
        entry = entry.placed(ExtentKind.PART if part else ExtentKind.OWN_PACK, pack.version)
        if part:
            entry = replace(entry, kind=UPLOAD_EVENT, event=part)
        finish_pack(pack, [entry])
        self._pack = None
        return PendingEntry(entry, pack=pack)

    def abort(self) -> None:
        pack, self._pack = self._pack, None
        if pack:
            pack.abort()

    def _spill(self) -> PackWriter:
        self._pack = self._pack or self._begin_pack(self._key)
        for piece in self._held:
            self._pack.write(piece)
        self._held.clear()
        return self._pack


class EntryWriter:
    """Turns a stream of any length into a `PendingEntry`. Puts, batches and uploads all use it."""

    def __init__(self, key: str, begin_pack: BeginPack, spill_bytes: int = SHARED_BYTES) -> None:
        self._buffer = ObjectBuffer(key, begin_pack, spill_bytes)
        self._frames = FrameWriter(self._buffer.write)

    def write(self, data: Data) -> None:
        self._frames.write(data)

    def finish(self, description: Description, part: UploadEvent | None = None) -> PendingEntry:
        """End the stream. A `part` of an upload gets a pack of its own, even if it is empty."""
        contents = self._frames.finish(description.attributes)
        return self._buffer.finish(Entry.of(description, contents), part)

    def abort(self) -> None:
        self._buffer.abort()

    def write_all(
        self,
        pieces: Iterable[Data],
        describe: Callable[[], Description],
        part: UploadEvent | None = None,
    ) -> PendingEntry:
        """Write and finish, or abort. `describe` is called last, so it may use the digests."""
        with aborting(self):
            for piece in pieces:
                self.write(piece)
            return self.finish(describe(), part)


class Uncompressed(NamedTuple):
    """A small object that waits to be compressed together with others."""

    description: Description
    small: Small


Queued = PendingEntry | Uncompressed


class CompressionQueue:
    """Compresses small objects in groups, on other threads. All entries leave it in order."""

    def __init__(self) -> None:
        self._compressing: Pipeline[list[PendingEntry]] = Pipeline(CORES)
        self._group: list[Queued] = []
        self._size = 0

    def push(self, item: Queued) -> list[PendingEntry]:
        """Add an item, and return the entries that are ready. One that has a pack does not wait."""
        self._group.append(item)
        if isinstance(item, PendingEntry) and item.pack:
            return self.drain()
        self._size += len(item.stored if isinstance(item, PendingEntry) else item.small.data)
        if self._size < _GROUP_BYTES and len(self._group) < _GROUP_MEMBERS:
            return []
        return list(chain.from_iterable(self._compressing.push(_compress, self._take_group())))

    def drain(self) -> list[PendingEntry]:
        """Return all the entries that are left."""
        last = _compress(self._take_group())
        return [*chain.from_iterable(self._compressing.drain()), *last]

    def _take_group(self) -> list[Queued]:
        group, self._group, self._size = self._group, [], 0
        return group


def _compress(group: list[Queued]) -> list[PendingEntry]:
    framed = iter(frame_all([item.small for item in group if isinstance(item, Uncompressed)]))

    def pending(description: Description) -> PendingEntry:
        stored, contents = next(framed)
        return PendingEntry(Entry.of(description, contents), stored)

    return [item if isinstance(item, PendingEntry) else pending(item.description) for item in group]
