"""Codecs that solve once into a plan, and replay it on the kernel."""

import threading
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from cachetools import LRUCache

from fountainstore.codecs.protocol import DEFAULT_WIDTH, Codec
from fountainstore.ring.arithmetic import Ring
from fountainstore.ring.goldbach import goldbach_split
from fountainstore.ring.plan import LANE, Indexes, Plan, Program, Symbols

PLAN_CACHE_BYTES = 64 << 20
_ENTRY_BYTES = 2048  # What an entry costs beside its arrays.

# One bound for the process, however many codecs it makes. An entry is a plan and its size.
_plans: LRUCache[object, tuple[Plan, int]] = LRUCache(PLAN_CACHE_BYTES, lambda entry: entry[1])
_plans_lock = threading.Lock()


class PlannedCodec(Codec):
    """A linear code over the rings of the Goldbach split. A subclass supplies the programs."""

    def __init__(self, source_symbols: int, width: int = DEFAULT_WIDTH, seed: int = 0) -> None:
        super().__init__(source_symbols, width, seed)
        self.rings = [Ring(part + 1) for part in goldbach_split(width)]
        self.alignment = self.width
        self.block_size = self.width * LANE
        self._identity = object()  # Names this codec's plans without keeping it alive.

    @abstractmethod
    def _encoder(self, ring: Ring, ids: Indexes, outputs: Indexes) -> Program:
        """Return a program from the source to symbol `ids[i]` in row `outputs[i]`."""

    @abstractmethod
    def _decoder(self, ring: Ring, ids: Indexes, rows: Indexes, missing: Indexes) -> Program | None:
        """Return a program from symbol `ids[i]` in row `rows[i]` to the missing source symbols."""

    def _encode(self, source: Symbols, ids: Indexes) -> Symbols:
        symbols = np.empty((len(ids), source.shape[1]), np.uint8)
        is_source = ids < self.source_symbols * self.systematic
        if len(coded := (~is_source).nonzero()[0]):
            plan = self._plan(ids.tobytes(), b"", lambda r: self._encoder(r, ids[coded], coded))
            assert plan is not None
            plan.run(source, symbols)
        copied = is_source.nonzero()[0]
        _copy_rows(symbols, copied, source, ids[copied])
        return symbols

    def _decode(self, symbols: Symbols, ids: Indexes, rows: Indexes) -> Symbols | None:
        source = np.empty((self.source_symbols, symbols.shape[1]), np.uint8)
        present = ids.searchsorted(self.source_symbols * self.systematic)

        def decoder(ring: Ring) -> Program | None:
            missing = np.delete(np.arange(self.source_symbols), ids[:present])
            return self._decoder(ring, ids, rows, missing)

        # Copying comes first: it reads in order, which brings the symbols into cache fastest.
        _copy_rows(source, ids[:present], symbols, rows[:present])
        if present < self.source_symbols:
            if (plan := self._plan(ids.tobytes(), rows.tobytes(), decoder)) is None:
                return None
            plan.run(symbols, source)
        return source

    def _plan(self, ids: bytes, rows: bytes, make: Callable[[Ring], Program | None]) -> Plan | None:
        key = (self._identity, ids, rows)
        with _plans_lock:
            if entry := _plans.get(key):
                return entry[0]
        programs: dict[Ring, Program] = {}
        for ring in set(self.rings):
            if (program := make(ring)) is None:
                return None
            programs[ring] = program
        plan = Plan([programs[ring] for ring in self.rings])
        size = plan.nbytes + len(ids) + len(rows) + _ENTRY_BYTES
        if size <= _plans.maxsize:
            with _plans_lock:
                _plans[key] = (plan, size)
        return plan


def _copy_rows(to: Symbols, to_rows: Indexes, source: Symbols, rows: Indexes) -> None:
    """Do `to[to_rows] = source[rows]` without a temporary, a run of consecutive rows at a time."""
    if not len(rows):
        return
    breaks = ((to_rows[1:] - to_rows[:-1] != 1).nonzero()[0] + 1).tolist()
    for first, end in zip([0, *breaks], [*breaks, len(rows)], strict=True):
        place = to_rows[first]
        source.take(rows[first:end], 0, to[place : place + end - first], "clip")
