"""Abort unreferenced packs and pins. Safe even if their writer is only paused (invariant 8)."""

from collections.abc import Collection, Set

from fountainstore.backends.protocol import Target
from fountainstore.index.index import Index
from fountainstore.index.listing import TaggedFile, mark_path
from fountainstore.index.publish import record
from fountainstore.index.segment import packs_of
from fountainstore.index.view import View
from fountainstore.maintenance.check.live_set import LiveSet
from fountainstore.objects.pins import pinned_in
from fountainstore.packs.names import pack_folder
from fountainstore.system.files import write_whole
from fountainstore.system.tags import is_running, new_tag


def abort_packs(index: Index, packs: Collection[str]) -> set[str]:
    """Mark packs or pins, read the index again, and record the abort. Return those that may go.

    While one is marked, a segment that names it does not count as committed.
    """
    tag, state = new_tag(), index.cluster.read_state()

    def mark(_: str, target: Target) -> None:
        for pack in packs:
            write_whole(target.create(mark_path(pack, tag, state.keyring)), b"")

    failures = state.change(state.online, mark)
    view = index.load_view()
    marked = state.online.keys() - failures.keys()
    if aborted := _unnamed(index, view, packs) if _covers_every_target(view, marked) else set():
        record(index, (), aborted=aborted, frees_space=True)
    clear_marks(index, {tag})
    return aborted


def _covers_every_target(view: View, marked: Set[str]) -> bool:
    """Return True if all targets are online and marked, so neither side can miss the other."""
    return not view.state.offline and view.state.online.keys() <= marked


def _unnamed(index: Index, view: View, packs: Collection[str]) -> set[str]:
    """Return the packs that certainly no segment names, and that no write has pinned."""
    is_pinned = pinned_in(view.listing)
    packs = [pack for pack in packs if pack in view.listing.pins or not is_pinned(pack)]
    live_set = LiveSet.take(index, view := index.load_view())
    if view.state.offline or live_set.corruptions or not all(s.is_readable for s in view.all):
        return set()
    listed = packs_of(view.segments)
    return {p for p in packs if p not in listed and pack_folder(p) not in live_set.usages}


def is_expired(mark: TaggedFile, is_alone: bool) -> bool:
    """Return True if a mark's gc has ended. With `is_alone`, no other machine is running one.

    No age proves that: a gc that wakes up would abort a write that had found no mark.
    """
    running = is_running(mark.tag)
    return is_alone if running is None else not running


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
