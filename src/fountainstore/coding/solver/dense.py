"""Invert the small dense matrix of the inactive columns, and write the steps that apply it.

A row of the matrix is a slot, with one bit of each plane for each column. Adding a multiple of one
row to another is then an ordinary step, and runs on the same kernel as the data.

A product is taken in windows: the factor is cut into short odd polynomials, and a table holds the
row times each of those.
"""

import numpy as np

from fountainstore.coding.ring.jit import helper, inlined
from fountainstore.coding.ring.planes import leading_zeros, load_byte, store_byte, trailing_zeros
from fountainstore.coding.ring.program import LANE, Words
from fountainstore.coding.ring.rotating import Slots, repeat_start, slot_address
from fountainstore.coding.solver.writing import (
    STEPS,
    Draft,
    add_term,
    end_step,
    next_term,
    restart,
    run_without_symbols,
)

WIDEST_WINDOW = 6
# What `invert` returns.
INVERTED, SINGULAR, DRAFT_IS_FULL = range(3)

_WIDEST_FOR_DATA = 4  # Wider windows save fewer terms than their tables cost in cache misses.
_TABLE_BYTES = 40 << 10  # Most of a first-level cache.
_CHUNK = 56  # An element is read in integers of so many bits.


@inlined
def window_for(rows: int, prime: int) -> int:
    """Return the width at which a table and its use on so many rows cost least."""
    window = 1
    while window < WIDEST_WINDOW:
        saved_terms = rows * prime // ((window + 1) * (window + 2))
        if saved_terms <= 4 << (window - 1):  # A step of the table costs about four terms.
            break
        window += 1
    return window


