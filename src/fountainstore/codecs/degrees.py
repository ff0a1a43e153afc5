"""Degree distributions, as integer tables that are the same on every platform."""

from collections.abc import Mapping
from decimal import ROUND_HALF_EVEN, Context, Decimal
from functools import lru_cache
from itertools import accumulate
from math import isqrt

import numpy as np

from fountainstore.codecs.clause_codec import ClauseCodec
from fountainstore.codecs.protocol import DEFAULT_WIDTH, Option
from fountainstore.coding.ring.program import Indexes
from fountainstore.coding.solver.generator import Draws
from fountainstore.errors import InvalidType, InvalidValue, require_choice

DISTRIBUTIONS = ("tuned", "ideal", "robust")
_ONE = 1 << 64  # Weights are fixed-point numbers.


class SolitonCodec(ClauseCodec):
    """A clause codec whose degrees follow a Soliton distribution.

    `distribution` is "ideal", "robust" (with `c` and `delta`) or "tuned", which is made for the
    precode. It defaults to "tuned" with the precode and to "robust" without.
    """

    def __init__(
        self,
        source_symbols: int,
        width: int = DEFAULT_WIDTH,
        seed: int = 0,
        precode: bool = True,
        decoder: str = "inactivation",
        distribution: str | None = None,
        c: float = 0.01,
        delta: float = 0.5,
    ) -> None:
        super().__init__(source_symbols, width, seed, precode, decoder)
        if distribution is None:
            distribution = "tuned" if precode else "robust"
        self.distribution = require_choice("distribution", distribution, DISTRIBUTIONS)
        self.c = _between("c", c, 100)
        self.delta = _between("delta", delta, 1)

    @property
    def options(self) -> Mapping[str, Option]:
        robust = {"c": self.c, "delta": self.delta} if self.distribution == "robust" else {}
        return {**super().options, "distribution": self.distribution, **robust}

    def degrees(self, draws: Draws) -> Indexes:
        """Draw a degree for each id."""
        table = degree_table(self.distribution, self.source_symbols, self.c, self.delta)
        # A shard is a run of ids. Stratified draws give every run the right mix of degrees.
        draw = draws.stratified if self.distribution == "tuned" else draws.uniform
        return table.searchsorted(draw("degrees"), "right") + 1


def _between(name: str, value: object, limit: int) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InvalidType(f"{name} must be a number, not {value!r}")
    if not 0 < value < limit:
        raise InvalidValue(f"{name} must be above 0 and below {limit}, not {value}")
    return float(value)


@lru_cache(maxsize=16)
def degree_table(distribution: str, n: int, c: float, delta: float) -> Indexes:
    """Return, for each degree from 1, how many 32-bit draws give that degree or a lower one.

    >>> (degree_table("ideal", 4, 0.01, 0.5) / 2**32).round(3)
    array([0.25 , 0.75 , 0.917, 1.   ])
    """
    if distribution == "tuned":
        weights = _tuned(n)
    else:
        weights = _ideal(n) if distribution == "ideal" else _robust(n, c, delta)
    total = sum(weights)
    return np.array([(running << 32) // total for running in accumulate(weights)])


def _ideal(n: int) -> list[int]:
    return [_ONE // n, *(_ONE // (k * (k - 1)) for k in range(2, n + 1))]


def _robust(n: int, c: float, delta: float) -> list[int]:
    # Decimal's logarithm and root are correctly rounded, and the platform's are not.
    exact, exact_delta = Context(40, ROUND_HALF_EVEN, traps=[]), Decimal(repr(delta))
    spread = exact.multiply(Decimal(repr(c)), exact.sqrt(n))
    ripple = exact.multiply(spread, exact.ln(exact.divide(n, exact_delta)))
    spike = int(exact.divide(n, ripple))
    share = int(exact.multiply(ripple, _ONE)) // n
    weights = _ideal(n)
    for k in range(1, min(spike, n + 1)):
        weights[k - 1] += share // k
    # At small n the spike can lie beyond n, or have negative weight. Then there is none.
    if 1 <= spike <= n and ripple > exact_delta:
        weights[spike - 1] += int(
            exact.multiply(share, exact.ln(exact.divide(ripple, exact_delta)))
        )
    return weights


def _tuned(n: int) -> list[int]:
    """Return the Ideal Soliton, cut at about 2 sqrt(n), with some of degree 2 moved to degree 3.

    With fewer clauses of degree 2, it is rarer for a set of clauses to cover too few columns.
    """
    highest = min(n, 2 * isqrt(n) + 2)
    weights = [_ONE // 200, *_ideal(highest)[1:]]
    weights[-1] += _ONE // highest
    if highest > 2:
        moved = _ONE * 17 // (10 * max(20, isqrt(n)))
        weights[1] -= moved
        weights[2] += moved
    return weights
