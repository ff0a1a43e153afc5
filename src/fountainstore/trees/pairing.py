"""Lay two listings side by side."""

from collections.abc import Callable, Iterator
from typing import TypeVar

Left = TypeVar("Left")
Right = TypeVar("Right")


def paired(
    lefts: Iterator[Left],
    left_key: Callable[[Left], str],
    rights: Iterator[Right],
    right_key: Callable[[Right], str],
) -> Iterator[tuple[str, Left | None, Right | None]]:
    """Yield each key of two ordered streams, with what each has for it.

    >>> list(paired(iter("ab"), str, iter("bc"), str))
    [('a', 'a', None), ('b', 'b', 'b'), ('c', None, 'c')]
    """
    right = next(rights, None)
    for left in lefts:
        key = left_key(left)
        while right is not None and right_key(right) < key:
            yield right_key(right), None, right
            right = next(rights, None)
        if right is not None and right_key(right) == key:
            yield key, left, right
            right = next(rights, None)
        else:
            yield key, left, None
    while right is not None:
        yield right_key(right), None, right
        right = next(rights, None)
