"""Solve a system of clauses once, without data, into a program for the kernel.

With inactive columns the program has three parts. Substitution with those columns taken as zero
leaves a residual in each unused clause. A small dense matrix turns the residuals into the
inactive columns. Substitution then runs again, with their true values.
"""

from dataclasses import dataclass, replace

import numpy as np

from fountainstore.coding.ring.arithmetic import Ring, exponents
from fountainstore.coding.ring.program import OUTPUT, SUM, Indexes, Program
from fountainstore.coding.solver import dense
from fountainstore.coding.solver.clauses import Clauses
from fountainstore.coding.solver.formulas import multiply
from fountainstore.coding.solver.peeling import Cycle, Peeling, peel
from fountainstore.coding.solver.steps import Steps, multiples, unit_sums
from fountainstore.system.threads import cached_property

_SURPLUS_ROWS = 32  # Unused clauses tried at first, beyond one for each inactive column.
_BLOCK_COLUMNS = 256  # Inactive columns followed at once. This bounds the memory of a solve.
_ONLY_ONE = multiples(0, [1])


@dataclass(frozen=True)
class System:
    """Clauses over `columns` unknowns. Clause i sums to input symbol `inputs[i]`, or to zero."""

    ring: Ring
    clauses: Clauses
    inputs: Indexes
    columns: int
    decoder: str
    inactive: int = 0  # This many last columns go straight to the dense solve.


