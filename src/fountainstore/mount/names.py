"""Give the keys in a directory the names that a restore would, and leave out the same ones."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress

from fountainstore.errors import FountainstoreError, Purged, Unrecoverable, printable
from fountainstore.local.metadata import unescape
from fountainstore.mount.nodes import Node, inode_of
from fountainstore.objects.objects import Objects
from fountainstore.packs.info import Listed
from fountainstore.store.reading import leaves_a_gap
from fountainstore.trees.destination import substitute_name
from fountainstore.trees.get import one_for_each_path
from fountainstore.trees.keys import NAME_BYTES, is_a_name, local_name
from fountainstore.trees.logs import is_outdated_log
from fountainstore.trees.report import Skipped

may_differ_from_its_key = re.compile("~[0-9a-f]{8}|[\ufffd\ud800-\udfff]").search


class Names:
    """Turns one listing into nodes."""

    def __init__(self, objects: Objects, directory: Node) -> None:
        self._objects, self._scope, self._prefix = objects, directory.scope, directory.key
        self._nodes: dict[str, Node] = {}
        self._failures: dict[str, FountainstoreError] = {}

    def add_failure(self, key: str, error: FountainstoreError) -> None:
        if leaves_a_gap(error):
            raise error
        self._failures[key] = error

    def nodes_of(self, listing: Iterator[Listed]) -> dict[str, Node]:
        """Return the nodes by name. The listing reports its errors to `add_failure`."""
        objects, scope = self._objects, self._scope
        for listed in one_for_each_path(objects, listing, self._leave_out):
            key, metadata = listed.info.key, listed.file_metadata
            if directory := self._directory_around(key):
                self._add(Node.of_directory(scope, directory, listed), metadata.is_escaped)
            elif metadata.kind != "directory" and not self._is_outdated_log(key):
                self._add(Node.of_file(scope, listed), metadata.is_escaped)
        # An unreadable object keeps its name, so that a copy fails and does not silently lack it.
        for key, error in self._failures.items():
            if directory := self._directory_around(key):
                self._add(Node.of_directory(scope, directory))
            elif isinstance(error, Purged):
                objects.cluster.warn(str(error))
            else:
                self._add(Node(scope, key, "file", inode_of(scope, key), failure=error))
        return self._nodes

    def _directory_around(self, key: str) -> str:
        """Return the key of the subdirectory that a key is in, or "" if it is in none."""
        return key[: key.find("/", len(self._prefix)) + 1]

    def _is_outdated_log(self, key: str) -> bool:
        with suppress(Unrecoverable):  # Then the database cannot be opened either.
            if is_outdated_log(self._objects, key):
                self._leave_out(Skipped(key, "it belongs to an older version of its database"))
                return True
        return False

    def _add(self, node: Node, is_escaped: bool = False) -> None:
        part = node.key[len(self._prefix) :].removesuffix("/")
        name = unescape(part) if is_escaped else local_name(part)
        if not is_a_name(name) or len(os.fsencode(name)) > NAME_BYTES:
            name = substitute_name(name)
            self._objects.cluster.warn(
                f"No file can be named as {printable(node.key)} is, so it is shown as {name}"
            )
        if self._nodes.setdefault(name, node).key != node.key:
            self._leave_out(Skipped(node.key, f"{printable(self._nodes[name].key)} has its name"))

    def _leave_out(self, skipped: Skipped) -> None:
        self._objects.cluster.warn(f"{printable(skipped.name)} is not shown: {skipped.why}")
