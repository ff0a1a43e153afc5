"""Luby's LT code, as a fountainstore plugin."""

from fountainstore.plugin import Clauses, Draws, Ring, SolitonCodec


class LT(SolitonCodec):
    """Rateless, XOR only. With the precode it is a classic Raptor code."""

    xor_only = True

    def clauses(self, draws: Draws, ring: Ring) -> Clauses:
        degrees = self.degrees(draws)
        return Clauses.of(degrees, draws.columns(degrees, self.source_symbols))
