"""Compact shards among other shards: as one kind of `ShardSet`, which `decode` and repair read."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from blake3 import blake3

from fountainstore.crypto.keyring import NO_KEYRING
from fountainstore.errors import CannotKeepPromise
from fountainstore.packets import compact
from fountainstore.packets.compact import Shape
from fountainstore.packets.header import (
    COMPRESSED_SHARD,
    HEADER_BYTES,
    Header,
    is_packet,
    number_of,
)
from fountainstore.shards.compression import decompress
from fountainstore.shards.description import Contents, Run
from fountainstore.standalone.shard_set import Medium, ShardSet
from fountainstore.system.files import Readable

_BEST_RATIO = 1 << 15  # A block of zstd takes 4 bytes at least, and gives 128 KiB at most.


@dataclass(kw_only=True)
class CompactSet(ShardSet):
    """The intact compact shards of one object. They are in memory, as they were when made."""

    header: Header
    shape: Shape
    intact: dict[int, bytes] = field(default_factory=dict)  # By number.

    @classmethod
    def of(cls, header: Header, shape: Shape, medium: Medium) -> "CompactSet":
        key, version = header.id.hex(), header.pack().hex()
        return cls(key, version, NO_KEYRING, medium, header=header, shape=shape)

    def add(self, path: Path, shard: bytes) -> None:
        number = number_of(shard)
        self.intact[number] = shard
        self.files.setdefault((Run(number, 1), 0), []).append(path)

    @property
    def has_enough(self) -> bool:
        return len(self.intact) >= self.shape.k

    @property
    def data_shards(self) -> int:
        return self.shape.k

    def by_key(self) -> Iterator[ShardSet]:
        yield self

    def holds_the_same_as(self, other: ShardSet) -> bool:
        return isinstance(other, CompactSet) and self.key == other.key

    @cached_property
    def data(self) -> bytes:
        return unpacked(self.header, compact.decode(self.header, self.shape, self.intact))

    def true_contents(self) -> Contents:
        return Contents(len(self.data), blake3(self.data).hexdigest(), self.header.length, (), 0)

    def generate(self, numbers: Iterable[int]) -> dict[int, bytes]:
        """Return the shards with these numbers. They come from the data, once that is checked."""
        (k, _, most), numbers = self.shape, set(numbers)
        if max(numbers, default=0) >= most:
            raise CannotKeepPromise(
                f"this set's code has symbols for {most:,} shards, numbered from 0. "
                f"Decode it, and encode it again with more shards."
            )
        wanted = [number for number in numbers if number >= k]
        coded = range(min(wanted), max(wanted) + 1) if wanted else range(0)
        stored = compact.decode(self.header, self.shape, self.intact)
        made = compact.encode(stored, self.shape, self.header.format, coded)
        return {
            n: shard for n, shard in zip([*range(k), *coded], made, strict=True) if n in numbers
        }


def unpacked(header: Header, stored: bytes) -> bytes:
    if header.format != COMPRESSED_SHARD:
        return stored
    return decompress(stored, _BEST_RATIO * len(stored))


def read_compact(file: Readable, size: int) -> tuple[Header, Shape, bytes] | None:
    """Read a file if it is an intact compact shard. Of any other, read only the first bytes."""
    if len(start := bytes(file.read(0, HEADER_BYTES))) < HEADER_BYTES:
        return None
    shape = compact.shape_in(header := Header.of(start))
    if not shape or size != HEADER_BYTES + shape.symbol_size(header.length):
        return None
    shard = bytes(file.read(0, size))
    is_intact = number_of(start) < shape.prime and shard.startswith(start) and len(shard) == size
    return (header, shape, shard) if is_intact and is_packet(shard) else None
