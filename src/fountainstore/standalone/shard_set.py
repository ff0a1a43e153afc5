"""The files of one object version, wherever they were found."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fountainstore.crypto.keyring import MASTER, Keyring, Slot
from fountainstore.errors import Unrecoverable
from fountainstore.shards.checksums import CHECKSUM_BYTES, addresses
from fountainstore.shards.description import Contents, Label, Manifest, Run, Striping, within_limits
from fountainstore.shards.encrypted_contents import decrypt_contents
from fountainstore.shards.shard_reader import Parents, ShardReader
from fountainstore.shards.stripe_reader import StripeReader
from fountainstore.shards.stripes import Geometry
from fountainstore.system.files import HeldFile, LocalFile, Readable

_IDENTIFYING_BYTES = 4 << 20  # How far into a file with no label we look for an intact symbol.


class Medium(NamedTuple):
    """Where files are: on disk, unless they are `held` in memory under made-up names."""

    held: Mapping[Path, memoryview] | None = None

    def open(self, path: Path) -> Readable:
        return LocalFile(path) if self.held is None else HeldFile(self.held[path])

    def size(self, path: Path) -> int:
        return path.stat().st_size if self.held is None else len(self.held[path])


@dataclass
class ShardSet:
    """The files of one object version."""

    key: str
    version: str
    keyring: Keyring
    medium: Medium
    striping: Striping | None = None
    contents: Contents | None = None
    manifest: Manifest | None = None
    slot: Slot | None = None  # The one that gave the keyring.
    labels: dict[Path, Label] = field(default_factory=dict)
    files: dict[tuple[Run, int], list[Path]] = field(default_factory=dict)  # By run and part.
    parents: dict[Path, Parents] = field(default_factory=dict)

    @property
    def has_enough(self) -> bool:
        """Whether the files claim at least K symbols. None of them has been verified."""
        needed = self.striping.coding.source_symbols if self.striping else 0
        return sum(run.count for run in {run for run, _ in self.files}) >= needed

    @property
    def shards(self) -> int:
        return len({run for run, _ in self.files})

    @property
    def data_shards(self) -> int | None:
        """How many shards it takes, if it is a loose set."""
        return next((label.loose.data for label in self.labels.values() if label.loose), None)

    @property
    def paths(self) -> list[Path]:
        return sorted(path for paths in self.files.values() for path in paths)

    @property
    def is_locked(self) -> bool:
        """Whether it is an encrypted loose set that no password has opened."""
        return not self.keyring and any(label.slot for label in self.labels.values())

    def by_key(self) -> Iterator["ShardSet"]:
        """Split the set by key. Unauthenticated labels of one version may disagree on the key."""
        for key in {label.key for label in self.labels.values()} or [self.key]:
            labels = {path: label for path, label in self.labels.items() if label.key == key}
            files = {at: paths for at, paths in self.files.items() if labels.keys() & paths}
            yield replace(self, key=key, labels=labels, files=files)

    def holds_the_same_as(self, other: "ShardSet") -> bool:
        """Return True if the two are known to hold the same bytes."""
        if not (self.contents and other.contents) or self.contents.hidden:
            return False
        return self.contents.blake3 == other.contents.blake3

    def require_contents(self) -> Contents:
        if not self.contents:
            raise Unrecoverable("no shard has an intact trailer, which gives the object's size.")
        return self.contents

    def true_contents(self) -> Contents:
        key = self.striping.key if self.striping else MASTER
        return decrypt_contents(self.require_contents(), self.version, self.keyring, key)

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
        sources, prefetched = [], self.medium.held is not None
        for (run, copy), parts in copies.items():
            path, opener = next(iter(parts.values())), partial(self._open, parts)
            parents = self.parents.get(path, ())
            sources.append(ShardReader(run, str(path), opener, copy > 0, parents, prefetched))
        sources.sort(key=lambda source: source.read_last)
        geometry = self.geometry()
        return StripeReader(geometry, within_limits(geometry.striping.coding, (), sources))

    def _open(self, parts: dict[int, Path], part: int) -> Readable:
        if part not in parts:
            raise FileNotFoundError
        return self.medium.open(parts[part])

    def identify(self, path: Path) -> None:
        """Add a file whose labels are both corrupt, by the addresses in its symbols' checksums."""
        geometry = self.geometry()
        counts = {run.count for run, _ in self.files}
        if self.manifest and self.manifest.sharding:
            counts |= {shard.run.count for shard in self.manifest.sharding.shards}
        record = next(geometry.batches(range(1), 1)).symbol_size + CHECKSUM_BYTES
        with closing(self.medium.open(path)) as file:
            data = file.read(geometry.striping.label_size, max(_IDENTIFYING_BYTES, record))
        records = np.frombuffer(data, np.uint8, len(data) // record * record).reshape(1, -1, record)
        places = [
            (index, *divmod(address, 1 << 32))
            for index, address in enumerate(addresses(records, geometry.salt)[0].tolist())
            if address >> 32 < geometry.stripes and address % (1 << 32) < 1 << 16
        ]
        for count in sorted(counts, reverse=True):
            guesses = {(i - index % count, stripe - index // count) for index, stripe, i in places}
            if len(guesses) == 1:
                first, stripe = guesses.pop()
                if first >= 0 and stripe % geometry.striping.part_stripes == 0:
                    run, part = Run(first, count), geometry.part_of(stripe)
                    self.files.setdefault((run, part), []).append(path)
                    return
