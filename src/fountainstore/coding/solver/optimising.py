"""Prepare a program for many replays: drop what is zero or unused, and reuse slots."""

from collections.abc import Callable

from fountainstore.coding.ring.jit import as_int, helper, inlined
from fountainstore.coding.ring.planes import take
from fountainstore.coding.ring.program import (
    END,
    INPUT,
    KIND,
    NO_INPUT,
    OUTPUT,
    QUOTIENTS,
    STEP_FIELDS,
    TARGET,
    Program,
    Words,
)
from fountainstore.coding.solver.arena import OUT_OF_MEMORY, has_run_out, with_arena
from fountainstore.coding.solver.writing import (
    STEPS,
    Draft,
    add_term,
    end_step,
    next_term,
    restart,
)

_DROPPED = -1  # As a step's kind, or a term's slot.


def program_in(prime: int, write: Callable[..., int], *arguments: object) -> Program | None:
    """Call a compiled function that ends in `finish_program`, and copy the result out."""

    def copy_out(arena: Words, place: int) -> Program | None:
        if place < 0:
            return None
        steps_at, step_count, terms_at, term_count = arena[place : place + 4].tolist()
        steps = arena[steps_at : steps_at + STEP_FIELDS * step_count].reshape(-1, STEP_FIELDS)
        terms = arena[terms_at : terms_at + 2 * term_count].reshape(-1, 2)
        return Program(prime, steps.copy(), terms.copy())

    return with_arena(write, *arguments, then=copy_out)  # type: ignore[no-any-return]


@helper
def append_steps(to: Draft, source: Draft, first: int, last: int) -> None:
    """Copy steps, leaving out dropped ones and their dropped terms. `to` may be `source`."""
    begin = source.steps[(first - 1) * STEP_FIELDS + END] if first else 0
    for at in range(first * STEP_FIELDS, last * STEP_FIELDS, STEP_FIELDS):
        step = source.steps[at:]
        end, place = step[END], next_term(to)
        if step[KIND] != _DROPPED:
            for term in range(begin, end):
                slot = source.terms[2 * term]
                if slot != _DROPPED:
                    place = add_term(to, place, slot, source.terms[2 * term + 1])
            end_step(to, place, step[TARGET], step[INPUT], step[KIND], step[QUOTIENTS])
        begin = end


@helper
def optimise(draft: Draft, slots: int, arena: Words) -> int:
    """Optimise a program of so many slots in place, and return how many it uses now."""
    places, free = take(arena, slots), take(arena, slots + 1)
    if has_run_out(arena):
        return OUT_OF_MEMORY
    _drop_zeros(draft, places)
    used, steps = _give_out_slots(draft, places, free), draft.sizes[STEPS]
    restart(draft)
    append_steps(draft, draft, 0, steps)
    return used


@helper
def finish_program(draft: Draft, slots: int, arena: Words) -> int:
    """Optimise a program, and return where in the arena `program_in` finds its arrays."""
    place = arena[0]
    result = take(arena, 4)
    if optimise(draft, slots, arena) == OUT_OF_MEMORY:
        return OUT_OF_MEMORY
    result[0] = (draft.steps.ctypes.data - arena.ctypes.data) // 4
    result[2] = (draft.terms.ctypes.data - arena.ctypes.data) // 4
    result[1], result[3] = draft.sizes[STEPS], next_term(draft)
    return as_int(place)


@inlined
def _drop_zeros(draft: Draft, is_zero: Words) -> None:
    """Drop the terms that read a slot which holds zero. No quotient may be among them."""
    is_zero[:] = 0
    begin = 0
    for at in range(0, draft.sizes[STEPS] * STEP_FIELDS, STEP_FIELDS):
        step = draft.steps[at:]
        is_empty = step[INPUT] == NO_INPUT
        for term in range(begin, step[END]):
            if is_zero[draft.terms[2 * term]]:
                draft.terms[2 * term] = _DROPPED
            else:
                is_empty = False
        if step[KIND] != OUTPUT:
            is_zero[step[TARGET]] = is_empty
        begin = step[END]


@inlined
def _give_out_slots(draft: Draft, places: Words, free: Words) -> int:
    """Drop the unused steps, and renumber the slots so that each is used again while it is cached.

    Going backwards, a value takes a place where it is last read, and frees it where it is written.
    So no step reads the place that it writes. Places count from one: zero means that a value is
    never read.
    """
    places[:] = 0
    given = freed = 0
    for at in range((draft.sizes[STEPS] - 1) * STEP_FIELDS, -1, -STEP_FIELDS):
        step, own = draft.steps[at:], 0
        if step[KIND] != OUTPUT:
            own, places[step[TARGET]] = places[step[TARGET]], 0
            if not own:
                step[KIND] = _DROPPED
                continue
        for term in range(draft.steps[at - STEP_FIELDS + END] if at else 0, step[END]):
            slot = draft.terms[2 * term]
            if slot == _DROPPED:
                continue
            if not places[slot] and freed:
                freed -= 1
                places[slot] = free[freed]
            elif not places[slot]:
                given += 1
                places[slot] = given
            draft.terms[2 * term] = places[slot] - 1
        if own:
            step[TARGET], free[freed] = own - 1, own
            freed += 1
    return given
