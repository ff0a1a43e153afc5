"""List objects from the index."""

from collections.abc import Iterator
from functools import lru_cache, partial

from fountainstore.errors import REINDEX, NotKept, Unavailable, Unsupported, printable
from fountainstore.index.entry import CLOCK_KEY
from fountainstore.index.history import Moment
from fountainstore.index.index import Index
from fountainstore.index.segment import CorruptRange
from fountainstore.index.view import View
from fountainstore.objects.locating import StorageInfo, blob_storage, inline_storage, listed
from fountainstore.objects.walk import Walk
from fountainstore.packs.failures import report_incomplete, unrecoverable
from fountainstore.packs.info import Listed, OnError
from fountainstore.packs.names import encode_key

NO_STORAGE_INFO = StorageInfo(None, 0, "", "", 0)


def iterate(
    index: Index,
    prefix: str,
    moment: Moment | None,
    on_error: OnError,
    brief: bool,
    walk: Walk | None = None,
) -> Iterator[Listed]:
    """Yield the objects with a prefix in key order. A `brief` listing reads no manifests.

    With a `walk`, it leaves out the keys which that skips.
    """
    encode_key(prefix, "prefix", shortest=0)
    view, corruptions = index.load_view(skip_slow=True), list[CorruptRange]()
    if moment:
        view.require_known(moment, prefix)

    storage_of = lru_cache(maxsize=4096)(partial(blob_storage, index.cluster, view.state))
    scan = walk.lookups if walk else View.lookups
    for lookup in index.lookups(view, corruptions, prefix, moment, scan):
        if lookup.key == CLOCK_KEY:
            continue
        if warning := lookup.clock_warning:
            index.cluster.warn(warning)
        try:
            if not (entry := lookup.entry):
                continue
            entry.require_supported()
        except Unavailable:
            continue  # The corrupt range is reported once, below.
        except (NotKept, Unsupported) as error:
            on_error(lookup.key, error)
            continue
        if entry.is_placeholder:
            why = "the upgrade could not read its manifest. `fountainstore repair` tries again."
            on_error(entry.key, unrecoverable(entry.key, why))
            continue
        if brief:
            storage = NO_STORAGE_INFO
        elif folders := entry.data_folders:
            storage = storage_of(folders[0])
        else:
            storage = inline_storage(view, lookup, entry)
        yield listed(entry, storage, lookup.last_write)
    index.cluster.warn_of(view.state.offline)
    if not view.state.has_read_quorum:
        report_incomplete(index.cluster, view.state, prefix, on_error)
    if corruptions:
        on_error(prefix, incomplete_listing(corruptions[0]))


def incomplete_listing(corruption: CorruptRange) -> Unavailable:
    return Unavailable(f"the list is incomplete: {describe(corruption)} {REINDEX}")


def describe(corruption: CorruptRange) -> str:
    keys = "for any key"
    if corruption.highest:
        keys = f"for older versions of {printable(corruption.after)}"
    elif corruption.last is not None:
        after = f"after {printable(corruption.after)} " if corruption.after else ""
        keys = f"for the keys {after}up to {printable(corruption.last)}"
    return f"no copy of a part of the index can be read, {keys} ({corruption.why})."
