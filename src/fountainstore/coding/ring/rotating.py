"""The kernel for programs that run once, on planes of any length. `reference.py` is the plain one.

A slot holds the p planes of one block end to end, so multiplying by D^f rotates its bytes by f
planes. Its first `LANE` bytes are repeated behind it, so that a vector may begin at any byte.

These are helpers for other compiled functions. They check no bounds, and they read (but never
write) up to `SLACK_BYTES` past the last slot.
"""

from typing import NamedTuple

from fountainstore.coding.ring.jit import helper, inlined
from fountainstore.coding.ring.planes import (
    add,
    add_rotated,
    as_index,
    bundle_bytes,
    copy,
    load,
    load_word,
    prefetch,
    repeat,
    store,
    store_planes,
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
    STEP_FIELDS,
    TARGET,
    WIDEST_BUNDLE,
    Words,
)

SLACK_BYTES = WIDEST_BUNDLE * LANE
_CACHE_BYTES = 1 << 20  # A program that writes more waits for memory, unless it prefetches.
_STEPS_AHEAD, _TERMS_AHEAD = 3, 10


class Slots(NamedTuple):
    address: int
    prime: int
    plane: int  # Its bytes. Symbols allow at most `LANE`, and quotients need exactly that.
    scratch: int  # The address of two more slots, which only inputs and outputs use.


class Block(NamedTuple):
    """The part of each input and output that one run works on."""

    symbols: int  # Points to the address of each. With zero, every input is taken for zero.
    offset: int
    plane: int  # Its bytes, which may be fewer than those of a slot's plane.


