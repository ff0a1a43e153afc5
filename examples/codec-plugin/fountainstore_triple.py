"""An example codec: a fountain code that supplies nothing but its clauses."""

import numpy as np

from fountainstore.plugin import ClauseCodec, Clauses, Draws, Ring


class Triple(ClauseCodec):
    """Each symbol is the sum of three others, each cyclically shifted."""

    format_version = 1  # If the clauses change, raise this and set `older_format_versions`.

    def clauses(self, draws: Draws, ring: Ring) -> Clauses:
        degrees = np.full(len(draws.ids), min(3, self.source_symbols))
        columns = draws.columns(degrees, self.source_symbols)
        return Clauses.of(degrees, columns, draws.shifts(degrees, ring))
