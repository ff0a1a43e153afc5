"""Codecs that solve once into a plan, and replay it on the kernel."""

import threading
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from cachetools import LRUCache

from fountainstore.codecs.protocol import DEFAULT_WIDTH, Codec
from fountainstore.ring.arithmetic import Ring
from fountainstore.ring.goldbach import goldbach_split
from fountainstore.ring.plan import Plan
from fountainstore.ring.program import LANE, Indexes, Program, Symbols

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
        def encoder(ring: Ring) -> Program:
            copied, coded = is_source.nonzero()[0], (~is_source).nonzero()[0]
            return self._encoder(ring, ids[coded], coded).copying(ids[copied], copied)

        if (is_source := ids < self.source_symbols * self.systematic).all():
            return source[ids]
        plan = self._plan(ids.tobytes(), b"", encoder)
        assert plan is not None
        return plan.run(source)

    def _decode(self, symbols: Symbols, ids: Indexes, rows: Indexes) -> Symbols | None:
        def decoder(ring: Ring) -> Program | None:
            missing = np.delete(np.arange(self.source_symbols), ids[:present])
            program = self._decoder(ring, ids, rows, missing)
            return program and program.copying(rows[:present], ids[:present])

        present = ids.searchsorted(self.source_symbols * self.systematic)
        if present == self.source_symbols:
            return symbols[rows[:present]]
        plan = self._plan(ids.tobytes(), rows.tobytes(), decoder)
        return plan.run(symbols) if plan else None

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
