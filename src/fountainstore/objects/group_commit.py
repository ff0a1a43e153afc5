"""Commit the changes of many threads in turn. Those that wait together share one write."""

import threading
from collections.abc import Callable, Sequence, Set
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from dataclasses import dataclass, field
from functools import partial

from fountainstore.index.entry import Entry
from fountainstore.index.index import Index
from fountainstore.index.segment import StaleListing
from fountainstore.index.view import View
from fountainstore.objects.ingest import PendingEntry
from fountainstore.objects.transaction import PACK_BYTES, Transaction, slot_of
from fountainstore.shards.layout import Layouts
from fountainstore.system.files import aborting

Decide = Callable[[View], Sequence[PendingEntry] | None]
Turn = Callable[[], AbstractContextManager[None]]


@dataclass(eq=False)
class _Change:
    members: Sequence[PendingEntry]
    decide: Decide
    keys: Set[str]
    outcome: Future[list[Entry]] = field(default_factory=Future)

    @property
    def only_frees(self) -> bool:
        return all(member.entry.only_frees for member in self.members)

    def refuse(self, error: BaseException) -> None:
        try:
            for member in self.members:
                if member.pack:
                    member.pack.abort()
        finally:
            self.outcome.set_exception(error)


class GroupCommitter:
    """None of our changes comes between the look that another is judged by and its write."""

    def __init__(self, index: Index, layouts: Layouts, turn: Turn = nullcontext) -> None:
        """Those of other processes count as ours if they wait for the same `turn`."""
        self._index, self._layouts, self._among_processes = Index(index.cluster), layouts, turn
        # What was read is shared. What was listed is not, or readers would keep our writes uncommitted.
        self._index.cache = copy(index.cache)
        self._waiting: list[_Change] = []
        self._turn, self._is_busy = threading.Condition(), False

    def make(
        self, members: Sequence[PendingEntry], decide: Decide = lambda view: None
    ) -> list[Entry]:
        """Write these members, whose packs are ours from now on. Return them once they are durable.

        `decide` may raise to refuse, or return other members to be written in their place.
        """
        keys = {member.entry.key for member in members if not member.entry.is_under_way}
        change = _Change(members, decide, keys)
        with self._turn:
            self._waiting.append(change)
        while self._must_lead(change):
            try:
                with self._among_processes():  # Those who come meanwhile join the group.
                    self._commit_a_group()
            finally:
                with self._turn:
                    self._is_busy = False
                    self._turn.notify_all()
        return change.outcome.result()

    def _must_lead(self, change: _Change) -> bool:
        """Wait until our change is made, or the next group falls to us."""
        with self._turn:
            self._turn.wait_for(lambda: change.outcome.done() or not self._is_busy)
            if change.outcome.done():
                return False
            self._is_busy = True
            return True

    def _commit_a_group(self) -> None:
        with self._turn:
            group, self._waiting = _split(self._waiting)
        try:
            self._commit(group)
        except BaseException as error:
            for change in (change for change in group if not change.outcome.done()):
                change.outcome.set_exception(error)

    def _commit(self, group: list[_Change]) -> None:
        transaction, accepted = Transaction(self._index, self._layouts), {}
        try:
            view, verdicts = self._index.with_view(partial(_judge, group))
        except Exception as error:
            verdicts = [error] * len(group)
        for change, verdict in zip(group, verdicts, strict=True):
            if isinstance(verdict, Exception):
                change.refuse(verdict)
                continue
            accepted[change] = verdict
            for member in verdict:
                transaction.add(member)
        written = {}
        if slots := sorted(transaction.members):
            with aborting(transaction):
                transaction.load_view(slots[0][0], group[0].only_frees, view)
                entries = transaction.commit(transaction.context(view)).entries
            written = dict(zip(slots, entries, strict=True))
        for change, members in accepted.items():
            change.outcome.set_result([written[slot_of(member.entry)] for member in members])


def _split(waiting: list[_Change]) -> tuple[list[_Change], list[_Change]]:
    """A group changes no key twice. Deletions go apart, since full disks take nothing else."""
    group, rest, keys, size = [], [], set[str](), 0
    for change in waiting:
        is_alike = change.only_frees == waiting[0].only_frees
        if is_alike and keys.isdisjoint(change.keys) and size < PACK_BYTES:
            group.append(change)
            keys |= change.keys
            size += sum(len(member.stored) for member in change.members)
        else:
            rest.append(change)
    return group, rest


def _judge(
    group: list[_Change], view: View
) -> tuple[View, list[Sequence[PendingEntry] | Exception]]:
    def verdict(change: _Change) -> Sequence[PendingEntry] | Exception:
        try:
            members = change.decide(view)
        except StaleListing:
            raise
        except Exception as error:
            return error
        return change.members if members is None else members

    return view, list(map(verdict, group))
