"""One directory of a mount: all its names, or one of them."""

import re
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

from fountainstore.errors import ObjectNotFound
from fountainstore.local.databases import SHARED_MEMORY, database_name
from fountainstore.local.metadata import as_utf8
from fountainstore.mount.names import Names, may_differ_from_its_key
from fountainstore.mount.nodes import Node, inode_of
from fountainstore.objects.objects import Objects
from fountainstore.objects.reader import VersionReader
from fountainstore.packs.info import Listed
from fountainstore.shards.description import MAX_KEY_BYTES

_MOST_FOUND = 1000
_HEADER_BYTES = 20
_is_in_wal_mode = re.compile(b"SQLite format 3\0...\2", re.DOTALL).match


class Directory:
    """Finds single names without a listing, so that a path through a large directory is cheap."""

    def __init__(self, objects: Objects, node: Node) -> None:
        self._objects, self._node = replace(objects, moment=node.scope.moment), node
        self._is_above_the_scope = len(node.key) < len(node.scope.prefix)
        self._found: dict[str, Node] = {}  # The names that were looked up singly.
        self._listing = threading.Lock()
        self.nodes: dict[str, Node] | None = None  # By name, once it has been listed.
        self.seconds_to_list = 0.0

    def list(self) -> dict[str, Node]:
        """Return all the names. Raise if some may be missing."""
        with self._listing:
            if self.nodes is None:
                began, names = time.monotonic(), Names(self._objects, self._node)
                if self._is_above_the_scope:
                    listing = self._first_under(self._node.scope.prefix, names)
                else:
                    listing = self._objects.browse(self._node.key, 1, names.add_failure)
                self.nodes = names.nodes_of(listing)
                self.seconds_to_list = time.monotonic() - began
            return self.nodes

    def find(self, name: str) -> Node | None:
        if self.nodes is not None or self._is_above_the_scope or may_differ_from_its_key(name):
            node = self.list().get(name)
        else:
            node = self._found.get(name) or self._look_up(name)
        return node or self._empty_sidecar(name)

    def _look_up(self, name: str) -> Node | None:
        key, names = self._node.key + as_utf8(name), Names(self._objects, self._node)
        if len(key.encode()) > MAX_KEY_BYTES:
            return None
        own = self._objects.only(key, names.add_failure)
        node = names.nodes_of(chain(own, self._first_under(f"{key}/", names))).get(name)
        if node and len(self._found) < _MOST_FOUND:
            self._found[name] = node
        return node

    def _first_under(self, prefix: str, names: Names) -> Iterator[Listed]:
        if len(prefix.encode()) <= MAX_KEY_BYTES:
            yield from islice(self._objects.browse(prefix, 0, names.add_failure), 1)

    def _empty_sidecar(self, name: str) -> Node | None:
        """Stand in for a file that SQLite must create, even to read a database in WAL mode."""
        base = database_name(name) if name.endswith(("-wal", SHARED_MEMORY)) else None
        if not (base and (database := self.find(base)) and database.kind == "file"):
            return None
        with suppress(ObjectNotFound):
            if _is_in_wal_mode(self._objects.with_whole_version(database.key, _header_of)):
                key = database.key + name.removeprefix(base)
                return replace(database, key=key, inode=inode_of(database.scope, key), entry=None)
        return None


def _header_of(reader: VersionReader) -> bytes:
    return reader.read_all(*reader.clip(0, _HEADER_BYTES))
