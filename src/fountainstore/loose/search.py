"""Find one object's shards among files of any names, in any order."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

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
from fountainstore.local.passwords import password_for, refuse_a_password, wrong_password
from fountainstore.shards.description import Contents, Label, Manifest, Run, Striping, within_limits
from fountainstore.shards.hiding import reveal
from fountainstore.shards.labels import read_labels
from fountainstore.shards.reader import StripeReader
from fountainstore.shards.records import MAGIC, MAX_RECORD_BYTES, unseal
from fountainstore.shards.source import Source
from fountainstore.shards.stripes import CHECKSUM_BYTES, Geometry
from fountainstore.system.files import TEMPORARY, LocalFile, Readable

log = logging.getLogger("fountainstore")

_IDENTIFYING_BYTES = 4 << 20  # How far into a file with no label we look for a sound symbol.


@dataclass
class Found:
    """The files of one object version."""

    key: str
    version: str
    keyring: Keyring
    striping: Striping | None = None
    contents: Contents | None = None
    manifest: Manifest | None = None
    labels: dict[Path, Label] = field(default_factory=dict)
    files: dict[tuple[Run, int], list[Path]] = field(default_factory=dict)  # By run and part.
    keepers: dict[Path, str] = field(default_factory=dict)

    @property
    def is_plausible(self) -> bool:
        """Whether there are enough symbols, by count."""
        needed = self.striping.coding.source_symbols if self.striping else 0
        return sum(run.count for run in {run for run, _ in self.files}) >= needed

    def require_contents(self) -> Contents:
        if not self.contents:
            raise Unrecoverable("no shard has a sound trailer, which gives the object's size.")
        return self.contents

    def true_contents(self) -> Contents:
        return reveal(self.require_contents(), self.version, self.keyring)

    def geometry(self) -> Geometry:
        assert self.striping
        self.striping.check([], self.require_contents())  # They may come from different files.
        if self.striping.encrypted != bool(self.keyring):
            raise Unrecoverable("it is encrypted, and the marker with its passwords is missing.")
        size = self.require_contents().stored_size
        return Geometry(self.version, self.striping, size, self.keyring)

    def reader(self) -> StripeReader:
        """Return a reader with a source for each copy of each shard."""
        copies: dict[tuple[Run, int], dict[int, Path]] = {}
        for (run, part), paths in self.files.items():
            for copy, path in enumerate(paths):
                copies.setdefault((run, copy), {})[part] = path
        sources = []
        for (run, copy), parts in copies.items():
            path = next(iter(parts.values()))
            keeper = self.keepers.get(path, "")
            sources.append(Source(run, str(path), partial(_open, parts), copy > 0, keeper))
        sources.sort(key=lambda source: source.read_last)
        geometry = self.geometry()
        return StripeReader(geometry, within_limits(geometry.striping.coding, (), sources))


def _open(parts: dict[int, Path], part: int) -> Readable:
    if part not in parts:
        raise FileNotFoundError
    return LocalFile(parts[part])


@dataclass
class Heap:
    """Files of any names, sorted by the version that each belongs to."""

    keyring: Keyring = NO_KEYRING  # Unless it is empty, only what it vouches for has a label.
    versions: dict[str, Found] = field(default_factory=dict)
    unlabelled: list[Path] = field(default_factory=list)
    unsupported: Unsupported | None = None
    keepers: dict[Path, str] = field(default_factory=dict)  # The directory that each was found in.

    @classmethod
    def of(cls, places: Iterable[Path]) -> "Heap":
        return cls._of(dict(_files(places)), NO_KEYRING)

    @classmethod
    def _of(cls, keepers: dict[Path, str], keyring: Keyring) -> "Heap":
        heap = cls(keyring, keepers=keepers)
        for path in keepers:
            try:
                if not _add(heap.versions, path, keyring):
                    heap.unlabelled.append(path)
            except OSError as error:
                raise_if_exhausted(error)
                log.warning("%s is skipped: %s", printable(str(path)), error.strerror)
            except Unsupported as error:
                heap.unsupported = Unsupported(f"{printable(str(path))} cannot be read: {error}")
                log.warning("%s", heap.unsupported)
        return heap

    def under(self, keyring: Keyring) -> "Heap":
        """Sort the same files again."""
        return self._of(self.keepers, keyring)

    def unlocked(self, key: str | None, version: str | None, password: str | None) -> "Heap":
        """If the set that is asked for is encrypted, return only its authentic shards."""
        if not self.versions:
            return self
        name = _choose_key(list(self.versions.values()), key, version)
        sets = [
            f for v, f in self.versions.items() if f.key == name and v.startswith(version or "")
        ]
        slots = Counter((f.version, e.slot) for f in sets for e in f.labels.values() if e.slot)
        if not slots:
            refuse_a_password("these shards are", password)
            return self
        secret = password_for(printable(name), password)
        for each, slot in sorted(slots, key=lambda pair: (pair[0], slots[pair]), reverse=True):
            if (keyring := slot.open(secret)) and each in (heap := self.under(keyring)).versions:
                _warn_of_others(sets, each)
                return heap
        raise wrong_password(printable(name), password)

    def choose(self, key: str | None, version: str | None = None) -> Found:
        """Return the newest version of the one object that is asked for, or is there."""
        if not self.versions:
            raise self.unsupported or Unrecoverable("none of these files is a shard")
        return self.complete(_choose(list(self.versions.values()), key, version))

    def complete(self, found: Found) -> Found:
        """Add the files that have lost their labels."""
        found.keepers = self.keepers
        for path in self.unlabelled if found.striping and found.contents else ():
            try:
                _identify(found, path)
            except OSError as error:
                raise_if_exhausted(error)
        return found


def find_object(places: Iterable[Path], key: str | None, password: str | None = None) -> Found:
    return Heap.of(places).unlocked(key, None, password).choose(key)


def _files(places: Iterable[Path]) -> Iterator[tuple[Path, str]]:
    seen = set()
    for place in places:
        if not os.path.exists(place):
            # A lost shard is what this is for, so one name that is gone must not stop us.
            log.warning("%s does not exist", printable(str(place)))
        inside = (Path(top, name) for top, _, names in os.walk(place) for name in names)
        for path in sorted(inside) if os.path.isdir(place) else [place]:
            half_written = path != place and TEMPORARY.search(path.name)
            if os.path.isfile(path) and not half_written and path.resolve() not in seen:
                seen.add(path.resolve())
                yield path, str(place) * (path != place)
    if not seen:
        raise FileError("there are no files to read shards from")


def _add(versions: dict[str, Found], path: Path, keyring: Keyring) -> bool:
    with closing(LocalFile(path)) as file:
        for label in (labels := read_labels(file, path.stat().st_size, keyring)):
            found = versions.setdefault(label.version, Found(label.key, label.version, keyring))
            found.striping, found.contents = label.striping, found.contents or label.contents
            if path not in found.labels:
                found.files.setdefault((label.run, label.part), []).append(path)
            found.labels[path] = label
        if labels or path.stat().st_size > MAX_RECORD_BYTES:
            return bool(labels)
        data = bytes(file.read(0, MAX_RECORD_BYTES))
    # A store's tiny objects have no shards, only manifests. A shard may hold one as its data.
    half = len(data) // 2
    with suppress(Damaged):
        if data.startswith(MAGIC + Manifest.KIND) or data.startswith(MAGIC + Manifest.KIND, half):
            manifest = unseal(Manifest, data, keyring)
            blank = Found(manifest.key, manifest.version, keyring)
            found = versions.setdefault(manifest.version, blank)
            found.manifest, found.contents = manifest, manifest.contents
            found.striping = manifest.sharding.striping if manifest.sharding else None
            return True
    return False


def _choose_key(versions: list[Found], key: str | None, version: str | None) -> str:
    names = ", ".join(sorted({printable(found.key) for found in versions})[:10])
    wanted = [f for f in versions if key in (None, f.key) and f.version.startswith(version or "")]
    if not wanted:
        raise InvalidValue(f"no shard matches. These files hold: {names}")
    # A stray shard of something else is no reason to stop, but a real choice is the user's.
    largest = max(wanted, key=lambda found: len(found.labels))
    if {found.key for found in wanted if found.is_plausible} - {largest.key}:
        raise InvalidValue(f"these files hold several objects: {names}. Choose one with --key.")
    return largest.key


def _choose(versions: list[Found], key: str | None, version: str | None) -> Found:
    name = _choose_key(versions, key, version)
    wanted = [found for found in versions if found.version.startswith(version or "")]
    if key is None and any(found.key != name for found in wanted):
        log.warning("Shards of objects other than %s are ignored.", printable(name))
    wanted = [found for found in wanted if found.key == name]
    newest = max(wanted, key=lambda found: (found.manifest is not None, found.version))
    _warn_of_others(wanted, newest.version)
    return newest


def _warn_of_others(versions: list[Found], chosen: str) -> None:
    for other in (found for found in versions if found.version != chosen):
        message = "Another version of %s is ignored. To get it: decode --version %s"
        log.warning(message, printable(other.key), other.version)


def _identify(found: Found, path: Path) -> None:
    """Place a file whose labels are both ruined: any sound symbol's checksum says what it is."""
    geometry = found.geometry()
    counts = {run.count for run, _ in found.files}
    if found.manifest and found.manifest.sharding:
        counts |= {shard.run.count for shard in found.manifest.sharding.shards}
    record = next(geometry.batches(range(1), 1)).symbol_size + CHECKSUM_BYTES
    with closing(LocalFile(path)) as file:
        data = file.read(geometry.striping.label_size, max(_IDENTIFYING_BYTES, record))
    records = np.frombuffer(data, np.uint8, len(data) // record * record).reshape(1, -1, record)
    places = [
        (index, *divmod(address, 1 << 32))
        for index, address in enumerate(geometry.addresses(records)[0].tolist())
        if address >> 32 < geometry.stripes and address % (1 << 32) < 1 << 16
    ]
    for count in sorted(counts, reverse=True):
        guesses = {(i - index % count, stripe - index // count) for index, stripe, i in places}
        if len(guesses) == 1:
            first, stripe = guesses.pop()
            if first >= 0 and stripe % geometry.striping.part_stripes == 0:
                found.files.setdefault((Run(first, count), geometry.part_of(stripe)), []).append(
                    path
                )
                return
