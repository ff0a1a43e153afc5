"""The Circulant Cauchy code of Schindelhauer and Ortolf.

Symbol i, from K on, is the sum of every source symbol j divided by 1 + D^(i - j). Up to a shift of
each column that is the Cauchy matrix 1 / (D^i + D^j). All binomials are units, so every square
part of it has an inverse.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fountainstore.codecs.planned import PlannedCodec
from fountainstore.codecs.protocol import DEFAULT_WIDTH
from fountainstore.engine.clauses import Clauses
from fountainstore.errors import InvalidValue
from fountainstore.ring.arithmetic import Ring
from fountainstore.ring.plan import DIVIDE, OUTPUT, SUM, Indexes, Program

if TYPE_CHECKING:
    from fountainstore.engine.steps import Steps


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
        sums = Steps.of(DIVIDE, ids, _quotients(source, ids[:, None] - source))
        results = Steps.of(OUTPUT, outputs, Clauses.single(ids))
        return Steps.stack([_loads(source, source), sums, results]).compile(ring)

    def _decoder(self, ring: Ring, ids: Indexes, rows: Indexes, missing: Indexes) -> Program:
        """Take the known symbols out of the coded ones, and solve what is left.

        The inverse of a Cauchy matrix is its transpose, with each row and each column scaled.
        """
        from fountainstore.engine.steps import Steps, multiples

        count, present = self.source_symbols, self.source_symbols - len(missing)
        known, coded = ids[:present], ids[present:count]
        scaled = coded + ring.prime
        before = [_scale(ring, i, missing, coded) for i in coded.tolist()]
        after = [ring.shift(_scale(ring, j, coded, missing), -2 * j) for j in missing.tolist()]
        parts = [
            _loads(known, rows[:present]),
            Steps.of(DIVIDE, coded, _quotients(known, coded[:, None] - known), rows[present:count]),
            Steps.of(SUM, scaled, multiples(coded, before)),
            Steps.of(DIVIDE, missing, _quotients(scaled, coded - missing[:, None])),
            Steps.of(OUTPUT, missing, multiples(missing, after)),
        ]
        return Steps.stack(parts).compile(ring)


def _loads(slots: Indexes, rows: Indexes) -> Steps:
    from fountainstore.engine.steps import Steps

    return Steps.of(SUM, slots, Clauses.of(np.zeros(len(slots)), []), rows)


def _quotients(slots: Indexes, gaps: Indexes) -> Clauses:
    """Return a sum of all the slots for each row of gaps."""
    return Clauses.of([len(slots)] * len(gaps), np.tile(slots, len(gaps)), gaps.ravel())


def _scale(ring: Ring, point: int, above: Indexes, below: Indexes) -> int:
    """Return the product of D^point + D^k for k `above`, over that for the other k `below`."""

    def times_binomials(element: int, others: Indexes) -> int:
        for other in others[others != point].tolist():
            element = ring.shift(element, point) ^ ring.shift(element, other)
        return element

    inverse = ring.inverse(times_binomials(1, below))
    assert inverse is not None, "a product of binomials is a unit"
    scale = times_binomials(inverse, above)
    return min(scale, scale ^ ring.ones, key=int.bit_count)
