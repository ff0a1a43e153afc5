"""Find one object's shards among files of any names, in any order."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import cast

from fountainstore.crypto.keyring import NO_KEYRING, Keyring
from fountainstore.errors import (
    Damaged,
    FileError,
    InvalidValue,
    Unrecoverable,
    Unsupported,
    printable,
    raise_if_exhausted,
)
from fountainstore.local.access import entries_of
from fountainstore.local.passwords import password_for, refuse_a_password, wrong_password
from fountainstore.shards.description import Label, Manifest
from fountainstore.shards.inspection import read_labels
from fountainstore.shards.records import MAGIC, MAX_RECORD_BYTES, unseal
from fountainstore.shards.shard_reader import Parents
from fountainstore.standalone.compact_set import CompactSet, read_compact
from fountainstore.standalone.shard_set import Medium, ShardSet
from fountainstore.system.files import TEMPORARY

log = logging.getLogger("fountainstore")


class SeveralObjects(InvalidValue):
    """The files hold several objects, and the caller did not choose one."""


@dataclass
class ShardFiles:
    """Files of any names, grouped by the object version that each belongs to."""

    medium: Medium
    keyring: Keyring = NO_KEYRING  # If set, labels that it does not authenticate are ignored.
    versions: dict[str, ShardSet] = field(default_factory=dict)
    unlabelled: list[Path] = field(default_factory=list)
    unsupported: Unsupported | None = None
    parents: dict[Path, Parents] = field(default_factory=dict)  # Of every file.

    @classmethod
    def of(cls, places: Iterable[Path]) -> "ShardFiles":
        return cls._of(Medium(), _files(places), NO_KEYRING)

    @classmethod
    def of_bytes(cls, shards: Iterable[memoryview]) -> "ShardFiles":
        held = {_name(number): shard for number, shard in enumerate(shards)}
        return cls._of(Medium(held), dict.fromkeys(held, ()), NO_KEYRING)

    @classmethod
    def _of(cls, medium: Medium, parents: dict[Path, Parents], keyring: Keyring) -> "ShardFiles":
        shard_files = cls(medium, keyring, parents=parents)
        for path in parents:
            try:
                if not _add(shard_files, path):
                    shard_files.unlabelled.append(path)
            except OSError as error:
                raise_if_exhausted(error)
                log.warning("%s is skipped: %s", printable(str(path)), error.strerror)
            except Unsupported as error:
                message = f"{printable(str(path))} cannot be read: {error}"
                shard_files.unsupported = Unsupported(message)
                log.warning("%s", shard_files.unsupported)
        return shard_files

    @property
    def has_locked_sets(self) -> bool:
        return any(found.is_locked for found in self.versions.values())

    def under(self, keyring: Keyring) -> "ShardFiles":
        """Group the same files again, with only the labels that `keyring` authenticates."""
        return self._of(self.medium, self.parents, keyring)

    def unlocked(self, key: str | None, version: str | None, password: str | None) -> "ShardFiles":
        """If the set that is asked for is encrypted, return only its authentic shards."""
        if not self.versions:
            return self
        claimed = [each for found in self.versions.values() for each in found.by_key()]
        name = _choose_key(claimed, key, version)
        sets = [f for f in claimed if f.key == name and f.version.startswith(version or "")]
        slots = Counter((f.version, e.slot) for f in sets for e in f.labels.values() if e.slot)
        if not slots:
            refuse_a_password("these shards are", password)
            return self
        secret = password_for(printable(name), password)
        for each, slot in sorted(slots, key=lambda pair: (pair[0], slots[pair]), reverse=True):
            if (keyring := slot.open(secret)) and each in (opened := self.under(keyring)).versions:
                _warn_of_others(sets, each)
                for found in opened.versions.values():
                    found.slot = slot
                return opened
        raise wrong_password(printable(name), password)

    def choose(self, key: str | None, version: str | None = None) -> ShardSet:
        """Return the newest version of the object `key`, or of the only object."""
        if not self.versions:
            raise self.unsupported or Unrecoverable("none of these files is a shard")
        for found in self.versions.values():
            if key in (None, found.key) and found.data_shards:
                self.complete(found)
        return self.complete(_choose(list(self.versions.values()), key, version))

    def complete(self, found: ShardSet) -> ShardSet:
        """Add the files that have lost their labels."""
        found.parents, placed = self.parents, set(found.paths)
        if not (found.striping and found.contents):
            return found
        for path in (path for path in self.unlabelled if path not in placed):
            try:
                found.identify(path)
            except OSError as error:
                raise_if_exhausted(error)
        return found


def find_object(places: Iterable[Path], key: str | None, password: str | None = None) -> ShardSet:
    return ShardFiles.of(places).unlocked(key, None, password).choose(key)


def _files(places: Iterable[Path]) -> dict[Path, Parents]:
    """Return each file once, with its parents. A file's own name is preferred to a symlink's."""
    found: dict[Path, tuple[Path, Parents]] = {}
    for place in (places := list(places)):
        if not os.path.exists(place):
            # Lost shards are expected, so a missing path is only a warning.
            log.warning("%s does not exist", printable(str(place)))
        for path in sorted(_files_under(place)) if os.path.isdir(place) else [place]:
            half_written = path != place and TEMPORARY.search(path.name)
            if os.path.isfile(path) and not half_written:
                real = path.resolve()
                if real not in found or (found[real][0].is_symlink() and not path.is_symlink()):
                    around = path.parents[: len(path.parts) - len(place.parts)]
                    found[real] = path, tuple(map(str, reversed(around)))
    if not found:
        where = f" at {printable(str(places[0]))}" if len(places) == 1 else ""
        raise FileError(f"there are no files to read shards from{where}")
    return dict(found.values())


def _files_under(top: Path) -> Iterator[Path]:
    """Yield every file below `top`. `os.walk` recurses, and fails in very deep directories."""
    directories = [top]
    while directories:
        directory = directories.pop()
        try:
            entries = entries_of(directory)
        except OSError as error:
            raise_if_exhausted(error)
            log.warning("%s is skipped: %s", printable(str(directory)), error.strerror)
            continue
        directories += [directory / name for name in entries if entries[name]]
        yield from (directory / name for name in entries if not entries[name])


@lru_cache(maxsize=4096)
def _name(number: int) -> Path:
    return Path(f"shards[{number}]")


def _add(shard_files: ShardFiles, path: Path) -> bool:
    """Add a shard or a manifest to its version. Return False if the file is neither."""

    def found_for(record: Label | Manifest) -> ShardSet:
        if record.version not in versions:
            versions[record.version] = ShardSet(record.key, record.version, keyring, medium)
        return versions[record.version]

    versions, keyring, medium = shard_files.versions, shard_files.keyring, shard_files.medium
    size = medium.size(path)
    with closing(medium.open(path)) as file:
        if compact := read_compact(file, size):
            header, shape, shard = compact
            new = CompactSet.of(header, shape, medium)
            cast(CompactSet, versions.setdefault(new.version, new)).add(path, shard)
            return True
        for label in (labels := read_labels(file, size, keyring)):
            found = found_for(label)
            found.striping, found.contents = label.striping, found.contents or label.contents
            if path not in found.labels:
                found.files.setdefault((label.run, label.part), []).append(path)
            found.labels[path] = label
        if labels or size > MAX_RECORD_BYTES:
            return bool(labels)
        data = bytes(file.read(0, MAX_RECORD_BYTES))
    # Tiny objects have only manifests. Check just the two copies' offsets: a shard may contain one.
    half = len(data) // 2
    with suppress(Damaged):
        if data.startswith(MAGIC + Manifest.KIND) or data.startswith(MAGIC + Manifest.KIND, half):
            manifest = unseal(Manifest, data, keyring)
            found = found_for(manifest)
            found.manifest, found.contents = manifest, manifest.contents
            found.striping = manifest.sharding.striping if manifest.sharding else None
            return True
    return False


def _choose_key(versions: list[ShardSet], key: str | None, version: str | None) -> str:
    names = ", ".join(sorted({printable(found.key) for found in versions})[:10])
    wanted = [f for f in versions if key in (None, f.key) and f.version.startswith(version or "")]
    if not wanted:
        if others := sorted(printable(f.version) for f in versions if key in (None, f.key)):
            names = f"versions {', '.join(others[-10:])}"
        raise InvalidValue(f"no shard matches. These files hold: {names}")
    # Ignore stray shards. But the user must choose between two complete sets, and also between a
    # complete set and an incomplete one with over twice the shards.
    largest = max(wanted, key=lambda f: (f.shards * (2 if f.has_enough else 1), f.has_enough))
    if {found.key for found in wanted if found.has_enough} - {largest.key}:
        raise SeveralObjects(
            f"these files hold several objects: {names}. Choose one with --key, or key=."
        )
    return largest.key


def _choose(versions: list[ShardSet], key: str | None, version: str | None) -> ShardSet:
    name = _choose_key(versions, key, version)
    wanted = [found for found in versions if found.version.startswith(version or "")]
    if key is None and any(found.key != name for found in wanted):
        log.warning("Shards of objects other than %s are ignored.", printable(name))
    wanted = [found for found in wanted if found.key == name]
    newest = max(wanted, key=lambda found: (found.manifest is not None, found.version))
    twins = (found for found in wanted if found.holds_the_same_as(newest) and found.has_enough)
    chosen = newest if newest.has_enough else next(twins, newest)
    _warn_of_others(wanted, chosen.version)
    return chosen


def _warn_of_others(versions: list[ShardSet], chosen: str) -> None:
    for other in (found for found in versions if found.version != chosen):
        message = "Another version of %s is ignored. To get it: decode --version %s"
        log.warning(message, printable(other.key), other.version)
