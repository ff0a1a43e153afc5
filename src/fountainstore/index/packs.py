"""Packs: blobs that hold the frames of many objects, and then a table of their entries."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from fountainstore.blobs.catalog import load_manifest, look_up, remove_versions
from fountainstore.blobs.folder import Folder
from fountainstore.blobs.names import FileName, pack_folder
from fountainstore.blobs.stored import StoredObject
from fountainstore.blobs.writer import BlobWriter
from fountainstore.errors import Damaged, FountainstoreError, Unrecoverable, Unsupported
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.survey import Survey
from fountainstore.index.entry import Entry
from fountainstore.index.segment_format import decode_entries
from fountainstore.shards.description import Contents, Manifest, Placement
from fountainstore.shards.frames import PACK, FrameWriter
from fountainstore.shards.layout_cache import Layouts
from fountainstore.shards.records import MAX_RECORD_BYTES
from fountainstore.system.files import Data
from fountainstore.targets.protocol import Target

_DAMAGED = "a shard is damaged, which `fountainstore repair` mends"
_MOST_TABLE_BYTES = 256 << 20


class Table(NamedTuple):
    """A pack's members, or why they are not known."""

    folder: Folder
    members: list[Entry]
    failure: FountainstoreError | None = None

    def keys(self) -> list[str]:
        return [member.key for member in self.members]


class PackWriter(BlobWriter):
    """A pack under way. Once it is finished it is durable, but nothing names it yet."""

    def __init__(
        self, fleet: Fleet, layouts: Layouts, survey: Survey, version: str, parity: int, name: str
    ) -> None:
        folder = Folder(pack_folder(version), survey, [])
        super().__init__(fleet, layouts, folder, folder.name, version, parity, name=name)
        self.version, self.size = version, 0
        self._holders: set[str] = set()  # Of its manifest, which is all that a tiny pack has.

    @property
    def survey(self) -> Survey:
        """The targets, less those that have failed it."""
        return self._survey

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

    def take_over(self, folder: Folder, manifest: Manifest, damaged: Sequence[Placement]) -> None:
        """Answer for a pack that was finished long ago, and has just been read."""
        self.manifest, self._holders = manifest, _sound_holders(folder, manifest)
        is_sound = not (damaged or folder.shard_faults(manifest))
        if not (is_sound and self.rests_on(folder.survey.present, self._parity)):
            self.make_good(damaged)

    def _publish(self, manifest: Manifest) -> None:
        self._drop(self._write_manifests(manifest))
        self.manifest, self._holders = manifest, set(self._survey.writable)

    def rests_on(self, targets: Iterable[str], parity: int) -> bool:
        """Say whether it keeps the promise with these targets alone."""
        if not (sharding := self.manifest.sharding):
            return self._survey.domains(self._holders.intersection(targets)) > parity
        is_placed = {shard.target for shard in sharding.shards} <= set(targets)
        return is_placed and self.manifest.parity >= parity

    def make_good(self, damaged: Iterable[Placement] = ()) -> None:
        """Make up for what has become of the targets since the pack was finished."""
        folder = look_up(self._fleet, self._folder.name)
        survey = self._survey = folder.survey
        self._folder, self._parity = folder, max(self._parity, survey.settings.parity)
        try:
            manifest = self.manifest = load_manifest(folder)  # A drain may have moved it.
        except Unrecoverable:
            raise self._failure("its shards were removed before it was complete") from None
        self._parity = max(self._parity, manifest.parity)
        leaving = dict.fromkeys(survey.online.keys() - survey.present, OSError("it is leaving"))
        vanished = {s.target: OSError("a shard vanished") for s in folder.shard_faults(manifest)}
        self._drop(leaving | vanished | {s.target: OSError(_DAMAGED) for s in damaged})
        self._holders = _sound_holders(folder, manifest)
        if self.rests_on(self._survey.online, self._parity):
            return
        while manifest.sharding and not self.rests_on(self._survey.online, self._parity):
            self.manifest = self._top_up(folder, self.manifest)
        self._publish(msgspec.structs.replace(self.manifest, revision=manifest.revision + 1))

    def _find_losses(self, manifest: Manifest) -> Folder | None:
        """A small pack that every target took at once is not looked for. gc's word comes later."""
        is_unscathed = self._survey is self._folder.survey
        return None if is_unscathed and self._survey.is_recent else super()._find_losses(manifest)

    def abort(self) -> None:
        """Remove the pack, which no segment may name. What cannot go now is left for gc."""
        if self._shards:
            self._shards.abort()
        with suppress(FountainstoreError):
            folder = look_up(self._fleet, self._folder.name)
            remove_versions(folder.survey, folder.files)


def _sound_holders(folder: Folder, manifest: Manifest) -> set[str]:
    """Only where the manifest is all there is does it pay to read each copy."""
    holders = folder.holders(manifest.version)
    if manifest.sharding:
        return holders
    path = folder.path(FileName(manifest.version, "manifest", manifest.revision))
    copies = folder.survey.ask(holders, lambda _, place: place.read(path, MAX_RECORD_BYTES))
    right = manifest.seal_twice(folder.survey.keyring)
    return {target for target, copy in copies.items() if copy == right}


def mark_indexed(survey: Survey, packs: Sequence[str]) -> None:
    """Record that the index has named these packs, so that gc never takes them for leftovers."""
    marks = (FileName(pack, "indexed").stamped(survey.keyring) for pack in packs)
    paths = [f"{pack_folder(mark.version)}{mark}" for mark in marks]

    def touch(_: str, place: Target) -> None:
        for path in paths:
            with suppress(FileExistsError, FileNotFoundError):
                place.touch(path)

    survey.ask(survey.writable if paths else (), touch)


def read_table(folder: Folder) -> list[Entry]:
    """Return a pack's table of contents, or raise `Unrecoverable`."""
    with StoredObject(folder, load_manifest(folder)) as stored:
        contents = stored.contents
        with stored.explained():
            return table_of(contents, stored.read(0, contents.size, contents))


def tables_in(folders: Iterable[Folder]) -> Iterator[Table]:
    for folder in folders:
        try:
            yield Table(folder, read_table(folder) if folder.live else [])
        except (Unrecoverable, Unsupported) as error:
            yield Table(folder, [], error)


def table_of(contents: Contents, pieces: Iterator[Data]) -> list[Entry]:
    if PACK not in contents.transforms or contents.size > _MOST_TABLE_BYTES:
        raise Damaged("it has no table of contents")
    return decode_entries(b"".join(pieces))
