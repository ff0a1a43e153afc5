"""Express ring arithmetic on symbols as steps: single formulas, and products with a matrix."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from fountainstore.coding.ring.arithmetic import Ring, exponents
from fountainstore.coding.ring.program import (
    LANE,
    NO_INPUT,
    OUTPUT,
    SUM,
    Indexes,
    Program,
    slot_planes,
)
from fountainstore.coding.solver import dense
from fountainstore.coding.solver.clauses import Clauses
from fountainstore.coding.solver.steps import Steps

Term = tuple[int, int]  # A slot and a shift.
Sum = list[Term]

_LONGEST_SUM = 4  # A step costs about two terms, so a longer sum is stored before it is doubled.
_TABLE_BYTES = 48 << 10  # About a first-level cache.
_WIDEST_WINDOW = 4  # Wider ones save fewer terms than their tables cost in cache misses.


class Formulas:
    """Builds a program. A value stays a list of terms until it needs a step of its own."""

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self._steps: list[tuple[int, int, int, int, int]] = []
        self._terms: Sum = []

    def step(
        self, terms: Sequence[Term] = (), quotients: Sequence[Term] = (), row: int = NO_INPUT
    ) -> Sum:
        """Return an input plus terms plus quotients, as one slot."""
        self._append(SUM, slot := len(self._steps), terms, quotients, row)
        return [(slot, 0)]

    def output(self, row: int, terms: Sequence[Term], quotients: Sequence[Term] = ()) -> None:
        self._append(OUTPUT, row, terms, quotients, NO_INPUT)

    def stored(self, value: Sum) -> Sum:
        """Return the value as one slot with no shift."""
        return value if len(value) == 1 and not value[0][1] else self.step(value)

    def times(self, value: Sum, element: int) -> Sum:
        shifts, prime = exponents(element), self._ring.prime
        if len(shifts) > 1 and len(value) >= _LONGEST_SUM:
            value = self._one_term(value)
        return [(slot, (shift + more) % prime) for slot, shift in value for more in shifts]

    def over(self, value: Sum, element: int) -> Sum:
        """Divide by a power of D or by a binomial."""
        low, *high = exponents(element)
        if high:
            [(slot, shift)] = self._one_term(value)
            [(slot, _)] = self.step(quotients=[(slot, high[0] - low)])
            value = [(slot, shift)]
        return self.times(value, self._ring.shift(1, -low))

    def program(self) -> Program:
        kinds, targets, rows, quotients, sizes = zip(*self._steps, strict=True)
        sums = Clauses.of(sizes, *zip(*self._terms, strict=True))
        return Steps.of(kinds, targets, sums, rows, quotients=quotients).compile(self._ring)

    def _one_term(self, value: Sum) -> Sum:
        """Store a sum in one slot. Factor out its commonest shift: unshifted terms cost less."""
        if len(value) == 1:
            return value
        [(common, _)] = Counter(shift for _, shift in value).most_common(1)
        [(slot, _)] = self.step(self.times(value, self._ring.shift(1, -common)))
        return [(slot, common)]

    def _append(
        self, kind: int, target: int, terms: Sequence[Term], quotients: Sequence[Term], row: int
    ) -> None:
        self._steps.append((kind, target, row, len(quotients), len(terms) + len(quotients)))
        self._terms += [*terms, *quotients]


def multiply(ring: Ring, matrix: dense.Matrix, sources: Indexes, targets: Indexes) -> Steps:
    """Return steps that set the target slots to `matrix` times the source slots.

    Each entry is cut into short odd polynomials. A few sources at a time are multiplied by all
    such polynomials. That table stays in the L1 cache while each target adds the rows it needs.
    """
    window = min(
        range(1, _WIDEST_WINDOW + 1),
        key=lambda bits: len(targets) * ring.width / (bits + 1) + 2 ** (bits - 2) * (bits + 8),
    )
    tile = max(2, _TABLE_BYTES // (slot_planes(ring.prime) * LANE << window - 1))
    found = np.empty((len(targets) * len(sources) * -(-ring.width // window), 4), np.int64)
    count = dense.cut_windows(matrix, len(sources), window, np.empty(ring.prime, np.uint8), found)
    rows, columns, shifts, polynomials = found[:count].T

    # The slot of each source times each polynomial. Each tile reuses the same slots.
    odd, tiles = np.arange(1, 1 << window, 2), -(-len(sources) // tile)
    places = np.arange(len(sources))
    table = sources[-1] + 1 + (places % tile)[:, None] * len(odd) + (odd >> 1)
    table[:, 0] = sources
    entries, bits = (odd[1:, None] >> np.arange(window) & 1).nonzero()
    tabulate = Clauses.of(
        np.tile(np.bincount(entries), len(sources)),
        sources.repeat(len(bits)),
        np.tile(bits, len(sources)),
    )

    groups = columns // tile * len(targets) + rows
    order = groups.argsort(kind="stable")
    sizes = np.bincount(groups, minlength=tiles * len(targets))
    gather = Clauses.of(sizes, table[columns, polynomials >> 1][order], shifts[order])
    so_far = Clauses.of(np.arange(len(sizes)) >= len(targets), np.tile(targets, tiles - 1))

    steps = Steps.stack(
        [
            Steps.of(SUM, table[:, 1:].ravel(), tabulate),
            Steps.of(SUM, np.tile(targets, tiles), so_far.plus(gather)),
        ]
    )
    times = [(places // tile).repeat(len(odd) - 1), np.arange(tiles).repeat(len(targets))]
    return steps.take(np.concatenate(times).argsort(kind="stable"))
