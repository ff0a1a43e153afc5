"""Stored bytes -> stripes -> symbols. Coding overlaps with the writing on threads."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from fountainstore.codecs.protocol import encode_into
from fountainstore.ring.program import Symbols
from fountainstore.shards.checksums import make_records
from fountainstore.shards.description import Contents, Run
from fountainstore.shards.stripes import Batch, Geometry
from fountainstore.system.buffers import empty
from fountainstore.system.files import Data
from fountainstore.system.threads import DEPTH, Pipeline


def code_batch(
    geometry: Geometry, batch: Batch, stripes: Sequence[Symbols] | Symbols, runs: Sequence[Run]
) -> list[Symbols]:
    """Return each run's records for these flat stripes, ready to append to its shard."""
    codec = geometry.striping.coding.load()
    stored_as_is = codec.source_symbols * codec.systematic
    ids = np.array([i for run in runs for i in range(max(run.first, stored_as_is), run.ids.stop)])
    source = np.ascontiguousarray(stripes).reshape(batch.count, -1, batch.symbol_size)
    coded = empty(batch.count, len(ids), batch.symbol_size)
    for stripe, out in zip(source, coded, strict=True) if len(ids) else ():
        encode_into(codec, stripe, ids, out)
    return make_records(source[:, :stored_as_is], coded, runs, geometry.salt, batch.first)


class Shards(Protocol):
    """Takes the records of each run, batch by batch."""

    geometry: Geometry
    runs: list[Run]

    def write(self, batch: Batch, records: list[Symbols]) -> None: ...

    def finish(self, batch: Batch, records: list[Symbols], contents: Contents) -> None: ...


class StripeCutter:
    """Cuts stored bytes of unknown length into stripes, and codes them."""

    def __init__(self, shards: Shards) -> None:
        self._shards, self._geometry = shards, shards.geometry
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
        del self._stripes  # A finished pack may wait long for its entry.

    def _begin_batch(self) -> None:
        each = self._geometry.striping.part_stripes
        so_far = replace(self._geometry, stored_size=self._first * self._geometry.capacity)
        count = min(so_far.batch_stripes(self._shards.runs), each - self._first % each)
        self._stripes = empty(count, self._geometry.capacity + self._geometry.striping.footer_bytes)
        self._filled = 0

    def _add_whole_stripes(self, count: int) -> None:
        if count:
            batch = Batch(self._first, count, self._geometry.striping.coding.symbol_size)
            for coded in self._coding.push(self._code, batch, self._stripes[:count]):
                self._shards.write(*coded)
            self._first += count

    def _code(self, batch: Batch, stripes: Symbols) -> tuple[Batch, list[Symbols]]:
        whole = self._geometry.sealed(batch, stripes)
        return batch, code_batch(self._geometry, batch, whole, self._shards.runs)
