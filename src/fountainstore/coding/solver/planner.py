"""Turn a finished peeling into steps. All of it is compiled, since a lossy link uses a plan once.

With inactive columns, the steps run in this order:

1. `substitution` with those columns taken as zero. That leaves a residual in each unused clause.
2. `dense`: a small matrix turns the residuals into the inactive columns.
3. `substitution` again, now with their true values.
4. The outputs.

The matrix comes from running the same substitution on coefficients instead of data.

Column c is kept in slot c. To solve for a term with a shift would take a rotation, so the slot
holds the column times D^`turns[c]` instead, and the terms that read it allow for that.
"""

from typing import NamedTuple

from fountainstore.coding.ring.jit import as_int, helper, inlined
from fountainstore.coding.ring.planes import as_index, copy, store_byte, take
from fountainstore.coding.ring.program import OUTPUT, Words
from fountainstore.coding.ring.rotating import Slots, repeat_start, slot_address
from fountainstore.coding.solver import dense
from fountainstore.coding.solver.arena import OUT_OF_MEMORY, has_run_out, take_slots
from fountainstore.coding.solver.peeling import INACTIVE, SOLVED, USED, Graph
from fountainstore.coding.solver.writing import (
    STEPS,
    Draft,
    add_term,
    end_step,
    next_term,
    restart,
    run_without_symbols,
    take_draft,
)

UNSOLVABLE = -2  # Like `OUT_OF_MEMORY`, it is no count of slots.

_SURPLUS_ROWS = 8  # Unused clauses tried at first, beyond one for each inactive column.
_COEFFICIENT_BYTES = 448  # Of a slot. More inactive columns are followed in several runs.


class System(NamedTuple):
    """Clauses over a ring: first the equations, and then those whose values are wanted."""

    prime: int
    unknowns: int
    equations: int
    starts: Words  # by clause: its first term
    symbols: Words  # by clause: the input that it sums to, NO_INPUT, or the output to write
    columns: Words  # by term
    shifts: Words  # by term
    factors: Words  # by term: an entry of the table of units. It is empty if all are one.
    unit_starts: Words  # by unit: where its shifts begin in `unit_shifts`
    unit_shifts: Words


class Solution(NamedTuple):
    """The steps that find every column. With no inactive columns only `substitution` has any."""

    slots: int  # How many they use, or else `UNSOLVABLE` or `OUT_OF_MEMORY`.
    turns: Words
    substitution: Draft  # It first zeroes the inactive columns, and last takes the residuals.
    inactive: int  # So many steps do the former, and the latter begin at `residuals`.
    residuals: int
    dense: Draft


@helper
def solve(system: System, graph: Graph, arena: Words, needs_steps: bool) -> Solution:
    """Plan a system that is peeled. Without `needs_steps`, only find out if it can be solved."""
    inactive = system.unknowns - graph.counters[SOLVED]
    unused, mark = system.equations - graph.counters[SOLVED], arena[0]
    rows = min(unused, inactive + _SURPLUS_ROWS) if inactive else 0
    while True:
        solution = _solve_with(system, graph, arena, inactive, rows, needs_steps)
        if solution.slots != UNSOLVABLE or rows == unused:
            return solution
        arena[0], rows = mark, min(unused, 4 * rows)


@helper
def write_outputs(system: System, turns: Words, arena: Words) -> Draft:
    """Write a step for each wanted clause, unless the arena runs out."""
    first, last = system.equations, len(system.symbols)
    draft = take_draft(arena, last - first, _count_terms(system, first, last))
    if not has_run_out(arena):
        restart(draft)
        for row in range(first, last):
            end = _add_clause(draft, system, turns, row, -1)
            end_step(draft, end, system.symbols[row], -1, OUTPUT)
    return draft


