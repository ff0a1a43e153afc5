"""The blobs that one read has open."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.run_log import damaged_packs
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.packs.catalog import (
    Blob,
    find_named,
    find_unlisted,
    list_blob,
    list_for_read,
    same_files,
)
from fountainstore.packs.guessing import Guesses, start_guesses
from fountainstore.packs.known_damage import note_damage
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.names import version_in_name
from fountainstore.packs.reader import BlobReader
from fountainstore.shards.byte_ranges import Range, around
from fountainstore.shards.frames import StoredBytes
from fountainstore.system.buffers import fair_share
from fountainstore.system.files import Data
from fountainstore.system.threads import cached_property, map_in_lanes

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_BYTES, _BYTES_EACH = 128 << 20, 1 << 20  # An open blob keeps its last stripe.
_FEWEST = 8  # So many stay open in any case, though perhaps without their stripes.
_LANES_AT_LOW_LATENCY, _LANES = 2, 16  # How many blobs are read at once.


class OpenBlobs:
    """Opens each blob when it is first read, and keeps the latest open. Threads may share it.

    It lists each blob, and checks whole stripes, as maintenance must.
    """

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
            self._readers[first.folder.name] = self._reader_of(first)

    def __enter__(self: Item) -> Item:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __call__(self, name: str) -> StoredBytes:
        return lambda start, end: self._stored_bytes(name, start, end)

    def _stored_bytes(self, name: str, start: int, end: int) -> Iterator[Data]:
        with self._reading(reader := self.reader(name, [(start, end)])):
            yield from reader.stored_bytes(start, end)

    @contextmanager
    def _reading(self, reader: BlobReader) -> Iterator[None]:
        try:
            with reader.explained():
                yield
        except Exception:
            self.failed[reader.folder.name] = reader.folder
            raise

    def reader(self, name: str, wanted: Sequence[Range] = ()) -> BlobReader:
        """Return a blob's reader. `wanted` has the ranges that will be read first, if known."""
        reader = self._readers.get(name) or self._open(name, wanted)
        evicted = []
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
                evicted.append(self._readers.pop(next(iter(self._readers))))
        for oldest in evicted:
            self._report_damage(oldest)
            if oldest.faults():
                self._closed_damaged.add(oldest.manifest.version)
            oldest.close()
        return reader

    def _open(self, name: str, wanted: Sequence[Range]) -> BlobReader:
        self.failed[name] = folder = list_for_read(self._state, name)
        reader = self._reader_of(find_named(self._cluster, folder, self._key or name))
        self.failed.pop(name, None)
        return reader

    def _reader_of(self, blob: Blob) -> BlobReader:
        return BlobReader(*blob, self._key)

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
            self._report_damage(reader)

    def _report_damage(self, reader: BlobReader) -> None:
        """Warn of the damage that a reader has met. Note it, so that no write borrows from it."""
        for warning in reader.warnings():
            self._cluster.warn(warning)
        if reader.faults() and version_in_name(reader.folder.name):
            note_damage(self._cluster, {reader.folder.name})

    def close(self) -> None:
        for reader in list(self._readers.values()):
            reader.close()


