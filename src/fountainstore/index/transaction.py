"""One write: packs first, then one segment. The order of the steps is the crash safety."""

import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from fountainstore.blobs.delete import not_deleted
from fountainstore.blobs.writer import INLINE_BYTES, TAKEN_FOR_CRASHED, lack_of_targets, not_stored
from fountainstore.errors import CannotKeepPromise, FountainstoreError, printable
from fountainstore.fleet.markers import make_up_markers
from fountainstore.fleet.survey import Survey
from fountainstore.index.draft import Draft
from fountainstore.index.entry import Entry, Home
from fountainstore.index.freeing import free_superseded
from fountainstore.index.index import Index
from fountainstore.index.intake import Member
from fountainstore.index.merge import merge_if_due
from fountainstore.index.packs import PackWriter, mark_indexed
from fountainstore.index.publish import replenish, send, take_back
from fountainstore.index.view import View
from fountainstore.shards.layout_cache import Layouts

PACK_BYTES = 32 << 20
PACK_MEMBERS = 10_000

Slot = tuple[str, str]


class Occasion(NamedTuple):
    """A look at the index, and a version that outranks all that it showed."""

    view: View
    version: str


class Committed(NamedTuple):
    """What a write recorded, and where."""

    entries: list[Entry]
    survey: Survey
    holders: list[str]


