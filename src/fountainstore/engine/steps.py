"""Build a sub-code's program out of lists of steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fountainstore.engine.clauses import Clauses, spans
from fountainstore.engine.generator import unit_table
from fountainstore.ring.arithmetic import Ring, exponents
from fountainstore.ring.jit import jit
from fountainstore.ring.plan import (
    INPUT_SLOT,
    NO_INPUT,
    OUTPUT,
    RESERVED_SLOTS,
    Indexes,
    Program,
)

# Steps number their slots from 0. This one holds the step's own input symbol.
LOADED = INPUT_SLOT - RESERVED_SLOTS


@dataclass(frozen=True)
class Steps:
    """Steps in order. The columns of `sums` are slots."""

    kinds: Indexes
    targets: Indexes
    inputs: Indexes
    sums: Clauses

    @classmethod
    def of(
        cls, kind: ArrayLike, targets: ArrayLike, sums: Clauses, inputs: ArrayLike = NO_INPUT
    ) -> Steps:
        """Build one step for each sum. A single number stands for every step."""
        kinds, slots, symbols = (np.full(len(sums), x, np.int64) for x in (kind, targets, inputs))
        return cls(kinds, slots, symbols, sums)

    @classmethod
    def stack(cls, parts: Sequence[Steps]) -> Steps:
        """Put lists of steps one after another."""
        return cls(
            np.concatenate([part.kinds for part in parts]),
            np.concatenate([part.targets for part in parts]),
            np.concatenate([part.inputs for part in parts]),
            Clauses.stack([part.sums for part in parts]),
        )

    def take(self, order: Indexes) -> Steps:
        """Return the steps at these positions."""
        return Steps(
            self.kinds[order], self.targets[order], self.inputs[order], self.sums.take(order)
        )

    def with_zeros(self, slots: NDArray[np.bool_]) -> Steps:
        """Return the steps as they would be if the marked slots held zero."""
        columns = self.sums.columns
        return replace(self, sums=self.sums.keep((columns == LOADED) | ~slots[columns]))

    def compile(self, ring: Ring) -> Program:
        """Drop the steps that no output needs, and flatten the rest for the kernel."""
        slots = max(self.targets.max(initial=0), self.sums.columns.max(initial=0)) + 1
        needed = np.zeros(len(self.kinds), np.bool_)
        _mark_needed(
            self.kinds,
            self.targets,
            self.sums.starts,
            self.sums.columns,
            np.zeros(slots, np.bool_),
            needed,
        )
        live = self if needed.all() else self.take(needed.nonzero()[0])
        sums = _expand_factors(live.sums, ring)
        targets = live.targets + RESERVED_SLOTS * (live.kinds != OUTPUT)
        steps = np.array([live.kinds, targets, live.inputs, sums.starts[1:]], np.int32)
        terms = np.array([sums.columns + RESERVED_SLOTS, sums.shifts % ring.prime], np.int32)
        return Program(ring.prime, steps.T.copy(), terms.T.copy())


@jit
def _mark_needed(
    kinds: Indexes,
    targets: Indexes,
    starts: Indexes,
    slots: Indexes,
    read_later: NDArray[np.bool_],
    needed: NDArray[np.bool_],
) -> None:
    for step in range(len(kinds) - 1, -1, -1):
        if kinds[step] != OUTPUT:
            if not read_later[targets[step]]:
                continue
            read_later[targets[step]] = False
        needed[step] = True
        for term in range(starts[step], starts[step + 1]):
            if slots[term] != LOADED:
                read_later[slots[term]] = True


def multiples(slot: int, elements: Sequence[int]) -> Clauses:
    """Return one sum for each ring element: that element times the slot."""
    shifts = [shift for element in elements for shift in exponents(element)]
    return Clauses.of([element.bit_count() for element in elements], [slot] * len(shifts), shifts)


@lru_cache(maxsize=16)
def unit_sums(ring: Ring) -> Clauses:
    """Return the shifts that make up each entry of the ring's table of units."""
    return multiples(0, unit_table(ring))


def _expand_factors(sums: Clauses, ring: Ring) -> Clauses:
    """Spell each general coefficient out as the shifts that make it up."""
    if not sums.factors.any():
        return sums
    units = unit_sums(ring)
    weights = units.degrees[sums.factors]
    return Clauses.of(
        np.bincount(sums.rows.repeat(weights), minlength=len(sums)),
        sums.columns.repeat(weights),
        sums.shifts.repeat(weights) + units.shifts[spans(units.starts[sums.factors], weights)],
    )
