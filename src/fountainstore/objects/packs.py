"""Packs: blobs that hold the frames of many objects, and then a table of their entries."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from fountainstore.backends.protocol import Target
from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import Damaged, FountainstoreError, Unrecoverable, Unsupported
from fountainstore.index.entry import Entry
from fountainstore.index.segment_format import decode_entries
from fountainstore.packs.catalog import list_blob, load_manifest, remove_versions
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.names import FileName, pack_folder
from fountainstore.packs.reader import BlobReader
from fountainstore.packs.writer import BlobWriter
from fountainstore.shards.description import Contents, Manifest, Placement
from fountainstore.shards.frames import PACK, FrameWriter
from fountainstore.shards.layout import Layouts
from fountainstore.shards.records import MAX_RECORD_BYTES
from fountainstore.system.files import Data

_DAMAGED = "a shard is damaged, which `fountainstore repair` mends"
_MOST_TABLE_BYTES = 256 << 20


class Table(NamedTuple):
    """A pack's members, or why they are not known."""

    folder: BlobListing
    members: list[Entry]
    failure: FountainstoreError | None = None

    def keys(self) -> list[str]:
        return [member.key for member in self.members]


class PackWriter(BlobWriter):
    """A pack under way. Once it is finished it is durable, but nothing names it yet."""

    def __init__(
        self,
        cluster: Cluster,
        layouts: Layouts,
        state: ClusterState,
        version: str,
        parity: int,
        name: str,
    ) -> None:
        folder = BlobListing(pack_folder(version), state, [])
        super().__init__(cluster, layouts, folder, folder.name, version, parity, name=name)
        self.version, self.size = version, 0
        self._holders: set[str] = set()  # Of its manifest, which is all that a tiny pack has.

    @property
    def state(self) -> ClusterState:
        """The targets, less those that have failed it."""
        return self._state

    def write(self, stored: Data) -> None:
        self._take_stored_bytes(stored)
        self.size += len(stored)

    def finish(self, members: Sequence[Entry]) -> None:
        """Append the table of contents, and write the shards and then the manifests."""
        start, frames = self.size, FrameWriter(self.write)
        frames.write(msgspec.msgpack.encode([entry.stamped(self.version) for entry in members]))
        table = frames.finish(())
        contents = msgspec.structs.replace(
            table, start=start, stored_size=self.size, transforms=(*table.transforms, PACK)
        )
        self._publish(self._write_shards(contents))

    def resume(self, folder: BlobListing, manifest: Manifest, damaged: Sequence[Placement]) -> None:
        """Answer for a pack that was finished long ago, and has just been read."""
        self.manifest, self._holders = manifest, _intact_holders(folder, manifest)
        is_intact = not (damaged or folder.shard_faults(manifest))
        if not (is_intact and self.is_safe_on(folder.state.present, self._parity)):
            self.restore_redundancy(damaged)

    def _publish(self, manifest: Manifest) -> None:
        self._drop(self._write_manifests(manifest))
        self.manifest, self._holders = manifest, set(self._state.writable)

    def is_safe_on(self, targets: Iterable[str], parity: int) -> bool:
        """Say whether it keeps the promise with these targets alone."""
        if not (sharding := self.manifest.sharding):
            return self._state.domains(self._holders.intersection(targets)) > parity
        is_placed = {shard.target for shard in sharding.shards} <= set(targets)
        return is_placed and self.manifest.parity >= parity

    def restore_redundancy(self, damaged: Iterable[Placement] = ()) -> None:
        """Make up for what has become of the targets since the pack was finished."""
        folder = list_blob(self._cluster, self._folder.name)
        state = self._state = folder.state
        self._folder, self._parity = folder, max(self._parity, state.settings.parity)
        try:
            manifest = self.manifest = load_manifest(folder)  # A drain may have moved it.
        except Unrecoverable:
            raise self._failure("its shards were removed before it was complete") from None
        self._parity = max(self._parity, manifest.parity)
        leaving = dict.fromkeys(state.online.keys() - state.present, OSError("it is leaving"))
        vanished = {s.target: OSError("a shard vanished") for s in folder.shard_faults(manifest)}
        self._drop(leaving | vanished | {s.target: OSError(_DAMAGED) for s in damaged})
        self._holders = _intact_holders(folder, manifest)
        if self.is_safe_on(self._state.online, self._parity):
            return
        while manifest.sharding and not self.is_safe_on(self._state.online, self._parity):
            self.manifest = self._top_up(folder, self.manifest)
        self._publish(msgspec.structs.replace(self.manifest, revision=manifest.revision + 1))

    def _find_losses(self, manifest: Manifest) -> BlobListing | None:
        """A small pack that every target took at once is not looked for. gc's word comes later."""
        is_unscathed = self._state is self._folder.state
        return None if is_unscathed and self._state.is_recent else super()._find_losses(manifest)

    def abort(self) -> None:
        """Remove the pack, which no segment may name. What cannot go now is left for gc."""
        if self._shards:
            self._shards.abort()
        with suppress(FountainstoreError):
            folder = list_blob(self._cluster, self._folder.name)
            remove_versions(folder.state, folder.files)


def _intact_holders(folder: BlobListing, manifest: Manifest) -> set[str]:
    """Only where the manifest is all there is does it pay to read each copy."""
    holders = folder.holders(manifest.version)
    if manifest.sharding:
        return holders
    path = folder.path(FileName(manifest.version, "manifest", manifest.revision))
    copies = folder.state.ask(holders, lambda _, place: place.read(path, MAX_RECORD_BYTES))
    right = manifest.seal_twice(folder.state.keyring)
    return {target for target, copy in copies.items() if copy == right}


def mark_indexed(state: ClusterState, packs: Sequence[str]) -> None:
    """Record that the index has named these packs, so that gc never takes them for leftovers."""
    marks = (FileName(pack, "indexed").stamped(state.keyring) for pack in packs)
    paths = [f"{pack_folder(mark.version)}{mark}" for mark in marks]

    def touch(_: str, place: Target) -> None:
        for path in paths:
            with suppress(FileExistsError, FileNotFoundError):
                place.touch(path)

    state.ask(state.writable if paths else (), touch)


def read_table(folder: BlobListing) -> list[Entry]:
    """Return a pack's table of contents, or raise `Unrecoverable`."""
    with BlobReader(folder, load_manifest(folder)) as stored:
        contents = stored.contents
        with stored.explained():
            return table_of(contents, stored.read(0, contents.size, contents))


def tables_in(folders: Iterable[BlobListing]) -> Iterator[Table]:
    for folder in folders:
        try:
            yield Table(folder, read_table(folder) if folder.live else [])
        except (Unrecoverable, Unsupported) as error:
            yield Table(folder, [], error)


def table_of(contents: Contents, pieces: Iterator[Data]) -> list[Entry]:
    if PACK not in contents.transforms or contents.size > _MOST_TABLE_BYTES:
        raise Damaged("it has no table of contents")
    return decode_entries(b"".join(pieces))
