"""Find the node at a path of the mount. Directories are cached until the index changes."""

import errno
import os
import threading
import time
from dataclasses import dataclass, field

from cachetools import LRUCache

from fountainstore.mount import snapshots
from fountainstore.mount.directory import Directory
from fountainstore.mount.nodes import Node, Scope, top_directory
from fountainstore.mount.prefetch import Unread
from fountainstore.mount.snapshots import SnapshotNames, Snapshots
from fountainstore.store.store import Store

_CHECK_SECONDS = 0.5  # How often the index is listed, while the mount is in use.
_LIFE_PER_COST = 10  # A listing is used for so many times as long as it took, whatever changes.
_MOST_NODES, _NODES_EACH = 200_000, 20  # In the cache, and what a directory itself counts for.
_MOST_LISTED_AGAIN = 10_000


class Refusal(OSError):
    """An answer for the kernel, as opposed to an `OSError` that we have met ourselves."""

    def __init__(self, number: int) -> None:
        super().__init__(number, os.strerror(number))


@dataclass
class _Cached:
    directory: Directory | Snapshots
    state: object  # Of the index, before the directory was read.
    made: float = field(default_factory=time.monotonic)
    unread: Unread | None = None  # Set once a program has listed it.

    def is_fresh(self, state: object) -> bool:
        life = _LIFE_PER_COST * self.directory.seconds_to_list
        return state == self.state or time.monotonic() < self.made + life

    def weight(self) -> int:
        return min(_NODES_EACH + len(self.directory.nodes or ()), _MOST_NODES // 2)


class Tree:
    """`/now/<key>` and `/snapshots/<time>/<key>`. Threads may share it."""

    def __init__(self, store: Store) -> None:
        self._store, self._snapshot_names = store, SnapshotNames()
        paths = "/", "/now", snapshots.PATH
        self._top = {path: top_directory(Scope(path), time.time_ns()) for path in paths}
        self._cache: LRUCache[str, _Cached] = LRUCache(_MOST_NODES, _Cached.weight)
        self._lock, self._checking = threading.Lock(), threading.Lock()
        self._state: object = None
        self._next_check = 0.0

    def find(self, path: str) -> Node:
        parent, _, name = path.rpartition("/")
        return self._top.get(path) or _child(self._at(parent) if parent else None, name)

    def list(self, path: str) -> dict[str, Node]:
        if path == "/":
            return {other[1:]: node for other, node in self._top.items() if other != path}
        cached = self._at(path)
        nodes = cached.directory.list()
        cached.unread = Unread(nodes.values())
        with self._lock:
            self._cache[path] = cached  # It weighs more now.
        return nodes

    def unread_beside(self, path: str) -> Unread | None:
        """Return the files to prefetch with this one, if a program has listed their directory."""
        with self._lock:
            cached = self._cache.get(path.rpartition("/")[0])
        return cached.unread if cached else None

    def forget(self, path: str) -> None:
        """Have the next `find` of this path look in the store."""
        with self._lock:
            self._cache.pop(path.rpartition("/")[0], None)

    def _at(self, path: str) -> _Cached:
        """Return a directory. If it is not cached, go down to it from the nearest that is."""
        state, missing = self._index_state(), []
        with self._lock:
            while path and not ((cached := self._cache.get(path)) and cached.is_fresh(state)):
                missing.append((path, cached))
                path = path.rpartition("/")[0]
        for path, stale in reversed(missing):
            name = path.rpartition("/")[2]
            node = self._top.get(path) or _child(cached, name)
            cached = self._read(path, node, state, stale)
            with self._lock:
                self._cache[path] = cached
        assert cached
        return cached

    def _read(self, path: str, node: Node, state: object, stale: _Cached | None) -> _Cached:
        if path == snapshots.PATH:
            return _Cached(Snapshots(self._store, self._snapshot_names), state)
        if node.kind != "directory":
            raise Refusal(errno.ENOENT)
        cached = _Cached(Directory(self._store._objects, node), state)
        # A copy may be half way through it. One listing is quicker than a look-up for each file.
        if stale and stale.unread and len(stale.directory.list()) <= _MOST_LISTED_AGAIN:
            cached.directory.list()
            cached.unread = stale.unread
        return cached

    def _index_state(self) -> object:
        """Return a value that changes soon after any write, and when a target comes or goes."""
        with self._checking:
            if time.monotonic() >= self._next_check:
                objects = self._store._objects
                if objects.cluster.settings.is_indexed:
                    view = objects.index.load_view(skip_slow=True)
                    self._state = [each.name for each in view.segments], set(view.state.online)
                else:
                    self._state = object()  # In format 1, only reading it all again would tell.
                self._next_check = time.monotonic() + _CHECK_SECONDS
            return self._state


def _child(parent: _Cached | None, name: str) -> Node:
    if not (parent and (node := parent.directory.find(name))):
        raise Refusal(errno.ENOENT)
    if node.failure:
        raise node.failure.with_traceback(None)
    return node
