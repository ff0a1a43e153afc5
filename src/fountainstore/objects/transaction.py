"""The commit path of every put, delete and move: first the packs, then one segment.

The order of the steps is what makes a write safe against crashes and against a concurrent gc.
docs/format-index.md numbers the invariants.
"""

import time
from contextlib import suppress
from typing import NamedTuple, Self

from fountainstore.cluster.markers import update_markers
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import CannotKeepPromise, FountainstoreError, printable
from fountainstore.index.entry import Entry, ExtentKind
from fountainstore.index.index import Index
from fountainstore.index.merge import merge_if_due
from fountainstore.index.publish import refill_reserve, roll_back, send
from fountainstore.index.segment_builder import SegmentBuilder
from fountainstore.index.view import View
from fountainstore.objects.freeing import free_superseded
from fountainstore.objects.ingest import INLINE_BYTES, PendingEntry
from fountainstore.objects.tables import finish_pack, mark_indexed
from fountainstore.packs.failures import TAKEN_FOR_CRASHED, lack_of_targets, not_deleted, not_stored
from fountainstore.packs.writer import PackWriter
from fountainstore.shards.layout import Layouts
from fountainstore.system.files import aborting

PACK_BYTES = 32 << 20
PACK_MEMBERS = 10_000

EntryId = tuple[str, str]  # Within a transaction, a later entry replaces one with the same id.


class WriteContext(NamedTuple):
    """A view of the index, and a new version that is higher than all the versions in it."""

    view: View
    version: str


class CommitResult(NamedTuple):
    entries: list[Entry]  # As they were recorded, in the order of their ids.
    state: ClusterState
    holders: list[str]  # The targets that took the segment.


