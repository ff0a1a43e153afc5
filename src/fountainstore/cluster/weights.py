"""How much a store can hold, and the weights that make the most of its disks."""

from collections import Counter
from collections.abc import Sequence
from math import isclose
from statistics import median

from fountainstore.backends.protocol import Space
from fountainstore.shards.proof import PlacementSlot, fair_shares, worst_case

AUTO = "auto"
_ALIKE = 0.03  # File systems on disks of one size differ by this much.

Spaces = Sequence[Space | None]  # For each target. A bucket has none.


def capacity(
    slots: Sequence[PlacementSlot], parity: int, spaces: Spaces, held: Sequence[int]
) -> int | None:
    """Return the object bytes that fit before the first disk is full, given what each holds."""
    shares = fair_shares(slots, parity)
    room: dict[int, int] = {}
    load: dict[int, float] = {}
    for space, share, used in zip(spaces, shares, held, strict=True):
        if space:
            room[space.device] = room.get(space.device, space.free) + used
            load[space.device] = load.get(space.device, 0) + share
    if not room:
        return None
    scale = min(room[device] / load[device] for device in room)
    return worst_case(slots, [share * scale for share in shares], parity)


def are_separate_disks(spaces: Spaces) -> bool:
    return len({space.device for space in spaces if space}) == len(spaces)


def weights_by_size(spaces: Spaces) -> list[float]:
    """Return weights that follow the sizes of the file systems. The smallest is 1.

    Targets on one device share its size, and a bucket counts as the largest.

    >>> weights_by_size([Space(20, 0, 1), Space(80, 0, 2), Space(80, 0, 2), None])
    [1.0, 2.0, 2.0, 2.0]
    """
    sizes = _sizes(spaces)
    weights, steps = {}, [min(sizes)]
    for size in sorted(sizes):
        if not isclose(size, steps[-1], rel_tol=_ALIKE):
            steps.append(size)
        weights[size] = _rounded(steps[-1] / steps[0])
    return [weights[size] for size in sizes]


def weight_beside(weights: Sequence[float], spaces: Spaces) -> float:
    """Return a weight by size for the last of these spaces, in the unit of the others' weights."""
    *sizes, size = _sizes(spaces)
    for weight, other in zip(weights, sizes, strict=True):
        if isclose(size, other, rel_tol=_ALIKE):
            return weight
    return _rounded(size * median(w / other for w, other in zip(weights, sizes, strict=True)))


def follow_sizes(weights: Sequence[float], spaces: Spaces) -> bool:
    """Return True if these weights are in proportion to the sizes."""
    ratios = [weight / size for weight, size in zip(weights, _sizes(spaces), strict=True)]
    return isclose(min(ratios), max(ratios), rel_tol=2 * _ALIKE)


def _sizes(spaces: Spaces) -> list[float]:
    sharing = Counter(space.device for space in spaces if space)
    sizes = [space.total / sharing[space.device] if space else 0 for space in spaces]
    return [size or max(sizes) or 1 for size in sizes]


def _rounded(weight: float) -> float:
    return float(f"{weight:.3g}")
