"""Check the arguments that several methods of a `Store` take."""

from datetime import timedelta

from fountainstore.errors import InvalidValue
from fountainstore.upkeep.examine import Depth

Span = timedelta | str


def as_depth(quick: bool, deep: bool) -> Depth:
    if quick and deep:
        raise InvalidValue("quick and deep exclude each other")
    return "quick" if quick else "deep" if deep else "full"
