"""Read a format 1 store in place. There each key has a folder, and its newest manifest decides."""

from collections.abc import Iterator
from itertools import groupby, islice

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.markers import update_markers
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import (
    CannotKeepPromise,
    ObjectNotFound,
    Unrecoverable,
    Unsupported,
    printable,
)
from fountainstore.index.entry import Entry
from fountainstore.legacy.adoption import entry_key
from fountainstore.objects.locating import Located, StorageInfo, listed
from fountainstore.packs.catalog import (
    describe_key,
    find,
    list_blob,
    remove,
    remove_versions,
    write_everywhere,
)
from fountainstore.packs.failures import lack_of_targets, not_deleted, not_found, report_incomplete
from fountainstore.packs.info import Listed, OnError
from fountainstore.packs.listing import BlobListing, File
from fountainstore.packs.names import FileName, folder_of
from fountainstore.packs.scan import Scan
from fountainstore.system.tags import is_copy_of, next_version

_LARGEST_GROUP = 256

_Outcome = Listed | Unrecoverable | Unsupported


class Migrated(CannotKeepPromise):
    """The markers say that the store has an index now, so the keys' folders no longer decide."""


def needs_format_2(what: str) -> Unsupported:
    return Unsupported(
        f"{what} needs an index, and this store is in format 1. Run `fountainstore upgrade`."
    )


def locate(cluster: Cluster, key: str, skip_slow: bool) -> Located:
    folder = list_blob(cluster, folder_of(key), skip_slow)
    _require_no_index(folder.state)
    try:
        blob = find(cluster, folder, key)
    except (ObjectNotFound, Unrecoverable):
        _require_no_index(cluster.read_state(skip_slow))  # gc may have moved it into a pack.
        raise
    return Located.in_blob(Entry.of_manifest(blob.manifest), blob)


def iterate(cluster: Cluster, prefix: str, on_error: OnError) -> Iterator[Listed]:
    """Yield the objects with a prefix, in order. `Migrated` may be raised at any point.

    After a migration, gc moves objects out of their folders, and the scan would miss them. So
    what it finds is passed on in groups, each after another look at the markers.
    """
    state = cluster.read_state(skip_slow=True)
    _require_no_index(state)
    scan = Scan(state, prefix, skip_slow=True)
    found, size = _describe_all(cluster, scan), 1
    while True:
        group = list(islice(found, size))
        _require_no_index(cluster.read_state(skip_slow=True))
        for key, outcome in group:
            if not isinstance(outcome, Listed):
                on_error(key, outcome)
            elif key.startswith(prefix):
                yield outcome
        if len(group) < size:
            break
        size = min(2 * size, _LARGEST_GROUP)
    cluster.warn_of(scan.problems)
    if not scan.had_read_quorum:
        report_incomplete(cluster, scan.state.without(scan.problems), prefix, on_error)


def _describe_all(cluster: Cluster, scan: Scan) -> Iterator[tuple[str, _Outcome]]:
    # Folders sort as their keys do, except for long keys that begin alike, which end in a hash.
    for _, alike in groupby(scan, lambda folder: folder.name.rpartition("-")[0]):
        found: list[tuple[str, _Outcome]] = []
        for listing in (each for each in alike if each.live):
            try:
                folder, manifest = find(cluster, listing, describe_key(listing))
            except ObjectNotFound:
                continue
            except (Unrecoverable, Unsupported) as error:
                found.append((entry_key(listing), error))
            else:
                storage = StorageInfo.of(manifest, folder)
                found.append((manifest.key, listed(Entry.of_manifest(manifest), storage)))
        yield from sorted(found, key=lambda each: each[0])


def require_object(cluster: Cluster, key: str) -> BlobListing:
    folder = list_blob(cluster, folder_of(key))
    _require_no_index(folder.state)
    if not folder.live:
        raise not_found(folder.state, key)
    return folder


def delete(cluster: Cluster, key: str) -> None:
    """Delete an object without migrating. This is only for disks too full to take an index.

    The tombstone is an empty file, so it fits. The space is freed if every target is online.
    """
    folder = require_object(cluster, key)
    _require_not_migrating(folder.state, f"{printable(key)} was not deleted")
    if lack := _lack_of_targets(folder.state):
        raise not_deleted(key, lack, folder.state)
    update_markers(folder.state)

    version = next_version(file.name.version for file in folder.files)
    failures = write_everywhere(folder, FileName(version, "deleted"), b"", folder.state.present)
    state = folder.state.without(folder.state.problems(failures))
    folder = list_blob(cluster, folder.name)
    # A migration may have indexed the object meanwhile. Then the tombstone stays, to be adopted.
    _require_not_migrating(folder.state, f"{printable(key)} may not have been deleted")
    if (lack := _lack_of_targets(state)) and not folder.is_replicated(version):
        remove(folder.state, folder.files_of(version))
        raise not_deleted(key, lack, state)
    cluster.warn_of(state.offline)

    garbage = superseded(folder, version)
    if _is_final(folder, version):
        garbage += folder.files_of(version)
    remove_versions(folder.state, garbage)


def superseded(folder: BlobListing, version: str) -> list[File]:
    """Return the files of the older versions, if this one is replicated and no target is offline.

    A version without a manifest is not among them, since its put may still be running.
    """
    if folder.state.offline or not folder.is_replicated(version):
        return []
    older = (each for each in folder.published if each < version)
    return [file for each in older for file in folder.files_of(each)]


def _is_final(folder: BlobListing, tombstone: str) -> bool:
    """Return True if a tombstone may go too, because no put is still writing its manifests."""
    everywhere = set(folder.state.present)
    unpublished = {file.name.version for file in folder.files}.difference(folder.published)
    return (
        not folder.state.offline
        and folder.is_replicated(tombstone)
        and not any(is_copy_of(old, new) for old in folder.published for new in unpublished)
        and all(folder.holders(v) >= everywhere for v in folder.published if v < tombstone)
    )


def _lack_of_targets(state: ClusterState) -> str | None:
    return lack_of_targets(state, state.present, state.settings.parity)


def _require_no_index(state: ClusterState) -> None:
    if state.settings.is_indexed:
        raise Migrated("the store was upgraded meanwhile. Try again.")


def _require_not_migrating(state: ClusterState, failure: str) -> None:
    if state.settings.format > 1:
        raise CannotKeepPromise(
            f"{failure}: the store is being upgraded. If that was cut off, make a little room and "
            f"run `fountainstore upgrade`."
        )
