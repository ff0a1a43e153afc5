"""Write a program step by step, in compiled code."""

from typing import NamedTuple

from fountainstore.coding.ring.jit import as_int, inlined
from fountainstore.coding.ring.planes import as_index, take
from fountainstore.coding.ring.program import (
    END,
    INPUT,
    KIND,
    NO_INPUT,
    QUOTIENTS,
    STEP_FIELDS,
    SUM,
    TARGET,
    Words,
)
from fountainstore.coding.ring.rotating import Block, Slots, run_steps

STEPS, TERMS = range(2)  # The entries of `Draft.sizes`.


class Draft(NamedTuple):
    """A program that is being written: the two arrays of a `Program`, flattened."""

    steps: Words
    terms: Words
    sizes: Words  # How many steps are finished, and how many terms those have.


@inlined
def take_draft(arena: Words, steps: int, terms: int) -> Draft:
    """Take room for so many steps and terms. `restart` must follow."""
    return Draft(take(arena, STEP_FIELDS * steps), take(arena, 2 * terms + 2), take(arena, 2))


@inlined
def restart(draft: Draft) -> None:
    draft.sizes[STEPS] = draft.sizes[TERMS] = 0


@inlined
def next_term(draft: Draft) -> int:
    """Return where the next step's terms begin."""
    return as_int(draft.sizes[TERMS])


@inlined
def add_term(draft: Draft, at: int, slot: int, shift: int) -> int:
    """Write a term at a place, and return the next place."""
    draft.terms[2 * as_index(at)], draft.terms[2 * as_index(at) + 1] = slot, shift
    return at + 1


@inlined
def end_step(
    draft: Draft, end: int, target: int, row: int = NO_INPUT, kind: int = SUM, quotients: int = 0
) -> None:
    """Finish a step whose terms end at `end`."""
    steps, at = draft.steps, as_index(draft.sizes[STEPS]) * STEP_FIELDS
    steps[at + KIND], steps[at + TARGET], steps[at + INPUT] = kind, target, row
    steps[at + QUOTIENTS], steps[at + END] = quotients, end
    draft.sizes[STEPS] += 1
    draft.sizes[TERMS] = end


@inlined
def run(draft: Draft, slots: Slots, block: Block) -> None:
    run_steps(draft.steps, draft.terms, 0, draft.sizes[STEPS], slots, block)


@inlined
def run_without_symbols(draft: Draft, first: int, last: int, slots: Slots) -> None:
    """Run steps on slots that hold coefficients instead of data."""
    run_steps(draft.steps, draft.terms, first, last, slots, Block(0, 0, 0))
