"""The objects of format 1: each is a blob, named by its key.

List objects in the order of their keys.
Delete an object, so that it stays deleted.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import groupby
from typing import NamedTuple

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.markers import update_markers
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import (
    CannotKeepPromise,
    ObjectNotFound,
    Unavailable,
    Unrecoverable,
    Unsupported,
    printable,
)
from fountainstore.legacy.get import Get, find, find_key
from fountainstore.legacy.put import Put
from fountainstore.objects.base import Changes, Description, Objects
from fountainstore.objects.reader import require_current, warn_of_absences
from fountainstore.packs.catalog import (
    describe_key,
    list_blob,
    remove,
    remove_versions,
    require_format_1,
    require_live,
    require_no_index,
    write_everywhere,
)
from fountainstore.packs.info import Listed, ObjectInfo, OnError, ignore_error
from fountainstore.packs.names import FileName, folder_of
from fountainstore.packs.scan import Scan
from fountainstore.packs.writer import lack_of_targets
from fountainstore.system.files import Data
from fountainstore.system.tags import next_version


def iterate(cluster: Cluster, prefix: str, on_error: OnError) -> Iterator[Listed]:
    scan = Scan(require_no_index(cluster.read_state(skip_slow=True)), prefix, skip_slow=True)
    # Folders sort as their keys do, but for long keys that begin alike: those end in a hash.
    for _, folders in groupby(scan, lambda folder: folder.name.rpartition("-")[0]):
        found = []
        for folder in (folder for folder in folders if folder.live):
            key = describe_key(folder)
            try:
                folder, manifest = find(cluster, key, folder)
                found.append(Listed(ObjectInfo.of(manifest, folder), manifest.contents.attributes))
            except ObjectNotFound:
                continue
            except (Unrecoverable, Unsupported) as error:
                on_error(key, error)
        wanted = (each for each in found if each.info.key.startswith(prefix))
        yield from sorted(wanted, key=lambda each: each.info.key)
    cluster.warn_of(scan.problems)
    if not scan.had_read_quorum:
        report_incomplete(cluster, scan.state.without(scan.problems), prefix, on_error)


def report_incomplete(
    cluster: Cluster, state: ClusterState, prefix: str, on_error: OnError
) -> None:
    if cluster.allows_stale:
        warn_of_absences(cluster, state)
    else:
        why = f"too many targets are away. {state.offline_note()}"
        on_error(prefix, Unavailable(f"the list may be incomplete: {why}"))


def delete(cluster: Cluster, key: str) -> None:
    """Outrank the object with a tombstone, then free its space if every target is there."""
    folder = list_blob(cluster, folder_of(key))
    require_format_1(folder.state, f"{printable(key)} was not deleted")
    require_live(folder, key)
    if failure := _failure(folder.state, key):
        raise failure
    update_markers(folder.state)
    # A tombstone is an empty file, so that a full disk can still be emptied.
    tombstone = FileName(next_version(file.name.version for file in folder.files), "deleted")
    failures = write_everywhere(folder, tombstone, b"", folder.state.present)
    state = folder.state.without(folder.state.problems(failures))
    folder = list_blob(cluster, folder.name)
    # An upgrade may have indexed the object meanwhile. Then the tombstone must stay, to be adopted.
    require_format_1(folder.state, f"{printable(key)} may not have been deleted")
    if (failure := _failure(state, key)) and not folder.is_replicated(tombstone.version):
        remove(folder.state, folder.files_of(tombstone.version))
        raise failure
    cluster.warn_of(state.offline)
    garbage = folder.superseded(tombstone.version)
    if folder.deletion_is_final(tombstone.version):
        garbage += folder.files_of(tombstone.version)
    remove_versions(folder.state, garbage)


def _failure(state: ClusterState, key: str) -> CannotKeepPromise | None:
    lack = lack_of_targets(state, state.present, state.settings.parity)
    return not_deleted(key, lack, state) if lack else None


def not_deleted(name: str, cause: str, state: ClusterState) -> CannotKeepPromise:
    note = state.offline_note()
    return CannotKeepPromise(f"{printable(name)} was not deleted: {cause}. {note}".strip())


class KeyedObjects(Objects):
    def begin(self, description: Description) -> Put:
        if description.metadata:
            raise needs_format_2("metadata")
        return Put(self.cluster, self.layouts, description.key, description.attributes)

    def open(self, key: str, salvaging: bool = False) -> Get:
        reader = Get(self.cluster, key, skip_slow=not salvaging)
        if not salvaging:
            require_current(self.cluster, reader.state, key)
        return reader

    def stat(self, key: str) -> ObjectInfo:
        folder, manifest = find_key(self.cluster, key)
        require_current(self.cluster, folder.state, key)
        return ObjectInfo.of(manifest, folder)

    def iterate(
        self, prefix: str, on_error: OnError = ignore_error, brief: bool = False
    ) -> Iterator[Listed]:
        return iterate(self.cluster, prefix, on_error)

    def delete(self, key: str) -> None:
        delete(self.cluster, key)

    def batch(self) -> AbstractContextManager[Changes]:
        raise needs_format_2("a batch")

    def bulk(self) -> AbstractContextManager[Changes]:
        return nullcontext(_OneByOne(self))

    def read_ahead(self, wanted: Iterable[Listed]) -> Iterator[tuple[Listed, Data | None]]:
        return ((each, None) for each in wanted)


class _OneByOne(NamedTuple):
    objects: KeyedObjects

    def put(self, description: Description, pieces: Iterator[Data]) -> int:
        return self.objects.begin(description).take(pieces).size

    def delete(self, key: str, version: str | None = None) -> None:
        with suppress(ObjectNotFound):
            if not version or self.objects.stat(key).version == version:
                self.objects.delete(key)


def needs_format_2(what: str) -> Unsupported:
    return Unsupported(
        f"{what} needs format 2, and this store is in format 1. Run `fountainstore upgrade`."
    )
