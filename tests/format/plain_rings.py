"""The rings that the codecs compute in, from docs/format-codecs.md alone."""

from functools import cache, reduce
from math import isqrt
from operator import xor

from format.plain_errors import Lost


def primes(width):
    found = [n for n in range(3, width + 2) if all(n % d for d in range(2, isqrt(n) + 1))]
    pairs = [(p, width + 2 - p) for p in found if width + 2 - p in found and 2 * p <= width + 2]
    return (width + 1,) if width + 1 in found else max(pairs)


def exponents(x):
    while x:
        yield (k := x.bit_length() - 1)
        x ^= 1 << k


def rotate(x, by, bits):
    return (x << by | x >> bits - by) & (1 << bits) - 1


@cache
def inverse(x, p):
    """Euclid's algorithm. Return None for an element that has no inverse."""
    (a, u), (b, v) = (x, 1), ((1 << p) - 1, 0)
    while a > 1:
        if a.bit_length() < b.bit_length():
            a, u, b, v = b, v, a, u
        gap = a.bit_length() - b.bit_length()
        a, u = a ^ b << gap, u ^ rotate(v, gap, p)
    return u if a else None


class Rows:
    """Gauss-Jordan elimination. It takes only units as pivots, so zero divisors may defeat it."""

    def __init__(self, p, columns, bits):
        self.p, self.columns, self.bits, self.stride = p, columns, bits, columns + bits
        self.comb = sum(1 << k * self.stride for k in range(p))

    def of(self, clause, planes):
        row = sum(1 << k * self.stride + column for column, by in clause for k in exponents(by))
        numbers = (int.from_bytes(plane, "little") for plane in planes)
        return row + sum(n << k * self.stride + self.columns for k, n in enumerate(numbers))

    def planes(self, row):
        *planes, last = (row >> k * self.stride + self.columns for k in range(self.p))
        return [((n ^ last) % (1 << self.bits)).to_bytes(self.bits // 8, "little") for n in planes]

    def entry(self, row, column):
        return sum(1 << k // self.stride for k in exponents(row >> column & self.comb))

    def times(self, row, by):
        return reduce(
            xor, (rotate(row, k * self.stride, self.p * self.stride) for k in exponents(by))
        )

    def solve(self, rows):
        for done, column in enumerate(reversed(range(self.columns))):
            entries = [self.entry(row, column) for row in rows]
            pivot = next((i for i in range(done, len(rows)) if inverse(entries[i], self.p)), None)
            if pivot is None:
                raise Lost("too few symbols")
            unit = self.times(rows.pop(pivot), inverse(entries.pop(pivot), self.p))
            shifted = [self.times(unit, 1 << k) for k in range(self.p)]
            for i, entry in enumerate(entries):
                rows[i] = reduce(xor, (shifted[k] for k in exponents(entry)), rows[i])
            rows.insert(0, unit)
        return rows
