"""Dense linear algebra over a ring, for the few inactive columns.

A matrix is held in bit planes like a symbol: `matrix[row, plane]` is a string of 64-bit words
with one bit for each column. Adding a multiple of one row to another is then shifts and XOR.
A single element is an array of p bits.
"""

import numpy as np
from numpy.typing import NDArray

from fountainstore.coding.ring.jit import helper, jit
from fountainstore.coding.ring.program import Indexes

Matrix = NDArray[np.uint64]
Bits = NDArray[np.uint8]
Terms = tuple[Indexes, Indexes, Indexes, Indexes]  # Clauses: starts, columns, shifts, factors.
Rows = tuple[Matrix, Matrix]  # A matrix, and a flat view of it. Compiled code cannot reshape.


@helper
def _read(matrix: Matrix, row: int, column: int, element: Bits) -> int:
    """Copy an entry into `element` with its ghost bit clear. Return its degree, -1 for zero."""
    word, bit = column >> 6, np.uint64(column & 63)
    ghost = matrix[row, len(element) - 1, word]
    for plane in range(len(element)):
        element[plane] = (matrix[row, plane, word] ^ ghost) >> bit & np.uint64(1)
    degree = len(element) - 2
    while degree >= 0 and not element[degree]:
        degree -= 1
    return degree


@helper
def _add(to: Matrix, at: int, source: Matrix, start: int, size: int) -> None:
    # Unsigned indexes avoid numba's check for negative ones, which prevents vectorising.
    for i in range(np.uint64(size)):
        to[np.uint64(at) + i] ^= source[np.uint64(start) + i]


@helper
def _add_shifted(to: Matrix, at: int, source: Matrix, start: int, size: int, cut: int) -> None:
    """Add a row that is rotated by `cut` words."""
    _add(to, at + cut, source, start, size - cut)
    _add(to, at, source, start + size - cut, cut)


@helper
def _tabulate(flat: Matrix, start: int, size: int, words: int, table: Matrix) -> None:
    """List a row's multiples by the 16 polynomials of four bits.

    Each is stored twice in a row, so that any rotation of it is contiguous.
    """
    for i in range(len(table)):
        table[i] = 0
    for bit in range(4):
        single = 2 * size << bit
        for half in (single, single + size):
            _add_shifted(table, half, flat, start, size, bit * words % size)
        for lower in range(2 * size, single, 2 * size):
            _add(table, single + lower, table, single, 2 * size)
            _add(table, single + lower, table, lower, 2 * size)


@helper
def _add_multiple(flat: Matrix, at: int, size: int, words: int, table: Matrix, by: Bits) -> None:
    for shift in range(0, len(by), 4):
        nibble = np.int64(0)
        for bit in range(min(4, len(by) - shift)):
            nibble |= np.int64(by[shift + bit]) << bit
        _add(flat, at, table, (2 * int(nibble) + 1) * size - shift * words, size)


@helper
def _invert(element: Bits, degree: int, scratch: Bits) -> bool:
    """Overwrite a unit with its inverse, as `Ring.inverse` does. Return False for a non-unit."""
    prime = len(element)
    a, a_over_x, b, b_over_x = scratch[0], scratch[1], scratch[2], scratch[3]
    for i in range(prime):
        a[i], a_over_x[i], b[i], b_over_x[i] = element[i], i == 0, 1, 0
    b_degree = prime - 1
    while degree > 0:
        if degree < b_degree:
            a, a_over_x, degree, b, b_over_x, b_degree = b, b_over_x, b_degree, a, a_over_x, degree
        gap = degree - b_degree
        for i in range(prime - gap):
            a[i + gap] ^= b[i]
            a_over_x[i + gap] ^= b_over_x[i]
        while degree >= 0 and not a[degree]:
            degree -= 1
    for i in range(prime):
        element[i] = a_over_x[i]
    return degree == 0


