"""Code one block of a fountain: with the compiled Cyclone code, or with any rateless codec."""

import ctypes
from collections.abc import Callable
from functools import cache
from math import isqrt

import numpy as np

from fountainstore.codecs.degrees import degree_table
from fountainstore.codecs.protocol import Codec
from fountainstore.codecs.registry import list_codecs, make_codec
from fountainstore.coding.ring.program import Symbols
from fountainstore.coding.solver.arena import with_arena
from fountainstore.errors import InvalidValue, NotEnoughSymbols, Unsupported
from fountainstore.packets import kernels
from fountainstore.packets.cyclone import Code, column_bytes
from fountainstore.packets.header import (
    HEADER_BYTES,
    NUMBERS,
    OBJECT_AT,
    SEED,
    WIDTH,
    Header,
    codec_tag,
)

DEFAULT_CODEC = "cyclone"
_SMALL_COUNT = 16  # Below this, K decides more of the degrees than its square root does.


class BlockCode:
    """The code for blocks of `count` source symbols of `size` bytes, through a `Codec`.

    Source symbols lie in a row, and are passed by their address.
    """

    def __init__(self, codec: Codec, size: int) -> None:
        self._codec, self._count, self._size = codec, codec.source_symbols, size
        self.least_batch = self._count  # Each call of `write_repair_symbols` solves anew.

    def state_bytes(self) -> int:
        """Return how much memory `prepare` needs."""
        return 0

    def prepare(self, source: int, state: int) -> None:
        """Do the work that all repair symbols share."""

    def write_repair_symbols(
        self, source: int, state: int, first: int, packets: tuple[bytes, ...]
    ) -> None:
        """Write the symbols from the id `first` on into blank packets."""
        ids = range(first, first + len(packets))
        coded = self._codec.encode(_array_at(source, self._count, self._size), ids)
        for packet, symbol in zip(packets, coded, strict=True):
            _array_at(kernels.address_of_bytes(packet) + HEADER_BYTES, 1, self._size)[0] = symbol

    def recover(self, packets: tuple[bytes, ...], blocks: int, out: int) -> bool:
        """Write the source symbols, from distinct packets. Return False if they do not suffice."""
        rows = np.frombuffer(b"".join(packets), np.uint8).reshape(len(packets), -1)
        numbers = rows[:, :OBJECT_AT].copy().view("<u4")[:, 1]
        try:
            source = self._codec.decode(rows[:, HEADER_BYTES:], numbers // blocks)
        except NotEnoughSymbols:
            return False
        _array_at(out, self._count, self._size)[:] = source
        return True


class CycloneCode(BlockCode):
    """The default code, which is compiled from end to end."""

    least_batch = 1

    def __init__(self, count: int, size: int) -> None:
        root = isqrt(count)
        table = _degree_table(count if count < _SMALL_COUNT else root * root)
        self._code, self._size = (count, root, kernels.address_of_bytes(table)), size

    def state_bytes(self) -> int:
        return column_bytes(Code(*self._code), self._size)

    def prepare(self, source: int, state: int) -> None:
        words = 128 * self._code[0]
        with_arena(kernels.find_columns, *self._code, source, self._size, state, words=words)

    def write_repair_symbols(
        self, source: int, state: int, first: int, packets: tuple[bytes, ...]
    ) -> None:
        with_arena(kernels.write_repair_symbols, *self._code, state, self._size, first, id(packets))

    def recover(self, packets: tuple[bytes, ...], blocks: int, out: int) -> bool:
        arguments = id(packets), blocks, self._size, out
        words = (160 + min(self._size, 1280) // 3) * self._code[0]
        return bool(with_arena(kernels.recover_block, *self._code, *arguments, words=words) >= 0)


@cache  # Compiled code keeps its address. A block has at most 256 roots.
def _degree_table(count: int) -> bytes:
    return degree_table("tuned", count, 0, 0).astype(np.int64).tobytes()


_CYCLONE = codec_tag(DEFAULT_CODEC), 1


def code_for(header: Header) -> Callable[[int, int], BlockCode]:
    """Return what makes a header's code from a count and a size, or raise `Unsupported`."""
    if header.codec == _CYCLONE[0]:
        if header.codec_version != _CYCLONE[1] or header.shape % WIDTH:
            raise Unsupported("they need a later fountainstore")
        return CycloneCode
    name, version = _name_of(header.codec), header.codec_version
    codec = rateless_codec(name, 1, version)
    if codec.format_version != version or header.shape % codec.alignment:
        raise Unsupported(f"they need format {version} of the codec {name!r}")
    return lambda count, size: BlockCode(rateless_codec(name, count, version), size)


def describe_codec(name: str) -> tuple[int, int, int]:
    """Return a codec's tag, its format version, and what the size of a symbol is a multiple of."""
    if name == DEFAULT_CODEC:
        return *_CYCLONE, WIDTH
    codec = rateless_codec(name, 1)
    _name_of(codec_tag(name))
    return codec_tag(name), codec.format_version, codec.alignment


def rateless_codec(name: str, count: int, format_version: int | None = None) -> Codec:
    codec = make_codec(name, count, WIDTH, SEED, {}, format_version)
    if codec.max_symbols < NUMBERS or not codec.systematic or codec.format_version > 255:
        raise InvalidValue(
            f"a fountain needs a systematic, rateless codec such as {DEFAULT_CODEC}, and {name} is "
            f"not one"
        )
    return codec


def _name_of(tag: int) -> str:
    names = [name for name in list_codecs() if codec_tag(name) == tag]
    if not names:
        raise Unsupported("they need a codec that is not installed")
    if len(names) > 1:
        raise Unsupported(f"packets cannot tell the codecs {' and '.join(names)} apart")
    return names[0]


def _array_at(address: int, rows: int, size: int) -> Symbols:
    return np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(ctypes.c_uint8)), (rows, size))
