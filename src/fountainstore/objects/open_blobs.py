"""The blobs that one read has open."""

import threading
from collections.abc import Iterator

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.state import ClusterState
from fountainstore.packs.catalog import Blob, find_named, list_blob, list_for_read, same_files
from fountainstore.packs.known_damage import save_damaged
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.names import version_in_name
from fountainstore.packs.reader import BlobReader
from fountainstore.shards.frames import StoredBytes
from fountainstore.system.buffers import fair_share
from fountainstore.system.files import Data

_MOST_BYTES, _BYTES_EACH = 128 << 20, 1 << 20  # An open blob keeps its last stripe.
_FEWEST = 8  # So many stay open in any case, though perhaps without their stripes.


class OpenBlobs:
    """Opens each blob when it is first read, and keeps the latest open. Threads may share it."""

    def __init__(
        self,
        cluster: Cluster,
        state: ClusterState,
        key: str | None = None,
        first: Blob | None = None,
    ) -> None:
        """Errors name `key`, or else the blob."""
        self._cluster, self._state, self._key = cluster, state, key
        self._readers: dict[str, BlobReader] = {}  # By name, the latest last.
        self._lock = threading.Lock()
        self.failed: dict[str, BlobListing] = {}  # The blobs that could not be read, by name.
        self._closed_damaged: set[str] = set()
        if first:
            self._readers[first.folder.name] = BlobReader(*first, key)

    def __enter__(self) -> "OpenBlobs":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __call__(self, name: str) -> StoredBytes:
        def stored_bytes(start: int, end: int) -> Iterator[Data]:
            reader = self.reader(name)
            try:
                with reader.explained():
                    yield from reader.stored_bytes(start, end)
            except Exception:
                self.failed[name] = reader.folder
                raise

        return stored_bytes

    def reader(self, name: str) -> BlobReader:
        if not (reader := self._readers.get(name)):
            self.failed[name] = folder = list_for_read(self._state, name)
            reader = BlobReader(*find_named(self._cluster, folder, self._key or name), self._key)
            self.failed.pop(name, None)
        with self._lock:
            self._readers.pop(name, None)
            most = max(2, fair_share(_MOST_BYTES) // _BYTES_EACH)
            others = list(self._readers.values())
            for other in others[-1:]:
                if other.stripes:
                    other.stripes.forget_old_stripes()
            for other in others[: 1 - most]:
                if other.stripes:
                    other.stripes.forget_old_stripes(keeps_last=False)
            self._readers[name] = reader
            while len(self._readers) > max(_FEWEST, most):
                oldest = self._readers.pop(next(iter(self._readers)))
                report_damage(self._cluster, oldest)
                if oldest.faults():
                    self._closed_damaged.add(oldest.manifest.version)
                oldest.close()
        return reader

    def damaged(self) -> set[str]:
        """Return the versions of the blobs in which damage was met so far."""
        readers = list(self._readers.values())
        return self._closed_damaged | {each.manifest.version for each in readers if each.faults()}

    def has_any_moved(self) -> bool:
        """Return True if a blob that could not be read has other files by now."""
        before = list(self.failed.values())
        return not all(same_files(each, list_blob(self._cluster, each.name)) for each in before)

    def warn_of_damage(self) -> None:
        for reader in list(self._readers.values()):
            report_damage(self._cluster, reader)

    def close(self) -> None:
        for reader in list(self._readers.values()):
            reader.close()


def report_damage(cluster: Cluster, reader: BlobReader) -> None:
    """Warn of the damage that a reader has met. Note it, so that no write borrows from the blob."""
    for warning in reader.warnings():
        cluster.warn(warning)
    if reader.faults() and version_in_name(reader.folder.name):
        save_damaged(cluster, {reader.folder.name}, is_complete=False)
