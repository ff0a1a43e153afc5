"""The symbols that were read for a batch, laid out so that a stripe is rebuilt where it lies."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fountainstore.codecs.protocol import Codec, reconstruct
from fountainstore.ring.program import Indexes, Symbols
from fountainstore.shards.checksums import CHECKSUM_BYTES, Marks
from fountainstore.shards.description import Run
from fountainstore.shards.source import Fetched
from fountainstore.shards.stripes import Batch
from fountainstore.system.buffers import empty


class Pool(NamedTuple):
    """Source symbol i is in row i. Coded symbols fill the gaps, and then follow."""

    ids: Indexes
    gaps: Indexes
    symbols: Symbols  # (stripes, ids, symbol size)
    good: Marks  # (stripes, ids)

    @classmethod
    def of(cls, codec: Codec, batch: Batch, fetched: Sequence[Fetched]) -> "Pool":
        ordered = sorted(fetched, key=lambda each: each.run)
        runs = tuple(each.run for each in ordered)
        ids, gaps, places = _arrange(runs, codec.source_symbols * codec.systematic)
        symbols = empty(batch.count, len(ids), batch.symbol_size)
        good = np.empty((batch.count, len(ids)), np.bool_)
        for each, rows in zip(ordered, places, strict=True):
            symbols[:, rows], good[:, rows] = each.records[:, :, :-CHECKSUM_BYTES], each.good
        return cls(ids, gaps, symbols, good)

    def source(self, codec: Codec, stripe: int) -> Symbols:
        """Rebuild a stripe, or raise `NotEnoughSymbols`. This uses up what filled its gaps."""
        symbols: Symbols = self.symbols[stripe]
        good = self.good[stripe]
        if False in good.tobytes():
            return codec.decode(symbols[good], self.ids[good])
        if not codec.systematic:
            return codec.decode(symbols, self.ids)
        if len(self.gaps):
            symbols[self.gaps] = reconstruct(codec, symbols, self.ids, self.gaps)
        return symbols[: codec.source_symbols]


@lru_cache(maxsize=16)
def _arrange(runs: tuple[Run, ...], homes: int) -> tuple[Indexes, Indexes, list[Indexes]]:
    """Return the id in each row, the gaps, and the rows of each run. Repeated ids come last."""
    ids = np.array([i for run in runs for i in run.ids], np.int64)
    distinct, firsts = np.unique(ids, return_index=True)
    is_home = distinct < homes * (len(distinct) >= homes)
    rows = np.empty(len(ids), np.int64)
    rows[firsts[is_home]] = distinct[is_home]
    others = np.concatenate([firsts[~is_home], np.delete(np.arange(len(ids)), firsts)])
    rows[others] = np.delete(np.arange(len(ids)), distinct[is_home])
    gaps = np.delete(np.arange(homes), distinct[is_home])
    ends = np.cumsum([run.count for run in runs], dtype=np.int64)
    return ids[rows.argsort()], gaps, np.split(rows, ends)[:-1]
