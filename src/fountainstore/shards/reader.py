"""Shard files -> symbols -> stripes -> stored bytes, from whichever shards suffice."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fountainstore.errors import Damaged, NotEnoughSymbols, Unrecoverable
from fountainstore.ring.program import Indexes, Symbols
from fountainstore.shards.description import MAX_STRIPE_BYTES, MAX_STRIPE_SYMBOLS
from fountainstore.shards.source import Fetched, Source
from fountainstore.shards.stripes import CHECKSUM_BYTES, Batch, Geometry
from fountainstore.shards.suspects import note_wrong_symbols, without_each_place
from fountainstore.system.buffers import empty
from fountainstore.system.files import Data
from fountainstore.system.threads import DEPTH, Call, map_ahead, spawn, spawn_all, wait_while_alive

PATIENCE_SECONDS = 0.75  # A read that takes longer, and far longer than usual, is not waited for.
_BRIEF_BYTES = 256 << 10
_READS_AT_ONCE = 16
_LARGEST_BATCH_BYTES = 32 << 20


class Pool(NamedTuple):
    """The symbols read for a batch."""

    ids: Indexes
    symbols: Symbols  # (stripes, ids, symbol size)
    good: NDArray[np.bool_]  # (stripes, ids)


class Recovered(NamedTuple):
    """A batch's flat stripes, each None if it is lost, and what they were made from."""

    batch: Batch
    stripes: list[Symbols | None]
    pool: Pool


