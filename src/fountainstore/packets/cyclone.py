"""The fountain's precoded Cyclone code, from ids to bytes in compiled code.

The codec `cyclone` keeps a plan for many stripes. Here each plan runs once, so nothing is kept and
nothing runs in Python. The code differs from that codec's as `_CHAIN`, `_checks` and
`_draw_source` say. docs/format-packets.md defines it.
"""

from math import gcd
from typing import NamedTuple

from fountainstore.coding.ring.jit import as_int, helper, inlined
from fountainstore.coding.ring.planes import as_index, copy, load_word, take, words_at
from fountainstore.coding.ring.program import LANE, NO_INPUT, Words
from fountainstore.coding.ring.rotating import (
    SLACK_BYTES,
    Block,
    Slots,
    block_at,
    run_steps,
    slot_bytes,
)
from fountainstore.coding.solver import peeling
from fountainstore.coding.solver.arena import OUT_OF_MEMORY, has_run_out, take_slots
from fountainstore.coding.solver.generator import below, draw, draw_columns, stratified, stream_key
from fountainstore.coding.solver.planner import UNSOLVABLE, Solution, System, solve, write_outputs
from fountainstore.coding.solver.precode import (
    BANDS,
    check_count,
    check_terms,
    draw_checks,
    draw_links,
    streams_of,
)
from fountainstore.coding.solver.writing import Draft, run
from fountainstore.packets.header import SEED, WIDTH

_PRIME, _BLOCK = WIDTH + 1, WIDTH * LANE
# With one link, as in the codec, a repair symbol's coefficient for a source symbol can be a sum of
# so few powers of D that they cancel in so small a ring. With two, they multiply exponentially.
_CHAIN = 2
_MOST_MEAN_TERMS = 64  # Random ids have about 10. Chosen ones could have twice the root of K.
_STREAMS = streams_of(SEED, _PRIME)
_DEGREES, _SHIFTS = stream_key(SEED, "degrees"), stream_key(SEED, f"shifts {_PRIME}")


class Code(NamedTuple):
    """All that decides a block's clauses."""

    symbols: int  # K, the number of source symbols.
    root: int  # Its square root, rounded down.
    degree_table: int  # The address of what `codecs.degrees.degree_table` gives.


