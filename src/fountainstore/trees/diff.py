"""List what has changed in a tree between two moments."""

from itertools import pairwise

from msgspec.structs import replace

from fountainstore.errors import Purged, printable
from fountainstore.index.differences import keys_written
from fountainstore.index.entry import Entry
from fountainstore.index.history import Moment
from fountainstore.index.index import Index
from fountainstore.index.segment import CorruptRange
from fountainstore.index.view import View
from fountainstore.local.metadata import looks_alike
from fountainstore.objects.listing import incomplete_listing
from fountainstore.packs.failures import require_current, warn_of_absences
from fountainstore.system.sizes import counted
from fountainstore.trees.keys import as_directory
from fountainstore.trees.report import Change


def diff(index: Index, prefix: str, old: Moment, new: Moment | None) -> list[Change]:
    """Return the changes to the key `prefix` and to those under `prefix/`, in key order."""
    tree, cluster = as_directory(prefix), index.cluster

    def compare(view: View) -> list[Change]:
        require_current(cluster, view.state, prefix or "the store")
        for moment in filter(None, (old, new)):
            view.require_known(moment, tree)
        corruptions: list[CorruptRange] = []
        keys = keys_written(view, tree, old, new, corruptions) | ({prefix} - {tree})
        if corruption := next(filter(view.may_hide_a_write, corruptions), None):
            raise incomplete_listing(corruption)
        changes, purged, warnings = [], [], set[str | None]()
        for history in view.each_history(keys):
            warnings.update(map(history.clock_warning, (old, new)))
            try:
                changes.append(_change(history.key, history.at(old), history.at(new)))
            except Purged:
                purged.append(history.key)
        if purged:
            left_out = f"{counted(len(purged), 'key')}, such as {printable(purged[0])}"
            warnings.add(f"The past was purged of {left_out}, so the list may lack changes.")
        for warning in sorted(filter(None, warnings)):
            cluster.warn(warning)
        warn_of_absences(cluster, view.state)
        return _without_implied_directories([each for each in changes if each])

    return index.with_view(compare, skip_slow=True)


def _change(key: str, old: Entry | None, new: Entry | None) -> Change | None:
    """Compare two states of a key. As in a sync's report, the size is that of any new bytes."""
    if not new:
        return Change("deleted", key) if old else None
    if not old:
        return Change("added", key, new.size)
    if old.blake3 != new.blake3:
        return Change("changed", key, new.size)
    if new.file_metadata.kind == "directory" and old.attributes and new.attributes:
        # Its time changes with its entries, which are listed themselves.
        status = replace(old.attributes[0], mtime_ns=new.attributes[0].mtime_ns)
        old = replace(old, attributes=(status,))
    is_alike = looks_alike(new, old) and (old.metadata, old.headers) == (new.metadata, new.headers)
    return None if is_alike else Change("changed", key)


def _without_implied_directories(changes: list[Change]) -> list[Change]:
    """Drop each directory that came or went with keys in it, as a listing shows only empty ones."""

    def is_implied(change: Change, following: Change | None) -> bool:
        if not following or change.action == "changed" or not change.key.endswith("/"):
            return False
        return following.action == change.action and following.key.startswith(change.key)

    pairs = pairwise([*changes, None])
    return [change for change, following in pairs if change and not is_implied(change, following)]
