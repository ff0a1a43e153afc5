"""Make loose shards in memory, for the codecs and shapes that compact shards do not serve."""

import io
from collections.abc import Collection
from contextlib import closing
from typing import NamedTuple

import msgspec
from blake3 import blake3
from msgspec.structs import force_setattr, replace
from xxhash import xxh3_128_hexdigest
from zstandard import ZSTD_VERSION

from fountainstore.coding.ring.program import Symbols
from fountainstore.crypto.keyring import NO_KEYRING
from fountainstore.local.inputs import pieces_of
from fountainstore.shards.description import (
    STRIPE_DIGEST_BYTES,
    Coding,
    Contents,
    Label,
    LooseSet,
    Run,
    choose_striping,
)
from fountainstore.shards.frames import FrameWriter, plain_offset
from fountainstore.shards.generation import ShardGenerator
from fountainstore.shards.layout import Layout
from fountainstore.shards.stripes import Geometry, StripeBatch
from fountainstore.shards.writer import Sink, StripeCutter
from fountainstore.standalone.repair import label_template
from fountainstore.standalone.shard_set import ShardSet
from fountainstore.system.files import Data

_KEY_DIGITS = 16  # Bytes have no file name, so the start of their hash serves as the key.
_ONE_STRIPE_BYTES = 4 << 20


def encode_bytes(data: memoryview, layout: Layout, shape: LooseSet, compress: bool) -> list[bytes]:
    """Return the shards. They are deterministic, so shards from equal calls can be mixed."""
    # The version salts every checksum, so it cannot wait for the slower hash of the contents.
    recipe = xxh3_128_hexdigest(data), layout.coding, shape, ZSTD_VERSION if compress else False
    version = blake3(msgspec.json.encode(recipe, order="deterministic")).hexdigest(20)
    size = plain_offset(len(data) - 1) + 1  # That of the stored bytes, unless they are compressed.
    striping = choose_striping("0" * _KEY_DIGITS, _fitted(layout.coding, size), (), None)
    made = _Set(Geometry(version, striping, size), [run for [run] in layout.runs], shape)
    stripes = StripeCutter(shards := _Shards(made))
    frames = FrameWriter(stripes.write, compress)
    for piece in pieces_of(data):
        frames.write(piece)
    stripes.finish(replace(frames.finish(()), written_ns=0))
    return [file.getvalue() for file in shards.files]


def generate_shards(found: ShardSet, numbers: Collection[int]) -> dict[int, bytes]:
    """Return lost or further shards of a loose set."""
    own = label_template(found, None)
    assert own.loose and own.contents
    parity = max(own.loose.parity, max(numbers, default=0) + 1 - own.loose.data)
    label, count = label_template(found, parity), own.run.count
    files = {number: _HeldShard() for number in numbers}
    sinks = [Sink(Run(n * count, count), file.for_part, lane=0) for n, file in files.items()]
    with closing(found.reader()) as reader:
        ShardGenerator(reader, label, own.contents).write_part(0, sinks)
    return {number: file.getvalue() for number, file in files.items()}


class _HeldShard:
    """A `Writable` in memory. As in a file of a loose set, its trailer is also its header."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def for_part(self, part: int) -> "_HeldShard":
        return self

    def write(self, data: Data) -> None:
        self._pieces.append(bytes(data))

    def commit(self) -> None:
        self._pieces[0] = self._pieces[-1]

    def abort(self) -> None:
        self._pieces.clear()

    def getvalue(self) -> bytes:
        return b"".join(self._pieces)


class _Set(NamedTuple):
    geometry: Geometry
    runs: list[Run]
    shape: LooseSet

    def labels(self, contents: Contents) -> list[bytes]:
        key, version = contents.blake3[:_KEY_DIGITS], self.geometry.version
        label = Label(key, version, self.geometry.striping, self.runs[-1], 0, contents, self.shape)
        labels = []
        for run in self.runs:  # Reuse one label: validating a new one costs more than sealing it.
            force_setattr(label, "run", run)
            labels.append(label.padded(NO_KEYRING))
        return labels


def _fitted(coding: Coding, size: int) -> Coding:
    """Double the symbol size if that makes the data fit one stripe. The proof still holds."""
    stripe = coding.source_symbols * coding.symbol_size
    fits_if_doubled = stripe < size + STRIPE_DIGEST_BYTES <= 2 * stripe <= _ONE_STRIPE_BYTES
    return replace(coding, symbol_size=2 * coding.symbol_size) if fits_if_doubled else coding


class _Shards:
    def __init__(self, made: _Set) -> None:
        self.geometry, self.runs, self._labels = made.geometry, made.runs, made.labels
        room = self.geometry.file_size(self.runs[0], 0)  # Allocated once, to avoid copies.
        self.files = [io.BytesIO(bytes(room)) for _ in self.runs]
        for file in self.files:
            file.seek(self.geometry.striping.label_size)

    def write(self, batch: StripeBatch, records: list[Symbols]) -> None:
        for file, shard in zip(self.files, records, strict=True):
            file.write(shard.data)

    def finish(self, batch: StripeBatch, records: list[Symbols], contents: Contents) -> None:
        self.write(batch, records)
        for file, label in zip(self.files, self._labels(contents), strict=True):
            file.write(label)
            file.truncate()
            file.seek(0)
            file.write(label)
