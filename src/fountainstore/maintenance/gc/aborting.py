"""Give up packs that no segment names, though their writer may only be asleep."""

import time
from collections.abc import Collection, Set

from fountainstore.backends.protocol import Target
from fountainstore.index.index import Index
from fountainstore.index.listing import Stray, mark_path
from fountainstore.index.publish import record
from fountainstore.index.segment import packs_of
from fountainstore.index.view import View
from fountainstore.maintenance.check.live_set import LiveSet
from fountainstore.packs.names import pack_folder
from fountainstore.system.files import write_whole
from fountainstore.system.tags import is_running, new_tag

MARK_SECONDS = 24 * 3600  # Then other machines remove a mark. Its gc gives up in half the time.


def abort_packs(index: Index, packs: Collection[str]) -> set[str]:
    """Mark, look again, and only then declare void. Return the packs that may now be removed.

    While a mark is there, nobody relies on a segment that names its pack.
    """
    tag, state, began = new_tag(), index.cluster.read_state(), time.time()
    paths = [mark_path(pack, tag, state.keyring) for pack in packs]

    def mark(_: str, place: Target) -> None:
        for path in paths:
            write_whole(place.create(path), b"")

    unmarked = state.change(state.online, mark)
    view = index.load_view()
    marked = state.online.keys() - unmarked.keys()
    doomed = _unnamed(index, view, packs) if _covers_every_target(view, marked) else set()
    if doomed and time.time() - began < MARK_SECONDS / 2:
        record(index, (), aborted=doomed, frees_space=True)
        marks = index.load_view().listing.marks
        doomed = {pack for pack in doomed if any(mark.tag == tag for mark in marks.get(pack, ()))}
    else:
        doomed = set()
    clear_marks(index, {tag})
    return doomed


def _covers_every_target(view: View, marked: Set[str]) -> bool:
    """A writer could miss a mark that some target lacks, and we a segment on one that is away."""
    return not view.state.offline and view.state.online.keys() <= marked


def _unnamed(index: Index, view: View, packs: Collection[str]) -> set[str]:
    live_set = LiveSet.take(index, view)
    if live_set.corruptions or not all(segment.directory for segment in view.all):
        return set()
    listed = packs_of(view.segments)
    return {
        pack for pack in packs if pack not in listed and pack_folder(pack) not in live_set.usages
    }


def is_expired(mark: Stray, is_alone: bool) -> bool:
    """`is_alone` is the user's word that no other machine is at work."""
    if (running := is_running(mark.tag)) is not None:
        return not running
    return is_alone or time.time() - mark.file.modified > MARK_SECONDS


def clear_marks(index: Index, tags: Collection[str]) -> None:
    """Remove the marks of these runs of gc, which are over, and those of void packs.

    The latter go only from a target that holds the void, so that each shows one of the two.
    """
    view, paths = index.load_view(), dict[str, list[str]]()
    if view.state.offline:
        return  # It may hold a void that the others lack.
    for pack, marks in view.listing.marks.items():
        aborts = [s for s in view.all if s.directory and pack in s.trailer.aborted]
        informed = {t for s in aborts if s.is_committed for t in view.listing.copies[s.name]}
        for mark in marks:
            is_owed = mark.target in view.listing.deletion_targets or not informed
            if (mark.target in informed or not is_owed) if aborts else mark.tag in tags:
                paths.setdefault(mark.target, []).append(mark.file.name)
    view.state.remove(paths)