class Transaction:
    """Puts and deletes that become visible together. It is not thread-safe, except `begin_pack`.

    As a context manager it commits when the block ends, and aborts if the block raises. Callers
    choose only when to commit: after one object, a batch, a slice of a tree or a group of requests.
    """

    result: CommitResult  # Set by a commit that had something to write.

    def __init__(
        self,
        index: Index,
        layouts: Layouts,
        view: View | None = None,
        parity: int = 0,
        frees: bool = True,
    ) -> None:
        """With a `view`, the commit ranks just above that one instead of loading a new one.

        Packs get `parity`, or the store's if that is higher. With `frees`, the commit also deletes
        the packs that it supersedes.
        """
        self._index, self._layouts, self._view = index, layouts, view
        self._parity, self._frees = parity, frees
        self._context: WriteContext | None = None
        self.pending: dict[EntryId, PendingEntry] = {}
        self.packs: list[PackWriter] = []
        self._parts: list[PackWriter] = []  # Packs of earlier commits that the entries name.
        self._unplaced: dict[EntryId, int] = {}  # The sizes of the entries that wait for a pack.
        self._unplaced_bytes = 0
        self._may_be_visible = False
        self.is_cancelled = False  # Another thread may set it, to stop a commit that has not begun.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind:
            self.abort()
        else:
            self.commit()

    def prepare_write(
        self, name: str, deletes_only: bool = False, view: View | None = None
    ) -> View:
        """Load the index, require enough targets, and update their markers. Errors use `name`."""
        view = view or self._index.load_view()
        state = view.state
        usable = state.present if deletes_only else state.writable
        if lack := lack_of_targets(state, usable, max(self._parity, state.settings.parity)):
            raise _failure(name, deletes_only, lack, state)
        update_markers(state)
        return view

    def begin(self, key: str) -> None:
        """For a single put: check the targets now, and use one view for its pack and commit."""
        self._context = self._context_after(self.prepare_write(key))

    def begin_pack(self, name: str, context: WriteContext | None = None) -> PackWriter:
        """Begin a pack. Once it is finished, pass it to `add` inside a `PendingEntry`."""
        view, version = context or self._context or self._context_after(self.prepare_write(name))
        state = self._targets_for_a_pack(view.state)
        return PackWriter(self._index.cluster, self._layouts, state, version, self._parity, name)

    def add(self, pending: PendingEntry, write_packs: bool = True) -> None:
        """Add an entry. Once the bytes in memory fill a pack, write it, unless told not to."""
        id = entry_id(pending.entry)
        self._unplaced_bytes += len(pending.stored) - self._unplaced.pop(id, 0)
        self.pending[id] = pending
        self._parts += pending.parts
        if pending.pack:
            self.packs.append(pending.pack)
        elif pending.needs_a_place:
            self._unplaced[id] = len(pending.stored)
        if write_packs and self.fills_a_pack:
            self._write_pack()

    @property
    def fills_a_pack(self) -> bool:
        return self._unplaced_bytes >= PACK_BYTES or len(self._unplaced) >= PACK_MEMBERS

    def commit(self) -> None:
        """Make all the entries visible and durable, or abort and raise."""
        if self.pending:
            with aborting(self):
                self._commit()

    def abort(self) -> None:
        """Remove the packs. If a segment may already name them, only gc can tell, so they stay."""
        if self._may_be_visible:
            return
        while self.packs:
            self.packs.pop().abort()

    def _commit(self) -> None:
        """Take the steps of "One put" in docs/architecture.md. The caller has done 1 and 3."""
        # 2. Choose the version, which is also the name of the segment.
        view, version = context = self._context_for_the_commit()
        if self.is_cancelled:  # Otherwise it could now outrank what its caller has written since.
            raise FountainstoreError(f"{printable(self._name)} was not stored: it was cancelled")

        # 4. Make the packs durable. A segment must never name data that is not.
        if self._needs_a_last_pack():
            self._write_pack(context)
        now_ns = time.time_ns() // 1000 * 1000  # Whole microseconds, so a datetime can name it.
        entries = [_final(self.pending[id]).stamped(version, now_ns) for id in sorted(self.pending)]
        state = self._top_up_packs(view.state)

        # 5. Publish the segment in more than `parity` failure domains. Readers can now see it.
        packs, horizon = [pack.version for pack in self.packs], view.horizon_after(version, now_ns)
        segment = SegmentBuilder.of(version, state.keyring, entries, packs, horizon=horizon)
        holders = self._publish(state, segment)

        # 6. Load the index again. With no mark from gc it is committed. Then follow any drain.
        view = self._confirm(view.state, packs)
        holders = self._follow_a_drain(view.state, segment, holders)
        try:
            self._restore_redundancy(view.state.staying, view.state)
        except CannotKeepPromise as error:
            raise self._in_doubt(error.why, view.state) from None

        # 7. Tidy up. The write is complete, so whatever fails here is left for gc.
        with suppress(FountainstoreError):
            self._tidy_up(view, version, packs, entries)
        self.result = CommitResult(entries, view.state, holders)

    def _context_after(self, view: View) -> WriteContext:
        return WriteContext(view, view.next_name(pack.version for pack in self.packs))

    def _context_for_the_commit(self) -> WriteContext:
        """Return the context from `begin`, or else a new one."""
        # With history on, a view over 0.1 s old is replaced, so the version shows the put's end.
        if self._context:
            state = self._context.view.state
            if state.is_recent or not state.settings.keep_seconds:
                return self._context
        return self._context_after(self.prepare_write(self._name, self._deletes_only, self._view))

    def _targets_for_a_pack(self, state: ClusterState) -> ClusterState:
        return state

    def _needs_a_last_pack(self) -> bool:
        """Return False if the bytes can go inline. Moved ones cannot, as `--reindex` needs them."""
        is_move = any(self.pending[id].entry.is_move for id in self._unplaced)
        return self._unplaced_bytes > INLINE_BYTES or is_move

    def _write_pack(self, context: WriteContext | None = None) -> None:
        """Write the bytes that are held in memory to one pack, in the order of their keys."""
        unplaced = [self.pending[id] for id in sorted(self._unplaced)]
        pack = self.begin_pack(self._name, context)
        self.packs.append(pack)
        kind = ExtentKind.SHARED_PACK if len(unplaced) > 1 else ExtentKind.OWN_PACK
        entries = []
        for each in unplaced:
            entries.append(each.entry.placed(kind, pack.version, pack.size))
            pack.write(each.stored)
        finish_pack(pack, entries)
        self.pending.update((entry_id(entry), PendingEntry(entry, pack=pack)) for entry in entries)
        self._unplaced, self._unplaced_bytes = {}, 0

    def _top_up_packs(self, state: ClusterState) -> ClusterState:
        """Add any shards that the packs lack now. Return the state, less the failed targets."""
        if not state.is_recent:
            state = self._index.cluster.read_state()
        self._restore_redundancy(state.present, state)
        failed = self.packs[-1].state.offline if self.packs else {}
        return state.without({t: problem for t, problem in failed.items() if t in state.online})

    def _restore_redundancy(self, targets: list[str], state: ClusterState) -> None:
        """Add shards to packs whose targets have left, or whose parity is now too low."""
        for pack in (*self.packs, *self._parts):
            if not pack.is_safe_on(targets, state.settings.parity):
                pack.restore_redundancy()

    def _publish(self, state: ClusterState, segment: SegmentBuilder) -> list[str]:
        """Write the segment, and return the targets that took it. If too few did, raise."""
        deletes_only = self._deletes_only  # Full disks take a deletion too, from their reserve.
        targets = state.present if deletes_only else state.writable
        self._may_be_visible = True
        sent = send(self._index, state, segment, targets, frees_space=deletes_only)
        may_have_landed = sent.holders or sent.in_doubt(state)
        state = state.without(state.problems(sent.failures))
        if lack := lack_of_targets(state, sent.holders, max(self._parity, state.settings.parity)):
            if not roll_back(self._index, segment.name, sent) and may_have_landed:
                why = f"{lack}, but some may have it. {state.unwritable_note()}"
                raise self._in_doubt(why, state)
            raise _failure(self._name, deletes_only, lack, state)
        missed = state.offline if deletes_only else {**state.blocked, **state.offline}
        self._index.cluster.warn_of(missed)
        return sent.holders

    def _confirm(self, state: ClusterState, packs: list[str]) -> View:
        """Raise if gc has taken our packs for the leftovers of a crash (invariant 8).

        gc marks a pack and then looks for a segment that names it. We publish our segment and then
        look for marks. So either gc sees the segment, or we see its mark or the aborted pack.
        """
        view = self._index.reload_view(state) if state.is_recent else self._index.load_view()
        is_aborted = not view.aborted.isdisjoint(packs)
        if is_aborted or not view.listing.marks.keys().isdisjoint(packs):
            if is_aborted:
                error = not_stored(self._name, TAKEN_FOR_CRASHED, view.state)
            else:  # gc may yet see the segment and clear its marks, which commits the write.
                error = self._in_doubt(TAKEN_FOR_CRASHED, view.state)
            error.was_marked_by_gc = True
            raise error
        # Too few targets could hide a mark. A write without packs has none to fear.
        if packs and not view.state.has_quorum(view.state.online):
            raise self._unconfirmed(view.state)
        return view

    def _follow_a_drain(
        self, state: ClusterState, segment: SegmentBuilder, holders: list[str]
    ) -> list[str]:
        """Copy the segment to more targets if its holders have begun to leave meanwhile.

        The drain may already have passed the index, and would then drop our copies with them.
        """
        holders = [target for target in holders if target in state.staying]
        if not state.has_quorum(holders):
            others = [target for target in state.writable if target not in holders]
            holders += send(self._index, state, segment, others).holders
        if not state.has_quorum(holders):
            raise self._unconfirmed(state)
        return holders

    def _tidy_up(self, view: View, version: str, packs: list[str], entries: list[Entry]) -> None:
        mark_indexed(view.state, packs)
        if self._frees:
            free_superseded(self._index, view, version, {entry.key for entry in entries})
        merge_if_due(self._index, view)
        refill_reserve(view)

    def _unconfirmed(self, state: ClusterState) -> CannotKeepPromise:
        cause = "too many targets went away before that could be confirmed"
        return self._in_doubt(f"{cause}. {state.offline_note()}", state)

    def _in_doubt(self, why: str, state: ClusterState) -> CannotKeepPromise:
        verb = "deleted" if self._deletes_only else "stored"
        error = state.refusal(f"{printable(self._name)} may not have been {verb}: {why.strip()}")
        error.why = why.strip()
        return error

    @property
    def _deletes_only(self) -> bool:
        return all(each.entry.frees_space for each in self.pending.values())

    @property
    def _name(self) -> str:
        """What errors call this write."""
        first_key, more = next(iter(self.pending))[0], len(self.pending) - 1
        return f"{first_key} (with {more:,} more)" if more else first_key


def entry_id(entry: Entry) -> EntryId:
    """A key has one put or delete in a transaction, but any number of moves and upload events."""
    if entry.event:
        return entry.key, f"{entry.event} {entry.folders}"
    return entry.key, entry.version if entry.is_move else ""


def _final(pending: PendingEntry) -> Entry:
    """Return the entry to record. Bytes that got no pack go into it."""
    if pending.needs_a_place:
        return pending.entry.placed(ExtentKind.INLINE, inline=pending.stored)
    return pending.entry


def _failure(name: str, deletes_only: bool, cause: str, state: ClusterState) -> CannotKeepPromise:
    return not_deleted(name, cause, state) if deletes_only else not_stored(name, cause, state)
