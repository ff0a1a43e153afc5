"""Intrinsics that compiled functions may use on raw addresses. `vectors.py` implements them."""

from typing import NewType

Plane = NewType("Plane", object)
Bundle = NewType("Bundle", object)  # As many planes as the processor's registers hold.


def zero() -> Plane:
    raise NotImplementedError


def load(address: int) -> Plane:
    raise NotImplementedError


def store(address: int, plane: Plane) -> None:
    raise NotImplementedError


def xor(left: Plane, right: Plane) -> Plane:
    raise NotImplementedError


def prefetch(address: int) -> None:
    """Prefetch one plane from main memory. The address need not be valid."""
    raise NotImplementedError


def bundle_bytes() -> int:
    raise NotImplementedError


def repeat(plane: Plane) -> Bundle:
    raise NotImplementedError


def add(bundle: Bundle, address: int) -> Bundle:
    """Add the planes that begin at this address."""
    raise NotImplementedError


def add_around(bundle: Bundle, symbol: int, start: int, ghost: int, zeros: int) -> Bundle:
    """Add planes that wrap around: from `start` < 0 the symbol's last, `zeros`, then its first."""
    raise NotImplementedError


def store_bundle(address: int, bundle: Bundle) -> None:
    raise NotImplementedError


def call(function: int, address: int, size: int) -> int:
    """Call a C function of a pointer and a length that returns 64 bits."""
    raise NotImplementedError
