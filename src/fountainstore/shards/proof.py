"""Check a layout against its loss patterns: all of them, or a sample where they are too many."""

import random
from collections.abc import Iterable, Sequence
from itertools import combinations
from math import comb

import numpy as np

from fountainstore.codecs.protocol import Codec
from fountainstore.shards.description import Proof, Run
from fountainstore.shards.seats import Seat

# Solving a pattern takes time in proportion to K, so these budgets count symbols.
_EXHAUSTIVE_BUDGET = 1_500_000
_SAMPLE_BUDGET = 750_000
_LEAST_SAMPLE = 500
_SPARE_WHEN_SAMPLED = 2


def least_spare(codec: Codec, seats: Sequence[Seat], parity: int, source_symbols: int) -> int:
    """Return the spare symbols to start from: a layout that is only sampled gets a margin."""
    domains = len({seat.domain for seat in seats})
    certain = codec.mds or _can_try_all(domains, parity, source_symbols)
    return 0 if certain else _SPARE_WHEN_SAMPLED


def _can_try_all(domains: int, parity: int, source_symbols: int) -> bool:
    return comb(domains, parity) <= max(
        _LEAST_SAMPLE, _EXHAUSTIVE_BUDGET // max(source_symbols, 250)
    )


def prove(
    codec: Codec, seats: Sequence[Seat], runs: Sequence[Sequence[Run]], parity: int
) -> Proof | None:
    """Return the evidence that any `parity` domains may be lost, or None if a pattern fails.

    Fewer losses leave more symbols, so only the largest patterns are tried.
    """
    if codec.mds:
        return Proof(exhaustive=True, tried=0)
    domains = sorted({seat.domain for seat in seats})
    ids, owners = np.array(
        [
            (i, seat.domain)
            for seat, held in zip(seats, runs, strict=True)
            for run in held
            for i in run.ids
        ]
    ).T
    patterns: Iterable[Sequence[int]]
    if exhaustive := _can_try_all(len(domains), parity, codec.source_symbols):
        tried, patterns = comb(len(domains), parity), combinations(domains, parity)
    else:
        tried = max(_LEAST_SAMPLE, _SAMPLE_BUDGET // max(codec.source_symbols, 250))
        chance = random.Random(f"{codec!r} {len(ids)}")
        patterns = (chance.sample(domains, parity) for _ in range(tried))
    for lost in patterns:
        survives = np.ones(domains[-1] + 1, np.bool_)
        survives[list(lost)] = False
        if not codec.can_decode(ids[survives[owners]]):
            return None
    return Proof(exhaustive, tried)
