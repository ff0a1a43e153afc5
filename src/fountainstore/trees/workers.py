"""Work on many local files, a few at once."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import TypeVar

from fountainstore.system.threads import in_groups, map_ahead

Item = TypeVar("Item")
Result = TypeVar("Result")

_AT_ONCE = 2  # Groups of files. More would only fight over the GIL.
_GROUP_FILES = 128  # Handing one small file to a thread would cost as much as putting it.
_SMALL_BYTES = 4 << 20  # Larger files keep the cores busy alone, and go one at a time.


def each_file(
    work: Callable[[Item], Result], items: Iterable[Item], size_of: Callable[[Item], int]
) -> Iterator[Result]:
    """Run `work` on a few threads, and yield the results in order until the caller stops."""
    one_at_a_time, has_ended = threading.Lock(), threading.Event()

    def do(item: Item) -> Result:
        with one_at_a_time if size_of(item) > _SMALL_BYTES else nullcontext():
            return work(item)

    def do_group(group: list[Item]) -> list[Result]:
        return [do(item) for item in group if not has_ended.is_set()]

    groups = in_groups(items, size_of, _SMALL_BYTES, _GROUP_FILES, growing=True)
    try:
        for results in map_ahead(do_group, groups, _AT_ONCE):
            yield from results
    finally:
        has_ended.set()
