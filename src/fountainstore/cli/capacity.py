"""Say what a store's weights cost it."""

import msgspec

from fountainstore import Store
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.settings import FILE_NAME
from fountainstore.fleet.weights import capacity, weights_by_size
from fountainstore.system.sizes import size


def what_weights_would_add(store: Store) -> str | None:
    survey = Fleet(store.directory).survey()
    parity, targets = survey.settings.parity, list(survey.members)
    if survey.present != targets or survey.domains(targets) <= parity:
        return None
    seats, spaces = survey.seats(targets), list(map(survey.spaces().get, targets))
    spaces = [space and space._replace(free=space.total) for space in spaces]
    better = weights_by_size(spaces)
    weighed = [msgspec.structs.replace(s, weight=w) for s, w in zip(seats, better, strict=True)]
    now, at_best = (capacity(each, parity, spaces, [0] * len(each)) for each in (seats, weighed))
    if not now or not at_best or at_best < 1.05 * now:
        return None
    return (
        f"with its present weights the store holds {size(now)} at most, and then one disk is full. "
        f"With the weights {spelt(better)} it would hold {size(at_best)}. Set them in "
        f"{store.directory / FILE_NAME}, as `init --weights auto` would."
    )


def spelt(weights: list[float]) -> str:
    return ",".join(f"{weight:g}" for weight in weights)