class StripeReader:
    """Reads one object version. Every stored byte that it returns has been checked."""

    def __init__(
        self, geometry: Geometry, sources: Sequence[Source], timeout: float | None = None
    ) -> None:
        self.geometry, self.sources = geometry, sources
        self._codec = geometry.striping.coding.load()
        self._needed = self._codec.source_symbols
        self._timeout = timeout
        self._usual_seconds = 0.0
        self._recent: dict[int, Symbols] = {}
        size = geometry.striping.coding.symbol_size
        for_buckets = max((s.read_bytes // (s.run.count * size) for s in sources), default=0)
        held = sum(source.run.count for source in sources) * size
        for_buckets = min(for_buckets, MAX_STRIPE_BYTES // max(held, 1))
        self.batch_stripes = max(
            geometry.batch_stripes([source.run for source in sources]),
            min(for_buckets, _LARGEST_BATCH_BYTES // geometry.capacity),
        )

    def close(self) -> None:
        for source in self.sources:
            source.close()

    def stored_bytes(self, start: int, end: int) -> Iterator[Data]:
        """Yield a range of the stored bytes, reading only the stripes that it touches."""
        capacity = self.geometry.capacity
        numbers = range(start // capacity, (end - 1) // capacity + 1) if start < end else range(0)
        for number, stripe in zip(numbers, self._stripes(numbers), strict=True):
            base = number * capacity
            yield stripe[max(0, start - base) : min(capacity, end - base)].data

    def _stripes(self, numbers: range) -> Iterator[Symbols]:
        # Ranges that follow each other share a stripe, and they all share the frames' offsets.
        while numbers and (stripe := self._recent.get(numbers[0])) is not None:
            numbers = numbers[1:]
            yield stripe
        batches = self.geometry.batches(numbers, self.batch_stripes)
        read = self._stored_in
        for last, stripes in map_ahead(read, batches, DEPTH) if numbers[1:] else map(read, batches):
            if last == numbers[-1]:
                recent = list(self._recent.items())[-3:]
                self._recent = dict([*recent, (last, stripes[-1].copy())])
            yield from stripes

    def _stored_in(self, batch: Batch) -> tuple[int, list[Symbols]]:
        """Return a batch's last stripe's number, and the stored bytes of each."""

        def opened(recovered: Recovered) -> tuple[int, list[Symbols]]:
            stripes = map(self.geometry.opened, batch.stripes, self.require(recovered))
            return batch.stripes[-1], list(stripes)

        if self.geometry.keyring:  # Decrypting checks as much as the digest does.
            with suppress(Damaged):
                return opened(self.recover(batch, is_checked=False))
        return opened(self.recover(batch))

    def require(self, recovered: Recovered) -> list[Symbols]:
        """Return a batch's stripes, or say why one of them is lost."""
        batch, stripes, pool = recovered
        for number, stripe, good in zip(batch.stripes, stripes, pool.good, strict=True):
            if stripe is None:
                found = len(set(pool.ids[good].tolist()))
                raise Unrecoverable(
                    f"stripe {number} has {found} of the {self._needed} symbols it needs."
                    if found < self._needed
                    else f"the {found} symbols left of stripe {number} do not rebuild it, and "
                    f"no one place can be blamed."
                )
        return [stripe for stripe in stripes if stripe is not None]

    def recover(self, batch: Batch, is_checked: bool = True) -> Recovered:
        """Read as few shards as rebuild a batch, turning to others where one fails or stalls."""
        part = self.geometry.part_of(batch.first)
        waiting = sorted(
            (source for source in self.sources if not source.is_gone(part)),
            key=lambda source: (source.suspect, source.slow, source.read_last, source.run),
            reverse=True,
        )
        reads = _Reads(self.geometry, batch, waiting)
        stripes: list[Symbols | None] = [None] * batch.count
        lacking = self._needed
        while True:
            patience = max(PATIENCE_SECONDS, 5 * self._usual_seconds)
            progressed = reads.gather(lacking, patience, self._timeout)
            pool = _pool(batch, reads.fetched)
            is_misled = self._rebuild(batch, pool, stripes, is_checked)
            lost = [i for i, stripe in enumerate(stripes) if stripe is None]
            if not lost or not progressed:
                break
            lacking = max(1, self._needed - int(pool.good[lost].sum(axis=1).min()))
            lacking = MAX_STRIPE_SYMBOLS if is_misled else lacking
        self._usual_seconds = reads.note_laggards()
        if lost and is_misled:
            pool = self._find_the_liar(batch, reads.fetched, stripes)
        return Recovered(batch, stripes, pool)

    def fetch_all(self, batch: Batch, sources: Sequence[Source]) -> list[Fetched]:
        """Read a batch from every one of these shards that answers."""
        reads = _Reads(self.geometry, batch, list(sources))
        reads.gather(sum(source.run.count for source in sources), None, self._timeout)
        return reads.fetched

    def rebuild(self, batch: Batch, fetched: Sequence[Fetched], deep: bool) -> Recovered:
        """Rebuild a batch from records that were already read. `deep` holds each against it."""
        stripes: list[Symbols | None] = [None] * batch.count
        if self._rebuild(batch, pool := _pool(batch, fetched), stripes) or deep:
            pool = self._find_the_liar(batch, fetched, stripes)
        return Recovered(batch, stripes, pool)

    def _rebuild(
        self, batch: Batch, pool: Pool, stripes: list[Symbols | None], is_checked: bool = True
    ) -> bool:
        """Fill in the stripes that the pool allows. Return whether any failed its digest."""
        needed, mismatch = self._needed, False
        in_order = self._codec.systematic and np.array_equal(pool.ids[:needed], np.arange(needed))
        for i, (symbols, good) in enumerate(zip(pool.symbols, pool.good, strict=True)):
            if stripes[i] is not None or good.sum() < needed:
                continue
            try:
                if in_order and good[:needed].all():
                    source = symbols[:needed]
                else:
                    source = self._codec.decode(
                        symbols if good.all() else symbols[good], pool.ids[good]
                    )
            except NotEnoughSymbols:
                continue
            if not is_checked or self.geometry.is_sound(batch.first + i, source.reshape(-1)):
                stripes[i] = source.reshape(-1)
            else:
                mismatch = True
        return mismatch

    def _find_the_liar(
        self, batch: Batch, fetched: Sequence[Fetched], stripes: list[Symbols | None]
    ) -> Pool:
        """Fill in the stripes that one place spoils. If all are there, no wrong symbol is good."""
        for others in without_each_place(fetched):
            if any(stripe is None for stripe in stripes):
                self._rebuild(batch, _pool(batch, others), stripes)
        if len(sound := [stripe for stripe in stripes if stripe is not None]) == batch.count:
            note_wrong_symbols(self.geometry, batch, sound, fetched)
        return _pool(batch, fetched)


class _Reads:
    """The reads of one batch."""

    def __init__(self, geometry: Geometry, batch: Batch, waiting: list[Source]) -> None:
        self._geometry, self._batch, self._waiting = geometry, batch, waiting
        self._running: dict[Call[Fetched | None], tuple[Source, float]] = {}
        self._stalled: set[Source] = set()
        self._seconds: dict[Source, float] = {}
        self.fetched: list[Fetched] = []

    def gather(self, symbols: int, patience: float | None, timeout: float | None) -> bool:
        """Read shards until they have brought this many symbols. Return False if none came."""
        before, part = len(self.fetched), self._geometry.part_of(self._batch.first)
        while symbols > 0 and (self._waiting or self._running):
            awaited = [s for s, _ in self._running.values() if s not in self._stalled]
            coming = sum(source.run.count for source in awaited)
            begun = len(awaited)
            while self._waiting and coming < symbols and len(awaited) < _READS_AT_ONCE:
                awaited.append(source := self._waiting.pop())
                coming += source.run.count
            self._start(awaited[begun:])
            can_turn_away = bool(patience and self._waiting and awaited)
            if patience and can_turn_away:
                done = self._wait_a_little(patience, len(awaited))
            else:
                done = wait_while_alive(self._running, timeout, first=True)
            if not done and not can_turn_away:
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
                if fetched := future.result():
                    self.fetched.append(fetched)
                    symbols -= source.run.count
        return len(self.fetched) > before

    def _start(self, sources: list[Source]) -> None:
        """A few bytes from a disk cost less than a thread for each."""
        batch, began = self._batch, time.monotonic()
        reads = [partial(source.fetch, self._geometry, batch) for source in sources]
        size = batch.count * batch.symbol_size * sum(source.run.count for source in sources)
        is_brief = size <= _BRIEF_BYTES and not any(s.read_bytes or s.slow for s in sources)
        calls = spawn_all(reads, brief=True) if is_brief else map(spawn, reads)
        self._running.update((call, (s, began)) for call, s in zip(calls, sources, strict=True))

    def _wait_a_little(self, patience: float, awaited: int) -> list[Call[Fetched | None]]:
        if awaited > 2 and not self._seconds:
            # If several are late and none has answered, it is likelier our own link.
            return wait_while_alive(self._running, 8 * patience, first=True)
        wait(
            self._running,
            max([patience, *(2 * s for s in self._seconds.values())]),
            FIRST_COMPLETED,
        )
        return [call for call in self._running if call.done()]

    def note_laggards(self) -> float:
        """Turn from a shard that answers, but crawls. Return the seconds that a usual read took."""
        ordered = sorted(self._seconds.values())
        usual = ordered[(len(ordered) - 1) // 2] if ordered else 0.0
        for source, seconds in self._seconds.items():
            source.lag = source.lag + seconds - usual if seconds > 5 * usual + 0.05 else 0.0
            if source.lag > PATIENCE_SECONDS:
                source.slow = source.stalled = True
        return usual


def _pool(batch: Batch, fetched: Sequence[Fetched]) -> Pool:
    ordered = sorted(fetched, key=lambda each: each.run)
    ids = np.array([i for each in ordered for i in each.run.ids], np.int64)
    symbols, good = (
        empty(batch.count, len(ids), batch.symbol_size),
        np.empty((batch.count, len(ids)), np.bool_),
    )
    if ordered:
        np.concatenate([each.records[:, :, :-CHECKSUM_BYTES] for each in ordered], 1, symbols)
        np.concatenate([each.good for each in ordered], 1, good)
    return Pool(ids, symbols, good)
