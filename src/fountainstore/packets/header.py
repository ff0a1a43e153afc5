"""A packet's header, and how it cuts the data into blocks and symbols."""

import struct
from functools import lru_cache
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

HEADER_BYTES = 24
NUMBER_AT, OBJECT_AT = 4, 8  # The checksum comes first. From `OBJECT_AT` on, all packets agree.
HASH_BYTES, ID_BYTES = 16, 5
NUMBERS = 1 << 32  # Then the stream begins again.
MAX_LENGTH = (1 << 40) - 1

# The formats.
FOUNTAIN, SHARD, COMPRESSED_SHARD = 1, 2, 3

WIDTH = 18  # One field of 2^18 elements: a solve fails about once in 260,000 times.
SEED = 1  # With 0, one of the likeliest losses at K = 2 could not be decoded.
BLOCK_SYMBOLS, BLOCK_BYTES = 1 << 16, 72 << 20

_OBJECT = struct.Struct("<5sBHBH5s")


class Header(NamedTuple):
    """What all the packets of one object have in common."""

    length: int  # Of the data.
    format: int
    codec: int  # See `codec_tag`.
    codec_version: int
    shape: int  # A fountain's symbol size. For a shard, see `compact.Shape.number`.
    id: bytes  # The first bytes of the data's hash.

    def pack(self) -> bytes:
        return _OBJECT.pack(self.length.to_bytes(5, "little"), *self[1:])

    @classmethod
    def of(cls, packet: bytes) -> "Header":
        length, format, codec, version, shape, id = _OBJECT.unpack_from(packet, OBJECT_AT)
        return cls(int.from_bytes(length, "little"), format, codec, version, shape, id)


def number_of(packet: bytes) -> int:
    return int.from_bytes(packet[NUMBER_AT:OBJECT_AT], "little")


def is_packet(data: bytes) -> bool:
    """Return True if these bytes begin with the checksum of the rest."""
    if len(data) <= HEADER_BYTES:
        return False
    checksum = xxh3_64_intdigest(memoryview(data)[NUMBER_AT:]) & 0xFFFFFFFF
    return checksum == int.from_bytes(data[:NUMBER_AT], "little")


@lru_cache(maxsize=64)
def codec_tag(name: str) -> int:
    return xxh3_64_intdigest(name.encode()) & 0xFFFF


class Blocks(NamedTuple):
    """The data and its hash are `symbols` symbols of `size` bytes, in `count` even blocks.

    Packet n is symbol n // `count` of block n % `count`. So the source symbols come first.
    """

    size: int
    symbols: int
    count: int  # type: ignore[assignment]

    @classmethod
    def of(cls, length: int, size: int) -> "Blocks":
        symbols = -(-(length + HASH_BYTES) // size)
        return cls(size, symbols, -(-symbols // min(BLOCK_SYMBOLS, BLOCK_BYTES // size)))

    def symbols_in(self, block: int) -> int:
        return (self.symbols - block - 1) // self.count + 1

    def symbols_before(self, block: int) -> int:
        each, longer = divmod(self.symbols, self.count)
        return block * each + min(block, longer)
