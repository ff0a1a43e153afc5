"""What one process remembers of the index. Segments never change, so nothing here goes stale."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from cachetools import LRUCache
from msgspec import Raw

from fountainstore.index.entry import Entry
from fountainstore.index.segment_format import BlockIndex

Value = TypeVar("Value")


class SharedLru(Generic[Value]):
    """An LRU cache that threads may share."""

    def __init__(self, size: int, weigh: Callable[[Value], int] | None = None) -> None:
        self._values, self._lock = LRUCache[Hashable, Value](size, weigh), threading.Lock()

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            return self._values.get(key)

    def put(self, key: Hashable, value: Value) -> Value:
        with self._lock:
            self._values[key] = value
        return value


def _weight_of(block_index: BlockIndex) -> int:
    return max(1, len(block_index.whole or b"") >> 16)


class Cache:
    def __init__(self) -> None:
        self.block_indexes = SharedLru[BlockIndex](256, _weight_of)  # By segment.
        self.blocks = SharedLru[list[Entry]](96)  # Decoded, by segment and number.
        self.unpacked = SharedLru[bytes](256)  # The same blocks, only decompressed.
        self.undecoded = SharedLru[list[Raw]](96)  # And those cut into their entries.
        self.intact = SharedLru[bool](256)  # Whether all of a segment's blocks could be read.
        # The segments that have failed once. None if the index cannot be listed again.
        self.failures: SharedLru[bool] | None = SharedLru(256)
        self.unmergeable: set[str] = set()  # The segments that are corrupt, or too large to merge.
        self.listed: frozenset[str] = frozenset()  # Those that were last seen replicated.
