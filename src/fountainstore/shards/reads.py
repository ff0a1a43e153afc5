"""Read one batch from several shards in parallel, and arrange its symbols for decoding."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from fountainstore.codecs.protocol import Codec
from fountainstore.coding.ring.program import Indexes, Symbols
from fountainstore.shards.checksums import CHECKSUM_BYTES, Marks
from fountainstore.shards.description import Run
from fountainstore.shards.shard_reader import Fetched, ShardReader
from fountainstore.shards.stripes import Geometry, StripeBatch
from fountainstore.system.buffers import empty
from fountainstore.system.threads import Call, spawn, spawn_all, wait_while_alive

PATIENCE_SECONDS = 0.75  # After this long, and far longer than usual, other shards are tried.
READS_AT_ONCE = 16
_BRIEF_BYTES, _BRIEF_SECONDS = 256 << 10, 0.005

Fetch = Callable[[ShardReader, Geometry, StripeBatch], Fetched | None]


class Pool(NamedTuple):
    """A batch's symbols, to decode in place. Row i has source symbol i, or else a coded one."""

    ids: Indexes
    gaps: Indexes  # The missing source symbols.
    symbols: Symbols  # (stripes, ids, symbol size)
    good: Marks  # (stripes, ids)

    @classmethod
    def of(cls, codec: Codec, batch: StripeBatch, fetched: Sequence[Fetched]) -> "Pool":
        ordered = sorted(fetched, key=lambda each: each.run)
        runs = tuple(each.run for each in ordered)
        ids, gaps, places = _arrange(runs, codec.source_symbols if codec.systematic else 0)
        symbols = empty(batch.count, len(ids), batch.symbol_size)
        good = np.empty((batch.count, len(ids)), np.bool_)
        for each, rows in zip(ordered, places, strict=True):
            symbols[:, rows], good[:, rows] = each.records[:, :, :-CHECKSUM_BYTES], each.good
        return cls(ids, gaps, symbols, good)

    def source(self, codec: Codec, stripe: int) -> Symbols:
        """Decode a stripe, or raise `NotEnoughSymbols`. This overwrites the symbols in the gaps."""
        symbols: Symbols = self.symbols[stripe]
        good = self.good[stripe]
        if False in good.tobytes():
            return codec.decode(symbols[good], self.ids[good])
        if not codec.systematic:
            return codec.decode(symbols, self.ids)
        if len(self.gaps):
            symbols[self.gaps] = codec.reconstruct(symbols, self.ids, self.gaps)
        return symbols[: codec.source_symbols]


@lru_cache(maxsize=16)
def _arrange(runs: tuple[Run, ...], source_rows: int) -> tuple[Indexes, Indexes, list[Indexes]]:
    """Return the id in each row, the gaps, and the rows of each run. Repeated ids come last."""
    ids = np.array([i for run in runs for i in run.ids], np.int64)
    distinct, firsts = np.unique(ids, return_index=True)
    is_source = distinct < (source_rows if len(distinct) >= source_rows else 0)
    rows = np.empty(len(ids), np.int64)
    rows[firsts[is_source]] = distinct[is_source]
    others = np.concatenate([firsts[~is_source], np.delete(np.arange(len(ids)), firsts)])
    rows[others] = np.delete(np.arange(len(ids)), distinct[is_source])
    gaps = np.delete(np.arange(source_rows), distinct[is_source])
    ends = np.cumsum([run.count for run in runs], dtype=np.int64)
    return ids[rows.argsort()], gaps, np.split(rows, ends)[:-1]


class Reads:
    """The reads of one batch. If a shard stalls, another is read in its place."""

    def __init__(
        self,
        geometry: Geometry,
        batch: StripeBatch,
        waiting: list[ShardReader],
        expected_seconds: float,
        fetch: Fetch | None = None,
    ) -> None:
        self._is_quick = 0 < expected_seconds < _BRIEF_SECONDS
        self._geometry, self._batch, self._waiting = geometry, batch, waiting
        self._fetch = fetch or ShardReader.fetch
        self._running: dict[Call[Fetched | None], tuple[ShardReader, float]] = {}
        self._stalled: set[ShardReader] = set()
        self._seconds: dict[ShardReader, float] = {}
        self.fetched: list[Fetched] = []

    def gather(self, symbols: int, patience: float | None, timeout: float | None) -> bool:
        """Read shards until this many symbols have arrived. Return False if none did."""
        before, part = len(self.fetched), self._geometry.part_of(self._batch.first)
        while symbols > 0 and self._waiting and self._waiting[-1].prefetched:
            symbols -= self._take(self._fetch(self._waiting.pop(), self._geometry, self._batch))
        while symbols > 0 and (self._waiting or self._running):
            awaited = [s for s, _ in self._running.values() if s not in self._stalled]
            coming = sum(source.run.count for source in awaited)
            begun = len(awaited)
            while self._waiting and coming < symbols and len(awaited) < READS_AT_ONCE:
                awaited.append(source := self._waiting.pop())
                coming += source.run.count
            self._start(awaited[begun:])
            can_hedge = bool(patience and self._waiting and awaited)
            if patience and can_hedge:
                done = self._wait_a_little(patience, len(awaited))
            else:
                done = wait_while_alive(self._running, timeout, first=True)
            if not done and not can_hedge:
                for source, _ in self._running.values():
                    source.give_up(part, TimeoutError("no answer"))
                    source.stalled = True
                self._running.clear()
            elif not done:
                self._stalled.update(awaited)
                for source in awaited:
                    source.slow = source.stalled = True
            for future in done:
                source, began = self._running.pop(future)
                self._seconds[source] = time.monotonic() - began
                symbols -= self._take(future.result())
        return len(self.fetched) > before

    def _take(self, fetched: Fetched | None) -> int:
        if fetched:
            self.fetched.append(fetched)
        return fetched.run.count if fetched else 0

    def _start(self, sources: list[ShardReader]) -> None:
        """Start reads. At low latency, small or cached ones are not worth a thread each."""
        batch, began = self._batch, time.monotonic()
        reads = [partial(self._fetch, source, self._geometry, batch) for source in sources]
        size = batch.count * batch.symbol_size * sum(source.run.count for source in sources)
        answer_quickly = all(source.low_latency and not source.slow for source in sources)
        is_brief = answer_quickly and (size <= _BRIEF_BYTES or self._is_quick)
        calls = spawn_all(reads, brief=True) if is_brief else map(spawn, reads)
        self._running.update((call, (s, began)) for call, s in zip(calls, sources, strict=True))

    def _wait_a_little(self, patience: float, awaited: int) -> list[Call[Fetched | None]]:
        if awaited > 2 and not self._seconds:
            # If several are late and none has answered, the cause is probably our own network.
            return wait_while_alive(self._running, 8 * patience, first=True)
        seconds = max([patience, *(2 * s for s in self._seconds.values())])
        wait(self._running, seconds, FIRST_COMPLETED)
        return [call for call in self._running if call.done()]

    @property
    def usual_seconds(self) -> float:
        ordered = sorted(self._seconds.values())
        return ordered[(len(ordered) - 1) // 2] if ordered else 0.0

    def mark_slow_shards(self) -> None:
        """Mark a shard as slow once it has delayed the others for too long in all."""
        usual = self.usual_seconds
        for source, seconds in self._seconds.items():
            source.lag = source.lag + seconds - usual if seconds > 5 * usual + 0.05 else 0.0
            if source.lag > PATIENCE_SECONDS:
                source.slow = source.stalled = True
