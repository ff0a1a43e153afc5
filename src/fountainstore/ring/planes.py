"""The vector instructions that compiled functions may use on planes, given their addresses.

These only declare them. `vectors.py` gives each its code.
"""

from typing import NewType

Plane = NewType("Plane", object)


def load(address: int) -> Plane:
    raise NotImplementedError


def store(address: int, plane: Plane) -> None:
    raise NotImplementedError


def xor(left: Plane, right: Plane) -> Plane:
    raise NotImplementedError


def prefetch(address: int) -> None:
    """Start fetching one plane from main memory."""
    raise NotImplementedError


def sum_bundle(
    to: int, first: int, symbol: int, terms: int, count: int, slots: int, prime: int, zero: int
) -> None:
    """Write BUNDLE planes of a sum, from plane `first` on. The sums stay in registers."""
    raise NotImplementedError
