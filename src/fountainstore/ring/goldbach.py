"""Cut a word width into sub-codes that each have a ring."""

from math import isqrt

from fountainstore.errors import InvalidValue, require_int

MAX_WIDTH = 1024


def goldbach_split(width: int) -> tuple[int, ...]:
    """Split a word width into sub-code widths that are each one less than a prime.

    The most even split is chosen, because the smaller ring bounds the double rule's success.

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
    if _is_prime(width + 1):
        return (width,)
    return next(
        (small, width - small)
        for small in range(width // 4 * 2, 0, -2)
        if _is_prime(small + 1) and _is_prime(width - small + 1)
    )


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, isqrt(number) + 1))