@inlined
def block_at(symbols: int, size: int, offset: int, prime: int) -> Block:
    """Return a block of symbols of `size` bytes. Only the last has planes narrower than `LANE`."""
    return Block(symbols, offset, min(LANE, (size - offset) // (prime - 1)))


@inlined
def slot_bytes(prime: int, plane: int) -> int:
    return (prime * plane + 2 * LANE - 1) & -LANE


@inlined
def slot_address(slots: Slots, slot: int) -> int:
    return slots.address + slot * slot_bytes(slots.prime, slots.plane)


@inlined
def repeat_start(slot: int, size: int) -> None:
    """Copy a slot's first bytes behind its end. Whoever changes a slot must call this."""
    store(slot + size, load(slot))


@helper
def run_steps(
    steps: Words, terms: Words, first: int, last: int, slots: Slots, block: Block
) -> None:
    """Run steps on one block. A step may read the slot that it writes, but only with no shift."""
    lanes, widest = (slots.prime * slots.plane + LANE - 1) // LANE, bundle_bytes() // LANE
    each = -(-lanes // -(-lanes // widest))  # As few bundles as possible, of even length.
    # Each branch is compiled for its own number of registers.
    if each <= 2:
        _run(steps, terms, first, last, slots, block, 2)
    elif each <= 4:
        _run(steps, terms, first, last, slots, block, min(4, widest))
    elif each <= 6:
        _run(steps, terms, first, last, slots, block, min(6, widest))
    elif each <= 8:
        _run(steps, terms, first, last, slots, block, min(8, widest))
    else:
        _run(steps, terms, first, last, slots, block, widest)


@inlined
def _run(
    steps: Words, terms: Words, first: int, last: int, slots: Slots, block: Block, vectors: int
) -> None:
    base, prime, plane, scratch = slots
    size, stride = prime * plane, slot_bytes(prime, plane)
    begin = as_index(steps[(first - 1) * STEP_FIELDS + END]) if first else 0
    is_large = (last - first) * stride > _CACHE_BYTES
    for step in range(as_index(first) * STEP_FIELDS, last * STEP_FIELDS, STEP_FIELDS):
        is_output, end = steps[step + KIND] == OUTPUT, as_index(steps[step + END])
        divided = as_index(end - steps[step + QUOTIENTS])
        to = scratch if is_output else base + steps[step + TARGET] * stride
        has_input = steps[step + INPUT] >= 0 and block.symbols != 0
        if is_large and step + _STEPS_AHEAD * STEP_FIELDS < last * STEP_FIELDS:
            _fetch_symbols(steps[step + _STEPS_AHEAD * STEP_FIELDS :], slots, block)
        if has_input:
            _read_in(to, steps[step + INPUT], slots, block)
        if begin < divided or not has_input:
            for at in range(0, size, vectors * LANE):
                total = add(repeat(zero()), to + at) if has_input else repeat(zero())
                for index in range(begin, divided):
                    term = 2 * as_index(index)
                    if is_large:
                        later = base + terms[min(term + 2 * _TERMS_AHEAD, len(terms) - 2)] * stride
                        for lane in range(vectors):
                            prefetch(later + at + lane * LANE)
                    start = at - terms[term + 1] * plane
                    start += start >> 63 & size
                    total = add_rotated(total, base + terms[term] * stride, start, size)
                store_planes(to + at, total, min(vectors, (size - at + LANE - 1) // LANE))
        for term in range(2 * divided, 2 * end, 2):
            _add_quotient(to, base + terms[term] * stride, terms[term + 1] * LANE, size)
        if is_output:
            _write_out(to, steps[step + TARGET], slots, block)
        else:
            repeat_start(to, size)
        begin = end


@inlined
def _fetch_symbols(step: Words, slots: Slots, block: Block) -> None:
    """Prefetch a later step's input, and the slot that it writes."""
    size = (slots.prime - 1) * block.plane
    if step[INPUT] >= 0 and block.symbols:
        symbol = load_word(block.symbols + 8 * step[INPUT]) + block.offset
        for at in range(0, size + LANE, LANE):
            prefetch(symbol + at)
    if step[KIND] != OUTPUT:
        slot = slot_address(slots, step[TARGET])
        for at in range(0, slot_bytes(slots.prime, slots.plane), LANE):
            prefetch(slot + at)


@helper
def _add_quotient(to: int, slot: int, gap: int, size: int) -> None:
    """Add slot / (1 + D^gap), walking both ways from the first plane by `gap`.

    Adding the parity to every plane picks the representation of even weight, which is divisible.
    """
    parity, other = load(slot), zero()
    for at in range(LANE, size, 2 * LANE):
        parity, other = xor(parity, load(slot + at)), xor(other, load(slot + at + LANE))
    parity = xor(parity, other)
    forwards, backwards, here = zero(), xor(parity, load(slot)), 0
    for _ in range(size // (2 * LANE)):
        here += gap - size
        here += here >> 63 & size
        there = size - here
        forwards = xor(forwards, xor(load(slot + here), parity))
        following = xor(backwards, xor(load(slot + there), parity))
        one, other = xor(load(to + here), forwards), xor(load(to + there), backwards)
        store(to + here, one)
        store(to + there, other)
        backwards = following


@inlined
def _read_in(slot: int, row: int, slots: Slots, block: Block) -> None:
    """Copy a block of an input to a slot, with a ghost plane of zeros."""
    symbol, width = load_word(block.symbols + 8 * row) + block.offset, slots.prime - 1
    if block.plane == slots.plane:
        copy(slot, symbol, width * block.plane)
    else:  # Each load overshoots, so it must not be from the symbol itself.
        spare = slots.scratch + slot_bytes(slots.prime, slots.plane)
        copy(spare, symbol, width * block.plane)
        for k in range(width):
            store(slot + k * slots.plane, load(spare + k * block.plane))
    store(slot + width * slots.plane, zero())


@inlined
def _write_out(slot: int, row: int, slots: Slots, block: Block) -> None:
    """Add the ghost plane to all the others, which makes it zero, and copy those to an output."""
    symbol, width = load_word(block.symbols + 8 * row) + block.offset, slots.prime - 1
    ghost, spare = load(slot + width * slots.plane), slot + slot_bytes(slots.prime, slots.plane)
    to = symbol if block.plane == LANE else spare  # With shorter planes, each store overshoots.
    for k in range(width):
        store(to + k * block.plane, xor(load(slot + k * slots.plane), ghost))
    if block.plane != LANE:
        copy(symbol, spare, width * block.plane)
