"""Commit the changes of many threads in turn. Those that wait together share one transaction."""

import threading
import time
from collections.abc import Callable, Hashable, Sequence, Set
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext, suppress
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fountainstore.errors import CannotKeepPromise, FountainstoreError, StaleListing
from fountainstore.index.entry import Entry
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.objects.chunking import WHOLE_BYTES
from fountainstore.objects.ingest import EntryWriter, PackSource, PendingEntry
from fountainstore.objects.locating import info_of
from fountainstore.objects.placing import DEFERRED_BYTES
from fountainstore.objects.reclaiming import Reclaimer
from fountainstore.objects.transaction import PACK_BYTES, Transaction, entry_id
from fountainstore.packs.info import ObjectInfo
from fountainstore.shards.layout import Layouts
from fountainstore.system.callers import is_finalizing

# Checks a change's condition. It may raise to refuse it, or return other entries to write instead.
Decide = Callable[[View], Sequence[PendingEntry] | None]
Turn = Callable[[], AbstractContextManager[None]]  # A lock among processes.
_Decision = Sequence[PendingEntry] | Exception


def accept(view: View) -> None:
    """The decision on a change that has no condition."""


@dataclass(eq=False)
class _Change:
    entries: Sequence[PendingEntry]
    decide: Decide
    keys: Set[Hashable]
    needs_a_claim: bool
    outcome: Future[tuple[list[Entry], Transaction]] = field(default_factory=Future)

    @property
    def frees_space(self) -> bool:
        return all(pending.entry.frees_space for pending in self.entries)

    def abort_all_but(self, kept: Sequence[PendingEntry]) -> None:
        """Remove the packs and pins of the other entries. What cannot go now is left for gc."""
        for pending in self.entries:
            is_kept = any((each.packs, each.pin) == (pending.packs, pending.pin) for each in kept)
            if (pending.packs or pending.pin) and not is_kept:
                with suppress(FountainstoreError):
                    pending.abort()