@helper
def recover(code: Code, ids: Words, given: int, symbols: int, size: int, arena: Words) -> int:
    """Compute the source symbols `ids[given:]` from the distinct symbols `ids[:given]`.

    `symbols` points to the address of each, and they are `size` bytes long. Return a negative
    number if that fails.
    """
    system, checks = _draw_system(code, ids, given, arena), _checks(code)
    # With few source symbols missing, the check columns peel, and the dense solve is smaller.
    inactive = checks if len(ids) - given > checks else 0
    # Random losses need a seventh of this limit, which bounds the time that any ids can take.
    solution = _solve(system, inactive, 3 * code.root + 128, arena)
    if solution.slots < 0:
        return solution.slots
    outputs = write_outputs(system, solution.turns, arena)
    memory = take_slots(arena, solution.slots, _PRIME, min(LANE, size // WIDTH))
    if has_run_out(arena):
        return OUT_OF_MEMORY
    for offset in range(0, size, _BLOCK):
        block = block_at(symbols, size, offset, _PRIME)
        slots = Slots(memory.address, _PRIME, block.plane, memory.scratch)
        run(solution.substitution, slots, block)
        if solution.inactive:
            run(solution.dense, slots, block)
            steps, terms, _ = solution.substitution
            run_steps(steps, terms, solution.inactive, solution.residuals, slots, block)
        run(outputs, slots, block)
    return 0


@inlined
def column_bytes(code: Code, size: int) -> int:
    """Return how much memory `find_columns` fills: the slots of each block, and then the turns."""
    return _turns_at(code, size) + 4 * _columns(code) + SLACK_BYTES


@helper
def find_columns(code: Code, ids: Words, symbols: int, size: int, memory: int, arena: Words) -> int:
    """Compute the intermediate symbols into `memory`, from the source symbols `ids`, 0..K-1."""
    solution = _solve(_draw_system(code, ids, len(ids), arena), 0, 0, arena)  # It is a triangle.
    if solution.slots < 0:
        return solution.slots
    for offset in range(0, size, _BLOCK):
        block = block_at(symbols, size, offset, _PRIME)
        run(solution.substitution, _kept_slots(code, block, memory, 0), block)
    turns = as_int(solution.turns.ctypes.data)
    copy(memory + _turns_at(code, size), turns, 4 * _columns(code))
    return 0


@helper
def generate(code: Code, ids: Words, symbols: int, size: int, memory: int, arena: Words) -> int:
    """Compute repair symbols from what `find_columns` has left. That is only read."""
    system = _draw_system(code, ids, 0, arena)
    if has_run_out(arena):
        return OUT_OF_MEMORY
    outputs = write_outputs(system, words_at(memory + _turns_at(code, size), _columns(code)), arena)
    scratch = take_slots(arena, 0, _PRIME, LANE).scratch
    if has_run_out(arena):
        return OUT_OF_MEMORY
    for offset in range(0, size, _BLOCK):
        block = block_at(symbols, size, offset, _PRIME)
        run(outputs, _kept_slots(code, block, memory, scratch), block)
    return 0


@inlined
def _checks(code: Code) -> int:
    """Return P. It was measured to make up for the rank that the other clauses lack.

    A short block needs fewer checks than the codec has. A long one needs more, if most are lost.
    """
    root = code.root
    return check_count(root if root < 6 else root - 2 + max(0, root - 32) * 3 // 8)


@inlined
def _columns(code: Code) -> int:
    return code.symbols + _checks(code)


@inlined
def _turns_at(code: Code, size: int) -> int:
    blocks, rest = divmod(size // WIDTH, LANE)
    return _columns(code) * (blocks * slot_bytes(_PRIME, LANE) + slot_bytes(_PRIME, rest))


@inlined
def _kept_slots(code: Code, block: Block, memory: int, scratch: int) -> Slots:
    address = memory + block.offset // _BLOCK * _columns(code) * slot_bytes(_PRIME, LANE)
    return Slots(address, _PRIME, block.plane, scratch)


@helper
def _solve(system: System, inactive: int, may_inactivate: int, arena: Words) -> Solution:
    nothing = Draft(system.factors, system.factors, system.factors)
    if has_run_out(arena):
        return Solution(OUT_OF_MEMORY, system.factors, nothing, 0, 0, nothing)
    if not len(system.columns):  # It was too dense to draw.
        return Solution(UNSOLVABLE, system.factors, nothing, 0, 0, nothing)
    equations = system.equations
    graph = peeling.take_graph(arena, system.starts, system.columns, equations, system.unknowns)
    if has_run_out(arena):
        return Solution(OUT_OF_MEMORY, system.factors, nothing, 0, 0, nothing)
    peeling.start_peeling(graph, inactive, may_inactivate)
    if peeling.advance(graph, peeling.NONE, equations, False)[0] != peeling.DONE:
        return Solution(UNSOLVABLE, system.factors, nothing, 0, 0, nothing)
    return solve(system, graph, arena, True)


@helper
def _draw_system(code: Code, ids: Words, given: int, arena: Words) -> System:
    """Draw the clauses of the `given` ids, then the checks unless there are none, then the rest."""
    count, checks, stride = code.symbols, _checks(code), _stride(code.symbols)
    gap = checks if given else 0
    starts, symbols = take(arena, len(ids) + gap + 1), take(arena, len(ids) + gap)
    seen, none = take(arena, count), take(arena, 0)
    if has_run_out(arena):
        return System(_PRIME, count + checks, 0, starts, symbols, none, none, none, none, none)

    terms = 0
    for i in range(len(ids) + 1):
        if i == given and gap:
            starts[given] = terms
            symbols[given : given + gap] = NO_INPUT
            terms += check_terms(count, checks, _CHAIN)
        row = i if i < given else i + gap
        starts[row] = terms
        if i < len(ids):
            id, symbols[row] = as_index(ids[i]), i
            if id < count:
                terms += _source_degree(code, id, id * stride % count)
            else:
                terms += _repair_degree(code, id) + BANDS
    if given > 0 and terms > _MOST_MEAN_TERMS * (len(ids) + gap):
        terms = 0
    columns, shifts = take(arena, terms), take(arena, terms)
    system = System(
        _PRIME, count + checks, given + gap, starts, symbols, columns, shifts, none, none, none
    )
    if has_run_out(arena) or terms == 0:
        return system

    if gap:
        draw_checks(_STREAMS, count, _CHAIN, starts[given : given + gap + 1], columns, shifts)
    seen[:] = -1
    for i in range(len(ids)):
        row, id = i if i < given else i + gap, as_index(ids[i])
        at, degree = as_index(starts[row]), as_int(starts[row + 1] - starts[row])
        if id < count:
            _draw_source(code, id, id * stride % count, degree, columns, at, seen)
        else:
            degree -= BANDS
            draw_columns(_STREAMS.columns, id, degree, count, columns, at, seen)
            draw_links(_STREAMS, id, count, checks, columns, shifts, at + degree)
        for t in range(degree):
            shifts[at + t] = below(_SHIFTS, id, t, _PRIME)
    return system


@inlined
def _stride(count: int) -> int:
    """Return the step between the places of consecutive ids. It spreads a burst of losses."""
    stride = count * 40_503 >> 16  # K over the golden ratio.
    while gcd(stride, count) != 1:
        stride += 1
    return stride


@inlined
def _source_degree(code: Code, id: int, place: int) -> int:
    """Draw 2, and then each further term with the probability place / K.

    With a lower cut, the clauses would sometimes lack more rank than the checks make up for.
    """
    value, share = draw(_STREAMS.places, id, 0) >> 1, (place << 31) // code.symbols
    degree, bound, highest = min(2, place + 1), share, min(place + 1, code.root // 2 + 8)
    while value < bound and degree < highest:
        degree, bound = degree + 1, bound * share >> 31
    return degree


@inlined
def _draw_source(
    code: Code, id: int, place: int, degree: int, columns: Words, at: int, seen: Words
) -> None:
    """Write a source clause's columns: its place, a recent one, and random earlier ones.

    That is what an LT code looks like in the order in which it peels. So any mixture with repair
    clauses peels as well as an LT code does, and leaves about the square root of K columns to the
    dense solve. The codec's triangle would leave a share of K.
    """
    columns[at] = place
    if place:
        recent = place - 1 - below(_STREAMS.places, id, 1, min(place, code.root))
        columns[at + 1] = recent
        draw_columns(_STREAMS.columns, id, degree - 2, place - 1, columns, at + 2, seen)
        for t in range(at + 2, at + degree):
            columns[t] += columns[t] >= recent


@inlined
def _repair_degree(code: Code, id: int) -> int:
    value, degree = stratified(_DEGREES, id), 1
    while load_word(code.degree_table + 8 * (degree - 1)) <= value:
        degree += 1
    return degree