@inlined
def _solve_with(
    system: System, graph: Graph, arena: Words, inactive: int, rows: int, needs_steps: bool
) -> Solution:
    """Plan with the last `rows` unused clauses. The precode's checks are among the last."""
    prime, residuals = system.prime, system.unknowns + 1  # The slot between is a spare one.
    turns, targets, order = take(arena, system.unknowns), take(arena, inactive), take(arena, rows)
    most_terms = _count_terms(system, 0, system.equations)
    substitution = take_draft(arena, 2 * system.unknowns + rows, most_terms)

    window, tile = dense.product_shape(inactive, prime)
    entries = 1 << (window - 1)
    steps = inactive * (entries + inactive // tile + 1)
    terms = 2 * steps + inactive * inactive * dense.most_terms(prime, window)
    product = take_draft(arena, steps, terms)
    failure = Solution(OUT_OF_MEMORY, turns, substitution, 0, 0, product)
    if has_run_out(arena):
        return failure
    restart(product)
    first_residual = _write_substitution(substitution, system, graph, turns, targets, rows)
    if not inactive:
        return Solution(residuals, turns, substitution, 0, first_residual, product)
    if rows < inactive:
        return Solution(UNSOLVABLE, turns, substitution, 0, 0, product)

    # Euclid's steps are rare, so they get whatever room the arena has left.
    matrix = take_slots(arena, rows + (1 << dense.WIDEST_WINDOW), prime, (inactive + 7) // 8)
    most_steps = rows + (1 << dense.WIDEST_WINDOW)
    scratch = take_draft(arena, most_steps, most_steps * (prime + 2))
    bits, mark = take(arena, 4 * prime), arena[0]
    runs = -(-matrix.plane // max(4, _COEFFICIENT_BYTES // prime))
    plane = -(-matrix.plane // runs)
    coefficients = take_slots(arena, residuals + rows, prime, plane)
    if has_run_out(arena):
        return failure
    _fill_matrix(matrix, rows, substitution, targets, coefficients, residuals)

    arena[0] = mark
    spare = (len(arena) - mark) // 40  # Half of the room, at 9 words for each step.
    euclid = take_draft(arena, spare + 1, 2 * spare)
    if has_run_out(arena):
        return failure
    restart(euclid)
    for row in range(rows):
        order[row] = row
    outcome = dense.invert(matrix, inactive, order, scratch, bits, euclid, residuals)
    if outcome == dense.DRAFT_IS_FULL:
        return failure
    if outcome == dense.SINGULAR:
        return Solution(UNSOLVABLE, turns, substitution, 0, 0, product)
    if euclid.sizes[STEPS]:
        product = take_draft(arena, steps + euclid.sizes[STEPS], terms + next_term(euclid))
        if has_run_out(arena):
            return failure
        _copy_draft(product, euclid)
    else:
        arena[0] = mark
    if needs_steps:
        dense.write_product(product, matrix, order, residuals, targets, residuals + rows)
    slots = residuals + rows + min(tile, inactive) * entries
    return Solution(slots, turns, substitution, inactive, first_residual, product)


@inlined
def _copy_draft(to: Draft, source: Draft) -> None:
    for i in range(len(to.sizes)):
        to.sizes[i] = source.sizes[i]
    for i in range(min(len(to.steps), len(source.steps))):
        to.steps[i] = source.steps[i]
    for i in range(2 * next_term(source)):
        to.terms[i] = source.terms[i]


@inlined
def _write_substitution(
    draft: Draft, system: System, graph: Graph, turns: Words, inactive: Words, rows: int
) -> int:
    """Also list the `inactive` columns. Return the number of the first residual's step."""
    restart(draft)
    count = 0
    for column in range(system.unknowns if len(inactive) else 0):
        if graph.known[column] == INACTIVE:
            inactive[count], turns[column] = column, 0
            count += 1
            end_step(draft, 0, column)

    spare = system.unknowns
    for pivot in graph.pivots[: graph.counters[SOLVED]]:
        row, column = graph.rows[pivot], system.columns[pivot]
        turns[column] = system.shifts[pivot]
        end = _add_clause(draft, system, turns, row, pivot)
        if len(system.factors) and system.factors[pivot]:
            end_step(draft, end, spare, system.symbols[row])
            inverse = system.factors[pivot] ^ 1
            end_step(draft, _add_multiple(draft, end, system, spare, 0, inverse), column)
        else:
            end_step(draft, end, column, system.symbols[row])

    first_residual, row = draft.sizes[STEPS], system.equations
    for residual in range(rows):
        row -= 1
        while graph.role[row] == USED:
            row -= 1
        end = _add_clause(draft, system, turns, row, -1)
        end_step(draft, end, spare + 1 + residual, system.symbols[row])
    return as_int(first_residual)


@inlined
def _add_clause(draft: Draft, system: System, turns: Words, row: int, left_out: int) -> int:
    """Write a clause's terms, except for one. Return where they end."""
    at, columns = next_term(draft), system.columns
    for term in range(as_index(system.starts[row]), as_index(system.starts[row + 1])):
        shift = system.shifts[term] - turns[as_index(columns[term])]
        shift += shift >> 63 & system.prime
        if not len(system.factors):
            add_term(draft, at, columns[term], shift)
            at += term != left_out  # A branch here would be unpredictable.
        elif term != left_out:
            at = _add_multiple(draft, at, system, columns[term], shift, system.factors[term])
    return at


@inlined
def _add_multiple(draft: Draft, at: int, system: System, slot: int, shift: int, unit: int) -> int:
    for part in range(system.unit_starts[unit], system.unit_starts[unit + 1]):
        at = add_term(draft, at, slot, (shift + system.unit_shifts[part]) % system.prime)
    return at


@inlined
def _count_terms(system: System, first: int, last: int) -> int:
    """Return the most terms that the steps for these clauses can have."""
    terms = system.starts[last] - system.starts[first]
    return as_int(terms * system.prime if len(system.factors) else terms)


@inlined
def _fill_matrix(
    matrix: Slots, rows: int, substitution: Draft, inactive: Words, slots: Slots, residuals: int
) -> None:
    """Find how each residual depends on the inactive columns, by giving each a bit of its own."""
    prime, plane, last = slots.prime, slots.plane, substitution.sizes[STEPS]
    for byte in range(0, matrix.plane, plane):
        run_without_symbols(substitution, 0, len(inactive), slots)
        for bit in range(min(8 * plane, len(inactive) - 8 * byte)):
            slot = slot_address(slots, inactive[8 * byte + bit])
            store_byte(slot + (bit >> 3), 1 << (bit & 7))
            repeat_start(slot, prime * plane)
        run_without_symbols(substitution, len(inactive), last, slots)
        for row in range(rows):
            to, found = slot_address(matrix, row), slot_address(slots, residuals + row)
            if plane == matrix.plane:
                copy(to, found, prime * plane)
            else:
                for k in range(prime):
                    size = min(plane, matrix.plane - byte)
                    copy(to + k * matrix.plane + byte, found + k * plane, size)
            repeat_start(to, prime * matrix.plane)
