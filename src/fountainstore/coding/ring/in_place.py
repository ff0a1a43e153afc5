"""The kernel for short programs, and for quotients. `reference.py` is the plain version.

Inputs are read in place, since a copy would cost as much as the few terms that read it. A slot
therefore has the form of a symbol: its ghost plane is zero, and not stored.

Nothing here checks bounds: `Plan` does that before any address is passed in.
"""

from typing import Any, NamedTuple

import numpy as np

from fountainstore.coding.ring.jit import inlined, jit
from fountainstore.coding.ring.planes import (
    add,
    add_around,
    bundle_bytes,
    load,
    prefetch,
    repeat,
    store,
    store_bundle,
    xor,
    zero,
)
from fountainstore.coding.ring.program import (
    END,
    INPUT,
    KIND,
    LANE,
    OUTPUT,
    QUOTIENTS,
    TARGET,
    Indexes,
    Tables,
)

_LEAD = 1536  # How far ahead the inputs are fetched from main memory.
_COST = 1 << 20  # The credit that it takes to prefetch one bundle of one input.


class _Prefetch(NamedTuple):
    """The state of prefetching. Memory is the bottleneck, so it is spread over all the work."""

    address: int
    credit: int
    rate: int  # The credit that one iteration of an inner loop earns.
    size: int  # Of a symbol.
    span: int  # Of all the inputs.
    end: int


@jit
def run_in_place(
    tables: Tables, inputs: int, outputs: int, size: int, whole: int, workspace: Indexes
) -> None:
    """Run the programs on the first `whole` bytes of symbols of this `size`.

    The workspace holds each slot's address, then whether each slot's parity is known, then a
    symbol of zeros, and then the slots.
    """
    steps, count = tables.steps, tables.slot_count
    zeros: Any = np.int64(workspace.ctypes.data) + (16 * count + LANE - 1) // LANE * LANE
    slots = zeros + tables.widest
    for at in range(zeros, slots, LANE):
        store(at, zero())
    for slot in range(count):
        workspace[slot], workspace[count + slot] = zeros, False
    offset, first, span = 0, inputs + _LEAD, tables.inputs * size
    ahead = _Prefetch(first, 0, _prefetch_rate(tables), size, span, first + span)
    while offset < whole:
        begin = 0
        for program, prime in enumerate(tables.primes):
            ghost = (prime - 1) * LANE
            for step in range(tables.firsts[program], tables.firsts[program + 1]):
                target, row, end = steps[step, TARGET], steps[step, INPUT], steps[step, END]
                symbol = inputs + row * size + offset if row >= 0 else 0
                to = outputs + target * size + offset
                if steps[step, KIND] != OUTPUT:
                    to = symbol if symbol and begin == end else slots + target * prime * LANE
                    workspace[target], workspace[count + target] = to, False
                    if to == symbol:
                        continue
                divided = end - steps[step, QUOTIENTS]
                terms = tables, np.uint64(begin), np.uint64(divided), workspace, zeros
                so_far = symbol or zeros
                if begin < divided or begin == end:
                    so_far, ahead = to, _write_sum(to, symbol, terms, ghost, ahead)
                for term in range(np.uint64(divided), np.uint64(end)):
                    slot, gap = tables.slots[term], tables.shifts[term]
                    parity = slots + slot * prime * LANE + ghost
                    if not workspace[count + slot]:
                        store(parity, _parity(workspace[slot], ghost))
                        workspace[count + slot] = True
                    dividend = workspace[slot], load(parity)
                    so_far, ahead = to, _add_quotient(to, so_far, dividend, gap, ghost, ahead)
                begin = end
            offset += ghost


@inlined
def _prefetch_rate(tables: Tables) -> int:
    """Return the rate at which one block of every input is prefetched while one is computed."""
    turns = block = begin = 0
    for program, prime in enumerate(tables.primes):
        block += (prime - 1) * LANE
        bundles = ((prime - 1) * LANE - 1) // bundle_bytes() + 1
        for step in range(tables.firsts[program], tables.firsts[program + 1]):
            quotients, end = tables.steps[step, QUOTIENTS], tables.steps[step, END]
            turns += (end - begin - quotients) * bundles + quotients * (prime >> 1)
            begin = end
    return tables.inputs * block * _COST // (bundle_bytes() * max(turns, 1))


@inlined
def _fetch(ahead: _Prefetch) -> _Prefetch:
    address, credit, rate, size, span, end = ahead
    credit += rate
    if credit > 0:
        for line in range(0, bundle_bytes(), LANE):
            prefetch(address + line)
        address, credit = address + size, credit - _COST
        if address >= end:
            address += bundle_bytes() - span
    return _Prefetch(address, credit, rate, size, span, end)


@inlined
def _write_sum(to: int, symbol: int, terms: Any, ghost: int, ahead: _Prefetch) -> _Prefetch:
    """Write a sum, with its ghost plane added to every plane. The last bundle may overlap."""
    tables, begin, end, places, zeros = terms
    base = _sum_plane(terms, ghost, ghost)
    if ghost < bundle_bytes():
        for at in range(0, ghost, LANE):
            plane = xor(base, load(symbol + at if symbol else zeros))
            store(to + at, xor(plane, _sum_plane(terms, at, ghost)))
        return ahead
    for place in range(0, ghost, bundle_bytes()):
        at = min(place, ghost - bundle_bytes())
        total = add(repeat(base), symbol + at) if symbol else repeat(base)
        for term in range(begin, end):
            ahead = _fetch(ahead)
            source, start = places[tables.slots[term]], at - tables.shifts[term]
            if -bundle_bytes() <= start < 0:
                total = add_around(total, source, start, ghost, zeros)
            else:
                total = add(total, source + start + (start >> 63 & ghost + LANE))
        store_bundle(to + at, total)
    return ahead


@inlined
def _sum_plane(terms: Any, at: int, ghost: int) -> Any:
    tables, begin, end, places, zeros = terms
    total = zero()
    for term in range(begin, end):
        start = at - tables.shifts[term]
        start += start >> 63 & ghost + LANE
        total = xor(total, load(places[tables.slots[term]] + start if start < ghost else zeros))
    return total


@inlined
def _parity(source: int, ghost: int) -> Any:
    total = zero()
    for at in range(0, ghost, 2 * LANE):
        total = xor(total, xor(load(source + at), load(source + at + LANE)))
    return total


@inlined
def _add_quotient(
    to: int, so_far: int, dividend: Any, gap: int, ghost: int, ahead: _Prefetch
) -> _Prefetch:
    """Write so_far + source / (1 + D^gap), walking both ways from the ghost plane by `gap`.

    Adding the parity to every plane picks the representation of even weight, which is divisible.
    """
    source, parity = dividend
    forwards, backwards, here = zero(), parity, ghost
    for _ in range(ghost // (2 * LANE)):
        ahead = _fetch(ahead)
        here += gap - ghost - LANE
        here += here >> 63 & ghost + LANE
        there = ghost - LANE - here
        # Load first: a load stalls behind a store to the same offset in another page.
        forwards = xor(forwards, xor(load(source + here), parity))
        following = xor(backwards, xor(load(source + there), parity))
        one, other = xor(load(so_far + here), forwards), xor(load(so_far + there), backwards)
        store(to + here, one)
        store(to + there, other)
        backwards = following
    return ahead
