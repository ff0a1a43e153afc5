"""Codecs that solve each set of ids once, and replay the resulting plan on every stripe."""

from abc import abstractmethod

import numpy as np
from cachetools import LRUCache

from fountainstore.codecs.protocol import DEFAULT_WIDTH, Codec, distinct_ids
from fountainstore.coding.ring.arithmetic import Ring, goldbach_split
from fountainstore.coding.ring.plan import Plan
from fountainstore.coding.ring.program import LANE, Indexes, Program, Symbols
from fountainstore.system.threads import cached_property, lock_that_forks_wait_for

PLAN_CACHE_BYTES = 64 << 20
_ENTRY_BYTES = 3072  # What an entry costs beside its arrays.

# All codecs share one cache, so that it has one bound. An entry is a plan and its size.
_plans: LRUCache[object, tuple[Plan | Indexes, int]]
_plans = LRUCache(PLAN_CACHE_BYTES, lambda entry: entry[1])
_plans_lock = lock_that_forks_wait_for()


class PlannedCodec(Codec):
    """A linear code over the rings of the Goldbach split. A subclass supplies the programs."""

    def __init__(self, source_symbols: int, width: int = DEFAULT_WIDTH, seed: int = 0) -> None:
        super().__init__(source_symbols, width, seed)
        self.rings = [Ring(part + 1) for part in goldbach_split(width)]
        self.alignment = self.width
        self.block_size = self.width * LANE
        self._identity = object()  # The cache key of this instance. It does not keep it alive.

    @cached_property
    def _ids_of_source(self) -> Indexes:
        """The ids of the source symbols. A code that is not systematic uses -K..-1."""
        return np.arange(self.source_symbols) - (0 if self.systematic else self.source_symbols)

    @abstractmethod
    def _ring_program(
        self, ring: Ring, ids: Indexes, rows: Indexes, wanted: Indexes, outputs: Indexes
    ) -> Program | None:
        """Return a program from `ids[i]` in input `rows[i]` to `wanted[i]` in row `outputs[i]`.

        There are at least K ids, they ascend, and none of them is wanted.
        """

    def _encode(self, source: Symbols, ids: Indexes) -> Symbols:
        symbols = PlannedCodec._wanted_from_given(self, source, None, ids, None)
        assert symbols is not None
        return symbols

    def _decode(self, symbols: Symbols, ids: Indexes, rows: Indexes) -> Symbols | None:
        return PlannedCodec._wanted_from_given(self, symbols[rows], ids, None, None)

    def _wanted_from_given(
        self, given: Symbols, ids: Indexes | None, wanted: Indexes | None, out: Symbols | None
    ) -> Symbols | None:
        ids, wanted = (self._ids_of_source if each is None else each for each in (ids, wanted))
        key = self._identity, ids.tobytes(), wanted.tobytes()
        with _plans_lock:
            plan, _ = _plans.get(key, (None, 0))
        if plan is None:
            if (plan := self._plan(ids, wanted)) is None:
                return None
            size = plan.nbytes + ids.nbytes + wanted.nbytes + _ENTRY_BYTES
            if size <= _plans.maxsize:
                with _plans_lock:
                    _plans[key] = plan, size
        return plan.run(given, out) if isinstance(plan, Plan) else given.take(plan, 0, out, "clip")

    def _plan(self, ids: Indexes, wanted: Indexes) -> Plan | Indexes | None:
        """Return a plan, or only the rows to copy if no kernel is needed, or None if unsolvable."""
        ids, rows = distinct_ids(ids)
        if len(ids) < self.source_symbols:
            return None
        places = np.minimum(ids.searchsorted(wanted), len(ids) - 1)
        is_given = ids[places] == wanted
        [copied], [computed] = is_given.nonzero(), (~is_given).nonzero()
        if not len(computed):
            return rows[places] if self._can_decode(ids) else None
        programs: dict[Ring, Program] = {}
        for ring in set(self.rings):
            if (program := self._ring_program(ring, ids, rows, wanted[computed], computed)) is None:
                return None
            programs[ring] = program.copying(rows[places[copied]], copied)
        return Plan([programs[ring] for ring in self.rings])