class Transaction:
    """Puts and deletes that one segment makes visible together. Not for several threads."""

    def __init__(self, index: Index, layouts: Layouts, parity: int = 0, frees: bool = True) -> None:
        """Its packs get this `parity`, or the store's if that is higher."""
        self._index, self._layouts, self._parity, self._frees = index, layouts, parity, frees
        self.members: dict[Slot, Member] = {}
        self.packs: list[PackWriter] = []
        self._parts: list[PackWriter] = []
        self._loose: dict[Slot, int] = {}  # The sizes of the members that wait for a pack.
        self._loose_bytes = 0
        self._may_be_visible = self.is_cancelled = False

    def add(self, member: Member) -> None:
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

    def look(self, name: str, deletes_only: bool = False, view: View | None = None) -> View:
        """Look at the index, and refuse a write that too few targets could take."""
        view = view or self._index.look()
        survey = view.survey
        usable = survey.present if deletes_only else survey.writable
        if lack := lack_of_targets(survey, usable, max(self._parity, survey.settings.parity)):
            raise _failure(name, deletes_only, lack, survey)
        make_up_markers(survey)
        return view

    def occasion(self, view: View) -> Occasion:
        return Occasion(view, view.next_name(pack.version for pack in self.packs))

    def begin_pack(self, name: str, occasion: Occasion | None = None) -> PackWriter:
        """Begin a pack, for a member or for the loose ones. Any thread may."""
        view, version = occasion or self.occasion(self.look(name))
        fleet = self._index.fleet
        return PackWriter(fleet, self._layouts, view.survey, version, self._parity, name)

    def write_pack(self, occasion: Occasion | None = None) -> None:
        """Give the loose members a pack, in the order of their keys."""
        loose = [self.members[slot] for slot in sorted(self._loose)]
        self.packs.append(pack := self.begin_pack(self._name, occasion))
        home, entries = Home.SHARED_PACK if len(loose) > 1 else Home.OWN_PACK, []
        for entry, stored, *_ in loose:
            entries.append(entry.placed(home, pack.version, pack.size))
            pack.write(stored)
        pack.finish(entries)
        self.members.update((slot_of(entry), Member(entry, pack=pack)) for entry in entries)
        self._loose, self._loose_bytes = {}, 0

    @property
    def _deletes_only(self) -> bool:
        return all(member.entry.only_frees for member in self.members.values())

    def commit(self, occasion: Occasion | None = None) -> Committed:
        """Make it all visible, by default as of now. If this raises, call `abort`."""
        deletes_only = self._deletes_only
        view, name = occasion = occasion or self.occasion(self.look(self._name, deletes_only))
        if self.is_cancelled:  # It has its version only now, and could outrank what came after.
            raise FountainstoreError(f"{printable(self._name)} was not stored: it was cancelled")
        self._finish_packs(occasion)
        now_ns = time.time_ns() // 1000 * 1000  # So that a datetime can name it exactly.
        entries = [
            _entry_of(each).stamped(name, now_ns) for _, each in sorted(self.members.items())
        ]
        survey = self._check_packs(view.survey)
        # Packs first: a segment must never name data that is not durable.
        packs = [pack.version for pack in self.packs]
        horizon = view.horizon_after(name, now_ns)
        draft = Draft.of(name, survey.keyring, entries, packs, horizon=horizon)
        holders = self._publish(survey, draft, deletes_only)
        view = self._confirm(view.survey, packs)
        holders = self._follow_a_drain(view, draft, holders)
        self._make_good(view.survey.staying, view.survey)
        with suppress(FountainstoreError):  # The write is done, and gc can do the rest.
            self._tidy_up(view, name, packs, entries)
        return Committed(entries, view.survey, holders)

    def abort(self) -> None:
        """Remove the packs, unless a segment may name them. Then only gc can tell."""
        while self.packs and not self._may_be_visible:
            self.packs.pop().abort()

    def _make_good(self, targets: list[str], survey: Survey) -> None:
        """A pack may have waited long. Its targets may have gone since, or the parity risen."""
        for pack in (*self.packs, *self._parts):
            if not pack.rests_on(targets, survey.settings.parity):
                pack.make_good()

    def _finish_packs(self, occasion: Occasion) -> None:
        """What is moved stays in a pack, from which a lost entry can be rebuilt."""
        is_move = any(self.members[slot].entry.is_move for slot in self._loose)
        if self._loose_bytes > INLINE_BYTES or is_move:
            self.write_pack(occasion)

    def _check_packs(self, survey: Survey) -> Survey:
        """Return the targets as they are now, less those that have just failed a pack."""
        survey = survey if survey.is_recent else self._index.fleet.survey()
        self._make_good(survey.present, survey)
        failed = self.packs[-1].survey.offline if self.packs else {}
        return survey.without({t: trouble for t, trouble in failed.items() if t in survey.online})

    def _publish(self, survey: Survey, draft: Draft, deletes_only: bool) -> list[str]:
        targets = survey.present if deletes_only else survey.writable
        self._may_be_visible = True
        sent = send(self._index, survey, draft, targets, frees_space=deletes_only)
        may_have_landed = sent.holders or sent.unclear(survey)
        survey = survey.without(survey.troubles(sent.failures))
        if lack := lack_of_targets(survey, sent.holders, max(self._parity, survey.settings.parity)):
            if not take_back(self._index, draft.name, sent) and may_have_landed:
                why = f"{lack}, but some may have it. {survey.unwritable_note()}"
                raise self._in_doubt(why, survey)
            raise _failure(self._name, deletes_only, lack, survey)
        self._index.fleet.warn_of(
            survey.offline if deletes_only else {**survey.blocked, **survey.offline}
        )
        return sent.holders

    def _confirm(self, survey: Survey, packs: Iterable[str]) -> View:
        """gc marks a pack before its last look for a segment, and we look after publishing.

        So either it sees our segment, or we see its mark or the void that has replaced that.
        """
        view = self._index.look_again(survey) if survey.is_recent else self._index.look()
        for pack in packs:
            if pack in view.shelf.marks or pack in view.void:
                raise not_stored(self._name, TAKEN_FOR_CRASHED, view.survey)
            if not view.survey.are_enough(view.survey.online):
                raise self._unconfirmed(view.survey)
        return view

    def _follow_a_drain(self, view: View, draft: Draft, holders: list[str]) -> list[str]:
        """Targets that began to leave while we slept may be dropped without another look."""
        survey = view.survey
        holders = [target for target in holders if target in survey.staying]
        if not view.survey.are_enough(holders):
            others = [target for target in survey.writable if target not in holders]
            holders += send(self._index, survey, draft, others).holders
        if not view.survey.are_enough(holders):
            raise self._unconfirmed(survey)
        return holders

    def _unconfirmed(self, survey: Survey) -> CannotKeepPromise:
        cause = "too many targets went away before that could be confirmed"
        return self._in_doubt(f"{cause}. {survey.offline_note()}", survey)

    def _in_doubt(self, why: str, survey: Survey) -> CannotKeepPromise:
        deed, why = "deleted" if self._deletes_only else "stored", why.strip()
        error = survey.refusal(f"{printable(self._name)} may not have been {deed}: {why}")
        error.why = why
        return error

    def _tidy_up(self, view: View, name: str, packs: list[str], entries: list[Entry]) -> None:
        mark_indexed(view.survey, packs)
        if self._frees:
            free_superseded(self._index, view, name, {entry.key for entry in entries})
        merge_if_due(self._index, view)
        replenish(view)

    @property
    def _name(self) -> str:
        (first, _), more = next(iter(self.members)), len(self.members) - 1
        return f"{first} (with {more:,} more)" if more else first


def slot_of(entry: Entry) -> Slot:
    if entry.step:
        return entry.key, f"{entry.step} {entry.folders}"
    return entry.key, entry.version if entry.is_move else ""


def _entry_of(member: Member) -> Entry:
    return (
        member.entry.placed(Home.ENTRY, inline=member.stored) if member.is_loose else member.entry
    )


def _failure(name: str, deletes_only: bool, cause: str, survey: Survey) -> CannotKeepPromise:
    return not_deleted(name, cause, survey) if deletes_only else not_stored(name, cause, survey)
