"""What one process remembers of the segments that it has read or written."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

from fountainstore.index.entry import Entry
from fountainstore.index.segment_format import Outline

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The values that were used last. Segments never change, so none is ever stale."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._values: OrderedDict[Hashable, Value] = OrderedDict()

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
            return self._values.get(key)

    def put(self, key: Hashable, value: Value) -> Value:
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._most:
                self._values.popitem(last=False)
        return value


class Cache:
    def __init__(self) -> None:
        self.outlines: Recent[Outline] = Recent(256)
        self.blocks: Recent[list[Entry]] = Recent(96)
        self.unpacked: Recent[bytes] = Recent(256)
        self.sound: Recent[bool] = Recent(256)
        self.failures: Recent[bool] | None = Recent(256)  # None if there is no looking again.
        self.unmergeable: set[str] = set()  # Names that are ruined, or too large to merge.
        self.listed: frozenset[str] = frozenset()  # Names that a finished listing or write showed.
