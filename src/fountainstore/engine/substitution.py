"""Turn a peeling into the steps that carry it out on symbols."""

import numpy as np

from fountainstore.engine.clauses import Clauses
from fountainstore.engine.peeling import Cycle, Peeling
from fountainstore.engine.steps import Steps, multiples
from fountainstore.ring.arithmetic import Ring, exponents
from fountainstore.ring.program import SUM, Indexes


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

    # A monomial is divided out by a turn, which is free. Anything else takes a second step.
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
    sums = Steps.of(SUM, columns, others, chosen.inputs, turns=shifts)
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
