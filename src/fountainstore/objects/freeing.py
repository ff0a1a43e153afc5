"""Delete the packs that a write has superseded, right after it. gc finds any that this misses."""

from collections.abc import Set
from functools import partial

from fountainstore.index.entry import Entry, Extent, ExtentKind
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.objects.tables import tables_in
from fountainstore.packs.catalog import list_blob, remove_versions
from fountainstore.packs.listing import BlobListing

_MOST_GUESSES = 32  # How many shared packs to check that may well have live members.
_EXTRA_LOOKUPS = 20_000  # The budget for checking their members, beyond one for each key written.


def free_superseded(index: Index, view: View, write: str, keys: Set[str]) -> None:
    """Delete superseded objects' own packs. After a write of many keys, try shared ones too."""
    if view.state.settings.keep_seconds:
        return  # Old versions stay, and finding that out would mean reading them all.
    find = partial(_superseded_blobs, write=write, keys=keys)
    blobs = index.with_view(find, view)
    if any(extents[0].kind == ExtentKind.PART for extents in blobs.values()):
        still = index.with_view(find)  # Only a listing after an upload's end shows every pin.
        blobs = {name: extents for name, extents in blobs.items() if name in still}
    shared = {name: each for name, each in blobs.items() if each[0].kind == ExtentKind.SHARED_PACK}
    for name in blobs:
        if name not in shared:
            _remove(list_blob(index.cluster, name))
    if len(keys) <= 1:
        return
    lookups = _EXTRA_LOOKUPS + len(keys)
    folders = (list_blob(index.cluster, name) for name in _likely_dead(shared))
    for folder, members, _ in tables_in(folders):
        if (lookups := lookups - len(members)) < 0:
            break
        # Trees are deleted in order, so the last member is the likeliest to live. Check it first.
        parts = members[-1:], members
        if members and all(are_superseded(index, view, part, folder.name) for part in parts):
            _remove(folder)


def _remove(folder: BlobListing) -> None:
    if not folder.state.offline:
        remove_versions(folder.state, folder.files)


def _superseded_blobs(view: View, write: str, keys: Set[str]) -> dict[str, list[Extent]]:
    """Return the blobs that these keys no longer need, with their extents in each."""
    if view.state.offline:
        return {}
    if len(wanted := sorted(keys)) > 1:  # Most are new, and so only in the write's own segment.
        others = (segment for segment in view.segments if segment.name != write)
        keys = {key for segment in others for key, _ in segment.find_all(wanted)}
    blobs: dict[str, list[Extent]] = {}
    for history in view.histories(keys).values():
        for name, extent in history.superseded_blobs().items():
            blobs.setdefault(name, []).append(extent)
    return blobs


def _likely_dead(packs: dict[str, list[Extent]]) -> list[str]:
    """Choose the shared packs worth checking, so that scattered keys do not cost a read each."""
    most_hit = sorted(packs, key=lambda name: -len(packs[name]))

    def has_no_gap(extents: list[Extent]) -> bool:
        return sum(each.end - each.start for each in extents) >= max(each.end for each in extents)

    return [name for n, name in enumerate(most_hit) if n < _MOST_GUESSES or has_no_gap(packs[name])]


def are_superseded(index: Index, view: View, members: list[Entry], folder: str) -> bool:
    """Return True if committed entries supersede every member of this blob (invariant 12)."""

    def check(view: View) -> bool:
        histories = view.histories({member.key for member in members})
        return all(histories[member.key].supersedes(member, folder) for member in members)

    if not index.with_view(check, view):
        return False
    # Parts need a second listing, which shows any pin made before their upload's end.
    may_be_pinned = any(member.event or member.is_multipart for member in members)
    return not may_be_pinned or index.with_view(lambda view: not view.state.offline and check(view))
