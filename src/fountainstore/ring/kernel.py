"""The SIMD kernel. `reference.py` says the same thing plainly.

Nothing here checks bounds: `Plan` does that before any address is passed in.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fountainstore.ring.jit import helper, jit
from fountainstore.ring.planes import load, prefetch, store, sum_bundle, xor
from fountainstore.ring.program import (
    BUNDLE,
    END,
    INPUT,
    KIND,
    LANE,
    OUTPUT,
    QUOTIENTS,
    TARGET,
    Indexes,
    Symbols,
)

_STEPS_AHEAD = 4  # How early a step's input is fetched from main memory.
_MOST_FETCHED_AHEAD = 2048  # With more inputs, those fetched a sub-code early leave the cache.

Table = NDArray[np.int32]


@helper
def _add_quotient(to: int, source: int, gap: int, prime: int) -> None:
    """Add source / (1 + D^gap), walking both ways from the ghost plane in strides of `gap`."""
    # Adding the parity to every plane picks the even-weight spelling, the only divisible one.
    ghost = (prime - 1) * LANE
    parity = load(source + ghost)
    for at in range(0, ghost, 2 * LANE):
        parity = xor(parity, xor(load(source + at), load(source + at + LANE)))
    forwards = backwards = xor(parity, parity)
    ahead = behind = ghost
    for _ in range(prime >> 1):
        wrapped = ahead + (gap - prime) * LANE
        ahead = wrapped if wrapped >= 0 else ahead + gap * LANE
        forwards = xor(forwards, xor(load(source + ahead), parity))
        backwards = xor(backwards, xor(load(source + behind), parity))
        behind = ghost - LANE - ahead
        store(to + ahead, xor(load(to + ahead), forwards))
        store(to + behind, xor(load(to + behind), backwards))


@jit
def run_plan(
    sizes: Indexes,
    steps: Table,
    terms: Table,
    inputs: int,
    input_count: int,
    outputs: Symbols,
    workspace: Symbols,
) -> None:
    """Run the programs on every whole block. `sizes` has each one's prime, steps and terms.

    It takes one sub-code of one block at a time, so that its slots stay in the processor's cache.
    Meanwhile it fetches the inputs of the next, a few planes at a time.
    """
    zero: Any = np.int64(workspace.ctypes.data)
    workspace[:LANE] = 0
    symbol_bytes, scratch = outputs.shape[1], zero + LANE
    block_bytes = 0
    for program in range(len(sizes)):
        block_bytes += (sizes[program, 0] - 1) * LANE
    offset, first_step, first_term, program = 0, 0, 0, 0
    last = symbol_bytes - symbol_bytes % block_bytes
    while offset < last:
        prime, step_count, term_count = sizes[program, 0], sizes[program, 1], sizes[program, 2]
        ghost, slot_bytes = (prime - 1) * LANE, (prime + BUNDLE - 1) * LANE
        slots, following = scratch + slot_bytes, (program + 1) % len(sizes)
        is_cold = offset == 0 or input_count > _MOST_FETCHED_AHEAD
        ahead_rows = input_count * (offset + ghost < last and input_count <= _MOST_FETCHED_AHEAD)
        ahead_bytes = (sizes[following, 0] - 1) * LANE
        ahead, ahead_at, credit = inputs + offset + ghost, 0, 0
        rate = (ahead_rows * ahead_bytes) // (term_count + step_count + 1) + 1

        begin = 0
        for step in range(first_step, first_step + step_count):
            kind, target, end = steps[step, KIND], steps[step, TARGET], steps[step, END]
            if is_cold and step + _STEPS_AHEAD < first_step + step_count:
                row = steps[step + _STEPS_AHEAD, INPUT]
                for at in range(0, ghost * (row >= 0), LANE):
                    prefetch(inputs + row * symbol_bytes + offset + at)
            credit += rate * (end - begin + 1)
            while credit > 0 and ahead_rows:
                prefetch(ahead + ahead_at)
                ahead_at, credit = ahead_at + LANE, credit - LANE
                if ahead_at == ahead_bytes:
                    ahead, ahead_at, ahead_rows = ahead + symbol_bytes, 0, ahead_rows - 1

            row = steps[step, INPUT]
            symbol = inputs + row * symbol_bytes + offset if row >= 0 else 0
            output = np.int64(outputs.ctypes.data) + target * symbol_bytes + offset
            if kind == OUTPUT and symbol and begin == end:
                for at in range(0, ghost, LANE):
                    store(output + at, load(symbol + at))
                continue
            to = scratch if kind == OUTPUT else slots + target * slot_bytes
            first: Any = np.int64(terms.ctypes.data) + 8 * (first_term + begin)
            shifted = end - begin - steps[step, QUOTIENTS]
            for plane in range(0, prime, BUNDLE):
                sum_bundle(to, plane, symbol, first, shifted, slots, prime, zero)
            for term in range(first_term + begin + shifted, first_term + end):
                _add_quotient(to, slots + terms[term, 0] * slot_bytes, terms[term, 1], prime)
            if kind == OUTPUT:
                ghost_plane = load(to + ghost)
                for at in range(0, ghost, LANE):
                    store(output + at, xor(load(to + at), ghost_plane))
            else:
                for at in range(0, (BUNDLE - 1) * LANE, LANE):
                    store(to + ghost + LANE + at, load(to + at))
            begin = end
        offset, program = offset + ghost, following
        first_step = (first_step + step_count) * (program > 0)
        first_term = (first_term + term_count) * (program > 0)
