"""Move objects to new packs. An object keeps its version, and its entry gets a higher revision."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial

from fountainstore.backends.protocol import Space
from fountainstore.cluster.state import ClusterState, TargetProblem
from fountainstore.cluster.weights import capacity
from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.index.entry import FILE, Entry
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.objects.ingest import ObjectBuffer
from fountainstore.objects.transaction import EntryId, Transaction, entry_id
from fountainstore.packs.catalog import find_named, list_blob
from fountainstore.packs.info import ObjectInfo
from fountainstore.packs.reader import BlobReader
from fountainstore.shards.layout import Layouts
from fountainstore.system.files import aborting

_OVERHEAD_BYTES = 24 << 10  # What a new pack takes on each target beside its share of the bytes.
_OVERHEAD_FACTOR = 1.1  # For padding, checksums and the spare symbols of a fountain code.


def entries_in(view: View, blob: str, keys: Iterable[str]) -> list[Entry]:
    """Return the committed entries of these keys that can be moved out of a blob, in its order.

    Multipart objects, placeholders and the kinds of a later release are left where they are.
    """
    movable = [
        entry
        for key in sorted(set(keys))
        for entry, segment in view.history(key).needed_in(blob)
        if segment.is_committed
        and entry.kind == FILE
        and len(entry.extents) == 1
        and not entry.is_placeholder
    ]
    return sorted(movable, key=lambda entry: entry.extent.start)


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
    """A transaction whose packs go only to the targets that have room for them."""

    size = 0  # The bytes that it has taken, or is about to take.

    def _targets_for_a_pack(self, state: ClusterState) -> ClusterState:
        return with_room_for(state, state.spaces(), self.size, self._parity) or state


class Mover:
    """Copies the live entries of old blobs into new packs, and commits whenever a pack is full."""

    def __init__(self, index: Index, layouts: Layouts, parity: int, frees: bool = True) -> None:
        self._cluster = index.cluster
        self._new_transaction = partial(_Move, index, layouts, parity=parity, frees=frees)
        self._transaction = self._new_transaction()
        self.moved: set[EntryId] = set()
        self.unreadable: list[Entry] = []
        self.bytes_written = 0
        self.version = ""  # Of the last commit.

    @property
    def is_empty(self) -> bool:
        """Whether all that was taken is committed."""
        return not self._transaction.pending

    def take(self, blob: str, entries: list[Entry]) -> None:
        """Move those of a blob's entries that can still be read."""
        if not entries:
            return
        transaction, key = self._transaction, entries[0].key
        with aborting(transaction), suppress(Unrecoverable, Unsupported):
            found = find_named(self._cluster, list_blob(self._cluster, blob), key)
            with BlobReader(*found, key) as reader:
                for entry in entries:
                    with suppress(Unrecoverable):
                        self._copy(reader, entry)
        self.unreadable += [each for each in entries if entry_id(each) not in transaction.pending]
        if transaction.fills_a_pack or transaction.packs:
            self.commit()

    def commit(self) -> None:
        transaction, self._transaction = self._transaction, self._new_transaction()
        transaction.commit()
        if transaction.pending:
            self.version = transaction.result.entries[0].revision
            self.moved.update(transaction.pending)
            for pack in transaction.packs:
                self.bytes_written += ObjectInfo.of(pack.manifest).space

    def _copy(self, reader: BlobReader, entry: Entry) -> None:
        """Copy an entry's stored bytes as they are, without decompressing them."""
        extent = entry.extent
        self._transaction.size += extent.end - extent.start
        buffer = ObjectBuffer(entry.key, self._transaction.begin_pack)
        with aborting(buffer):
            for piece in reader.stored_bytes(extent.start, extent.end):
                buffer.write(bytes(piece))
            self._transaction.add(buffer.finish(entry))
