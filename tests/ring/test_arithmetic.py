import pytest
from hypothesis import given
from hypothesis import strategies as st

from fountainstore import FountainstoreError, goldbach_split
from fountainstore.coding.ring.arithmetic import Ring

PRIMES = [3, 5, 7, 17, 29, 37, 71, 257]
PAPER = {8: (4, 4), 32: (16, 16), 64: (28, 36), 128: (58, 70), 512: (256, 256), 1024: (502, 522)}


@st.composite
def elements(draw, count):
    ring = Ring(draw(st.sampled_from(PRIMES)))
    return ring, *(draw(st.integers(0, ring.ones)) for _ in range(count))


def is_prime(number):
    return all(number % divisor for divisor in range(2, number))


def test_splits_match_the_paper():
    assert {width: goldbach_split(width) for width in PAPER} == PAPER
    assert [goldbach_split(width) for width in (2, 4, 16, 256)] == [(2,), (4,), (16,), (256,)]


def test_every_even_width_has_its_most_even_split():
    for width in range(2, 1025, 2):
        parts = goldbach_split(width)
        assert sum(parts) == width and all(is_prime(part + 1) for part in parts)
        for small in range(parts[0] + 2, width // 2 + 1, 2):
            assert not (is_prime(small + 1) and is_prime(width - small + 1))


@pytest.mark.parametrize(
    ("width", "nearest"), [(63, "62 or 64"), (0, "2"), (1, "2"), (4096, "1024")]
)
def test_unusable_width_names_the_nearest(width, nearest):
    with pytest.raises(FountainstoreError, match=f"Nearest usable: {nearest}\\."):
        goldbach_split(width)


@given(elements(3))
def test_ring_laws(drawn):
    ring, x, y, z = drawn
    times = ring.multiply
    assert times(x, y) == times(y, x)
    assert times(times(x, y), z) == times(x, times(y, z))
    assert times(x, y ^ z) == times(x, y) ^ times(x, z)
    assert times(x, 1) == x
    assert ring.unpad(times(x ^ ring.ones, y)) == ring.unpad(times(x, y))


@pytest.mark.parametrize(("prime", "units"), [(3, 3), (5, 15), (7, 49), (11, 1023)])
def test_exactly_the_units_have_inverses(prime, units):
    ring = Ring(prime)
    inverses = {x: ring.inverse(x) for x in range(1 << ring.width) if ring.inverse(x)}
    assert len(inverses) == units
    assert all(ring.unpad(ring.multiply(x, y)) == 1 for x, y in inverses.items())


@given(elements(1), st.integers(0, 10**6))
def test_binomial_division_is_right_for_either_parity(drawn, number):
    ring, y = drawn
    gap = 1 + number % ring.width
    for dividend in (y, y ^ 1):
        x = ring.divide_by_binomial(dividend, gap)
        assert ring.unpad(x ^ ring.shift(x, gap)) == ring.unpad(dividend)
