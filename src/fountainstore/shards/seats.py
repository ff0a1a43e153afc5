"""The places that shards can go to, and what is left of them after the worst losses."""

from collections import defaultdict
from collections.abc import Sequence

from fountainstore.errors import CannotKeepPromise
from fountainstore.shards.description import Run
from fountainstore.shards.records import Fields


class Seat(Fields, frozen=True):
    """A place for shards: a target, or a loose file. Seats in one domain fail together."""

    domain: int
    weight: float = 1.0
    held: tuple[Run, ...] = ()
    closed: bool = False  # What it holds counts, but it can be given nothing more.


def fair_shares(seats: Sequence[Seat], parity: int) -> list[float]:
    """Return each seat's weight, cut down where more would add nothing that survives.

    >>> fair_shares([Seat(0, 100), Seat(1, 4), Seat(2, 4), Seat(3, 2)], parity=1)
    [4.0, 4.0, 4.0, 2.0]
    """
    totals = _by_domain(seats, [seat.weight for seat in seats])
    if len(totals) <= parity:
        raise CannotKeepPromise(
            f"surviving {parity} losses takes at least {parity + 1} targets that fail "
            f"independently, and there are {len(totals)}"
        )
    most = sorted(totals.values(), reverse=True)[parity]
    return [seat.weight * min(1.0, most / totals[seat.domain]) for seat in seats]


def worst_case(seats: Sequence[Seat], amounts: Sequence[float], losses: int) -> int:
    """Return what is left of the seats' amounts when the fullest domains are lost."""
    return int(sum(sorted(_by_domain(seats, amounts).values(), reverse=True)[losses:]))


def _by_domain(seats: Sequence[Seat], amounts: Sequence[float]) -> dict[int, float]:
    totals: dict[int, float] = defaultdict(float)
    for seat, amount in zip(seats, amounts, strict=True):
        totals[seat.domain] += amount
    return totals
