"""Check a layout against its loss patterns: all of them, or a sample where they are too many.

The places that shards can go to, and what is left of them after the worst losses.
"""

import random
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations
from math import comb

import numpy as np

from fountainstore.codecs.protocol import Codec
from fountainstore.errors import CannotKeepPromise
from fountainstore.shards.description import Proof, Run
from fountainstore.shards.records import Fields

# Solving a pattern takes time in proportion to K, so these budgets count symbols.
_EXHAUSTIVE_BUDGET = 1_500_000
_SAMPLE_BUDGET = 750_000
_LEAST_SAMPLE = 500
_SPARE_WHEN_SAMPLED = 2


class PlacementSlot(Fields, frozen=True):
    """A place for shards: a target, or a loose file. Slots in one domain fail together."""

    domain: int
    weight: float = 1.0
    held: tuple[Run, ...] = ()
    closed: bool = False  # What it holds counts, but it can be given nothing more.


def fair_shares(slots: Sequence[PlacementSlot], parity: int) -> list[float]:
    """Return each slot's weight, cut down where more would add nothing that survives.

    >>> fair_shares([PlacementSlot(n, w) for n, w in enumerate((100, 4, 4, 2))], parity=1)
    [4.0, 4.0, 4.0, 2.0]
    """
    totals = _by_domain(slots, [slot.weight for slot in slots])
    if len(totals) <= parity:
        raise CannotKeepPromise(
            f"surviving {parity} losses takes at least {parity + 1} targets that fail "
            f"independently, and there are {len(totals)}"
        )
    most = sorted(totals.values(), reverse=True)[parity]
    return [slot.weight * min(1.0, most / totals[slot.domain]) for slot in slots]


def worst_case(slots: Sequence[PlacementSlot], amounts: Sequence[float], losses: int) -> int:
    """Return what is left of the slots' amounts when the fullest domains are lost."""
    return int(sum(sorted(_by_domain(slots, amounts).values(), reverse=True)[losses:]))


def _by_domain(slots: Sequence[PlacementSlot], amounts: Sequence[float]) -> dict[int, float]:
    totals: dict[int, float] = defaultdict(float)
    for slot, amount in zip(slots, amounts, strict=True):
        totals[slot.domain] += amount
    return totals


def least_spare(
    codec: Codec, slots: Sequence[PlacementSlot], parity: int, source_symbols: int
) -> int:
    """Return the spare symbols to start from: a layout that is only sampled gets a margin."""
    domains = len({slot.domain for slot in slots})
    certain = codec.mds or _can_try_all(domains, parity, source_symbols)
    return 0 if certain else _SPARE_WHEN_SAMPLED


def _can_try_all(domains: int, parity: int, source_symbols: int) -> bool:
    return comb(domains, parity) <= max(
        _LEAST_SAMPLE, _EXHAUSTIVE_BUDGET // max(source_symbols, 250)
    )


def prove(
    codec: Codec, slots: Sequence[PlacementSlot], runs: Sequence[Sequence[Run]], parity: int
) -> Proof | None:
    """Return the evidence that any `parity` domains may be lost, or None if a pattern fails.

    Fewer losses leave more symbols, so only the largest patterns are tried.
    """
    if codec.mds:
        return Proof(exhaustive=True, tried=0)
    domains = sorted({slot.domain for slot in slots})
    ids, owners = np.array(
        [
            (i, slot.domain)
            for slot, held in zip(slots, runs, strict=True)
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
