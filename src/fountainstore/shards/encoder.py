"""Stored bytes -> stripes -> symbols. Coding overlaps with the writing on threads."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fountainstore.ring.program import Symbols
from fountainstore.shards.description import Contents, Run
from fountainstore.shards.stripes import CHECKSUM_BYTES, Batch, Geometry
from fountainstore.shards.writer import ShardWriter
from fountainstore.system.buffers import empty
from fountainstore.system.files import Data
from fountainstore.system.threads import DEPTH, Pipeline


def code_batch(
    geometry: Geometry, batch: Batch, stripes: Iterable[Symbols], runs: Sequence[Run]
) -> list[Symbols]:
    """Return each run's records for these flat stripes, ready to append to its shard."""
    codec = geometry.striping.coding.load()
    stored_as_is = codec.source_symbols * codec.systematic
    ids = np.concatenate([np.arange(run.first, run.first + run.count) for run in runs])
    coded_ids = ids[ids >= stored_as_is]
    shape = batch.symbol_size + CHECKSUM_BYTES
    records = [empty(batch.count, run.count, shape) for run in runs]
    for i, stripe in enumerate(stripes):
        source = stripe.reshape(codec.source_symbols, batch.symbol_size)
        coded = codec.encode(source, coded_ids) if len(coded_ids) else source[:0]
        for run, shard in zip(runs, records, strict=True):
            plain = min(max(stored_as_is - run.first, 0), run.count)
            if plain:
                shard[i, :plain, :-CHECKSUM_BYTES] = source[run.first : run.first + plain]
            if plain < run.count:
                shard[i, plain:, :-CHECKSUM_BYTES] = coded[: run.count - plain]
                coded = coded[run.count - plain :]
    for run, shard in zip(runs, records, strict=True):
        geometry.stamp(shard, batch, run)
    return records


class StripeCutter:
    """Cuts stored bytes of unknown length into stripes for a `ShardWriter`."""

    def __init__(self, shards: ShardWriter) -> None:
        self._shards, self._geometry = shards, shards.geometry
        self._batch_stripes = shards.geometry.batch_stripes(shards.runs)
        self._coding: Pipeline[tuple[Batch, list[Symbols]]] = Pipeline(DEPTH)
        self._first = 0
        self._begin_batch()

    def write(self, data: Data) -> None:
        """Take the next stored bytes."""
        rest, capacity = np.frombuffer(data, np.uint8), self._geometry.capacity
        while len(rest):
            # A full batch waits for the next byte: until then it may hold the last stripe.
            if self._filled == len(self._stripes) * capacity:
                self._add_whole_stripes(len(self._stripes))
                self._begin_batch()
            stripe, place = divmod(self._filled, capacity)
            piece, rest = rest[: capacity - place], rest[capacity - place :]
            self._stripes[stripe, place : place + len(piece)] = piece
            self._filled += len(piece)

    def finish(self, contents: Contents) -> None:
        """Pad the last stripe, and commit the shards."""
        last = replace(self._geometry, stored_size=contents.stored_size).last_batch
        whole = last.first - self._first
        self._add_whole_stripes(whole)
        size = self._geometry.striping.coding.source_symbols * last.symbol_size
        stripes = self._stripes[whole : whole + 1, :size]
        stripes[0, self._filled - whole * self._geometry.capacity :] = 0
        coded_last = self._code(last, stripes)
        for coded in self._coding.drain():
            self._shards.write(*coded)
        self._shards.finish(*coded_last, contents)

    def _begin_batch(self) -> None:
        each = self._geometry.striping.part_stripes
        count = min(self._batch_stripes, each - self._first % each)
        self._stripes = empty(count, self._geometry.capacity + self._geometry.striping.footer_bytes)
        self._filled = 0

    def _add_whole_stripes(self, count: int) -> None:
        if count:
            batch = Batch(self._first, count, self._geometry.striping.coding.symbol_size)
            for coded in self._coding.push(self._code, batch, self._stripes[:count]):
                self._shards.write(*coded)
            self._first += count

    def _code(self, batch: Batch, stripes: Symbols) -> tuple[Batch, list[Symbols]]:
        # Lazily, so that taking a stripe's digest brings it into the cache for its coding.
        whole = map(self._geometry.sealed, batch.stripes, stripes)
        return batch, code_batch(self._geometry, batch, whole, self._shards.runs)
