"""What one process remembers of the packs that it has read: manifests and lists of extents.

It holds no object's bytes and says nothing of which versions exist. Only gets use it. Whatever
checks, moves or borrows from a pack lists the pack itself.
"""

from collections.abc import Hashable
from typing import Any

from cachetools import LRUCache

from fountainstore.shards.description import Manifest
from fountainstore.system.threads import lock_that_forks_wait_for

_MOST_BYTES = 16 << 20
_MANIFEST_BYTES, _SHARD_BYTES = 2000, 200  # What they take in memory, roughly.

_lock = lock_that_forks_wait_for()


class PackCache:
    """An LRU cache of bounded size, which threads may share."""

    def __init__(self) -> None:
        self._values = LRUCache[Hashable, tuple[Any, int]](_MOST_BYTES, lambda each: each[1])
        self.latest: Manifest | None = None  # The next pack probably has the same layout.

    def get(self, key: Hashable) -> Any:
        with _lock:
            return self._values.get(key, (None,))[0]

    def put(self, key: Hashable, value: object, size: int) -> None:
        with _lock:
            self._values[key] = value, min(size, _MOST_BYTES)

    def manifest(self, name: str) -> Manifest | None:
        manifest: Manifest | None = self.get(name)
        return manifest

    def note_manifest(self, name: str, manifest: Manifest) -> None:
        """Keep a manifest, unless it holds the blob's bytes or was only rebuilt from labels."""
        if manifest.sharding and not manifest.is_from_labels:
            self.put(name, manifest, _MANIFEST_BYTES + _SHARD_BYTES * len(manifest.sharding.shards))
            self.latest = manifest

    def is_suspect(self, name: str) -> bool:
        return bool(self.get(("suspect", name)))

    def note_suspect(self, name: str) -> None:
        """Remember that a blob may have symbols that pass their checksums and are wrong."""
        self.put(("suspect", name), True, _SHARD_BYTES)
