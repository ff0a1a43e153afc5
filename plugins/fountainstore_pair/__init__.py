"""Ortolf and Schindelhauer's Pair code, as a fountainstore plugin."""

import numpy as np

from fountainstore.plugin import ClauseCodec, Clauses, Draws, Ring


class Pair(ClauseCodec):
    """Rateless: each symbol combines two others, with general coefficients."""

    def clauses(self, draws: Draws, ring: Ring) -> Clauses:
        degrees = np.full(len(draws.ids), min(2, self.source_symbols))
        columns = draws.columns(degrees, self.source_symbols)
        return Clauses.of(
            degrees, columns, draws.shifts(degrees, ring), draws.factors(degrees, ring)
        )
