"""The SIMD kernel. `reference.py` says the same thing plainly.

A plane is one LLVM `<8 x i64>` value, which LLVM lowers to whatever vectors the processor has.
Nothing here checks bounds: `Plan` does that before any address is passed in.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from fountainstore.ring.jit import helper, jit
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

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_I64, LANE // 8)
_STEPS_AHEAD = 4  # How early a step's input is fetched from main memory.
_MOST_FETCHED_AHEAD = 2048  # With more inputs, those fetched a sub-code early leave the cache.

Table = NDArray[np.int32]


class _PlaneType(types.Type):  # type: ignore[misc]
    """A plane in registers."""


@register_model(_PlaneType)
class _PlaneModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_PLANE = _PlaneType("plane")


def _read(builder: Any, address: Any) -> Any:
    return builder.load(builder.inttoptr(address, _VECTOR.as_pointer()), align=1)


def _write(builder: Any, address: Any, plane: Any) -> None:
    builder.store(plane, builder.inttoptr(address, _VECTOR.as_pointer()), align=1)


@intrinsic
def _load(typing: Any, address: Any) -> Any:
    return _PLANE(types.int64), lambda _, builder, __, arguments: _read(builder, *arguments)


@intrinsic
def _store(typing: Any, address: Any, plane: Any) -> Any:
    signature = types.void(types.int64, _PLANE)
    return signature, lambda _, builder, __, arguments: _write(builder, *arguments)


@intrinsic
def _xor(typing: Any, left: Any, right: Any) -> Any:
    return _PLANE(_PLANE, _PLANE), lambda _, builder, __, arguments: builder.xor(*arguments)


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    """Start fetching one plane from main memory."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [pointer, _I32(0), _I32(3), _I32(1)])

    return types.void(types.int64), generate


def _planes_in_registers(context: Any) -> int:
    features = context.codegen().magic_tuple()[2].split(",")
    return BUNDLE if "+avx512f" in features else 5 if {"+avx2", "+neon"} & {*features} else 2


@intrinsic
def _sum_bundle(
    typing: Any,
    to: Any,
    first: Any,
    symbol: Any,
    terms: Any,
    count: Any,
    slots: Any,
    prime: Any,
    zero: Any,
) -> Any:
    """Write BUNDLE planes of a sum, from plane `first` on. The sums stay in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, first, symbol, terms, count, slots, prime, zero = arguments
        add, mul = builder.add, builder.mul
        slot_planes, width = add(prime, _I64(BUNDLE - 1)), add(prime, _I64(-1))
        terms = builder.inttoptr(terms, _I32.as_pointer())
        at_once = _planes_in_registers(context)
        for lowest in range(0, BUNDLE, at_once):
            planes = range(lowest, lowest + at_once)
            sums = {i: cgutils.alloca_once_value(builder, _VECTOR(None)) for i in planes}
            with builder.if_then(builder.icmp_signed("!=", symbol, _I64(0))):
                start, stored = add(symbol, mul(first, _I64(LANE))), builder.sub(width, first)
                with builder.if_else(builder.icmp_signed(">=", stored, _I64(BUNDLE))) as branches:
                    for branch, is_whole in zip(branches, (True, False), strict=True):
                        with branch:
                            for i, total in sums.items():
                                address = add(start, _I64(i * LANE))
                                if not is_whole:
                                    is_stored = builder.icmp_signed(">", stored, _I64(i))
                                    address = builder.select(is_stored, address, zero)
                                builder.store(_read(builder, address), total)
            with cgutils.for_range(builder, count) as loop:
                term = builder.gep(terms, [mul(loop.index, _I64(2))])
                slot, shift = (
                    builder.zext(builder.load(builder.gep(term, [_I64(i)])), _I64) for i in (0, 1)
                )
                start = builder.sub(first, shift)
                start = add(start, builder.and_(builder.ashr(start, _I64(63)), prime))
                address = add(slots, mul(add(mul(slot, slot_planes), start), _I64(LANE)))
                for i, total in sums.items():
                    plane = _read(builder, add(address, _I64(i * LANE)))
                    builder.store(builder.xor(builder.load(total), plane), total)
            for i, total in sums.items():
                _write(builder, add(to, mul(add(first, _I64(i)), _I64(LANE))), builder.load(total))

    return types.void(*[types.int64] * 8), generate


@helper
def _add_quotient(to: int, source: int, gap: int, prime: int) -> None:
    """Add source / (1 + D^gap), walking both ways from the ghost plane in strides of `gap`."""
    # Adding the parity to every plane picks the even-weight spelling, the only divisible one.
    ghost = (prime - 1) * LANE
    parity = _load(source + ghost)
    for at in range(0, ghost, 2 * LANE):
        parity = _xor(parity, _xor(_load(source + at), _load(source + at + LANE)))
    forwards = backwards = _xor(parity, parity)
    ahead = behind = ghost
    for _ in range(prime >> 1):
        wrapped = ahead + (gap - prime) * LANE
        ahead = wrapped if wrapped >= 0 else ahead + gap * LANE
        forwards = _xor(forwards, _xor(_load(source + ahead), parity))
        backwards = _xor(backwards, _xor(_load(source + behind), parity))
        behind = ghost - LANE - ahead
        _store(to + ahead, _xor(_load(to + ahead), forwards))
        _store(to + behind, _xor(_load(to + behind), backwards))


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
                    _prefetch(inputs + row * symbol_bytes + offset + at)
            credit += rate * (end - begin + 1)
            while credit > 0 and ahead_rows:
                _prefetch(ahead + ahead_at)
                ahead_at, credit = ahead_at + LANE, credit - LANE
                if ahead_at == ahead_bytes:
                    ahead, ahead_at, ahead_rows = ahead + symbol_bytes, 0, ahead_rows - 1

            row = steps[step, INPUT]
            symbol = inputs + row * symbol_bytes + offset if row >= 0 else 0
            output = np.int64(outputs.ctypes.data) + target * symbol_bytes + offset
            if kind == OUTPUT and symbol and begin == end:
                for at in range(0, ghost, LANE):
                    _store(output + at, _load(symbol + at))
                continue
            to = scratch if kind == OUTPUT else slots + target * slot_bytes
            first = np.int64(terms.ctypes.data) + 8 * (first_term + begin)
            shifted = end - begin - steps[step, QUOTIENTS]
            for plane in range(0, prime, BUNDLE):
                _sum_bundle(to, plane, symbol, first, shifted, slots, prime, zero)
            for term in range(first_term + begin + shifted, first_term + end):
                _add_quotient(to, slots + terms[term, 0] * slot_bytes, terms[term, 1], prime)
            if kind == OUTPUT:
                ghost_plane = _load(to + ghost)
                for at in range(0, ghost, LANE):
                    _store(output + at, _xor(_load(to + at), ghost_plane))
            else:
                for at in range(0, (BUNDLE - 1) * LANE, LANE):
                    _store(to + ghost + LANE + at, _load(to + at))
            begin = end
        offset, program = offset + ghost, following
        first_step = (first_step + step_count) * (program > 0)
        first_term = (first_term + term_count) * (program > 0)
