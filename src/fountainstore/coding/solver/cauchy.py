"""Plan the Circulant Cauchy code, in compiled code. `codecs/cauchy.py` defines the code.

Eliminating one unknown of a Cauchy system leaves a scaled Cauchy system again. So the solve needs
only the distances between points, which are powers of D or binomials. They are cheap to multiply
and divide by, unlike the dense entries of an inverse matrix.
"""

from typing import NamedTuple

from fountainstore.coding.ring.jit import as_int, helper, inlined, jit
from fountainstore.coding.ring.planes import take
from fountainstore.coding.ring.program import LANE, NO_INPUT, OUTPUT, SUM, Words
from fountainstore.coding.ring.rotating import block_at
from fountainstore.coding.solver.arena import OUT_OF_MEMORY, has_run_out, open_arena, take_slots
from fountainstore.coding.solver.optimising import finish_program, optimise
from fountainstore.coding.solver.writing import (
    STEPS,
    Draft,
    add_term,
    end_step,
    next_term,
    restart,
    run,
    take_draft,
)

_UNKNOWN = -1

# A factor (shift, gap) is D^shift, times 1 + D^gap unless the gap is zero.
_Factor = tuple[int, int]


class _Work(NamedTuple):
    """Step i writes slot i. The value of an id is `slots[id]` times D^`shifts[id]`."""

    draft: Draft
    prime: int
    k: int  # The number of source symbols.
    slots: Words
    shifts: Words


@helper
def code_symbols(prime: int, count: int, ids: Words, symbols: int, size: int, arena: Words) -> int:
    """Compute the symbols `ids[count:]` from the symbols `ids[:count]`, which ascend.

    `symbols` points to the address of each, and they are `size` bytes long.
    """
    if len(ids) == count:
        return 0
    rows = take(arena, len(ids))
    if has_run_out(arena):
        return OUT_OF_MEMORY
    for i in range(len(ids)):
        rows[i] = i
    draft = _write_steps(prime, count, ids, rows, arena)
    if has_run_out(arena):
        return OUT_OF_MEMORY
    slots = take_slots(arena, max(0, optimise(draft, draft.sizes[STEPS], arena)), prime, LANE)
    if has_run_out(arena):
        return OUT_OF_MEMORY
    for offset in range(0, size, (prime - 1) * LANE):
        run(draft, slots, block_at(symbols, size, offset, prime))
    return 0


@jit
def write_cauchy(prime: int, count: int, ids: Words, rows: Words, memory: int) -> int:
    """Write the steps of `_write_steps` for `program_in`."""
    [arena] = open_arena(memory)
    draft = _write_steps(prime, count, ids, rows, arena)
    return OUT_OF_MEMORY if has_run_out(arena) else finish_program(draft, draft.sizes[STEPS], arena)


@helper
def _write_steps(prime: int, count: int, ids: Words, rows: Words, arena: Words) -> Draft:
    """Write steps from the inputs `ids[:count]`, which ascend, to the outputs `ids[count:]`.

    `rows` says which input or output each is. Nothing is written if the arena runs out.
    """
    known = 0
    while known < count and ids[known] < count:
        known += 1
    lost, wanted = count - known, len(ids) - count
    steps = count + wanted + 2 * lost * (lost + 1)
    draft = take_draft(arena, steps, (lost + wanted) * count + 5 * lost * (lost + 1))
    work = _Work(draft, prime, count, take(arena, prime), take(arena, prime))
    missing, gaps = take(arena, lost), take(arena, lost)
    if has_run_out(arena):
        return draft
    restart(draft)
    work.slots[:], work.shifts[:] = _UNKNOWN, 0
    for i in range(known):
        work.slots[ids[i]] = _end(work, next_term(draft), rows[i], 0)
    found = 0
    for id in range(count):
        if work.slots[id] == _UNKNOWN:
            missing[found] = id
            found += 1
    for i in range(known, count):  # Subtract the known source symbols from each coded one.
        end, quotients = _add_shares(work, ids[i])
        work.slots[ids[i]] = _end(work, end, rows[i], quotients)
    _eliminate(work, ids[known:count], missing)
    _substitute(work, ids[known:count], missing, gaps)
    _write_outputs(work, ids[count:], rows[count:], missing, gaps)
    return draft