@inlined
def product_shape(columns: int, prime: int) -> tuple[int, int]:
    """Return the window for a product with data, and how many tables fit in the cache at once."""
    window = min(window_for(columns, prime), _WIDEST_FOR_DATA)
    return window, max(2, _TABLE_BYTES // (prime * LANE << window - 1))


@inlined
def most_terms(prime: int, window: int) -> int:
    """Return how many terms one product can take."""
    return prime // window + prime // _CHUNK + 1


@helper
def invert(
    matrix: Slots, columns: int, order: Words, scratch: Draft, bits: Words, draft: Draft, first: int
) -> int:
    """Invert the matrix in place, by Gauss-Jordan elimination. It has a row for each of `order`.

    Afterwards column i of the unknowns is the sum over j of entry j of row `order[i]`, times the
    residual of row `order[j]`. Behind its rows, `matrix` needs the slots of one table. `bits` has
    room for four elements. The residuals are in the slots of `draft` from `first` on.
    """
    rows, window = len(order), window_for(len(order), matrix.prime)
    table = rows
    for column in range(columns):
        found = _find_pivot(matrix, column, order, scratch, bits, draft, first)
        if found != INVERTED:
            return found
        pivot = order[column]

        # The pivot's entry makes way for that of the inverse: set it to one, and divide the row.
        _set_to_one(matrix, pivot, column)
        restart(scratch)
        at = 0
        for shift in range(matrix.prime):
            add_term(scratch, at, pivot, shift)
            at += bits[shift]
        end_step(scratch, at, table)
        end_step(scratch, add_term(scratch, at, table, 0), pivot)
        run_without_symbols(scratch, 0, 2, matrix)

        # With one added to that entry, adding a multiple of the row also clears the old entry.
        _flip(matrix, table, column, 0)
        repeat_start(slot_address(matrix, table), matrix.prime * matrix.plane)
        restart(scratch)
        _write_table(scratch, table, window)
        for row in range(rows):
            if row != pivot:
                at = add_term(scratch, next_term(scratch), row, 0)
                end_step(
                    scratch, _add_product(scratch, at, matrix, row, column, table, window), row
                )
        run_without_symbols(scratch, 0, scratch.sizes[STEPS], matrix)
    return INVERTED


@helper
def write_product(
    draft: Draft, matrix: Slots, order: Words, first: int, targets: Words, tables: int
) -> None:
    """Write steps that set the slots `targets` to the inverted matrix times the residuals.

    It takes a tile of residuals at a time, whose tables stay in the processor's cache while each
    target adds what it needs. The tables take the slots from `tables` on.
    """
    columns = len(targets)
    window, tile = product_shape(columns, matrix.prime)
    entries = 1 << (window - 1)
    for begin in range(0, columns, tile):
        end = min(begin + tile, columns)
        for column in range(begin, end):
            table = tables + (column - begin) * entries
            end_step(draft, add_term(draft, next_term(draft), first + order[column], 0), table)
            _write_table(draft, table, window)
        for i in range(columns):
            at = next_term(draft)
            if begin:
                at = add_term(draft, at, targets[i], 0)
            for column in range(begin, end):
                table = tables + (column - begin) * entries
                at = _add_product(draft, at, matrix, order[i], column, table, window)
            end_step(draft, at, targets[i])


@inlined
def _write_table(draft: Draft, table: int, window: int) -> None:
    """Given slot `table`, make slot `table + i` that times the polynomial 2i + 1."""
    for bit in range(1, window):
        half = 1 << (bit - 1)
        for i in range(half):
            at = add_term(draft, next_term(draft), table + i, 0)
            end_step(draft, add_term(draft, at, table, bit), table + half + i)


@inlined
def _add_product(
    draft: Draft, at: int, matrix: Slots, row: int, column: int, table: int, window: int
) -> int:
    """Write the terms that make a table's slot times one entry of the matrix."""
    for low in range(0, matrix.prime - 1, _CHUNK):
        element, shift = _read(matrix, row, column, low), low
        while element:
            zeros = trailing_zeros(element)
            element, shift = element >> zeros, shift + zeros
            at = add_term(draft, at, table + ((element & (1 << window) - 1) >> 1), shift)
            element, shift = element >> window, shift + window
    return at


@inlined
def _read(matrix: Slots, row: int, column: int, low: int) -> int:
    """Return `_CHUNK` bits of an entry from bit `low` on, as they are with a clear ghost bit."""
    byte, bit = slot_address(matrix, row) + (column >> 3), column & 7
    element, count = 0, min(_CHUNK, matrix.prime - 1 - low)
    for plane in range(low + count - 1, low - 1, -1):
        element = 2 * element + (load_byte(byte + plane * matrix.plane) & 1 << bit)
    ghost = load_byte(byte + (matrix.prime - 1) * matrix.plane) >> bit & 1
    return element >> bit ^ (ghost << count) - ghost


@inlined
def _flip(matrix: Slots, row: int, column: int, plane: int) -> None:
    byte = slot_address(matrix, row) + plane * matrix.plane + (column >> 3)
    store_byte(byte, load_byte(byte) ^ 1 << (column & 7))


@inlined
def _set_to_one(matrix: Slots, row: int, column: int) -> None:
    first, mask = slot_address(matrix, row) + (column >> 3), ~(1 << (column & 7))
    for byte in range(first, first + matrix.prime * matrix.plane, matrix.plane):
        store_byte(byte, load_byte(byte) & mask)
    _flip(matrix, row, column, 0)
    repeat_start(slot_address(matrix, row), matrix.prime * matrix.plane)


@inlined
def _find_pivot(
    matrix: Slots, column: int, order: Words, scratch: Draft, bits: Words, draft: Draft, first: int
) -> int:
    """Move a row whose entry is a unit to `order[column]`, and leave its inverse in `bits`."""
    for place in range(column, len(order)):
        if _invert_entry(matrix, order[place], column, bits):
            order[column], order[place] = order[place], order[column]
            return INVERTED

    # In a ring with zero divisors, entries that are not units may still add up to one. Euclid's
    # steps between two rows leave their greatest common divisor in one of them. The residuals
    # have to take the same steps.
    for place in range(column + 1, len(order)):
        while _degree(matrix, order[place], column) >= 0:
            high, low = (
                _degree(matrix, order[column], column),
                _degree(matrix, order[place], column),
            )
            if high < low:
                order[column], order[place] = order[place], order[column]
                continue
            if not _has_room(draft):
                return DRAFT_IS_FULL
            restart(scratch)
            _add_row(scratch, order[column], order[place], high - low)
            run_without_symbols(scratch, 0, 1, matrix)
            _add_row(draft, first + order[column], first + order[place], high - low)
        if _invert_entry(matrix, order[column], column, bits):
            return INVERTED
    return SINGULAR


@inlined
def _has_room(draft: Draft) -> bool:
    return 2 * (next_term(draft) + 2) < len(draft.terms)


@inlined
def _add_row(draft: Draft, row: int, other: int, shift: int) -> None:
    at = add_term(draft, next_term(draft), row, 0)
    end_step(draft, add_term(draft, at, other, shift), row)


@helper
def _degree(matrix: Slots, row: int, column: int) -> int:
    """Return the degree of an entry, or -1 for zero."""
    for low in range((matrix.prime - 2) // _CHUNK * _CHUNK, -1, -_CHUNK):
        element = _read(matrix, row, column, low)
        if element:
            return low + 63 - leading_zeros(element)
    return -1


@helper
def _invert_entry(matrix: Slots, row: int, column: int, bits: Words) -> bool:
    """Put an entry's inverse into `bits`, as `Ring.inverse` finds it, or return False."""
    prime = matrix.prime
    if prime <= _CHUNK + 1:
        inverse = _inverse(_read(matrix, row, column, 0), prime)
        for i in range(prime):
            bits[i] = inverse >> i & 1
        return inverse != 0

    # The same steps, on arrays of bits.
    a, a_over_x, b, b_over_x = 3 * prime, 0, 2 * prime, prime  # Where each begins.
    bits[: 4 * prime] = 0
    bits[a_over_x] = 1
    for i in range(prime):
        bits[b + i] = 1
    for low in range(0, prime - 1, _CHUNK):
        element = _read(matrix, row, column, low)
        for i in range(min(_CHUNK, prime - 1 - low)):
            bits[a + low + i] = element >> i & 1
    degree, b_degree = _degree(matrix, row, column), prime - 1
    while degree > 0:
        if degree < b_degree:
            a, a_over_x, degree, b, b_over_x, b_degree = b, b_over_x, b_degree, a, a_over_x, degree
        gap = degree - b_degree
        for i in range(prime - gap):
            bits[np.uint64(a + i + gap)] ^= bits[np.uint64(b + i)]
        for i in range(prime - gap):
            bits[np.uint64(a_over_x + i + gap)] ^= bits[np.uint64(b_over_x + i)]
        while degree >= 0 and not bits[a + degree]:
            degree -= 1
    for i in range(prime):
        bits[i] = bits[a_over_x + i]
    return degree == 0


@inlined
def _inverse(a: int, prime: int) -> int:
    """Return 1 / a, or zero if there is none."""
    a_over_x, b, b_over_x = 1, (1 << prime) - 1, 0
    while a > 1:
        gap = leading_zeros(b) - leading_zeros(a)
        if gap < 0:
            a, a_over_x, b, b_over_x, gap = b, b_over_x, a, a_over_x, -gap
        a, a_over_x = a ^ b << gap, a_over_x ^ b_over_x << gap
    return a_over_x if a else 0