@jit
def propagate(
    terms: Terms, order: Indexes, pivots: int, units: Terms, values: Rows, spare: int
) -> None:
    """Replay a peeling on rows of coefficients instead of on symbols.

    `order` has a line (clause, term, row of `values`) for each sum. The first `pivots` lines solve
    for their term, and the others sum the whole clause. The row `spare` is scratch space.
    """
    starts, columns, shifts, factors = terms
    unit_starts, _, unit_shifts, _ = units
    (_, prime, words), flat = values[0].shape, values[1]
    size = prime * words
    for line in range(len(order)):
        clause, pivot, target = order[line, 0], order[line, 1], order[line, 2]
        divisor = factors[pivot] if line < pivots else 0
        back = prime - shifts[pivot] if line < pivots else 0
        to = (spare if divisor else target) * size
        for term in range(starts[clause], starts[clause + 1]):
            if line >= pivots or term != pivot:
                for part in range(unit_starts[factors[term]], unit_starts[factors[term] + 1]):
                    cut = np.uint32(shifts[term] + unit_shifts[part] + back) % np.uint32(prime)
                    _add_shifted(flat, to, flat, columns[term] * size, size, np.int64(cut) * words)
        if divisor:
            for part in range(unit_starts[divisor ^ 1], unit_starts[(divisor ^ 1) + 1]):
                _add_shifted(flat, target * size, flat, to, size, unit_shifts[part] * words)
            _add(flat, to, flat, to, size)


@jit
def eliminate(rows: Rows, columns: int, upwards: bool, table: Matrix, scratch: Bits) -> bool:
    """Make the first `columns` columns triangular, or with `upwards` the identity, in place.

    Returns False if they do not have full rank. Earlier rows are preferred as pivots.
    `table` is scratch space of 32 rows, and `scratch` of five elements.
    """
    matrix, flat = rows
    element, words = scratch[4], matrix.shape[2]
    size = matrix.shape[1] * words
    for column in range(columns):
        for pivot in range(column, len(matrix)):
            if _invert(element, _read(matrix, pivot, column, element), scratch):
                break
        else:
            # With zero divisors, entries that are not units may still add up to one.
            # Euclid's steps between rows leave their greatest common divisor in one of them.
            pivot = column
            for row in range(column + 1, len(matrix)):
                other = row
                while True:
                    high = _read(matrix, pivot, column, element)
                    low = _read(matrix, other, column, element)
                    if low < 0:
                        break
                    if high < low:
                        pivot, other = other, pivot
                    else:
                        cut = (high - low) * words
                        _add_shifted(flat, pivot * size, flat, other * size, size, cut)
            if not _invert(element, _read(matrix, pivot, column, element), scratch):
                return False

        _tabulate(flat, pivot * size, size, words, table)
        for i in range(size):
            flat[pivot * size + i] = flat[column * size + i]
            flat[column * size + i] = 0
        _add_multiple(flat, column * size, size, words, table, element)

        _tabulate(flat, column * size, size, words, table)
        for row in range(0 if upwards else column, len(matrix)):
            if row != column:
                _read(matrix, row, column, element)
                _add_multiple(flat, row * size, size, words, table, element)
    return True


@jit
def cut_windows(matrix: Matrix, columns: int, window: int, element: Bits, found: Indexes) -> int:
    """Write every entry as a sum of shifted odd polynomials of `window` bits.

    Fills `found` with (row, column, shift, polynomial), and returns how many there are.
    """
    count = 0
    for row in range(len(matrix)):
        for column in range(columns):
            _read(matrix, row, column, element)
            # An element equals its complement, so its longest run of either bit can be skipped.
            prime, run, longest, start = len(element), 0, 0, 0
            for i in range(2 * prime):
                here, before = element[i % prime], element[(i + prime - 1) % prime]
                run = run + 1 if here == before else 1
                if run > longest:
                    longest, start = run, i + 1
            zero = element[(start - 1) % prime]
            shift, end = start, start + prime - longest
            while shift < end:
                if element[shift % prime] != zero:
                    polynomial = np.int64(0)
                    for bit in range(min(window, end - shift)):
                        polynomial |= np.int64(element[(shift + bit) % prime] ^ zero) << bit
                    found[count, 0], found[count, 1] = row, column
                    found[count, 2], found[count, 3] = shift % prime, polynomial
                    count += 1
                    shift += window
                else:
                    shift += 1
    return count
