"""One write: packs first, then one segment. The order of the steps is the crash safety."""

import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from fountainstore.cluster.markers import update_markers
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import CannotKeepPromise, FountainstoreError, printable
from fountainstore.index.entry import Entry, ExtentKind
from fountainstore.index.index import Index
from fountainstore.index.merge import merge_if_due
from fountainstore.index.publish import refill_reserve, roll_back, send
from fountainstore.index.segment_builder import SegmentBuilder
from fountainstore.index.view import View
from fountainstore.legacy.format_1 import not_deleted
from fountainstore.objects.freeing import free_superseded
from fountainstore.objects.ingest import PendingEntry
from fountainstore.objects.packs import PackWriter, mark_indexed
from fountainstore.packs.writer import INLINE_BYTES, TAKEN_FOR_CRASHED, lack_of_targets, not_stored
from fountainstore.shards.layout import Layouts

PACK_BYTES = 32 << 20
PACK_MEMBERS = 10_000

Slot = tuple[str, str]


class WriteContext(NamedTuple):
    """A look at the index, and a version that outranks all that it showed."""

    view: View
    version: str


class CommitResult(NamedTuple):
    """What a write recorded, and where."""

    entries: list[Entry]
    state: ClusterState
    holders: list[str]


class Transaction:
    """Puts and deletes that one segment makes visible together. Not for several threads."""

    def __init__(self, index: Index, layouts: Layouts, parity: int = 0, frees: bool = True) -> None:
        """Its packs get this `parity`, or the store's if that is higher."""
        self._index, self._layouts, self._parity, self._frees = index, layouts, parity, frees
        self.members: dict[Slot, PendingEntry] = {}
        self.packs: list[PackWriter] = []
        self._parts: list[PackWriter] = []
        self._loose: dict[Slot, int] = {}  # The sizes of the members that wait for a pack.
        self._loose_bytes = 0
        self._may_be_visible = self.is_cancelled = False

    def add(self, member: PendingEntry) -> None:
        """Take a member, in the place of any other with its key. Moves and steps add up."""
        slot = slot_of(member.entry)
        self._loose_bytes += len(member.stored) - self._loose.pop(slot, 0)
        self.members[slot] = member
        self._parts += member.parts
        if member.pack:
            self.packs.append(member.pack)
        elif member.is_loose:
            self._loose[slot] = len(member.stored)

    @property
    def fills_a_pack(self) -> bool:
        return self._loose_bytes >= PACK_BYTES or len(self._loose) >= PACK_MEMBERS

    def load_view(self, name: str, deletes_only: bool = False, view: View | None = None) -> View:
        """Look at the index, and refuse a write that too few targets could take."""
        view = view or self._index.load_view()
        state = view.state
        usable = state.present if deletes_only else state.writable
        if lack := lack_of_targets(state, usable, max(self._parity, state.settings.parity)):
            raise _failure(name, deletes_only, lack, state)
        update_markers(state)
        return view

    def context(self, view: View) -> WriteContext:
        return WriteContext(view, view.next_name(pack.version for pack in self.packs))

    def begin_pack(self, name: str, context: WriteContext | None = None) -> PackWriter:
        """Begin a pack, for a member or for the loose ones. Any thread may."""
        view, version = context or self.context(self.load_view(name))
        cluster = self._index.cluster
        return PackWriter(cluster, self._layouts, view.state, version, self._parity, name)

    def write_pack(self, context: WriteContext | None = None) -> None:
        """Give the loose members a pack, in the order of their keys."""
        loose = [self.members[slot] for slot in sorted(self._loose)]
        self.packs.append(pack := self.begin_pack(self._name, context))
        kind, entries = ExtentKind.SHARED_PACK if len(loose) > 1 else ExtentKind.OWN_PACK, []
        for entry, stored, *_ in loose:
            entries.append(entry.placed(kind, pack.version, pack.size))
            pack.write(stored)
        pack.finish(entries)
        self.members.update((slot_of(entry), PendingEntry(entry, pack=pack)) for entry in entries)
        self._loose, self._loose_bytes = {}, 0

    @property
    def _deletes_only(self) -> bool:
        return all(member.entry.only_frees for member in self.members.values())

    def commit(self, context: WriteContext | None = None) -> CommitResult:
        """Make it all visible, by default as of now. If this raises, call `abort`."""
        deletes_only = self._deletes_only
        view, name = context = context or self.context(self.load_view(self._name, deletes_only))
        if self.is_cancelled:  # It has its version only now, and could outrank what came after.
            raise FountainstoreError(f"{printable(self._name)} was not stored: it was cancelled")
        self._finish_packs(context)
        now_ns = time.time_ns() // 1000 * 1000  # So that a datetime can name it exactly.
        entries = [
            _entry_of(each).stamped(name, now_ns) for _, each in sorted(self.members.items())
        ]
        state = self._check_packs(view.state)
        # Packs first: a segment must never name data that is not durable.
        packs = [pack.version for pack in self.packs]
        horizon = view.horizon_after(name, now_ns)
        builder = SegmentBuilder.of(name, state.keyring, entries, packs, horizon=horizon)
        holders = self._publish(state, builder, deletes_only)
        view = self._confirm(view.state, packs)
        holders = self._follow_a_drain(view, builder, holders)
        self._restore_redundancy(view.state.staying, view.state)
        with suppress(FountainstoreError):  # The write is done, and gc can do the rest.
            self._tidy_up(view, name, packs, entries)
        return CommitResult(entries, view.state, holders)

    def abort(self) -> None:
        """Remove the packs, unless a segment may name them. Then only gc can tell."""
        while self.packs and not self._may_be_visible:
            self.packs.pop().abort()

    def _restore_redundancy(self, targets: list[str], state: ClusterState) -> None:
        """A pack may have waited long. Its targets may have gone since, or the parity risen."""
        for pack in (*self.packs, *self._parts):
            if not pack.is_safe_on(targets, state.settings.parity):
                pack.restore_redundancy()

    def _finish_packs(self, context: WriteContext) -> None:
        """What is moved stays in a pack, from which a lost entry can be rebuilt."""
        is_move = any(self.members[slot].entry.is_move for slot in self._loose)
        if self._loose_bytes > INLINE_BYTES or is_move:
            self.write_pack(context)

    def _check_packs(self, state: ClusterState) -> ClusterState:
        """Return the targets as they are now, less those that have just failed a pack."""
        state = state if state.is_recent else self._index.cluster.read_state()
        self._restore_redundancy(state.present, state)
        failed = self.packs[-1].state.offline if self.packs else {}
        return state.without({t: problem for t, problem in failed.items() if t in state.online})

    def _publish(
        self, state: ClusterState, builder: SegmentBuilder, deletes_only: bool
    ) -> list[str]:
        targets = state.present if deletes_only else state.writable
        self._may_be_visible = True
        sent = send(self._index, state, builder, targets, frees_space=deletes_only)
        may_have_landed = sent.holders or sent.unclear(state)
        state = state.without(state.problems(sent.failures))
        if lack := lack_of_targets(state, sent.holders, max(self._parity, state.settings.parity)):
            if not roll_back(self._index, builder.name, sent) and may_have_landed:
                why = f"{lack}, but some may have it. {state.unwritable_note()}"
                raise self._in_doubt(why, state)
            raise _failure(self._name, deletes_only, lack, state)
        self._index.cluster.warn_of(
            state.offline if deletes_only else {**state.blocked, **state.offline}
        )
        return sent.holders

    def _confirm(self, state: ClusterState, packs: Iterable[str]) -> View:
        """gc marks a pack before its last look for a segment, and we look after publishing.

        So either it sees our segment, or we see its mark or the void that has replaced that.
        """
        view = self._index.reload_view(state) if state.is_recent else self._index.load_view()
        for pack in packs:
            if pack in view.listing.marks or pack in view.aborted:
                raise not_stored(self._name, TAKEN_FOR_CRASHED, view.state)
            if not view.state.has_quorum(view.state.online):
                raise self._unconfirmed(view.state)
        return view

    def _follow_a_drain(self, view: View, builder: SegmentBuilder, holders: list[str]) -> list[str]:
        """Targets that began to leave while we slept may be dropped without another look."""
        state = view.state
        holders = [target for target in holders if target in state.staying]
        if not view.state.has_quorum(holders):
            others = [target for target in state.writable if target not in holders]
            holders += send(self._index, state, builder, others).holders
        if not view.state.has_quorum(holders):
            raise self._unconfirmed(state)
        return holders

    def _unconfirmed(self, state: ClusterState) -> CannotKeepPromise:
        cause = "too many targets went away before that could be confirmed"
        return self._in_doubt(f"{cause}. {state.offline_note()}", state)

    def _in_doubt(self, why: str, state: ClusterState) -> CannotKeepPromise:
        deed, why = "deleted" if self._deletes_only else "stored", why.strip()
        error = state.refusal(f"{printable(self._name)} may not have been {deed}: {why}")
        error.why = why
        return error

    def _tidy_up(self, view: View, name: str, packs: list[str], entries: list[Entry]) -> None:
        mark_indexed(view.state, packs)
        if self._frees:
            free_superseded(self._index, view, name, {entry.key for entry in entries})
        merge_if_due(self._index, view)
        refill_reserve(view)

    @property
    def _name(self) -> str:
        (first, _), more = next(iter(self.members)), len(self.members) - 1
        return f"{first} (with {more:,} more)" if more else first


def slot_of(entry: Entry) -> Slot:
    if entry.event:
        return entry.key, f"{entry.event} {entry.folders}"
    return entry.key, entry.version if entry.is_move else ""


def _entry_of(member: PendingEntry) -> Entry:
    return (
        member.entry.placed(ExtentKind.INLINE, inline=member.stored)
        if member.is_loose
        else member.entry
    )


def _failure(name: str, deletes_only: bool, cause: str, state: ClusterState) -> CannotKeepPromise:
    return not_deleted(name, cause, state) if deletes_only else not_stored(name, cause, state)
