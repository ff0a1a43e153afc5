"""Recover the readable parts of an object that cannot be rebuilt in full."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

import msgspec
import numpy as np
from numpy.typing import NDArray

from fountainstore.coding.ring.program import Symbols
from fountainstore.errors import Unrecoverable
from fountainstore.shards.description import Contents
from fountainstore.shards.frames import FRAME_BYTES, FrameReader, plain_offset
from fountainstore.shards.stripe_reader import StripeReader
from fountainstore.system.files import Data

Partial = tuple[Symbols, NDArray[np.bool_]]  # Bytes, and which of them are known.


def salvage_frames(reader: StripeReader, contents: Contents) -> Iterator[Partial]:
    """Yield the frames that `contents` describes, with zeros for what is lost."""
    stored = PartialBytes(reader, contents.start)
    own_size = contents.stored_size - contents.start
    contents = msgspec.structs.replace(contents, stored_size=own_size, start=0)
    return _frames(FrameReader(contents, stored.exactly), stored)


def _frames(frames: FrameReader, stored: "PartialBytes") -> Iterator[Partial]:
    """Yield each frame. A compressed one is all or nothing, and found by length or by offset."""
    offset: int | None = 0
    for frame in range(frames.frames):
        size = frames.frame_size(frame)
        if not frames.compressed:
            start = plain_offset(frame * FRAME_BYTES)
            yield stored.read(start, start + size)
            continue
        partial: Partial = np.zeros(size, np.uint8), np.zeros(size, np.bool_)
        here, offset = offset, None
        with suppress(Unrecoverable):
            here = frames.offset(frame) if here is None else here
            start, length, compressed = frames.header_at(here, frame)
            offset = start + length
            if compressed:
                data = frames.unpack(frame, b"".join(stored.exactly(start, offset)), compressed)
                partial = np.frombuffer(data, np.uint8), np.ones(size, np.bool_)
            elif length == size:
                partial = stored.read(start, offset)
        yield partial


class PartialBytes:
    def __init__(self, reader: StripeReader, base: int) -> None:
        self._reader, self._base = reader, base
        self._stripe = lru_cache(maxsize=4)(self._read_stripe)

    def exactly(self, start: int, end: int) -> Iterator[Data]:
        data, known = self.read(start, max(start, end))
        if not known.all():
            raise Unrecoverable("these bytes are lost")
        yield data.data

    def read(self, start: int, end: int) -> Partial:
        geometry, start, end = self._reader.geometry, self._base + start, self._base + end
        data, known = np.zeros(end - start, np.uint8), np.zeros(end - start, np.bool_)
        place = start
        while place < min(end, geometry.stored_size):
            number, first = divmod(place, geometry.capacity)
            size = min(min(end, geometry.stored_size) - place, geometry.capacity - first)
            for whole, stripe in zip((data, known), self._stripe(number), strict=True):
                whole[place - start :][:size] = stripe[first : first + size]
            place += size
        return data, known

    def _read_stripe(self, number: int) -> Partial:
        geometry = self._reader.geometry
        [batch] = geometry.batches(range(number, number + 1), 1)
        _, [stripe], pool = self._reader.recover(batch)
        if stripe is not None:
            return geometry.opened(number, stripe), np.ones(geometry.capacity, np.bool_)
        # A stripe that cannot be decoded may still have source symbols, each with its checksum.
        codec = geometry.striping.coding.load()
        is_plain = codec.systematic and not geometry.keyring
        kept = pool.good[0] & (pool.ids < (codec.source_symbols if is_plain else 0))
        data = np.zeros((codec.source_symbols, batch.symbol_size), np.uint8)
        known = np.zeros(data.shape, np.bool_)
        data[pool.ids[kept]], known[pool.ids[kept]] = pool.symbols[0, kept], True
        return data.reshape(-1), known.reshape(-1)
