"""Compact shards: packets of the Cauchy code, so few and so long that any k give the data back."""

from collections.abc import Mapping
from functools import cache
from math import isqrt
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_128_digest

from fountainstore.coding.ring.arithmetic import is_prime
from fountainstore.coding.ring.hashing import any_xxh3
from fountainstore.coding.ring.jit import address_of
from fountainstore.coding.solver.arena import with_arena
from fountainstore.errors import Unrecoverable
from fountainstore.packets import kernels
from fountainstore.packets.coded import CodedBytes
from fountainstore.packets.header import (
    COMPRESSED_SHARD,
    HASH_BYTES,
    ID_BYTES,
    SHARD,
    Header,
    codec_tag,
)
from fountainstore.packets.kernels import address_of_bytes
from fountainstore.system.files import Data

CODEC, MOST_SHARDS = "cauchy", 257
_CODEC = codec_tag(CODEC), 1
_SMALLEST_PRIME = 29


class Shape(NamedTuple):
    """A set of k + m shards. It has numbers for `prime` shards: twice as many, if possible."""

    k: int
    m: int
    prime: int

    @property
    def number(self) -> int:
        """What stands for it in a header."""
        shards = self.k + self.m
        return shards * (shards - 1) // 2 + self.m

    def symbol_size(self, length: int) -> int:
        width = self.prime - 1
        return -(-(length + HASH_BYTES) // (self.k * width)) * width


@cache
def shape_for(k: int, m: int) -> Shape:
    lowest = min(max(_SMALLEST_PRIME, 2 * (k + m)), MOST_SHARDS)
    return Shape(k, m, next(filter(is_prime, range(lowest, MOST_SHARDS + 1))))


def shape_in(header: Header) -> Shape | None:
    """Return the shape that a header names, or None if it is not that of a compact shard."""
    shards = (1 + isqrt(1 + 8 * header.shape)) // 2
    if header.format not in (SHARD, COMPRESSED_SHARD) or shards > MOST_SHARDS:
        return None
    m = header.shape - shards * (shards - 1) // 2
    return shape_for(shards - m, m) if (header.codec, header.codec_version) == _CODEC else None


def encode(data: Data, shape: Shape, format: int, coded: range) -> tuple[bytes, ...]:
    """Return the k source shards, and then those with the numbers `coded`."""
    length, digest = len(data), xxh3_128_digest(data)
    header = Header(length, format, *_CODEC, shape.number, digest[:ID_BYTES]).pack()
    shards = kernels.blank_packets(shape.k + len(coded), shape.symbol_size(length))
    with_arena(
        kernels.write_shards,
        address_of_bytes(data) if type(data) is bytes else address_of(np.asarray(data)),
        length,
        address_of_bytes(digest),
        id(shards),
        shape.prime,
        shape.k,
        coded.start,
        address_of_bytes(header),
        any_xxh3(),
    )
    return shards


def decode(header: Header, shape: Shape, shards: Mapping[int, bytes]) -> bytes:
    """Return the data, from intact shards by their numbers, or raise `Unrecoverable`."""
    numbers = sorted(shards)[: shape.k]
    if len(numbers) < shape.k or numbers[-1] >= shape.prime:
        raise Unrecoverable("too few of its shards are intact")
    used, size = tuple(map(shards.__getitem__, numbers)), shape.symbol_size(header.length)
    out = CodedBytes(shape.k * size)
    with_arena(kernels.recover_shards, id(used), shape.prime, size, out.address)
    if (data := out.checked(header)) is None:
        raise Unrecoverable("a shard was forged, and the data fails its hash")
    return data