@inlined
def _eliminate(work: _Work, equations: Words, missing: Words) -> None:
    """Make the system a triangle. Zero and infinity come first, and their distances are cheap."""
    for i in range(len(missing)):
        pivot, unknown = equations[i], missing[i]
        for other in equations[i + 1 :]:
            at = _add_product(work, next_term(work.draft), other, _distance(work, other, unknown))
            _store(work, other, _add_product(work, at, pivot, _distance(work, pivot, unknown)))
            _divide(work, other, _distance(work, other, pivot))


@inlined
def _substitute(work: _Work, equations: Words, missing: Words, gaps: Words) -> None:
    """Solve the triangle from its end. Each solution has yet to be multiplied by its `gaps`."""
    for i in range(len(missing) - 1, -1, -1):
        pivot, unknown = equations[i], missing[i]
        for j in range(i + 1, len(missing)):
            if gaps[j]:
                at = _add_product(work, next_term(work.draft), missing[j], (0, as_int(gaps[j])))
                _store(work, missing[j], at)
            _divide(work, missing[j], _distance(work, unknown, missing[j]))
        work.slots[unknown], work.shifts[unknown] = work.slots[pivot], work.shifts[pivot]
        if i + 1 < len(missing):
            at = next_term(work.draft)
            for id in missing[i:]:
                at = _add_product(work, at, id, (0, 0))
            _store(work, unknown, at)
        for j in range(i, len(missing)):
            shift, gaps[j] = _distance(work, pivot, missing[j])
            work.shifts[missing[j]] = (work.shifts[missing[j]] + shift) % work.prime


@inlined
def _write_outputs(work: _Work, wanted: Words, rows: Words, missing: Words, gaps: Words) -> None:
    """Source symbol j is its solution over D^j. A coded symbol needs each in a slot of its own."""
    draft = work.draft
    for j in range(len(missing)):
        id, factor = missing[j], (work.prime - missing[j], as_int(gaps[j]))
        for i in range(len(wanted)):
            if wanted[i] == id:
                end = _add_product(work, next_term(draft), id, factor)
                end_step(draft, end, rows[i], NO_INPUT, OUTPUT, 0)
        _store(work, id, _add_product(work, next_term(draft), id, factor))
    for i in range(len(wanted)):
        if wanted[i] >= work.k:
            end, quotients = _add_shares(work, wanted[i])
            end_step(draft, end, rows[i], NO_INPUT, OUTPUT, quotients)


@helper
def _add_shares(work: _Work, id: int) -> tuple[int, int]:
    """Write what the known source symbols add to a coded one. Return the end and the quotients."""
    count, begin = work.k, next_term(work.draft)
    at = begin
    for j in range(count):
        if work.slots[j] != _UNKNOWN:
            shift = 0 if id == count else j if id == count + 1 else id - j
            at = add_term(work.draft, at, work.slots[j], shift)
    return at, at - begin if id > count + 1 else 0


@inlined
def _distance(work: _Work, one: int, other: int) -> _Factor:
    """Return the difference of two ids' points. Id K has the point zero, and K + 1 infinity."""
    if one == work.k + 1 or other == work.k + 1:
        return 0, 0
    if one == work.k or other == work.k:
        return as_int(one + other - work.k), 0
    return as_int(min(one, other)), as_int(abs(one - other))


@inlined
def _add_product(work: _Work, at: int, id: int, factor: _Factor) -> int:
    shift, gap = work.shifts[id] + factor[0], factor[1]
    at = add_term(work.draft, at, work.slots[id], shift % work.prime)
    return add_term(work.draft, at, work.slots[id], (shift + gap) % work.prime) if gap else at


@inlined
def _divide(work: _Work, id: int, factor: _Factor) -> None:
    shift, gap = factor
    if gap:
        end = add_term(work.draft, next_term(work.draft), work.slots[id], gap)
        work.slots[id] = _end(work, end, NO_INPUT, 1)
    work.shifts[id] = (work.shifts[id] - shift) % work.prime


@inlined
def _store(work: _Work, id: int, end: int) -> None:
    """Make the terms that end here the value of an id."""
    work.slots[id], work.shifts[id] = _end(work, end, NO_INPUT, 0), 0


@inlined
def _end(work: _Work, end: int, row: int, quotients: int) -> int:
    slot = as_int(work.draft.sizes[STEPS])
    end_step(work.draft, end, slot, row, SUM, quotients)
    return slot
