"""Copy files and directories within a store, with all their attributes."""

from collections.abc import Iterable
from itertools import takewhile

from fountainstore.errors import ObjectNotFound, printable
from fountainstore.filesystem.paths import Transfer, missing
from fountainstore.local.databases import SIDECARS, database_name
from fountainstore.objects.changes import Changes
from fountainstore.objects.objects import Objects
from fountainstore.packs.info import new_link_mask
from fountainstore.packs.names import encode_key
from fountainstore.shards.description import MAX_KEY_BYTES
from fountainstore.trees.logs import is_outdated_log, is_stored_database
from fountainstore.trees.revert import description_of


class Copier:
    """The copies of one call. Hard links stay linked, and a database keeps its sidecars."""

    def __init__(
        self, objects: Objects, changes: Changes, transfers: list[Transfer], is_move: bool
    ) -> None:
        self._objects, self._changes = objects, changes
        self._link_mask = 0 if is_move else new_link_mask()
        self._sidecars = self._sidecars_near((t.source, t.depth) for t in transfers)
        self._sidecars |= self._sidecars_near((t.destination, t.depth) for t in transfers)
        self._handled: set[tuple[str, str]] = set()  # Sidecar transfers made with their database.
        self.copied: dict[str, str | None] = {}  # Each source's version. None for a directory.

    def copy_file(self, transfer: Transfer) -> None:
        source, key, _, depth = transfer
        if (source, key) in self._handled:
            return
        suffixes = [each for each in SIDECARS if {source + each, key + each} & self._sidecars]
        if suffixes and is_stored_database(self._objects, source):
            self._copy_database(transfer, suffixes)
        else:
            self._copy(source, key, depth, self._changes)

    def copy_directory(self, transfer: Transfer) -> None:
        """Copy the object that records a directory, if it has one."""
        self.copied[transfer.source] = None
        source, key = f"{transfer.source}/", f"{transfer.destination}/"
        if not transfer.destination or len(source.encode()) > MAX_KEY_BYTES:
            return
        first = next(self._objects.iterate(source, brief=True), None)
        if first and first.info.key == source and first.file_metadata.kind == "directory":
            encode_key(key)
            self._changes.put(description_of(first).copied_to(key, transfer.depth), iter([b""]))

    def _copy_database(self, transfer: Transfer, suffixes: list[str]) -> None:
        """In one commit, copy a database and its sidecars, and delete those of the old one."""
        with self._objects.batch() as batch:
            self._copy(transfer.source, transfer.destination, transfer.depth, batch)
            for suffix in suffixes:
                source, key = transfer.source + suffix, transfer.destination + suffix
                self._handled.add((source, key))
                if is_outdated_log(self._objects, source):
                    why = "it belongs to an older version of its database"
                    self._objects.cluster.warn(f"{printable(source)} is left out: {why}.")
                elif source in self._sidecars:
                    self._copy(source, key, transfer.depth, batch)
                    continue
                if key in self._sidecars:
                    batch.delete(key)

    def _copy(self, source: str, key: str, depth: int, changes: Changes) -> None:
        try:
            self.copied[source] = self._objects.copy(source, key, depth, changes, self._link_mask)
        except ObjectNotFound:
            raise missing(source) from None

    def _sidecars_near(self, paths: Iterable[tuple[str, int]]) -> set[str]:
        """Return the keys that are named like sidecars, with one listing for each tree."""
        found: set[str] = set()
        for top in {path.rsplit("/", depth)[0] for path, depth in paths if path}:
            keys = (each.info.key for each in self._objects.iterate(top, brief=True))
            end = f"{top}0"  # Every suffix, and the slash, sorts before "0".
            found.update(filter(database_name, takewhile(end.__gt__, keys)))
        return found
