"""Copy files and directories within a store, with all that they have."""

from fountainstore.errors import ObjectNotFound
from fountainstore.filesystem.paths import Transfer, missing
from fountainstore.objects.changes import Changes
from fountainstore.objects.objects import Objects
from fountainstore.packs.info import Description, new_link_mask
from fountainstore.packs.names import encode_key
from fountainstore.shards.description import MAX_KEY_BYTES


class Copier:
    """The copies of one call. Files that were hard links of each other stay so."""

    def __init__(self, objects: Objects, changes: Changes, is_move: bool) -> None:
        self._objects, self._changes = objects, changes
        self._link_mask = 0 if is_move else new_link_mask()

    def copy_file(self, transfer: Transfer) -> str:
        """Return the version that was copied."""
        source, key, _, depth = transfer
        try:
            return self._objects.copy(source, key, depth, self._changes, self._link_mask)
        except ObjectNotFound:
            raise missing(source) from None

    def copy_directory(self, transfer: Transfer) -> None:
        """Copy the object that records a directory, if it has one."""
        source, key = f"{transfer.source}/", f"{transfer.destination}/"
        if not transfer.destination or len(source.encode()) > MAX_KEY_BYTES:
            return
        first = next(self._objects.iterate(source, brief=True), None)
        if first and first.info.key == source and first.file_metadata.kind == "directory":
            own = Description(
                source, first.attributes, first.info.metadata, first.file_metadata, first.headers
            )
            encode_key(key)
            self._changes.put(own.copied_to(key, transfer.depth), iter([b""]))
