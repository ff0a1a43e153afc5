"""Abort unreferenced packs. Safe even if their writer is only paused (invariant 8)."""

import time
from collections.abc import Collection, Set

from fountainstore.backends.protocol import Target
from fountainstore.index.index import Index
from fountainstore.index.listing import TaggedFile, mark_path
from fountainstore.index.publish import record
from fountainstore.index.segment import packs_of
from fountainstore.index.view import View
from fountainstore.maintenance.check.live_set import LiveSet
from fountainstore.packs.names import pack_folder
from fountainstore.system.files import write_whole
from fountainstore.system.tags import is_running, new_tag

# Other machines remove an older mark. The gc that wrote a mark records no abort after 12 hours.
MARK_SECONDS = 24 * 3600


def abort_packs(index: Index, packs: Collection[str]) -> set[str]:
    """Mark the packs, read the index again, and record the abort. Return those that may be removed.

    While a pack is marked, a segment that names it does not count as committed.
    """
    tag, state, began = new_tag(), index.cluster.read_state(), time.time()
    paths = [mark_path(pack, tag, state.keyring) for pack in packs]

    def mark(_: str, target: Target) -> None:
        for path in paths:
            write_whole(target.create(path), b"")

    failures = state.change(state.online, mark)
    view = index.load_view()
    marked = state.online.keys() - failures.keys()
    aborted = _unnamed(index, view, packs) if _covers_every_target(view, marked) else set()
    if aborted and time.time() - began < MARK_SECONDS / 2:
        record(index, (), aborted=aborted, frees_space=True)
        # If another gc has cleared our marks as expired, the writer may have seen neither a mark
        # nor the abort, and reported success. So only a pack that still has our mark may go.
        marks = index.load_view().listing.marks
        aborted = {pack for pack in aborted if any(mark.tag == tag for mark in marks.get(pack, ()))}
    else:
        aborted = set()
    clear_marks(index, {tag})
    return aborted


def _covers_every_target(view: View, marked: Set[str]) -> bool:
    """Return True if all targets are online and marked, so neither side can miss the other."""
    return not view.state.offline and view.state.online.keys() <= marked


def _unnamed(index: Index, view: View, packs: Collection[str]) -> set[str]:
    """Return the packs that certainly no segment names."""
    live_set = LiveSet.take(index, view)
    if live_set.corruptions or not all(segment.is_readable for segment in view.all):
        return set()
    listed = packs_of(view.segments)
    return {p for p in packs if p not in listed and pack_folder(p) not in live_set.usages}


def is_expired(mark: TaggedFile, is_alone: bool) -> bool:
    """Return True if a mark's gc has ended. With `is_alone`, no other machine is running one."""
    if (running := is_running(mark.tag)) is not None:
        return not running
    return is_alone or time.time() - mark.file.modified > MARK_SECONDS


def clear_marks(index: Index, tags: Collection[str]) -> None:
    """Remove the marks of the finished gc runs with these tags, and those of aborted packs.

    The latter stay on a target until it has the abort, so a writer always sees one of the two.
    """
    view, paths = index.load_view(), dict[str, list[str]]()
    if view.state.offline:
        return  # It may hold an abort that the others lack.
    for pack, marks in view.listing.marks.items():
        aborts = [s for s in view.all if s.is_readable and pack in s.trailer.aborted]
        informed = {t for s in aborts if s.is_committed for t in view.listing.copies[s.name]}
        for mark in marks:
            if aborts:
                awaits_abort = mark.target in view.listing.deletion_targets or not informed
                may_go = mark.target in informed or not awaits_abort
            else:
                may_go = mark.tag in tags
            if may_go:
                paths.setdefault(mark.target, []).append(mark.file.name)
    view.state.remove(paths)
