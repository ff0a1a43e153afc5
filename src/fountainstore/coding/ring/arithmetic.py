"""The rings that codecs compute in: their choice for a width, and arithmetic on single elements."""

from dataclasses import dataclass
from math import isqrt

from fountainstore.errors import InvalidValue, require_int

MAX_WIDTH = 1024


def goldbach_split(width: int) -> tuple[int, ...]:
    """Split a word width into sub-code widths that are each one less than a prime.

    The most even split is chosen, because the double rule fails more often in a smaller ring.

    >>> goldbach_split(64)
    (28, 36)
    >>> goldbach_split(256)
    (256,)
    """
    width = require_int("width", width, -(2**63), 2**63)
    if width % 2 or not 2 <= width <= MAX_WIDTH:
        nearest = sorted({min(max(near, 2), MAX_WIDTH) for near in (width - 1, width + 1)})
        raise InvalidValue(
            f"width {width} cannot be used: it must be even and from 2 to {MAX_WIDTH}. "
            f"Nearest usable: {' or '.join(map(str, nearest))}."
        )
    if is_prime(width + 1):
        return (width,)
    return next(
        (small, width - small)
        for small in range(width // 4 * 2, 0, -2)
        if is_prime(small + 1) and is_prime(width - small + 1)
    )


def is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, isqrt(number) + 1))


@dataclass(frozen=True)
class Ring:
    """Binary polynomials in D modulo D^p - 1, where an element equals its complement.

    Bit i of an integer is the coefficient of D^i. Bit p - 1 is the ghost bit, which symbols omit.
    The ring is a field exactly when 2 is a primitive root of p.

    >>> ring = Ring(5)
    >>> ring.unpad(ring.multiply(0b0011, ring.inverse(0b0011)))
    1
    """

    prime: int

    @property
    def width(self) -> int:
        """The bits of an element without its ghost bit."""
        return self.prime - 1

    @property
    def ones(self) -> int:
        """All p bits set: the other representation of zero."""
        return (1 << self.prime) - 1

    def unpad(self, x: int) -> int:
        """Return the representation of x whose ghost bit is clear."""
        return x ^ self.ones if x >> self.width else x

    def shift(self, x: int, by: int) -> int:
        """Return x times D^by."""
        by %= self.prime
        return (x << by | x >> (self.prime - by)) & self.ones

    def multiply(self, x: int, y: int) -> int:
        """Return x times y, in time proportional to the weight of y."""
        product = 0
        for by in exponents(y):
            product ^= self.shift(x, by)
        return product

    def inverse(self, x: int) -> int | None:
        """Return 1 / x by Euclid's algorithm, or None if x is not a unit."""
        # Throughout, a = x * a_over_x and b = x * b_over_x.
        a, a_over_x, b, b_over_x = self.unpad(x), 1, self.ones, 0
        while a > 1:
            if a.bit_length() < b.bit_length():
                a, a_over_x, b, b_over_x = b, b_over_x, a, a_over_x
            gap = a.bit_length() - b.bit_length()
            a ^= b << gap
            a_over_x ^= self.shift(b_over_x, gap)
        return self.unpad(a_over_x) if a else None

    def divide_by_binomial(self, y: int, gap: int) -> int:
        """Return y / (1 + D^gap), for a gap that is not a multiple of p."""
        # A multiple of a binomial has even weight, so only one representation of y can be one.
        if y.bit_count() % 2:
            y ^= self.ones
        x, bit, place = 0, 0, self.width
        for _ in range(self.width):
            place = (place + gap) % self.prime
            bit ^= y >> place & 1
            x |= bit << place
        return x


def exponents(x: int) -> list[int]:
    """List the powers of D that make up an element.

    >>> exponents(0b10110)
    [1, 2, 4]
    """
    found = []
    while x:
        lowest = x & -x
        found.append(lowest.bit_length() - 1)
        x ^= lowest
    return found
