"""The Raptor-style precode, which also makes an outer code systematic.

The code works on K + P intermediate symbols: K ordinary columns, then P check columns.

- Source symbol i equals a clause that has column i of a triangle as its last column, so the
  encoder finds the ordinary columns in one pass, for every K and every seed.
- Each check ties many ordinary columns to its own check column and to the one before. The first
  check holds every ordinary column, so the chain makes each check column depend on all of them.
- Every later symbol is an outer clause over the ordinary columns, plus three check columns.
"""

from dataclasses import dataclass, replace
from math import isqrt

import numpy as np

from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.ring.program import Indexes
from fountainstore.coding.solver.clauses import Clauses, spans
from fountainstore.coding.solver.generator import Draws

BANDS = 3  # Sparse checks that hold each column, and check columns in each outer clause.


@dataclass(frozen=True)
class Precode:
    """The precode for K source symbols in one ring. With `xor_only` it draws no shifts."""

    source_symbols: int
    ring: Ring
    seed: int
    xor_only: bool

    @property
    def band(self) -> int:
        """The number of sparse checks in each band."""
        return (isqrt(self.source_symbols) + 5) // BANDS

    @property
    def check_columns(self) -> int:
        """P: one dense check, then the sparse ones."""
        return 1 + BANDS * self.band

    def source_clauses(self, outer: Clauses) -> Clauses:
        """Rearrange the outer clauses of ids 0..K-1 into a triangle, in order of degree.

        Each keeps its first few coefficients. Its columns become its place in the triangle, the
        place before, and random earlier ones.
        """
        count = self.source_symbols
        draws = Draws(self.seed, np.arange(count))
        # A cut at degree d loses about K / 10d of the rank, which the checks must make up for.
        degrees = np.minimum(outer.degrees, max(5, isqrt(count) // 3))
        places = np.empty(count, np.int64)
        places[np.lexsort((draws.uniform("places"), degrees))] = np.arange(count)
        degrees = np.minimum(degrees, places + 1)

        chained = np.minimum(degrees, 2)
        chain = Clauses.of(chained, places.repeat(chained) - spans(0, chained))
        earlier = draws.columns(degrees - chained, np.maximum(places - 1, 0))
        triangle = chain.plus(Clauses.of(degrees - chained, earlier))
        kept = spans(outer.starts[:-1], degrees)
        return replace(triangle, shifts=outer.shifts[kept], factors=outer.factors[kept])

    def checks(self) -> Clauses:
        """Return the P clauses that sum to zero."""
        count, band = self.source_symbols, self.band
        columns, links = np.arange(count), np.arange(self.check_columns)
        lap, place = np.divmod(columns, band)
        rows = np.concatenate(
            [
                np.zeros(count, np.int64),
                1 + place,
                1 + band + (place + lap) % band,
                1 + 2 * band + (place + 2 * lap + lap // band) % band,
                links,
                links[1:],
            ]
        )
        members = np.concatenate([np.tile(columns, 1 + BANDS), count + links, count + links[:-1]])
        degrees = np.bincount(rows)
        shifts = self._shifts(Draws(self.seed, links), degrees, "checks")
        return Clauses.of(degrees, members[np.lexsort((members, rows))], shifts)

    def repair_clauses(self, outer: Clauses, ids: Indexes) -> Clauses:
        """Add three check columns, one from each third, to the outer clauses of ids from K on."""
        draws, degrees = Draws(self.seed, ids), np.full(len(ids), BANDS)
        edges = np.arange(BANDS + 1) * self.check_columns // BANDS
        picks = draws.below("check columns", np.tile(np.diff(edges), len(ids)), degrees)
        columns = self.source_symbols + edges[:-1] + picks.reshape(-1, BANDS)
        return outer.plus(Clauses.of(degrees, columns, self._shifts(draws, degrees, "links")))

    def _shifts(self, draws: Draws, degrees: Indexes, stream: str) -> Indexes | int:
        return 0 if self.xor_only else draws.shifts(degrees, self.ring, stream)
