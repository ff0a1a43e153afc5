"""The SIMD kernel. `reference.py` says the same thing plainly.

A plane is one LLVM `<8 x i64>` value, which LLVM lowers to whatever vectors the processor has.
Nothing here checks bounds: `Plan` does that before any address is passed in.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from fountainstore.ring.jit import helper, jit
from fountainstore.ring.plan import (
    BUNDLE,
    DIVIDE,
    END,
    INPUT,
    INPUT_SLOT,
    KIND,
    LANE,
    OUTPUT,
    OUTPUT_SLOT,
    TARGET,
    Symbols,
)

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_PLANE = ir.VectorType(_I64, LANE // 8)
_PREFETCH_STEPS = 3


def _load(builder: Any, address: Any) -> Any:
    return builder.load(builder.inttoptr(address, _PLANE.as_pointer()), align=1)


def _store(builder: Any, plane: Any, address: Any) -> None:
    builder.store(plane, builder.inttoptr(address, _PLANE.as_pointer()), align=1)


def _index(builder: Any, array: Any, at: Any) -> Any:
    """Read entry `at` of the int32 array at address `array`."""
    entry = builder.gep(builder.inttoptr(array, _I32.as_pointer()), [at])
    return builder.zext(builder.load(entry), _I64)


@intrinsic
def _xor(typing: Any, to: Any, left: Any, right: Any) -> Any:
    """Write the XOR of the planes at two addresses to a third."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, left, right = arguments
        _store(builder, builder.xor(_load(builder, left), _load(builder, right)), to)

    return types.void(types.int64, types.int64, types.int64), generate


@intrinsic
def _copy(typing: Any, to: Any, source: Any) -> Any:
    """Copy one plane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _store(builder, _load(builder, arguments[1]), arguments[0])

    return types.void(types.int64, types.int64), generate


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    """Start fetching one plane from main memory."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [pointer, _I32(0), _I32(2), _I32(1)])

    return types.void(types.int64), generate


@intrinsic
def _sum_bundle(
    typing: Any, to: Any, terms: Any, count: Any, slots: Any, slot_bytes: Any, offsets: Any
) -> Any:
    """Sum BUNDLE planes of `count` terms in registers, and store them once.

    Plane i of a term is at `offsets[i - shift]` within its slot.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, terms, count, slots, slot_bytes, offsets = arguments
        sums = [cgutils.alloca_once_value(builder, _PLANE(None)) for _ in range(BUNDLE)]
        with cgutils.for_range(builder, count) as loop:
            term = builder.add(terms, builder.mul(loop.index, _I64(8)))
            slot = builder.add(slots, builder.mul(_index(builder, term, _I64(0)), slot_bytes))
            shifted = builder.sub(offsets, builder.mul(_index(builder, term, _I64(1)), _I64(4)))
            for i, total in enumerate(sums):
                plane = _load(builder, builder.add(slot, _index(builder, shifted, _I64(i))))
                builder.store(builder.xor(builder.load(total), plane), total)
        for i, total in enumerate(sums):
            _store(builder, builder.load(total), builder.add(to, _I64(i * LANE)))

    return types.void(*[types.int64] * 6), generate


@helper
def _divide(to: int, source: int, gap: int, prime: int, zero: int, parity: int) -> None:
    """Divide by 1 + D^gap, walking from the ghost plane in strides of `gap`."""
    # Adding the parity to every plane picks the even-weight spelling, the only divisible one.
    _copy(parity, zero)
    for plane in range(prime):
        _xor(parity, parity, source + plane * LANE)
    plane = prime - 1
    _copy(to + plane * LANE, zero)
    for _ in range(prime - 1):
        before = to + plane * LANE
        plane += gap if plane + gap < prime else gap - prime
        _xor(to + plane * LANE, source + plane * LANE, parity)
        _xor(to + plane * LANE, to + plane * LANE, before)


@jit
def run_program(
    prime: int,
    steps: NDArray[np.int32],
    terms: NDArray[np.int32],
    inputs: int,
    outputs: int,
    symbol_bytes: int,
    workspace: Symbols,
) -> None:
    """Run one sub-code's steps on one block, given the addresses of its first planes."""
    slots: Any = np.int64(workspace.ctypes.data)
    slot_bytes = max(prime, BUNDLE) * LANE
    ghost = (prime - 1) * LANE
    loaded = slots + INPUT_SLOT * slot_bytes
    scratch = slots + OUTPUT_SLOT * slot_bytes
    zero = loaded + ghost  # No load overwrites the input's ghost plane.
    _xor(zero, zero, zero)
    offsets = np.empty(2 * prime + BUNDLE, np.int32)
    for i in range(len(offsets)):
        offsets[i] = i % prime * LANE

    begin = 0
    for step in range(len(steps)):
        kind, target, end = steps[step, KIND], steps[step, TARGET], steps[step, END]
        if step + _PREFETCH_STEPS < len(steps) and steps[step + _PREFETCH_STEPS, INPUT] >= 0:
            symbol = inputs + steps[step + _PREFETCH_STEPS, INPUT] * symbol_bytes
            for at in range(0, ghost, LANE):
                _prefetch(symbol + at)
        if steps[step, INPUT] >= 0:
            symbol = inputs + steps[step, INPUT] * symbol_bytes
            for at in range(0, ghost, LANE):
                _copy(loaded + at, symbol + at)

        to = scratch if kind == OUTPUT else slots + target * slot_bytes
        if kind == DIVIDE:
            _divide(to, slots + terms[begin, 0] * slot_bytes, terms[begin, 1], prime, zero, scratch)
        else:
            for plane in range(0, prime, BUNDLE):
                first = max(0, min(plane, prime - BUNDLE))  # The last bundle overlaps.
                _sum_bundle(
                    to + first * LANE,
                    np.int64(terms.ctypes.data) + 8 * begin,
                    end - begin,
                    slots,
                    slot_bytes,
                    np.int64(offsets.ctypes.data) + 4 * (prime + first),
                )
        if kind == OUTPUT:
            symbol = outputs + target * symbol_bytes
            for at in range(0, ghost, LANE):
                _xor(symbol + at, scratch + at, scratch + ghost)
        begin = end
    # Only addresses are used above, so this read is what keeps the table alive until here.
    workspace[0] = offsets[0]
