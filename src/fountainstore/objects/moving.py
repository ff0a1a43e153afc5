"""Move the needed bytes of old blobs to a new pack. Entries keep their versions (invariant 9)."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from fountainstore.backends.protocol import Space
from fountainstore.cluster.state import ClusterState, TargetProblem
from fountainstore.cluster.weights import capacity
from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.index.entry import FILE, Entry
from fountainstore.index.extent import Extent, ExtentKind
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.objects.chunking import Chunk, compressed
from fountainstore.objects.extents import ExtentReader
from fountainstore.objects.ingest import PendingEntry
from fountainstore.objects.lists import list_extent
from fountainstore.objects.open_blobs import OpenBlobs
from fountainstore.objects.packing import Finder, OpenPack
from fountainstore.objects.tables import StoredChunk, read_chunks
from fountainstore.objects.transaction import EntryId, Transaction, entry_id
from fountainstore.packs.info import ObjectInfo
from fountainstore.packs.names import version_in_name
from fountainstore.shards.byte_ranges import Range
from fountainstore.shards.layout import Layouts
from fountainstore.system.buffers import one_of_many
from fountainstore.system.files import aborting

_OVERHEAD_BYTES = 24 << 10  # What a new pack takes on each target beside its share of the bytes.
_OVERHEAD_FACTOR = 1.1  # For padding, checksums and the spare symbols of a fountain code.

Address = tuple[str, int]  # Of a list's piece: its pack and its start.


def entries_in(view: View, blob: str, keys: Iterable[str]) -> list[Entry]:
    return list(each_entry_in(view, blob, keys))


def each_entry_in(view: View, blob: str, keys: Iterable[str]) -> Iterator[Entry]:
    """Yield the committed entries of these keys that can be moved out of a blob.

    Parts of uploads, placeholders and the kinds of a later release are left where they are.
    """
    return (
        entry
        for history in view.each_history(keys)
        for entry, segment in history.needed_in(blob)
        if segment.is_committed and entry.kind == FILE and not entry.is_placeholder
    )


def with_room_for(
    state: ClusterState, spaces: Mapping[str, Space], size: int, parity: int = 0
) -> ClusterState | None:
    """Block the targets that lack room for their share of a pack. Return None if too few are left.

    Unlike a put, a move knows its size. So it need not fail on a full disk while others have room.
    """
    parity = max(parity, state.settings.parity)
    left = {t: space._replace(free=space.room - _OVERHEAD_BYTES) for t, space in spaces.items()}
    while state.has_quorum(targets := state.writable, parity):
        limited = [target for target in targets if target in left]
        if all(left[target].free > 0 for target in limited):
            slots, nothing = state.slots(targets), [0] * len(targets)
            most = capacity(slots, parity, list(map(left.get, targets)), nothing)
            if most is None or most >= size * _OVERHEAD_FACTOR:
                return state
        fullest = min(limited, key=lambda t: left[t].free / state.members[t].weight)
        problem = TargetProblem(state.where(fullest), "it has no room for this pack", "full")
        state = state.blocking({fullest: problem})
    return None


class _Move(Transaction):
    """A transaction whose pack goes only to the targets that have room for it."""

    size = 0

    def _targets_for_a_pack(self, state: ClusterState) -> ClusterState:
        return with_room_for(state, state.spaces(), self.size, self._parity) or state


class Mover:
    """Each call of `move` writes one pack, and commits the entries that then name it."""

    def __init__(self, index: Index, layouts: Layouts, parity: int, frees: bool = True) -> None:
        self._index, self._layouts, self._parity, self._frees = index, layouts, parity, frees
        self.moved: set[EntryId] = set()
        self.unreadable: list[Entry] = []
        self.bytes_written = 0
        self.version = self.pack = ""  # Of the last commit.

    def move(
        self,
        blobs: Collection[str],
        entries: list[Entry],
        find_again: Callable[[View], list[Entry]],
    ) -> set[EntryId]:
        """Move those of the entries that can still be read out of these blobs, and return them.

        An entry goes on naming its other blobs. Another gc may be moving it out of those, and so
        they are pinned, and the entries are looked up again afterwards (invariant 16). It leaves
        those that cannot be pinned too, or two with a killed gc's marks would hold each other.
        """
        index, blobs = self._index, set(blobs)
        with _Move(index, self._layouts, parity=self._parity, frees=self._frees) as transaction:
            if others := {name for entry in entries for name in entry.data_folders} - blobs:
                safe = blobs | others
                blobs |= others - transaction.pin.hold(others)
                entries = index.with_view(find_again, index.load_committed_view())
                entries = [entry for entry in entries if safe.issuperset(entry.data_folders)]
            if entries:
                self._write(transaction, blobs, entries)
        if transaction.pending:
            self.version = transaction.result.entries[0].revision
            self.pack = transaction.packs[0].version
            self.moved.update(transaction.pending)
            self.bytes_written += sum(ObjectInfo.of(p.manifest).space for p in transaction.packs)
        return set(transaction.pending)

    def _write(self, transaction: _Move, names: set[str], entries: list[Entry]) -> None:
        cluster, key = self._index.cluster, entries[0].key
        view = transaction.view_for(key)
        # The read and the write are two streams. Their entries may need much memory too.
        with one_of_many(), one_of_many(), OpenBlobs(cluster, view.state) as blobs:
            rewrite = _Rewrite(blobs, names)
            readable = list(filter(rewrite.collect, entries))
            transaction.size = rewrite.size
            pack = OpenPack(cluster, transaction.begin_pack(key, view))
            with aborting(pack.writer):
                rewrite.copy_to(pack, Finder(cluster, view, transaction.pin, ()))
                if moved := list(filter(None, map(rewrite.moved, readable))):
                    pack.finish(moved)
                else:
                    pack.writer.abort()
        for number, entry in enumerate(moved):
            transaction.add(PendingEntry(entry, packs=() if number else [pack.writer]))
        self.unreadable += [each for each in entries if entry_id(each) not in transaction.pending]


class _Copied(NamedTuple):
    """A range of an old blob, and where it begins in the new pack."""

    start: int
    end: int
    new_start: int


class _Rewrite:
    """Copies the ranges that entries need of some blobs, and rewrites their extents to match.

    A range or a piece of a list is handled once, however many entries share it.
    """

    _pack: OpenPack
    _finder: Finder

    def __init__(self, blobs: OpenBlobs, names: Collection[str]) -> None:
        self._blobs, self._names = blobs, {version_in_name(name): name for name in names}
        self._ranges: dict[str, set[Range]] = {}  # By blob, in the order of the entries.
        self._pieces: dict[Address, list[Extent]] = {}  # Those that must be rewritten.
        self._packs: dict[Address, frozenset[str]] = {}  # What each piece names, at any depth.
        self._copied: dict[str, list[_Copied]] = {}
        self._rewritten: dict[Address, Extent] = {}

    @property
    def size(self) -> int:
        return sum(end - start for ranges in self._ranges.values() for start, end in _parts(ranges))

    def collect(self, entry: Entry) -> bool:
        """Note what an entry needs. Return False if its lists cannot be read."""
        with suppress(Unrecoverable, Unsupported):
            self._collect(ExtentReader(entry, self._blobs), entry.extents, 0)
            return True
        return False

    def copy_to(self, pack: OpenPack, finder: Finder) -> None:
        """Copy the stored bytes as they are, and list their chunks again."""
        self._pack, self._finder = pack, finder
        for blob, ranges in self._ranges.items():
            copied = self._copied[blob] = self._copy(self._names[blob], ranges)
            with suppress(Unrecoverable, Unsupported):  # Its chunks are then not found again.
                self._list_chunks(read_chunks(self._blobs.reader(self._names[blob])), copied)
        pack.has_cuts = True

    def moved(self, entry: Entry) -> Entry | None:
        """Return the entry as it is in the new pack, or None if some of its bytes are lost."""
        entry = entry.with_bytes_of(entry)
        try:
            extents = tuple(map(self._moved, entry.extents))
        except Unrecoverable:
            return None
        lists = (self._packs[e.blob, e.start] for e in extents if e.kind == ExtentKind.LIST)
        packs = tuple(sorted(frozenset[str]().union(*lists)))
        return replace(entry, extents=extents, packs=packs).listed_in(self._pack.writer.version)

    def _collect(self, reader: ExtentReader, extents: Iterable[Extent], level: int) -> None:
        for extent in extents:
            address = extent.blob, extent.start
            if extent.kind == ExtentKind.LIST and address not in self._packs:
                self._collect(reader, piece := reader.listed_in(extent, level), level + 1)
                self._packs[address] = packs = self._packs_in(piece)
                if extent.blob in self._names or not packs.isdisjoint(self._names):
                    self._pieces[address] = piece
            elif extent.kind != ExtentKind.LIST and extent.blob in self._names:
                self._ranges.setdefault(extent.blob, set()).add((extent.start, extent.end))

    def _packs_in(self, piece: Sequence[Extent]) -> frozenset[str]:
        lists = (self._packs[e.blob, e.start] for e in piece if e.kind == ExtentKind.LIST)
        return frozenset(extent.blob for extent in piece if extent.blob).union(*lists)

    def _copy(self, name: str, ranges: Iterable[Range]) -> list[_Copied]:
        writer, copied = self._pack.writer, list[_Copied]()
        for start, end in _parts(ranges):
            new_start = writer.size
            with suppress(Unrecoverable, Unsupported):
                for piece in self._blobs(name)(start, end):
                    writer.write(piece)
            done = _Copied(start, start + writer.size - new_start, new_start)
            if copied and copied[-1].end == start:
                done = copied.pop()._replace(end=done.end)
            copied.append(done)
        return copied

    def _list_chunks(self, chunks: Iterable[StoredChunk], copied: list[_Copied]) -> None:
        for chunk in chunks:
            end = chunk.start + chunk.stored_size
            if within := _covering(copied, chunk.start, end):
                is_sample = chunk.is_sample or chunk.start == within.start or end == within.end
                start = within.new_start + chunk.start - within.start
                self._pack.chunks.append(replace(chunk, start=start, is_sample=is_sample))

    def _moved(self, extent: Extent) -> Extent:
        address = extent.blob, extent.start
        if extent.kind == ExtentKind.LIST:
            if address in self._pieces and address not in self._rewritten:
                self._rewritten[address] = self._store(
                    list(map(self._moved, self._pieces[address]))
                )
            return self._rewritten.get(address, extent)
        if extent.blob not in self._names:
            return extent
        if not (within := _covering(self._copied[extent.blob], extent.start, extent.end)):
            raise Unrecoverable("a part of it could not be read")
        start = within.new_start + extent.start - within.start
        kind = ExtentKind.SHARED_PACK if extent.has_frames else extent.kind
        blob, end = self._pack.writer.version, start + extent.end - extent.start
        return replace(extent, kind=kind, blob=blob, start=start, end=end, key="")

    def _store(self, piece: list[Extent]) -> Extent:
        [chunk] = compressed([Chunk.of(msgspec.msgpack.encode(piece))])
        place = self._pack.append(self._finder.id_of(chunk), chunk, is_sample=True, is_list=True)
        self._packs[place.pack, place.start] = self._packs_in(piece)
        return list_extent(piece, place)


def _parts(ranges: Iterable[Range]) -> Iterator[Range]:
    """Yield what the ranges cover, in order, and cut wherever one of them begins or ends.

    So a part that cannot be read costs only the ranges that it lies in.

    >>> list(_parts([(4, 9), (0, 5), (11, 12), (10, 10)]))
    [(0, 4), (4, 5), (5, 9), (10, 10), (11, 12)]
    """
    ranges, reach = sorted(ranges), 0
    edges = sorted({edge for each in ranges for edge in each})
    for start, end in ranges:
        if start == end >= reach:
            yield start, end
        first = bisect_left(edges, max(start, reach))
        yield from pairwise(edges[first : bisect_right(edges, end)])
        reach = max(reach, end)


def _covering(copied: list[_Copied], start: int, end: int) -> _Copied | None:
    number = bisect_right(copied, start, key=lambda each: each.start) - 1
    return copied[number] if number >= 0 and end <= copied[number].end else None
