"""Decide which version each path stands for, so that no program ever sees two of them mixed.

The kernel keeps one size and one set of cached pages for a path, whoever has it open. Hence:

- While a path is open or mapped, it goes on standing for that version, for everybody.
- Otherwise `open` takes the version that the kernel was last told of.
- If it was told of another one just before, `open` waits until that answer has expired.
"""

import errno
import math
import threading
import time
from collections import Counter
from typing import NamedTuple

from cachetools import TTLCache

from fountainstore.errors import ObjectChanged, Unrecoverable, printable
from fountainstore.local.staging import MOST_LINK_BYTES
from fountainstore.mount.contents import Contents
from fountainstore.mount.nodes import Node
from fountainstore.mount.prefetch import Prefetcher
from fountainstore.mount.tree import Refusal, Tree
from fountainstore.store.store import Store
from fountainstore.system.retries import retry

KERNEL_SECONDS = 0.5  # How long the kernel may use an answer about a path.
_MARGIN_SECONDS = 0.05  # It starts to count only when the answer arrives.


class _Told(NamedTuple):
    """The latest answer to the kernel about a path."""

    node: Node
    expires: float
    others_expire: float  # When the last answer about another version does.


class Files:
    """The open files, by path. Threads may share it."""

    def __init__(self, store: Store, tree: Tree) -> None:
        self._store, self._tree = store, tree
        self._prefetcher, self._lock = Prefetcher(store._cluster), threading.Lock()
        self._open: dict[str, Contents] = {}
        self._users = Counter[Contents]()
        self._told: TTLCache[str, _Told] = TTLCache(math.inf, 10 * KERNEL_SECONDS)

    def node_at(self, path: str) -> Node:
        held = self._open.get(path)
        return held.node if held else self._tree.find(path)

    def describe(self, path: str) -> Node:
        """Return the node at a path, and note that the kernel is told of it."""
        node = self.node_at(path)
        with self._lock:
            if held := self._open.get(path):  # It may have been opened meanwhile.
                node = held.node
            others_expire = 0.0
            if told := self._told.get(path):
                others_expire = (
                    told.others_expire if told.node.inode == node.inode else told.expires
                )
            expires = time.monotonic() + KERNEL_SECONDS + _MARGIN_SECONDS
            self._told[path] = _Told(node, expires, others_expire)
        return node

    def open(self, path: str) -> None:
        """Hold a path to one version, until as many calls of `close` have followed."""

        def look_again(error: ObjectChanged) -> None:
            self._tree.forget(path)
            self.describe(path)

        others_expire = retry(lambda: self._hold(path), ObjectChanged, look_again)
        if (seconds := others_expire - time.monotonic()) > 0:
            time.sleep(seconds)

    def read(self, path: str, offset: int, size: int) -> bytes:
        return self._open[path].read(offset, size)

    def close(self, path: str) -> None:
        self._release(path, self._open[path])

    def link_target(self, path: str) -> bytes:
        self.open(path)
        try:
            node, target = self.node_at(path), self.read(path, 0, MOST_LINK_BYTES)
        finally:
            self.close(path)
        if node.kind != "link":
            raise Refusal(errno.ESTALE)
        if not 0 < node.size < MOST_LINK_BYTES or b"\0" in target:
            raise Unrecoverable(f"{printable(node.key)} is a link, but holds no valid path")
        return target

    def _hold(self, path: str) -> float:
        """Open a path, and return when the kernel's answers about other versions expire."""
        with self._lock:
            told = self._told.get(path)
        node = told.node if told else self.describe(path)
        with self._lock:
            told = self._told.get(path)  # It may have been told of another one meanwhile.
            contents = self._open.get(path) or Contents(told.node if told else node)
            self._open[path] = contents
            self._users[contents] += 1
        try:
            if contents.node.kind == "directory":
                raise Refusal(errno.ESTALE)  # The kernel then looks the path up again.
            contents.open(self._store._objects, self._prefetcher, self._tree.unread_beside(path))
        except BaseException:
            self._release(path, contents)
            raise
        return told.others_expire if told else 0.0

    def _release(self, path: str, contents: Contents) -> None:
        with self._lock:
            self._users[contents] -= 1
            if self._users[contents]:
                return
            del self._users[contents], self._open[path]
        contents.close()
