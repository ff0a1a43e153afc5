"""Decide which sync records still count. Nothing here does any I/O."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from fountainstore.index.entry import Entry, SyncRecord


class Recorded(NamedTuple):
    """A sync record, as the index has it."""

    entry: Entry
    sync: SyncRecord
    is_committed: bool


def surviving(records: Iterable[Recorded], can_read: Callable[[str], bool]) -> Iterator[Recorded]:
    """Yield the last record of each sync whose version can be read, given the highest first.

    Each prefix's latest sync stays in any case, and so does its latest finished one. They tell when
    it was last backed up.
    """
    syncs, prefixes, finished = set[str](), set[str](), set[str]()
    for record in records:
        sync = record.sync
        is_latest = sync.prefix not in (finished if sync.is_finished else prefixes)
        if sync.id not in syncs and (is_latest or can_read(record.entry.version)):
            yield record
        syncs.add(sync.id)
        prefixes.add(sync.prefix)
        if sync.is_finished:
            finished.add(sync.prefix)
