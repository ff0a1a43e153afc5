"""Vector instructions on planes, given their addresses.

A plane is one LLVM `<8 x i64>` value, which LLVM lowers to whatever vectors the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from fountainstore.ring.program import (
    BUNDLE,
    LANE,
)

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_I64, LANE // 8)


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
def load(typing: Any, address: Any) -> Any:
    return _PLANE(types.int64), lambda _, builder, __, arguments: _read(builder, *arguments)


@intrinsic
def store(typing: Any, address: Any, plane: Any) -> Any:
    signature = types.void(types.int64, _PLANE)
    return signature, lambda _, builder, __, arguments: _write(builder, *arguments)


@intrinsic
def xor(typing: Any, left: Any, right: Any) -> Any:
    return _PLANE(_PLANE, _PLANE), lambda _, builder, __, arguments: builder.xor(*arguments)


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    """Start fetching one plane from main memory."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _I32(0), _I32(3), _I32(1)])

    return types.void(types.int64), generate


def _planes_in_registers(context: Any) -> int:
    features = context.codegen().magic_tuple()[2].split(",")
    return BUNDLE if "+avx512f" in features else 5 if {"+avx2", "+neon"} & {*features} else 2


@intrinsic
def sum_bundle(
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
