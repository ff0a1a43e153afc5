"""Make a set of loose shards in memory."""

import io

import msgspec
from blake3 import blake3
from msgspec.structs import replace
from xxhash import xxh3_128_hexdigest
from zstandard import ZSTD_VERSION

from fountainstore.crypto.keyring import NO_KEYRING
from fountainstore.local.inputs import pieces_of
from fountainstore.ring.program import Symbols
from fountainstore.shards.description import (
    STRIPE_DIGEST_BYTES,
    Coding,
    Contents,
    Label,
    LooseSet,
    choose_striping,
)
from fountainstore.shards.encoder import StripeCutter
from fountainstore.shards.frames import FrameWriter, plain_offset
from fountainstore.shards.layout import Layout
from fountainstore.shards.stripes import Batch, Geometry

_KEY_DIGITS = 16  # Bytes have no name, so the start of their hash tells one set from another.
_ONE_STRIPE_BYTES = 4 << 20


def encode_bytes(data: memoryview, layout: Layout, shape: LooseSet, compress: bool) -> list[bytes]:
    """The same call gives the same shards, so those of two calls can be used together."""
    # The version salts every checksum, so it cannot wait for the slower hash of the contents.
    recipe = xxh3_128_hexdigest(data), layout.coding, shape, compress and ZSTD_VERSION
    version = blake3(msgspec.json.encode(recipe, order="deterministic")).hexdigest(20)
    shards = _Shards(layout, shape, version, plain_offset(len(data) - 1) + 1)
    stripes = StripeCutter(shards)
    frames = FrameWriter(stripes.write, compress)
    for piece in pieces_of(data):
        frames.write(piece)
    stripes.finish(replace(frames.finish(()), written_ns=0))
    return [file.getvalue() for file in shards.files]


def _fitted(coding: Coding, size: int) -> Coding:
    """Little more than a stripe is best coded as one. The symbols' size decides nothing else."""
    stripe = coding.source_symbols * coding.symbol_size
    is_little_more = stripe < size + STRIPE_DIGEST_BYTES <= 2 * stripe <= _ONE_STRIPE_BYTES
    return replace(coding, symbol_size=2 * coding.symbol_size) if is_little_more else coding


class _Shards:
    def __init__(self, layout: Layout, shape: LooseSet, version: str, size: int) -> None:
        """`size` is that of the stored bytes, unless they are compressed."""
        striping = choose_striping("0" * _KEY_DIGITS, _fitted(layout.coding, size), (), None)
        self.geometry, self._shape = Geometry(version, striping, size), shape
        self.runs = [run for [run] in layout.runs]
        room = self.geometry.file_size(self.runs[0], 0)  # So that none is copied as it grows.
        self.files = [io.BytesIO(bytes(room)) for _ in self.runs]
        for file in self.files:
            file.seek(striping.label_size)

    def write(self, batch: Batch, records: list[Symbols]) -> None:
        for file, shard in zip(self.files, records, strict=True):
            file.write(shard.data)

    def finish(self, batch: Batch, records: list[Symbols], contents: Contents) -> None:
        self.write(batch, records)
        facts = contents.blake3[:_KEY_DIGITS], self.geometry.version, self.geometry.striping
        for file, run in zip(self.files, self.runs, strict=True):
            file.write(label := Label(*facts, run, 0, contents, self._shape).padded(NO_KEYRING))
            file.truncate()
            file.seek(0)
            file.write(label)
