"""The Circulant Cauchy code of Schindelhauer and Ortolf.

Every id has a point, and source symbol j enters symbol i with the factor D^j / (point i + point j).
Up to a shift of each column that is a Cauchy matrix. All binomials are units, so every square part
of it has an inverse.

The point of id i is D^i, which makes the factor 1 / (1 + D^(i - j)). But ids K and K + 1 take zero
and infinity, which make it 1 and D^j: the first two coded symbols need no division.
"""

import numpy as np

from fountainstore.codecs.planned import PlannedCodec
from fountainstore.codecs.protocol import DEFAULT_WIDTH
from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.ring.program import Indexes, Program
from fountainstore.coding.solver.cauchy import write_cauchy
from fountainstore.coding.solver.optimising import program_in
from fountainstore.errors import InvalidValue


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
    ) -> Program | None:
        count = self.source_symbols
        ids = np.concatenate([ids[:count], wanted]).astype(np.int32)
        rows = np.concatenate([rows[:count], outputs]).astype(np.int32)
        return program_in(ring.prime, write_cauchy, ring.prime, count, ids, rows)
