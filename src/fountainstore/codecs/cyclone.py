"""The Cyclone code of Schindelhauer, Jakoby and Köhler, with or without a precode."""

from fountainstore.codecs.degrees import SolitonCodec
from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.solver.clauses import Clauses
from fountainstore.coding.solver.generator import Draws


class Cyclone(SolitonCodec):
    """Rateless: each symbol is a sum of a few others, each cyclically shifted.

    >>> import numpy as np
    >>> codec = Cyclone(source_symbols=250)
    >>> source = np.random.default_rng(0).integers(0, 256, (250, 4096), np.uint8)
    >>> ids = range(100, 350)
    >>> np.array_equal(codec.decode(codec.encode(source, ids), ids), source)
    True
    """

    def clauses(self, draws: Draws, ring: Ring) -> Clauses:
        # Only the shifts differ between sub-codes, so their failures mostly coincide.
        degrees = self.degrees(draws)
        columns = draws.columns(degrees, self.source_symbols)
        return Clauses.of(degrees, columns, draws.shifts(degrees, ring))
