"""Build a sub-code's program out of lists of steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fountainstore.coding.ring.arithmetic import Ring, exponents
from fountainstore.coding.ring.jit import helper, jit
from fountainstore.coding.ring.program import NO_INPUT, OUTPUT, Indexes, Program
from fountainstore.coding.solver.clauses import Clauses, spans
from fountainstore.coding.solver.generator import unit_table


@dataclass(frozen=True)
class Steps:
    """A list of steps. The columns of `sums` are slots. Each result is divided by D^rotation."""

    sums: Clauses
    kinds: Indexes
    targets: Indexes
    inputs: Indexes
    rotations: Indexes
    quotients: Indexes

    @classmethod
    def of(
        cls,
        kind: ArrayLike,
        targets: ArrayLike,
        sums: Clauses,
        inputs: ArrayLike = NO_INPUT,
        rotations: ArrayLike = 0,
        quotients: ArrayLike = 0,
    ) -> Steps:
        """Build one step for each sum. A single number stands for every step."""
        given = kind, targets, inputs, rotations, quotients
        return cls(sums, *(np.full(len(sums), x, np.int64) for x in given))

    @classmethod
    def stack(cls, parts: Sequence[Steps]) -> Steps:
        """Put lists of steps one after another."""
        return cls(
            Clauses.stack([part.sums for part in parts]),
            np.concatenate([part.kinds for part in parts]),
            np.concatenate([part.targets for part in parts]),
            np.concatenate([part.inputs for part in parts]),
            np.concatenate([part.rotations for part in parts]),
            np.concatenate([part.quotients for part in parts]),
        )

    def take(self, order: Indexes) -> Steps:
        """Return the steps at these positions."""
        columns = self.kinds, self.targets, self.inputs, self.rotations, self.quotients
        return Steps(self.sums.take(order), *(column[order] for column in columns))

    def with_zeros(self, slots: NDArray[np.bool_]) -> Steps:
        """Return the steps as they would be if the marked slots held zero."""
        return replace(self, sums=self.sums.keep(~slots[self.sums.columns]))

    def compile(self, ring: Ring) -> Program:
        """Drop the steps that no output needs, and flatten the rest for the kernel."""
        count = max(self.targets.max(initial=0), self.sums.columns.max(initial=0)) + 2
        needed, targets = np.zeros(len(self.kinds), np.bool_), self.targets.copy()
        slots, shifts = self.sums.columns.copy(), self.sums.shifts.copy()
        _optimise(
            (self.kinds, targets, self.rotations, self.quotients),
            (self.sums.starts, slots, shifts),
            np.zeros((3, count), np.int64),
            needed,
        )
        sums = replace(self.sums, columns=slots, shifts=shifts)
        live = replace(self, sums=sums, targets=targets).take(needed.nonzero()[0])
        sums = _expand_factors(live.sums, ring)
        steps = np.array(
            [live.kinds, live.targets, live.inputs, live.quotients, sums.starts[1:]], np.int32
        )
        terms = np.array([sums.columns, sums.shifts % ring.prime], np.int32)
        return Program(ring.prime, steps.T.copy(), terms.T.copy())


_StepColumns = tuple[Indexes, Indexes, Indexes, Indexes]  # Kinds, targets, rotations, quotients.
_SumColumns = tuple[Indexes, Indexes, Indexes]  # Starts, slots, shifts.


@jit
def _optimise(
    steps: _StepColumns, sums: _SumColumns, scratch: Indexes, needed: NDArray[np.bool_]
) -> None:
    _fold_rotations(steps, sums, scratch[0])
    _allocate_slots(steps, sums, scratch[1], scratch[2], needed)


@helper
def _fold_rotations(steps: _StepColumns, sums: _SumColumns, rotated: Indexes) -> None:
    """Move each rotation into the shifts of the terms that read it."""
    kinds, targets, rotations, quotients = steps
    starts, slots, shifts = sums
    for step in range(len(kinds)):
        rotation = rotations[step]
        for term in range(starts[step], starts[step + 1]):
            if term < starts[step + 1] - quotients[step]:
                shifts[term] -= rotated[slots[term]]
            else:  # A quotient has no shift, so if its slot is rotated it must be the only term.
                rotation += rotated[slots[term]]
        if kinds[step] != OUTPUT:
            rotated[targets[step]] = rotation


@helper
def _allocate_slots(
    steps: _StepColumns,
    sums: _SumColumns,
    places: Indexes,
    free: Indexes,
    needed: NDArray[np.bool_],
) -> None:
    """Mark the needed steps, and renumber the slots so that each is reused while it is cached.

    This goes backwards: a value gets a place at its last read, and frees it at its write.
    Places count from one, so zero means that nothing reads the value.
    """
    kinds, targets, _, _ = steps
    starts, slots, _ = sums
    given = freed = 0
    for step in range(len(kinds) - 1, -1, -1):
        own = 0
        if kinds[step] != OUTPUT:
            own, places[targets[step]] = places[targets[step]], 0
            if not own:
                continue
        needed[step] = True
        for term in range(starts[step], starts[step + 1]):
            if not places[slots[term]] and freed:
                freed -= 1
                places[slots[term]] = free[freed]
            elif not places[slots[term]]:
                given += 1
                places[slots[term]] = given
            slots[term] = places[slots[term]] - 1
        if own:
            targets[step], free[freed] = own - 1, own
            freed += 1


def multiples(slots: ArrayLike, elements: Sequence[int]) -> Clauses:
    """Return one sum for each ring element: that element times its slot."""
    weights = [element.bit_count() for element in elements]
    shifts = [shift for element in elements for shift in exponents(element)]
    return Clauses.of(weights, np.full(len(elements), slots).repeat(weights), shifts)


@lru_cache(maxsize=16)
def unit_sums(ring: Ring) -> Clauses:
    """Return the shifts that make up each entry of the ring's table of units."""
    return multiples(0, unit_table(ring))


def _expand_factors(sums: Clauses, ring: Ring) -> Clauses:
    """Expand each general coefficient into the shifts that make it up."""
    if not sums.factors.any():
        return sums
    units = unit_sums(ring)
    weights = units.degrees[sums.factors]
    return Clauses.of(
        np.bincount(sums.rows.repeat(weights), minlength=len(sums)),
        sums.columns.repeat(weights),
        sums.shifts.repeat(weights) + units.shifts[spans(units.starts[sums.factors], weights)],
    )
