"""Tell a key's past, or erase it."""

from collections.abc import Callable, Iterator
from itertools import chain

from fountainstore.blobs.catalog import absence
from fountainstore.blobs.info import Version
from fountainstore.blobs.reading import require_current, warn_of_absences
from fountainstore.errors import REINDEX, Unavailable
from fountainstore.index.entry import PURGE, Entry
from fountainstore.index.history import History
from fountainstore.index.listing import describe
from fountainstore.index.objects import IndexedObjects
from fountainstore.index.segment import Ruin
from fountainstore.index.tending import settle
from fountainstore.system.times import datetime_of


def versions_of(objects: IndexedObjects, key: str) -> list[Version]:
    index = objects.index
    view, history = index.using(lambda view: (view, view.history(key)), impatient=True)
    if not (states := history.versions):
        raise absence(view.survey, key)
    require_current(index.fleet, view.survey, key)
    warn_of_absences(index.fleet, view.survey)
    return list(map(_describe, states))


def _describe(entry: Entry) -> Version:
    always = entry.key, entry.arrival, datetime_of(entry.written_ns), entry.is_deleted
    if entry.is_deleted:
        return Version(*always)
    status = entry.attributes[0] if entry.attributes else None
    mtime_ns, mode = (status.mtime_ns, status.mode) if status else (None, None)
    return Version(*always, entry.size, entry.blake3.hex(), mtime_ns, mode, entry.traits.kind)


def purge(
    objects: IndexedObjects,
    key: str,
    tree: str | None,
    dry_run: bool,
    erased: Callable[[int], None],
) -> None:
    """Erase the old versions of a key, and of those in a tree. `erased` gets the size of each."""
    index, ruins, is_known = objects.index, list[Ruin](), False
    if not dry_run:
        settle(index, index.look())
    view = index.look_firmly()
    if not view.survey.sees_everything:
        raise Unavailable(f"nothing was purged. {view.survey.offline_note()}")
    own = [index.using(lambda view: view.history(key), view)] * (key != tree)
    with objects.bulk() as changes:
        for history in chain(own, () if tree is None else index.scan(view, ruins, tree)):
            is_known |= bool(history.found)
            ruins += history.ruins
            if not (past := list(_past_of(history))):
                continue
            for entry in past:
                if entry.is_object:
                    erased(entry.size)
            if history.firm and not dry_run:
                changes.purge(history.firm, min(entry.written_ns for entry, _ in history.needed))
    if ruins:
        raise Unavailable(f"not everything may be purged: {describe(ruins[0])} {REINDEX}")
    if not is_known:
        raise absence(view.survey, key)


def _past_of(history: History) -> Iterator[Entry]:
    """Only what is below a firm entry may go: any higher one may yet come to nothing."""
    if history.key and (firm := history.firm):
        older = {e.version: e for e, _ in history.needed if e.version < firm.version}
        yield from (entry for entry in older.values() if entry.kind != PURGE)
