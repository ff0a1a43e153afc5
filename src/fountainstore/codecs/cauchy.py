"""The Circulant Cauchy code of Schindelhauer and Ortolf.

Every id has a point, and source symbol j enters symbol i with the factor D^j / (point i + point j).
Up to a shift of each column that is a Cauchy matrix. All binomials are units, so every square part
of it has an inverse.

The point of id i is D^i, which makes the factor 1 / (1 + D^(i - j)). But ids K and K + 1 take zero
and infinity, which make it 1 and D^j: the first two coded symbols need no division.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fountainstore.codecs.planned import PlannedCodec
from fountainstore.codecs.protocol import DEFAULT_WIDTH
from fountainstore.engine.clauses import Clauses
from fountainstore.errors import InvalidValue
from fountainstore.ring.arithmetic import Ring
from fountainstore.ring.program import NO_INPUT, OUTPUT, SUM, Indexes, Program

if TYPE_CHECKING:
    from fountainstore.engine.steps import Steps

Point = tuple[int, int]


class Cauchy(PlannedCodec):
    """For a few shards: any K symbols decode, and there are 29 at the default width.

    >>> codec = Cauchy(source_symbols=10)
    >>> source = np.random.default_rng(0).integers(0, 256, (10, 4096), np.uint8)
    >>> ids = range(4, 14)
    >>> np.array_equal(codec.decode(codec.encode(source, ids), ids), source)
    True
    """

    mds = True

    def __init__(self, source_symbols: int, width: int = DEFAULT_WIDTH, seed: int = 0) -> None:
        super().__init__(source_symbols, width, seed)
        self.max_symbols = min(ring.prime for ring in self.rings)
        if self.source_symbols > self.max_symbols:
            raise InvalidValue(
                f"cauchy has {self.max_symbols} symbols at width {self.width}, too few for "
                f"{self.source_symbols:,} source symbols. Use a larger width, or cyclone."
            )

    def _can_decode(self, ids: Indexes) -> bool:
        return True

    # In both programs, the slot of a symbol is its id.

    def _encoder(self, ring: Ring, ids: Indexes, outputs: Indexes) -> Program:
        from fountainstore.engine.steps import Steps

        source = np.arange(self.source_symbols)
        sums = self._sums(OUTPUT, outputs, source, ids[:, None], source)
        return Steps.stack([_loads(source, source), sums]).compile(ring)

    def _decoder(self, ring: Ring, ids: Indexes, rows: Indexes, missing: Indexes) -> Program:
        """Take the known symbols out of the coded ones, and solve what is left.

        The inverse of a Cauchy matrix is its transpose, with each row and each column scaled.
        """
        from fountainstore.engine.steps import Steps, multiples

        count, present = self.source_symbols, self.source_symbols - len(missing)
        known, coded = ids[:present], ids[present:count]
        scaled = coded + ring.prime
        before, after = self._scales(ring, coded, missing), self._scales(ring, missing, coded)
        after = [
            ring.shift(scale, -2 * j) for scale, j in zip(after, missing.tolist(), strict=True)
        ]
        parts = [
            _loads(known, rows[:present]),
            self._sums(SUM, coded, known, coded[:, None], known, rows[present:count]),
            Steps.of(SUM, scaled, multiples(coded, before)),
            self._sums(SUM, missing, scaled, coded, missing[:, None]),
            Steps.of(OUTPUT, missing, multiples(missing, after)),
        ]
        return Steps.stack(parts).compile(ring)

    def _sums(
        self,
        kind: int,
        targets: Indexes,
        slots: Indexes,
        i: Indexes,
        j: Indexes,
        inputs: Indexes | int = NO_INPUT,
    ) -> Steps:
        """Return a step for each row of the table of `i` and `j`: its factors times `slots`."""
        from fountainstore.engine.steps import Steps

        i, j = np.broadcast_arrays(i, j)
        divides = i > self.source_symbols + 1  # Ids ascend, so quotients come last in a row.
        shifts = np.where(divides, i - j, j * (i > self.source_symbols))
        sums = Clauses.of([len(slots)] * len(targets), np.tile(slots, len(targets)), shifts.ravel())
        return Steps.of(kind, targets, sums, inputs, quotients=divides.sum(axis=1))

    def _scales(self, ring: Ring, ids: Indexes, opposite: Indexes) -> list[int]:
        """For each id, its point's distances to the opposite ones over those to its fellows."""
        # A point is a ratio, so that infinity is one too.
        special = {self.source_symbols: (0, 1), self.source_symbols + 1: (1, 0)}
        ours, theirs = ([special.get(i, (1 << i, 1)) for i in a.tolist()] for a in (ids, opposite))

        def times_distances(element: int, point: Point, others: list[Point]) -> int:
            for other in others:
                if distance := point[0] * other[1] ^ point[1] * other[0]:
                    element = ring.multiply(element, distance)
            return element

        scales = []
        for point in ours:
            inverse = ring.inverse(times_distances(1, point, ours))
            assert inverse is not None, "a product of binomials is a unit"
            scale = times_distances(inverse, point, theirs)
            scales.append(min(scale, scale ^ ring.ones, key=int.bit_count))
        return scales


def _loads(slots: Indexes, rows: Indexes) -> Steps:
    from fountainstore.engine.steps import Steps

    return Steps.of(SUM, slots, Clauses.of(np.zeros(len(slots)), []), rows)
