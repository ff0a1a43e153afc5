"""Choose the snapshots that stay once the horizon has passed them. Nothing here does any I/O.

The rule counts the periods that have a snapshot, not those since today. So neither the clock of the
machine that runs gc, nor a backup that has stopped, makes a snapshot go.
"""

from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from itertools import groupby, islice
from typing import NamedTuple

from fountainstore.cluster.settings import Rule
from fountainstore.index.horizon import Retained
from fountainstore.system.times import datetime_of

# In the order of a rule's counts. Times are in UTC, and weeks begin on Monday.
_PERIODS: list[Callable[[datetime], object]] = [
    lambda time: time.date(),
    lambda time: time.isocalendar()[:2],
    lambda time: (time.year, time.month),
    lambda time: time.year,
]


class Candidate(NamedTuple):
    """A finished sync at or below the horizon, which can still be read."""

    snapshot: Retained
    is_complete: bool


def thin(rule: Rule, candidates: Iterable[Candidate], latest_ns: int) -> set[Retained]:
    """Apply the rule to each prefix. All the candidates had been written by `latest_ns`."""
    by_prefix: dict[str, list[Candidate]] = {}
    for candidate in sorted(candidates):
        by_prefix.setdefault(candidate.snapshot.prefix, []).append(candidate)
    return {each for own in by_prefix.values() for each in _thin_prefix(rule, own, latest_ns)}


def _thin_prefix(rule: Rule, candidates: Sequence[Candidate], latest_ns: int) -> set[Retained]:
    """Thin the snapshots whose time must be wrong apart, so that they displace no others.

    They go once the rule is used up by later ones.
    """
    credible, doubtful = list[Candidate](), list[Candidate]()
    for candidate in candidates:
        earliest_ns = credible[-1].snapshot.time_ns if credible else 0
        is_credible = earliest_ns <= candidate.snapshot.time_ns <= latest_ns
        (credible if is_credible else doubtful).append(candidate)
    chosen, is_used_up = _choose(rule, credible)
    if chosen and is_used_up:
        oldest = min(chosen)
        doubtful = [each for each in doubtful if each.snapshot > oldest]
    return chosen | _choose(rule, doubtful)[0]


def _choose(rule: Rule, candidates: Sequence[Candidate]) -> tuple[set[Retained], bool]:
    """Return the best of each period that the rule asks for, and whether there were so many."""
    chosen, is_used_up = set[Retained](), True
    for count, period_of in zip(rule, _PERIODS, strict=True):
        dated = [(period_of(datetime_of(c.snapshot.time_ns)), c) for c in reversed(candidates)]
        periods = islice(groupby(dated, lambda pair: pair[0]), count)
        best = [max((each for _, each in own), key=_merit).snapshot for _, own in periods]
        chosen.update(best)
        is_used_up &= len(best) == count
    return chosen, is_used_up


def _merit(candidate: Candidate) -> tuple[bool, str]:
    return candidate.is_complete, candidate.snapshot.version
