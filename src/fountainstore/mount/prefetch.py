"""Read small files whole, and with each the next few of a directory that is being copied."""

import threading
from bisect import bisect_right
from collections.abc import Iterable

from cachetools import FIFOCache

from fountainstore.cluster.cluster import Cluster
from fountainstore.index.entry import Entry
from fountainstore.mount.nodes import Node, entry_of
from fountainstore.objects.listing import NO_STORAGE_INFO
from fountainstore.objects.locating import listed
from fountainstore.objects.read_ahead import WINDOW_BYTES, read_ahead

SMALL_BYTES = 1 << 20
_FIRST_WINDOW_BYTES, _CACHE_BYTES = 4 << 20, 64 << 20
_BYTES_EACH = 4096  # What a file counts for beside its size.


class Unread:
    """The small files of a listed directory that were never fetched.

    Each is handed out once. So in whatever order they are opened, none is fetched more than twice.
    """

    def __init__(self, nodes: Iterable[Node]) -> None:
        small = (node.entry for node in nodes if node.entry and 0 < node.size <= SMALL_BYTES)
        self._entries = sorted(small, key=_key_of)
        self._window_bytes, self._lock = _FIRST_WINDOW_BYTES, threading.Lock()

    def take_after(self, key: str) -> list[Entry]:
        """Return the files that follow a key. Each call returns more, up to a limit."""
        with self._lock:
            first = last = bisect_right(self._entries, key, key=_key_of)
            room = self._window_bytes
            while last < len(self._entries) and room > 0:
                room -= self._entries[last].size + _BYTES_EACH
                last += 1
            taken = self._entries[first:last]
            has_itself = first and self._entries[first - 1].key == key
            del self._entries[first - 1 if has_itself else first : last]
            self._window_bytes = min(2 * self._window_bytes, WINDOW_BYTES)
            return taken


class Prefetcher:
    """Holds each prefetched file until it is opened, or until newer ones need its room."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._lock = cluster, threading.Lock()
        self._fetched: FIFOCache[tuple[str, bytes], bytes] = FIFOCache(
            _CACHE_BYTES, lambda data: len(data) + _BYTES_EACH
        )

    def read(self, entry: Entry, neighbours: Unread | None) -> bytes | None:
        """Return a small file's verified bytes, or None if it takes a reader to get them."""
        with self._lock:
            if (own := self._fetched.pop((entry.key, entry.blake3), None)) is not None:
                return own
        entries = [entry, *(neighbours.take_after(entry.key) if neighbours else ())]
        wanted = (listed(each, NO_STORAGE_INFO) for each in entries)
        for each, data in read_ahead(self._cluster, wanted):
            if data is not None and each.entry is entry:
                own = bytes(data)
            elif data is not None:
                with self._lock:
                    self._fetched[each.info.key, entry_of(each).blake3] = bytes(data)
        return own


def _key_of(entry: Entry) -> str:
    return entry.key
