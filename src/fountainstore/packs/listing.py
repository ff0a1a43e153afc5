"""The files of one blob on the targets, and what they imply. Nothing here does any I/O."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from fountainstore.backends.protocol import StoredFile
from fountainstore.cluster.state import ClusterState, TargetProblem
from fountainstore.crypto.keyring import NO_KEYRING, Keyring
from fountainstore.packs.names import FileName, Kind, parse_file_name, version_in_name
from fountainstore.shards.description import Manifest, Placement
from fountainstore.shards.stripes import Geometry
from fountainstore.system.threads import cached_property

Copies = Mapping[tuple[str, str], bytes]  # By target and path.


class File(NamedTuple):
    """One of our files on one target."""

    target: str
    name: FileName
    entry: StoredFile


@dataclass(frozen=True)
class BlobListing:
    """The files in one folder, on all the targets that answered.

    It is a pack's folder, one version in a format 1 key's folder, or that whole folder. Only in the
    last case do versions compete. In the others the index has already chosen one.
    """

    name: str
    state: ClusterState
    files: list[File]
    prefetched: Copies = field(default_factory=dict, compare=False)  # Read along with the listing.
    is_listed: bool = True  # Otherwise no target was asked, and `files` is empty.

    @classmethod
    def of(
        cls,
        name: str,
        state: ClusterState,
        listings: Mapping[str, Iterable[StoredFile]],
        prefetched: Copies | None = None,
    ) -> "BlobListing":
        files, unreadable = [], {}
        for target, entries in listings.items():
            for entry in entries:
                if hides_files(entry):
                    unreadable[target] = TargetProblem.of_listing(state.where(target), entry)
                    continue
                parsed = parse_file_name(entry.name[name.rfind("/") + 1 :])
                if parsed and _is_ours(parsed, state.keyring):
                    files.append(File(target, parsed, entry))
        # What could not be listed may include a tombstone, so treat that target as offline here.
        files = [file for file in files if file.target not in unreadable]
        return cls(name, state.without(unreadable), files, prefetched or {})

    @property
    def size(self) -> int:
        return sum(file.entry.size for file in self.files)

    @property
    def directory(self) -> str:
        return self.name.rpartition("/")[0] + "/"

    def only(self, version: str) -> "BlobListing":
        """Return the listing of one version in a format 1 key's folder."""
        return BlobListing(self.directory + version, self.state, self.files_of(version))

    def path(self, name: FileName) -> str:
        return f"{self.directory}{name}"

    def files_of(self, version: str | None, *kinds: Kind) -> list[File]:
        """Return a version's files of these kinds, or of every kind."""
        return [
            file
            for file in self.files
            if file.name.version == version and (not kinds or file.name.kind in kinds)
        ]

    def holders(self, version: str | None) -> set[str]:
        """Return the targets that have a version's manifest or tombstone."""
        return {file.target for file in self.files_of(version, "manifest", "deleted")}

    @cached_property
    def published(self) -> list[str]:
        """The versions that have a manifest or a tombstone anywhere, oldest first."""
        if sole := version_in_name(self.name):
            return [sole] if self.files_of(sole, "manifest", "shard") else []
        kinds = ("manifest", "deleted")
        return sorted({file.name.version for file in self.files if file.name.kind in kinds})

    @property
    def newest(self) -> str | None:
        return self.published[-1] if self.published else None

    @property
    def live(self) -> str | None:
        """The version that a reader gets, unless the key is deleted or was never put."""
        is_there = version_in_name(self.name) or self.files_of(self.newest, "manifest")
        return self.newest if is_there else None

    def is_replicated(self, version: str) -> bool:
        """Return True if a version would still be seen after any `parity` losses."""
        return self.state.has_quorum(self.holders(version))

    def is_under_replicated(self, parity: int) -> bool:
        """Return True if `parity` losses of staying targets could hide the newest version."""
        staying = self.holders(self.newest).intersection(self.state.staying)
        return bool(self.newest) and self.state.domains(staying) <= parity

    def expected_holders(self, version: str, parity: int = 0) -> list[str]:
        """Return the targets that should have a version's manifest or tombstone.

        A full or read-only target needs no copy if there are enough without it.
        """
        state = self.state
        copies = self.holders(version).intersection(state.staying).union(state.writable)
        enough = state.writable and state.has_quorum(copies, parity)
        return state.writable if enough else state.present

    def lacks_symbols(self, manifest: Manifest) -> bool:
        """Return True if a version could not be read even with all the offline targets back."""
        if not manifest.sharding:
            return False
        away = {shard for shard in manifest.sharding.shards if shard.target in self.state.offline}
        symbols = sum(shard.run.count for shard in away | self.found_shards(manifest.version))
        return symbols < manifest.sharding.striping.coding.source_symbols

    def found_shards(self, version: str) -> set[Placement]:
        """Return the shards of a version that are listed, wherever its manifest puts them."""
        files = self.files_of(version, "shard")
        return {Placement(file.target, file.name.run) for file in files if file.name.run}

    def parts_to_check(self, manifest: Manifest) -> list[int]:
        """Return the parts that have a file, and the first that has none.

        One missing part is enough to show a loss, so a forged size cannot make this slow.
        """
        listed = {file.name.number for file in self.files_of(manifest.version, "shard")}
        absent = next(part for part in count() if part not in listed)
        parts = geometry_of(manifest).parts
        return sorted(part for part in {*listed, absent} if part < parts)

    def shard_faults(self, manifest: Manifest) -> dict[Placement, dict[int, str]]:
        """Return what the listing shows to be wrong with each part of the online shards."""
        if not (manifest.sharding and self.is_listed):
            return {}
        geometry, parts = geometry_of(manifest), self.parts_to_check(manifest)
        sizes = {(file.target, file.name): file.entry.size for file in self.files}
        faults: dict[Placement, dict[int, str]] = {}
        online = (shard for shard in manifest.sharding.shards if shard.target in self.state.online)
        for shard in online:
            for part in parts:
                name = FileName(manifest.version, "shard", part, shard.run)
                size = sizes.get((shard.target, name))
                if size != (expected := geometry.file_size(shard.run, part)):
                    wrong = "missing" if size is None else f"{size:,} bytes instead of {expected:,}"
                    faults.setdefault(shard, {})[part] = wrong
        return faults


def _is_ours(name: FileName, keyring: Keyring) -> bool:
    """Return False for a forged mark. Marks are empty, so their names carry the MAC."""
    return name.kind in ("shard", "manifest", "temporary") or name == name.stamped(keyring)


def hides_files(entry: StoredFile) -> bool:
    """Return True if this entry stands for files of ours that could not be listed."""
    name = entry.name.rpartition("/")[2]
    return bool(entry.error) and (not name or bool(parse_file_name(name)))


def geometry_of(manifest: Manifest, keyring: Keyring = NO_KEYRING) -> Geometry:
    """Return a blob's stripe layout. Without the keyring it gives only sizes and offsets."""
    assert manifest.sharding, "an inline object has no stripes"
    striping, size = manifest.sharding.striping, manifest.contents.stored_size
    return Geometry(manifest.version, striping, size, keyring)
