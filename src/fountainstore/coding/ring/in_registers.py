"""The kernel that holds a whole sum in registers. `reference.py` is the plain version.

It is unrolled for the primes of the default width, and is faster only with the 32 registers of
AVX-512. A slot stores its ghost plane and then repeats its first planes. So each few planes of a
term are contiguous at any shift, and adding them takes no branch.

Nothing here checks bounds: `Plan` does that before any address is passed in.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fountainstore.coding.ring.jit import emitted
from fountainstore.coding.ring.program import (
    END,
    INPUT,
    LANE,
    NO_INPUT,
    OUTPUT,
    QUOTIENTS,
    SUM,
    Indexes,
    Tables,
)

if TYPE_CHECKING:
    from fountainstore.coding.ring.emitter import Code, Registers, Value

PRIMES = 29, 37
_PIECE = 4  # The planes that are read from one address.
_LENGTHS = [(prime - 1) * LANE for prime in PRIMES]
_INPUTS_AHEAD = 4
_STEP_FIELDS, _TERM_FIELDS = 8, 4
_STEP_BYTES, _TERM_BYTES = 4 * _STEP_FIELDS, 4 * _TERM_FIELDS


class Schedule(NamedTuple):
    """The programs, and what to fetch from main memory meanwhile."""

    steps: NDArray[np.int32]  # (kind, target, input, first term, first quotient, end, *soon)
    terms: NDArray[np.int32]  # (slot, shift in bytes, an input to fetch, where in it)
    second: int  # The second program's first step.
    end: int
    pace: int  # The bytes that each term fetches.


def schedule_of(tables: Tables) -> Schedule:
    """Interleave prefetches evenly with the arithmetic, since memory is the bottleneck."""
    bounds, (_, second, end) = np.append(0, tables.steps[:, END]), tables.firsts.tolist()
    divided = bounds[1:] - tables.steps[:, QUOTIENTS]
    pace, later = _later(np.diff(bounds[tables.firsts]).tolist(), tables.inputs)
    steps = *tables.steps.T[: INPUT + 1], bounds[:-1], divided, bounds[1:], *_soon(tables)
    terms = tables.slots, tables.shifts, *later
    step_rows, term_rows = (np.array(columns, np.int32).T.copy() for columns in (steps, terms))
    return Schedule(step_rows, term_rows, second, end, pace)


def _soon(tables: Tables) -> Indexes:
    """Return, for each step that reads an input, the row and offset that it prefetches into L1."""
    [readers] = (tables.steps[:, INPUT] != NO_INPUT).nonzero()
    blocks, ahead = np.divmod(np.arange(len(readers)) + _INPUTS_AHEAD, max(1, len(readers)))
    starts = (readers >= tables.firsts[1]) * _LENGTHS[0]
    soon = np.zeros((2, len(tables.steps)), np.int64)
    soon[0, readers] = tables.steps[readers[ahead], INPUT]
    soon[1, readers] = blocks * sum(_LENGTHS) + starts[ahead] - starts
    return soon


def _later(counts: list[int], inputs: int) -> tuple[int, Indexes]:
    """Spread the prefetching of the next program's inputs over the terms of each program."""
    turns = max(1, min(counts) // max(1, inputs))  # For each input.
    pace, fetches = -(-max(_LENGTHS) // (turns * 2 * LANE)) * 2 * LANE, []
    for count, own, following in zip(counts, _LENGTHS, _LENGTHS[::-1], strict=True):
        each = -(-following // pace)
        rows, pieces = np.divmod(np.arange(count) * inputs * each // max(1, count), each)
        fetches.append([rows, own + pieces * pace])
    return pace, np.hstack(fetches)


class _Places(NamedTuple):
    """Where one sub-code of one block begins."""

    inputs: Value
    outputs: Value
    size: Value  # Of a symbol.
    slots: Value

    def input(self, row: Value) -> Value:
        return self.inputs + row * self.size

    def slot(self, number: Value, prime: int) -> Value:
        return self.slots + number * ((prime + _PIECE - 1) * LANE)


@emitted
def run_in_registers(
    code: Code,
    schedule: Any,
    inputs: Value,
    outputs: Value,
    size: Value,
    whole: Value,
    slots: Value,
) -> None:
    """Run the programs on the first `whole` bytes of symbols of this `size`."""
    second, end = (schedule.steps + step * _STEP_BYTES for step in (schedule.second, schedule.end))
    for at in code.loop(inputs, inputs + whole, (sum(PRIMES) - len(PRIMES)) * LANE):
        for prime, first, last in zip(PRIMES, (schedule.steps, second), (second, end), strict=True):
            places = _Places(at, outputs + (at - inputs), size, slots)
            for step in code.loop(first, last, _STEP_BYTES):
                _step(code, schedule, step, places, code.registers(prime))
            at += (prime - 1) * LANE


def _step(code: Code, schedule: Any, step: Value, places: _Places, total: Registers) -> None:
    kind, target, row, *bounds, soon, offset = code.fields(step, _STEP_FIELDS)
    first, divided, end = (schedule.terms + term * _TERM_BYTES for term in bounds)
    with code.when(row > NO_INPUT):
        _begin_with(code, total, places.input(row), places.input(soon) + offset)
    for add, start, stop in (_add_shifted, first, divided), (_add_quotient, divided, end):
        for term in code.loop(start, stop, _TERM_BYTES):
            slot, shift, later, offset = code.fields(term, _TERM_FIELDS)
            _fetch(code, places.input(later) + offset, schedule.pace)
            add(code, total, places.slot(slot, len(total)), shift)
    for each in code.cases(kind, (SUM, OUTPUT)):
        if each == SUM:
            _write_slot(code, total, places.slot(target, len(total)))
        else:
            _write_output(code, total, places.outputs + target * places.size)


def _begin_with(code: Code, total: Registers, symbol: Value, soon: Value) -> None:
    for plane in range(len(total) - 1):
        total[plane] = code.load(symbol, plane)
    for plane in range(len(total) - 1):
        code.prefetch(soon, plane, level=1)


def _fetch(code: Code, first: Value, size: Value) -> None:
    for at in code.loop(first, first + size, 2 * LANE):
        code.prefetch(at, 0, level=2)
        code.prefetch(at, 1, level=2)


def _write_slot(code: Code, total: Registers, slot: Value) -> None:
    for plane in range(len(total) + _PIECE - 1):
        code.store(slot, plane, total[plane])


def _write_output(code: Code, total: Registers, symbol: Value) -> None:
    """Store a sum as a symbol. Adding the ghost plane to every plane makes that plane zero."""
    for plane in range(len(total) - 1):
        code.store(symbol, plane, total[plane] ^ total[-1])


def _add_shifted(code: Code, total: Registers, slot: Value, shift: Value) -> None:
    start = slot - shift
    wrapped = start + len(total) * LANE
    for first in range(0, len(total), _PIECE):
        piece = code.choose(shift > first * LANE, wrapped, start)
        for plane in range(len(total))[first : first + _PIECE]:
            total[plane] ^= code.load(piece, plane)


def _add_quotient(code: Code, total: Registers, slot: Value, shift: Value) -> None:
    """Add slot / (1 + D^gap), walking both ways from the first plane by `gap`.

    Adding the parity to every plane picks the representation of even weight, which is divisible.
    """
    prime, parity = len(total), code.zero
    for plane in range(prime):
        parity ^= code.load(slot, plane)
    for case in code.cases(shift, range(LANE, prime * LANE, LANE)):
        gap, forwards, backwards = case // LANE, code.zero, code.zero
        for turn in range(1, prime // 2 + 1):
            forwards ^= parity ^ code.load(slot, turn * gap % prime)
            total[turn * gap] ^= forwards
            backwards ^= parity ^ code.load(slot, (1 - turn) * gap % prime)
            total[-turn * gap] ^= backwards