class GroupCommitter:
    """Commits changes one group at a time, so none comes between another's check and its write.

    That holds for the threads that share it, and for other processes that take the same `turn`.
    Among changes that are exclusive or have conditional entries, it holds on all machines.
    """

    def __init__(
        self, index: Index, layouts: Layouts, reclaimer: Reclaimer, turn: Turn = nullcontext
    ) -> None:
        self._index, self._layouts, self._among_processes = Index(index.cluster), layouts, turn
        # Share the segments that were read, but not the names that were last listed. A reader's
        # older listing would keep our own segments from counting as committed.
        self._index.cache, self._reclaimer = copy(index.cache), reclaimer
        self._waiting: list[_Change] = []
        self._changed, self._leader = threading.Condition(), 0  # The thread that is committing.
        self._company, self._company_until = 0, 0.0  # How many changes to expect, and how long.

    def __reduce__(self) -> tuple[Any, ...]:
        return GroupCommitter, (self._index, self._layouts, self._reclaimer)

    def pack_source(self) -> PackSource:
        """Return what an `EntryWriter` needs, for an object that is to be committed here."""
        return Transaction(self._index, self._layouts)

    def writer(self, key: str, base: str, spill_bytes: int | None = None) -> EntryWriter:
        """Return a writer for an object, which is conditional if it has a `base`.

        Rivals wait during the commit of such a one, so it writes any pack before that.
        """
        source, spill_bytes = self.pack_source(), WHOLE_BYTES if base else spill_bytes
        return EntryWriter(key, source, spill_bytes, base=base)

    def commit(
        self, entries: Sequence[PendingEntry], decide: Decide = accept, is_exclusive: bool = False
    ) -> list[Entry]:
        """Commit entries, and return them as recorded. Abort those that `decide` leaves out.

        Their packs and pins belong to this call, even if it raises.
        """
        return self._submit(entries, decide, is_exclusive)[0]

    def put(self, pending: PendingEntry, decide: Decide) -> ObjectInfo:
        [entry], transaction = self._submit([pending], decide, is_exclusive=False)
        return info_of(entry, transaction.storage_of(entry))

    def _submit(
        self, entries: Sequence[PendingEntry], decide: Decide, is_exclusive: bool
    ) -> tuple[list[Entry], Transaction]:
        needs_a_claim = is_exclusive or any(pending.is_conditional for pending in entries)
        change = _Change(entries, decide, {_changed_by(e.entry) for e in entries}, needs_a_claim)
        # A finalizer or a signal handler may run in the middle of a commit, and cannot wait for it.
        if self._leader and (self._leader == threading.get_ident() or is_finalizing()):
            self._commit_or_fail([change])
        else:
            self._wait_or_lead(change)
        recorded, transaction = change.outcome.result()
        if any(entry.awaits_a_pack for entry in recorded):
            self._reclaimer.after_small_put(self._index, transaction.result.view)
        return recorded, transaction

    def _wait_or_lead(self, change: _Change) -> None:
        """Commit groups whenever no other thread does, until this change is done."""
        me = threading.get_ident()
        try:
            with self._changed:
                self._waiting.append(change)
                if len(self._waiting) == self._company:
                    self._changed.notify_all()
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: change.outcome.done() or not self._leader)
                    if change.outcome.done():
                        return
                    self._leader = me
                self._lead()
                self._step_down(me)
        except BaseException:  # Such as Ctrl-C.
            with self._changed:
                is_waiting = change in self._waiting
                self._waiting = [each for each in self._waiting if each is not change]
            self._step_down(me)
            change.abort_all_but([] if is_waiting else change.entries)
            raise

    def _lead(self) -> None:
        """Commit the next group.

        The threads of the group before tend to be back at once. Waiting for them, for less time
        than a commit takes, saves every other commit.
        """
        with self._changed:
            patience = self._company_until - time.monotonic()
            self._changed.wait_for(lambda: len(self._waiting) >= self._company, max(0, patience))
        with self._among_processes():  # Changes that arrive meanwhile join the group.
            with self._changed:
                group, self._waiting = _next_group(self._waiting)
            began = time.monotonic()
            self._commit_or_fail(group)
        self._company, now = len(group) + len(self._waiting), time.monotonic()
        self._company_until = now + (now - began) / 2

    def _step_down(self, me: int) -> None:
        with self._changed:
            if self._leader == me:
                self._leader = 0
                self._changed.notify_all()

    def _commit_or_fail(self, group: list[_Change]) -> None:
        try:
            self._commit(group)
        except Exception as error:
            _fail(group, error)
        except BaseException:  # That is meant for this thread alone.
            why = "the thread that was committing this write was interrupted, so it may be lost"
            _fail(group, CannotKeepPromise(why))
            raise

    def _commit(self, group: list[_Change]) -> None:
        accepted = {}
        with Transaction(self._index, self._layouts, defers_packing=True) as transaction:
            for change, decision in zip(group, self._decide(group, transaction), strict=True):
                if isinstance(decision, Exception):
                    change.abort_all_but([])
                    change.outcome.set_exception(decision)
                    continue
                change.abort_all_but(decision)
                accepted[change] = decision
                for pending in decision:  # Only the commit may fail, so that it aborts them all.
                    transaction.add(pending, write_packs=False)
        recorded = {}
        if transaction.pending:
            ids = sorted(transaction.pending)
            recorded = dict(zip(ids, transaction.result.entries, strict=True))
        for change, entries in accepted.items():
            own = [recorded[entry_id(pending.entry)] for pending in entries]
            change.outcome.set_result((own, transaction))

    def _decide(self, group: list[_Change], transaction: Transaction) -> list[_Decision]:
        """Decide on all the changes in one view, and have the transaction rank just above it."""
        try:
            keys = {pending.entry.key for change in group for pending in change.entries}
            decide = partial(_decide_all, group)
            if group[0].needs_a_claim:
                transaction.view, decisions = transaction.claim(keys, decide)
            else:
                transaction.view, decisions = self._index.with_view(decide)
        except Exception as error:
            return [error] * len(group)
        return decisions


def _fail(group: list[_Change], error: Exception) -> None:
    for change in group:
        if not change.outcome.done():
            change.outcome.set_exception(error)


def _changed_by(entry: Entry) -> Hashable:
    """Return the key that an entry changes. An upload's begin and parts change only themselves."""
    return (entry.key, entry.event) if entry.continues_upload else entry.key


def _next_group(waiting: list[_Change]) -> tuple[list[_Change], list[_Change]]:
    """Split the waiting changes into the next group and the rest.

    A group changes nothing twice. Deletions get groups of their own, which full disks still take.
    So do the changes that need a claim, and theirs are small, since rivals wait for them.
    """
    group, rest, keys, size = [], [], set[Hashable](), 0
    kind = waiting[0].frees_space, waiting[0].needs_a_claim
    most = DEFERRED_BYTES - WHOLE_BYTES if waiting[0].needs_a_claim else PACK_BYTES
    for change in waiting:
        is_alike = (change.frees_space, change.needs_a_claim) == kind
        if is_alike and keys.isdisjoint(change.keys) and size < most:
            group.append(change)
            keys |= change.keys
            size += sum(pending.held_bytes for pending in change.entries)
        else:
            rest.append(change)
    return group, rest


def _decide_all(group: list[_Change], view: View) -> tuple[View, list[_Decision]]:
    def decide(change: _Change) -> _Decision:
        try:
            chosen = change.decide(view)
            return [
                each.based_on(view.lookup(each.entry.key).base) if each.is_conditional else each
                for each in (change.entries if chosen is None else chosen)
            ]
        except StaleListing:
            raise  # All are decided again, on a newer view.
        except Exception as error:
            return error

    return view, list(map(decide, group))
