"""The Circulant Cauchy code of Schindelhauer and Ortolf.

Every id has a point, and source symbol j enters symbol i with the factor D^j / (point i + point j).
Up to a shift of each column that is a Cauchy matrix. All binomials are units, so every square part
of it has an inverse.

The point of id i is D^i, which makes the factor 1 / (1 + D^(i - j)). But ids K and K + 1 take zero
and infinity, which make it 1 and D^j: the first two coded symbols need no division.
"""

from fountainstore.codecs.planned import PlannedCodec
from fountainstore.codecs.protocol import DEFAULT_WIDTH
from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.ring.program import Indexes, Program
from fountainstore.coding.solver.formulas import Formulas, Sum
from fountainstore.errors import InvalidValue

Point = tuple[int, int]  # A numerator and a denominator, so that infinity can be written.


class Cauchy(PlannedCodec):
    """An MDS code for a few shards: any K symbols decode. It has 29 at the default width.

    >>> import numpy as np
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

    def _ring_program(
        self, ring: Ring, ids: Indexes, rows: Indexes, wanted: Indexes, outputs: Indexes
    ) -> Program:
        """Subtract the known source symbols from the coded ones, and solve for the rest."""
        count, work = self.source_symbols, Formulas(ring)
        given = dict(zip(ids[:count].tolist(), rows[:count].tolist(), strict=True))
        source = {j: work.step(row=row) for j, row in given.items() if j < count}
        missing = [j for j in range(count) if j not in source]
        equations = []
        for i, row in list(given.items())[len(source) :]:
            terms, quotients = self._factors(i, source)
            equations.append((self._point(i), work.step((), quotients, row) + terms))
        # Zero and infinity come first: their distances are powers of D, which cost nothing.
        solved = _solve(work, equations, [self._point(j) for j in missing])
        source |= {
            j: work.times(y, ring.shift(1, -j)) for j, y in zip(missing, solved, strict=True)
        }
        if wanted.max() >= count:
            source = {j: work.stored(value) for j, value in source.items()}
        for i, output in zip(wanted.tolist(), outputs.tolist(), strict=True):
            terms, quotients = (source[i], []) if i < count else self._factors(i, source)
            work.output(output, terms, quotients)
        return work.program()

    def _point(self, i: int) -> Point:
        return {self.source_symbols: (0, 1), self.source_symbols + 1: (1, 0)}.get(i, (1 << i, 1))

    def _factors(self, i: int, source: dict[int, Sum]) -> tuple[Sum, Sum]:
        """Return what these source symbols add to symbol i: shifted terms, and quotients."""
        if i > self.source_symbols + 1:
            return [], [(slot, i - j) for j, [(slot, _)] in source.items()]
        is_infinity = i > self.source_symbols
        return [(slot, j if is_infinity else 0) for j, [(slot, _)] in source.items()], []


def _distance(a: Point, b: Point) -> int:
    """Return the difference of two points, which is a power of D or a binomial."""
    return a[0] * b[1] ^ a[1] * b[0]


def _solve(work: Formulas, equations: list[tuple[Point, Sum]], points: list[Point]) -> list[Sum]:
    """Return the unknown y of each of `points`. Each equation gives the sum of y / distance.

    Eliminating one unknown leaves a scaled Cauchy system again. So the solve needs only distances,
    which are cheap to multiply and divide by, and none of the dense entries of an inverse matrix.
    """
    pivots = []
    for b in points:
        (a, pivot), *others = equations
        pivots.append((a, b, pivot := work.stored(pivot) if others else pivot))
        scaled = work.times(pivot, _distance(a, b))
        equations = [
            (c, work.over(work.times(value, _distance(c, b)) + scaled, _distance(c, a)))
            for c, value in others
        ]
    solved: list[tuple[Point, Sum]] = []
    for a, b, pivot in reversed(pivots):
        shares = [(c, work.over(y, _distance(b, c))) for c, y in solved]
        total = pivot + [term for _, share in shares for term in share]
        solved = [(c, work.times(share, _distance(a, c))) for c, share in [(b, total), *shares]]
    return [y for _, y in solved]
