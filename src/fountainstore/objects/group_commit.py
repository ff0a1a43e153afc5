"""Commit the changes of many threads in turn. Those that wait together share one transaction."""

import threading
from collections.abc import Callable, Hashable, Sequence, Set
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext, suppress
from copy import copy
from dataclasses import dataclass, field
from functools import partial

from fountainstore.errors import FountainstoreError, StaleListing
from fountainstore.index.entry import Entry
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.objects.ingest import PendingEntry
from fountainstore.objects.transaction import PACK_BYTES, Transaction, entry_id
from fountainstore.shards.layout import Layouts

# Checks a change's condition. It may raise to refuse it, or return other entries to write instead.
Decide = Callable[[View], Sequence[PendingEntry] | None]
Turn = Callable[[], AbstractContextManager[None]]  # A lock among processes.
_Decision = Sequence[PendingEntry] | Exception


@dataclass(eq=False)
class _Change:
    entries: Sequence[PendingEntry]
    decide: Decide
    keys: Set[Hashable]
    outcome: Future[list[Entry]] = field(default_factory=Future)

    @property
    def frees_space(self) -> bool:
        return all(pending.entry.frees_space for pending in self.entries)

    def abort_all_but(self, kept: Sequence[PendingEntry]) -> None:
        """Remove the packs and pins of the other entries. What cannot go now is left for gc."""
        for pending in self.entries:
            if (pending.packs or pending.pin) and not any(pending is each for each in kept):
                with suppress(FountainstoreError):
                    pending.abort()


class GroupCommitter:
    """Commits changes one group at a time, so none comes between another's check and its write.

    That holds for the threads that share it, and for other processes that take the same `turn`.
    """

    def __init__(self, index: Index, layouts: Layouts, turn: Turn = nullcontext) -> None:
        self._index, self._layouts, self._among_processes = Index(index.cluster), layouts, turn
        # Share the segments that were read, but not the names that were last listed. A reader's
        # older listing would keep our own segments from counting as committed.
        self._index.cache = copy(index.cache)
        self._waiting: list[_Change] = []
        self._changed, self._is_busy = threading.Condition(), False

    def commit(
        self, entries: Sequence[PendingEntry], decide: Decide = lambda view: None
    ) -> list[Entry]:
        """Commit entries, and return them as recorded. Abort those that `decide` leaves out."""
        change = _Change(entries, decide, {_changed_by(pending.entry) for pending in entries})
        with self._changed:
            self._waiting.append(change)
        while self._wait_to_lead(change):
            try:
                with self._among_processes():  # Changes that arrive meanwhile join the group.
                    self._commit_a_group()
            finally:
                with self._changed:
                    self._is_busy = False
                    self._changed.notify_all()
        return change.outcome.result()

    def _wait_to_lead(self, change: _Change) -> bool:
        """Return True once this thread must commit a group, or False if its change is done."""
        with self._changed:
            self._changed.wait_for(lambda: change.outcome.done() or not self._is_busy)
            if change.outcome.done():
                return False
            self._is_busy = True
            return True

    def _commit_a_group(self) -> None:
        with self._changed:
            group, self._waiting = _next_group(self._waiting)
        try:
            self._commit(group)
        except BaseException as error:
            for change in group:
                if not change.outcome.done():
                    change.outcome.set_exception(error)

    def _commit(self, group: list[_Change]) -> None:
        try:
            view, decisions = self._index.with_view(partial(_decide_all, group))
        except Exception as error:
            view, decisions = None, [error] * len(group)
        accepted = {}
        with Transaction(self._index, self._layouts, view) as transaction:
            for change, decision in zip(group, decisions, strict=True):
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
            change.outcome.set_result([recorded[entry_id(pending.entry)] for pending in entries])


def _changed_by(entry: Entry) -> Hashable:
    """Return the key that an entry changes. An upload's begin and parts change only themselves."""
    return (entry.key, entry.event) if entry.continues_upload else entry.key


def _next_group(waiting: list[_Change]) -> tuple[list[_Change], list[_Change]]:
    """Split the waiting changes into the next group and the rest.

    A group changes nothing twice. Deletions get groups of their own, which full disks still take.
    """
    group, rest, keys, size = [], [], set[Hashable](), 0
    for change in waiting:
        is_alike = change.frees_space == waiting[0].frees_space
        if is_alike and keys.isdisjoint(change.keys) and size < PACK_BYTES:
            group.append(change)
            keys |= change.keys
            size += sum(pending.held_bytes for pending in change.entries)
        else:
            rest.append(change)
    return group, rest


def _decide_all(group: list[_Change], view: View) -> tuple[View | None, list[_Decision]]:
    def decide(change: _Change) -> _Decision:
        try:
            entries = change.decide(view)
        except StaleListing:
            raise  # All are decided again, on a newer view.
        except Exception as error:
            return error
        return change.entries if entries is None else entries

    return view, list(map(decide, group))