class QuickBlobs(OpenBlobs):
    """Opens blobs for a get: without a listing, and to fetch only the symbols that are wanted.

    The manifest may then be out of date. So a blob is listed before any failure is believed.
    A blob that is known to be damaged is listed at once, and read in whole stripes.
    """

    def __init__(
        self,
        cluster: Cluster,
        state: ClusterState,
        key: str | None = None,
        first: Blob | None = None,
    ) -> None:
        self.cache = cluster.pack_cache
        self.keys: dict[str, str] = {}  # What warnings call each blob, if there is no one `key`.
        self._to_list: set[str] = set()
        super().__init__(cluster, state, key, first)

    def read_ranges(self, name: str, ranges: Sequence[Range]) -> dict[Range, Data]:
        """Read several ranges of one blob."""
        reader = self.reader(name, ranges)
        if not reader.folder.is_listed:
            with suppress(Unrecoverable):
                return reader.read_ranges(ranges)
            reader = self._listed(reader)
        with self._reading(reader):
            return reader.read_ranges(ranges)

    def side_by_side(self, read: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Make several reads at once: more of them if they mostly wait."""
        return map_in_lanes(read, items, _LANES_AT_LOW_LATENCY if self.is_near else _LANES)

    @cached_property
    def is_near(self) -> bool:
        """Whether all the targets have low latency."""
        return all(handle.target.low_latency for handle in self._state.online.values())

    def hold_open(self, name: str) -> None:
        """Open a blob's shards now. On disks they then stay readable, even if they are deleted."""
        (reader := self.reader(name)).hold_open()
        if reader.faults() and not reader.folder.is_listed:
            self._listed(reader).hold_open()

    def suspect(self, names: Iterable[str]) -> bool:
        """Read these blobs in whole stripes from now on. Return False if that checks no more."""
        new = {name for name in names if version_in_name(name) and not self._is_damaged(name)}
        if self._state.keys or not new:  # Every encrypted byte was authenticated.
            return False
        for name in new:
            self.cache.note_suspect(name)
            if reader := self._readers.pop(name, None):
                reader.close()
        note_damage(self._cluster, new)
        return True

    def _stored_bytes(self, name: str, start: int, end: int) -> Iterator[Data]:
        reader = self.reader(name, [(start, end)])
        if not reader.folder.is_listed:
            with suppress(Unrecoverable):
                for piece in reader.stored_bytes(start, end):
                    yield piece
                    start += len(piece)
                return
            reader = self._listed(reader)
        with self._reading(reader):
            yield from reader.stored_bytes(start, end)

    def _open(self, name: str, wanted: Sequence[Range]) -> BlobReader:
        if name not in self._to_list and not self._is_damaged(name):
            guesses = self._guess(name, wanted)
            with suppress(Unrecoverable, Unsupported):
                if blob := find_unlisted(self._cluster, self._state, name):
                    return self._reader_of(blob, guesses)
        return super()._open(name, wanted)

    def _guess(self, name: str, wanted: Sequence[Range]) -> Guesses:
        if self.is_near or not (wanted and self.cache.latest) or self.cache.manifest(name):
            return {}
        return start_guesses(self._state, self.cache.latest, name, around(sorted(wanted)))

    def _reader_of(self, blob: Blob, guesses: Guesses | None = None) -> BlobReader:
        name = blob.folder.name
        if blob.folder.is_listed:
            self.cache.note_manifest(name, blob.manifest)
        return BlobReader(
            *blob, self.keys.get(name, self._key), not self._is_damaged(name), guesses
        )

    def _listed(self, unlisted: BlobReader) -> BlobReader:
        """Replace a reader that has failed by one that goes by a listing."""
        self._to_list.add(name := unlisted.folder.name)
        unlisted.close()
        with self._lock:
            if self._readers.get(name) is unlisted:
                del self._readers[name]
        return self.reader(name)

    def _is_damaged(self, name: str) -> bool:
        noted = self._known_damage
        return bool(noted and version_in_name(name) in noted) or self.cache.is_suspect(name)

    @cached_property
    def _known_damage(self) -> frozenset[str]:
        return damaged_packs(self._cluster)

    def _report_damage(self, reader: BlobReader) -> None:
        if reader.folder.is_listed or not reader.faults() or self._is_current(reader):
            super()._report_damage(reader)

    def _is_current(self, reader: BlobReader) -> bool:
        """Return False if the shards that a reader has missed were only moved or freed."""
        name = reader.folder.name
        with suppress(Unrecoverable, Unsupported):
            manifest = find_named(self._cluster, list_for_read(self._state, name), name).manifest
            self.cache.note_manifest(name, manifest)
            return manifest.sharding == reader.manifest.sharding
        return False
