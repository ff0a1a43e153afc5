"""Free at once what a write has superseded. Whatever is missed here, gc finds."""

from collections.abc import Set
from functools import partial

from fountainstore.index.entry import Entry, Extent, ExtentKind
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.objects.tables import tables_in
from fountainstore.packs.catalog import list_blob, remove_versions
from fountainstore.packs.listing import BlobListing

_MOST_GUESSES = 32
_SPARE_LOOKUPS = 20_000


def free_superseded(index: Index, view: View, write: str, keys: Set[str]) -> None:
    """A pack of one object goes with it. After a write of many, so does a pack that is all dead."""
    find = partial(_outranked, write=write, keys=keys)
    outranked = index.with_view(find, view)
    if any(extents[0].kind == ExtentKind.PART for extents in outranked.values()):
        still = index.with_view(
            find
        )  # Only a look that begins after an upload's end shows every pin.
        outranked = {name: extents for name, extents in outranked.items() if name in still}
    shared = {
        name: each for name, each in outranked.items() if each[0].kind == ExtentKind.SHARED_PACK
    }
    for name in (name for name in outranked if name not in shared):
        _remove(list_blob(index.cluster, name))
    lookups = _SPARE_LOOKUPS + len(keys)  # What this may cost. Scattered keys are left to gc.
    folders = (list_blob(index.cluster, name) for name in _likely_dead(shared) if len(keys) > 1)
    for folder, members, _ in tables_in(folders):
        if (lookups := lookups - len(members)) < 0:
            break
        # Trees are written and deleted in order, so the last member is the likeliest to live.
        parts = members[-1:], members
        if members and all(are_superseded(index, view, part, folder.name) for part in parts):
            _remove(folder)


def _remove(folder: BlobListing) -> None:
    if not folder.state.offline:
        remove_versions(folder.state, folder.files)


def _outranked(view: View, write: str, keys: Set[str]) -> dict[str, list[Extent]]:
    """Return the blobs that these keys are done with, and what they held in each."""
    if view.state.offline:
        return {}
    if len(wanted := sorted(keys)) > 1:  # Most are new, and so only in the write's own segment.
        others = (segment for segment in view.segments if segment.name != write)
        keys = {key for segment in others for key, _ in segment.find_all(wanted)}
    outranked: dict[str, list[Extent]] = {}
    for history in view.histories(keys).values():
        for name, extent in history.needless().items():
            outranked.setdefault(name, []).append(extent)
    return outranked


def _likely_dead(packs: dict[str, list[Extent]]) -> list[str]:
    """Keys that lie all over the store must not cost a look into every pack."""
    most_hit = sorted(packs, key=lambda name: -len(packs[name]))

    def has_no_gap(extents: list[Extent]) -> bool:
        return sum(each.end - each.start for each in extents) >= max(each.end for each in extents)

    return [name for n, name in enumerate(most_hit) if n < _MOST_GUESSES or has_no_gap(packs[name])]


def are_superseded(index: Index, view: View, members: list[Entry], folder: str) -> bool:
    """Say whether the index has a committed word on each member that makes this blob needless."""

    def check(view: View) -> bool:
        histories = view.histories({member.key for member in members})
        return all(histories[member.key].supersedes(member, folder) for member in members)

    if not index.with_view(check, view):
        return False
    may_be_pinned = any(member.event or member.is_multipart for member in members)
    return not may_be_pinned or index.with_view(lambda view: not view.state.offline and check(view))
