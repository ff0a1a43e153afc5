"""Cut a stream of items into groups that are worth one piece of work."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


def in_groups(
    items: Iterable[Item],
    weigh: Callable[[Item], int],
    weight: int,
    count: int,
    growing: bool = False,
) -> Iterator[list[Item]]:
    """A group ends at this weight or count. `growing` ones begin small, to share out a short job.

    >>> list(in_groups([5, 1, 1, 1, 1], int, weight=4, count=3))
    [[5], [1, 1, 1], [1]]
    """
    group: list[Item] = []
    total = 0
    for seen, item in enumerate(items):
        group.append(item)
        total += weigh(item)
        if total >= weight or len(group) >= (min(seen // 8, count) if growing else count):
            yield group
            group, total = [], 0
    if group:
        yield group
