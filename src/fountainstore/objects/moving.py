"""Move objects to new packs: the same versions, at a higher revision."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import copy
from functools import partial

from fountainstore.backends.protocol import Space
from fountainstore.cluster.state import ClusterState, TargetProblem
from fountainstore.cluster.weights import capacity
from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.index.entry import FILE, Entry
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.objects.ingest import ObjectBuffer
from fountainstore.objects.locating import find_blob
from fountainstore.objects.packs import PackWriter
from fountainstore.objects.transaction import Slot, Transaction, WriteContext, slot_of
from fountainstore.packs.catalog import list_blob
from fountainstore.packs.info import ObjectInfo
from fountainstore.packs.reader import BlobReader
from fountainstore.shards.layout import Layouts
from fountainstore.system.files import aborting

_OVERHEAD_BYTES = 24 << 10  # What a new pack takes on each target beside its share of the bytes.
_OVERHEAD_FACTOR = 1.1  # For padding, checksums and the spare symbols of a fountain code.


def entries_in(view: View, blob: str, keys: Iterable[str]) -> list[Entry]:
    """Return the entries by which these keys for certain need a blob, in the order of their bytes.

    Those that only a later release understands are left where they are.
    """
    needed = (each for key in sorted(set(keys)) for each in view.history(key).needed_in(blob))
    plain = (
        e for e, segment in needed if segment.is_committed and e.kind == FILE and not e.extents[1:]
    )
    return sorted(plain, key=lambda entry: entry.extent.start)


def with_room_for(
    state: ClusterState, spaces: Mapping[str, Space], size: int, parity: int = 0
) -> ClusterState | None:
    """Return the survey with the targets closed that lack room for their share of a pack.

    Return None if too few are left. The size of a move is known, unlike that of a put, so it need
    not fail on disks that are nearly full while others have room.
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

    size = 0  # The bytes that it has taken or is about to.

    def begin_pack(self, name: str, context: WriteContext | None = None) -> PackWriter:
        view, version = context or self.context(self.load_view(name))
        if roomy := with_room_for(view.state, view.state.spaces(), self.size, self._parity):
            view = copy(view)
            view.state = roomy
        return super().begin_pack(name, WriteContext(view, version))


class Mover:
    """Gathers the entries of old blobs into new packs."""

    def __init__(self, index: Index, layouts: Layouts, parity: int, frees: bool = True) -> None:
        self._index = index
        self._new_transaction = partial(_Move, index, layouts, parity, frees)
        self._transaction = self._new_transaction()
        self.moved: set[Slot] = set()
        self.unreadable: list[Entry] = []
        self.bytes_written = 0
        self.version = ""  # That of the last commit.

    @property
    def is_empty(self) -> bool:
        """Whether all that was taken is committed."""
        return not self._transaction.members

    def take(self, blob: str, entries: list[Entry]) -> None:
        """Move whichever of these can still be read."""
        if not entries:
            return
        cluster, key = self._index.cluster, entries[0].key
        with (
            aborting(self._transaction),
            suppress(Unrecoverable, Unsupported),
            BlobReader(*find_blob(cluster, list_blob(cluster, blob), key), key) as stored,
        ):
            for entry in entries:
                self._transaction.size += entry.extent.end - entry.extent.start
                with suppress(Unrecoverable), aborting(buffer := self._buffer(entry)):
                    for piece in stored.stored_bytes(entry.extent.start, entry.extent.end):
                        buffer.write(bytes(piece))
                    self._transaction.add(buffer.finish(entry))
        self.unreadable += [
            each for each in entries if slot_of(each) not in self._transaction.members
        ]
        if self._transaction.fills_a_pack or self._transaction.packs:
            self.commit()

    def commit(self) -> None:
        transaction, self._transaction = self._transaction, self._new_transaction()
        if transaction.members:
            with aborting(transaction):
                self.version = transaction.commit().entries[0].revision
            self.moved.update(transaction.members)
            self.bytes_written += sum(
                ObjectInfo.of(pack.manifest).space for pack in transaction.packs
            )

    def _buffer(self, entry: Entry) -> ObjectBuffer:
        return ObjectBuffer(entry.key, self._transaction.begin_pack)
