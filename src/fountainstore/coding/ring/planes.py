"""Intrinsics that compiled functions may use on raw addresses. `vectors.py` implements them."""

from typing import NewType

from fountainstore.coding.ring.program import Words

MOST_WORDS = (1 << 31) - 1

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


def add_rotated(bundle: Bundle, slot: int, start: int, size: int) -> Bundle:
    """Add the planes from `start` on. One that would begin past `size` begins so much earlier."""
    raise NotImplementedError


def store_bundle(address: int, bundle: Bundle) -> None:
    raise NotImplementedError


def call(function: int, address: int, size: int) -> int:
    """Call a C function of a pointer and a length that returns 64 bits."""
    raise NotImplementedError


def store_planes(address: int, bundle: Bundle, count: int) -> None:
    """Store only the first planes. If `count` is a constant, the others are never computed."""
    raise NotImplementedError


def copy(to: int, source: int, size: int) -> None:
    raise NotImplementedError


def load_byte(address: int) -> int:
    raise NotImplementedError


def store_byte(address: int, value: int) -> None:
    raise NotImplementedError


def load_word(address: int) -> int:
    """Load 64 bits, in the machine's byte order."""
    raise NotImplementedError


def store_word(address: int, value: int) -> None:
    raise NotImplementedError


def as_index(number: int) -> int:
    """Return the low 32 bits. numba then knows that it is not negative, and indexes faster."""
    raise NotImplementedError


def trailing_zeros(value: int) -> int:
    raise NotImplementedError


def leading_zeros(value: int) -> int:
    raise NotImplementedError


def take(arena: Words, count: int) -> Words:
    """Return the words from `arena[0]` on, even past the end, and raise that up to `MOST_WORDS`.

    It is an instruction because numba, without its allocator, lets no helper return an array.
    """
    raise NotImplementedError


def words_at(address: int, count: int) -> Words:
    raise NotImplementedError