class Solver:
    """Solves one system lazily: `is_solvable` does less work than `program`."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._ring = system.ring
        self._peeling = peel(
            system.ring, system.clauses, system.columns, system.decoder, system.inactive
        )
        self._inactive = self._peeling.inactive

    def is_solvable(self) -> bool:
        """Return True if the inputs determine every column."""
        # A matrix of zeros and ones has the same rank in every ring, so take the cheapest.
        ring = Ring(3) if self._system.clauses.is_xor_only else self._ring
        return self._peeling.complete and (
            not len(self._inactive) or self._eliminate(ring, invert=False) is not None
        )

    def program(self, wanted: Clauses, outputs: Indexes) -> Program | None:
        """Return a program that writes the `wanted` clauses to these output rows, or None."""
        if not self._peeling.complete:
            return None
        parts = [self._substitution, Steps.of(OUTPUT, outputs, wanted)]
        if len(self._inactive):
            if (found := self._eliminate(self._ring, invert=True)) is None:
                return None
            rows, inverse = found
            slots = self._system.columns + 1 + np.arange(len(rows))
            is_inactive = np.zeros(self._system.columns + 1, np.bool_)
            is_inactive[self._inactive] = True
            first_pass = [self._substitution, replace(self._residuals.take(rows), targets=slots)]
            parts[:0] = [
                Steps.stack(first_pass).with_zeros(is_inactive),
                multiply(self._ring, inverse, slots, self._inactive),
            ]
        return Steps.stack(parts).compile(self._ring)

    @cached_property
    def _residuals(self) -> Steps:
        return Steps.of(SUM, 0, self._system.clauses, self._system.inputs)

    @cached_property
    def _substitution(self) -> Steps:
        system = self._system
        return substitute(
            self._ring, system.clauses, self._residuals, self._peeling, system.columns
        )

    def _eliminate(self, ring: Ring, invert: bool) -> tuple[Indexes, dense.Matrix] | None:
        """Find unused clauses that determine the inactive columns, and a matrix that does it."""
        columns, unused = len(self._inactive), self._peeling.unused
        if len(unused) < columns:
            return None
        count = columns + _SURPLUS_ROWS
        while True:
            # The precode's checks come last, and are the likeliest to be needed.
            rows = unused[-count:]
            matrix = self._dense_matrix(ring, rows)
            words = matrix.shape[2]
            if invert:
                matrix = np.dstack([matrix, _unit_rows(len(rows), np.arange(len(rows)), ring)])
            table = np.empty(32 * matrix[0].size, np.uint64)
            scratch = np.empty((5, ring.prime), np.uint8)
            if dense.eliminate((matrix, matrix.ravel()), columns, invert, table, scratch):
                return rows, matrix[:columns, :, words:].copy()
            if count >= len(unused):
                return None
            count *= 2

    def _dense_matrix(self, ring: Ring, rows: Indexes) -> dense.Matrix:
        """Find how the residuals of these clauses depend on the inactive columns."""
        clauses, pivots, columns = self._system.clauses, self._peeling.pivots, self._system.columns
        order = np.zeros((len(pivots) + len(rows), 3), np.int64)
        order[: len(pivots)].T[:] = clauses.rows[pivots], pivots, clauses.columns[pivots]
        order[len(pivots) :, ::2].T[:] = rows, columns + 1 + np.arange(len(rows))
        units = unit_sums(ring) if clauses.factors.any() else _ONLY_ONE
        blocks = []
        for first in range(0, len(self._inactive), _BLOCK_COLUMNS):
            block = self._inactive[first : first + _BLOCK_COLUMNS]
            values = _unit_rows(columns + 1 + len(rows), block, ring)
            both = values, values.ravel()
            dense.propagate(_terms(clauses), order, len(pivots), _terms(units), both, columns)
            blocks.append(values[columns + 1 :].copy())
        return np.concatenate(blocks, axis=2)


def _terms(clauses: Clauses) -> dense.Terms:
    return clauses.starts, clauses.columns, clauses.shifts, clauses.factors


def _unit_rows(height: int, rows: Indexes, ring: Ring) -> dense.Matrix:
    """Return a matrix of zeros with a one in column i of row `rows[i]`."""
    columns = np.arange(len(rows))
    matrix = np.zeros((height, ring.prime, -(-len(rows) // 64)), np.uint64)
    matrix[rows, 0, columns >> 6] = np.uint64(1) << (columns & 63).astype(np.uint64)
    return matrix


def substitute(
    ring: Ring, clauses: Clauses, residuals: Steps, peeling: Peeling, spare_slot: int
) -> Steps:
    """Return steps that put each peeled column into the slot of its number.

    `residuals` has a step for each clause: its terms plus its symbol, which sum to zero. To solve
    for one term is to sum the others and divide. The inactive columns' slots are only read.
    """
    # Going round a cycle with the root taken as zero contracts its edges one into the next.
    # The ripple later solves the same columns again, with the root known.
    ends = [cycle.ends for cycle in peeling.cycles]
    lengths = np.array([len(terms) for terms in ends], np.int64)
    before = np.array([cycle.after for cycle in peeling.cycles], np.int64).repeat(lengths)
    pivots = np.concatenate([peeling.pivots, *ends])
    closings = len(peeling.pivots) + lengths.cumsum() - 1
    columns, shifts = clauses.columns[pivots], clauses.shifts[pivots]
    roots = np.concatenate([columns[: len(peeling.pivots)], columns[closings].repeat(lengths)])
    times = np.concatenate([2 * np.arange(len(peeling.pivots)) + 1, 2 * before])

    # A monomial is divided out by a rotation, which is free. Anything else takes a second step.
    factors = clauses.factors[pivots]
    factors[closings] = 0
    general = factors.nonzero()[0]
    inverses = Clauses.single(np.full(len(general), spare_slot), factors=factors[general] ^ 1)
    divisions = [Steps.of(SUM, columns[general], inverses)]
    for closing, cycle in zip(closings, peeling.cycles, strict=True):
        shifts[closing], division = _divide(ring, cycle, spare_slot, columns[closing])
        divisions.append(division)
    divided = np.concatenate([general, closings])

    chosen = residuals.take(clauses.rows[pivots])
    rows, slots = chosen.sums.rows, chosen.sums.columns
    others = chosen.sums.keep((slots != columns[rows]) & (slots != roots[rows]))
    columns[divided] = spare_slot
    sums = Steps.of(SUM, columns, others, chosen.inputs, rotations=shifts)
    if not len(divided):
        return sums
    return Steps.stack([sums, *divisions]).take(_interleave(times, divided))


def _divide(ring: Ring, cycle: Cycle, slot: int, root: int) -> tuple[int, Steps]:
    """Split a cycle's division into a shift, which is free, and a step."""
    if cycle.divisor.bit_count() == 2:
        low, high = exponents(cycle.divisor)
        return low, Steps.of(SUM, root, Clauses.of([1], [slot], high - low), quotients=1)
    inverse = ring.inverse(cycle.divisor)
    assert inverse is not None, "peeling keeps only the cycles that it can divide by"
    return 0, Steps.of(SUM, root, multiples(slot, [inverse]))


def _interleave(times: Indexes, divided: Indexes) -> Indexes:
    """Order the sums by time, with each division straight after its sum."""
    sums = np.concatenate([np.arange(len(times)), divided])
    return np.lexsort((sums, times[sums]))
