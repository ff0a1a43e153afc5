"""A fast path for in-memory sets of one stripe, where streaming would cost more than coding.

It makes the same shards as the general path, and the tests compare the two.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import ClassVar

import numpy as np

from fountainstore.errors import FountainstoreError
from fountainstore.shards.checksums import CHECKSUM_BYTES, checksum_of
from fountainstore.shards.description import Label, Run
from fountainstore.shards.frames import FrameReader, stored_in
from fountainstore.shards.records import Record, unseal_at
from fountainstore.shards.stripes import Geometry
from fountainstore.system.buffers import empty
from fountainstore.system.files import Data

_LABEL_BYTES = 1024  # A longer label is left to the general path.


class _Brief(Record, frozen=True):
    """The fields of a label that identify its shard. They parse in a third of the time."""

    KIND: ClassVar[bytes] = Label.KIND

    key: str
    version: str
    run: Run


def encode_stripe(
    stored: Iterable[Data], geometry: Geometry, runs: Sequence[Run], labels: Sequence[bytes]
) -> list[bytes]:
    """Return the shard of each run. The runs follow one another from id 0."""
    codec, batch = geometry.striping.coding.load(), geometry.last_batch
    source = empty(codec.source_symbols, batch.symbol_size)
    stripes = source.reshape(1, -1)
    stripes[0, _fill(stripes[0].data, stored) :] = 0
    geometry.sealed(batch, stripes)
    ids = range(codec.source_symbols if codec.systematic else 0, runs[-1].ids.stop)
    coded = codec.encode(source, ids, out=empty(len(ids), batch.symbol_size))
    symbols, shards = [row.data for row in (*source[: ids.start], *coded)], []
    for run, label in zip(runs, labels, strict=True):
        pieces: list[Data] = [label]
        for i in run.ids:
            pieces += symbols[i], checksum_of(symbols[i], geometry.salt, 0, i)
        shards.append(b"".join([*pieces, label]))
    return shards


def decode_stripe(shards: Sequence[memoryview]) -> bytes | None:
    """Return the data, or None at any fault. The general path then repairs or reports it."""
    with suppress(FountainstoreError):
        label = unseal_at(Label, bytes(shards[0][:_LABEL_BYTES]), 0) if shards else None
        if not (label and label.contents) or label.striping.encrypted:
            return None
        geometry = Geometry(label.version, label.striping, label.contents.stored_size)
        if geometry.stripes == 1 and (symbols := _symbols_in(shards, label, geometry)):
            given = empty(len(symbols), geometry.last_batch.symbol_size)
            _fill(given.reshape(-1).data, symbols.values())
            source = label.striping.coding.load().decode(given, np.fromiter(symbols, np.int64))
            if geometry.is_intact(0, stripe := source.reshape(-1)):
                frames = FrameReader(label.contents, stored_in(stripe.data))
                return b"".join(frames.read(0, label.contents.size))
    return None


def _symbols_in(
    shards: Sequence[memoryview], label: Label, geometry: Geometry
) -> dict[int, memoryview] | None:
    """Return at least K symbols from the lowest runs, or None if any is damaged or foreign."""
    held, symbols = {}, dict[int, memoryview]()
    size, whole = geometry.last_batch.symbol_size, geometry.file_size(label.run, 0)
    for shard in shards:
        own = unseal_at(_Brief, bytes(shard[:_LABEL_BYTES]), 0)
        if not own or (own.key, own.version, len(shard)) != (label.key, label.version, whole):
            return None
        held[own.run.first] = shard
    starts = range(label.striping.label_size, whole, size + CHECKSUM_BYTES)[: label.run.count]
    for first, shard in sorted(held.items()):
        if len(symbols) >= label.striping.coding.source_symbols:
            break
        for i, start in enumerate(starts, first):
            symbols[i], stored = shard[start : start + size], shard[start + size :][:CHECKSUM_BYTES]
            if checksum_of(symbols[i], geometry.salt, 0, i) != stored:
                return None
    return symbols


def _fill(room: memoryview, pieces: Iterable[Data]) -> int:
    filled = 0
    for piece in pieces:
        room[filled : (filled := filled + len(piece))] = piece
    return filled
