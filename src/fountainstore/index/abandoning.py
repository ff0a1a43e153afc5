"""Give up packs that no segment names, though their writer may only be asleep."""

import time
from collections.abc import Collection, Set

from fountainstore.blobs.names import pack_folder
from fountainstore.index.census import Census
from fountainstore.index.index import Index
from fountainstore.index.publish import record
from fountainstore.index.segment import packs_of
from fountainstore.index.shelf import Stray, mark_path
from fountainstore.index.view import View
from fountainstore.system.files import write_whole
from fountainstore.system.tags import is_running, new_tag
from fountainstore.targets.protocol import Target

MARK_SECONDS = 24 * 3600  # Then other machines remove a mark. Its gc gives up in half the time.


def abandon(index: Index, packs: Collection[str]) -> set[str]:
    """Mark, look again, and only then declare void. Return the packs that may now be removed.

    While a mark is there, nobody relies on a segment that names its pack.
    """
    tag, survey, began = new_tag(), index.fleet.survey(), time.time()
    paths = [mark_path(pack, tag, survey.keyring) for pack in packs]

    def mark(_: str, place: Target) -> None:
        for path in paths:
            write_whole(place.create(path), b"")

    unmarked = survey.change(survey.online, mark)
    view = index.look()
    marked = survey.online.keys() - unmarked.keys()
    doomed = _unnamed(index, view, packs) if _covers_every_target(view, marked) else set()
    if doomed and time.time() - began < MARK_SECONDS / 2:
        record(index, (), void=doomed, frees_space=True)
        marks = index.look().shelf.marks
        doomed = {pack for pack in doomed if any(mark.tag == tag for mark in marks.get(pack, ()))}
    else:
        doomed = set()
    clear_marks(index, {tag})
    return doomed


def _covers_every_target(view: View, marked: Set[str]) -> bool:
    """A writer could miss a mark that some target lacks, and we a segment on one that is away."""
    return not view.survey.offline and view.survey.online.keys() <= marked


def _unnamed(index: Index, view: View, packs: Collection[str]) -> set[str]:
    census = Census.take(index, view)
    if census.ruins or not all(segment.outline for segment in view.all):
        return set()
    listed = packs_of(view.segments)
    return {pack for pack in packs if pack not in listed and pack_folder(pack) not in census.uses}


def is_expired(mark: Stray, is_alone: bool) -> bool:
    """`is_alone` is the user's word that no other machine is at work."""
    if (running := is_running(mark.tag)) is not None:
        return not running
    return is_alone or time.time() - mark.file.modified > MARK_SECONDS


def clear_marks(index: Index, tags: Collection[str]) -> None:
    """Remove the marks of these runs of gc, which are over, and those of void packs.

    The latter go only from a target that holds the void, so that each shows one of the two.
    """
    view, paths = index.look(), dict[str, list[str]]()
    if view.survey.offline:
        return  # It may hold a void that the others lack.
    for pack, marks in view.shelf.marks.items():
        voids = [s for s in view.all if s.outline and pack in s.trailer.void]
        informed = {t for s in voids if s.is_firm for t in view.shelf.copies[s.name]}
        for mark in marks:
            is_owed = mark.target in view.shelf.taking_deletions or not informed
            if (mark.target in informed or not is_owed) if voids else mark.tag in tags:
                paths.setdefault(mark.target, []).append(mark.file.name)
    view.survey.remove(paths)
