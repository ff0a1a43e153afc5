"""The code behind the instructions of `planes.py`.

A plane is one LLVM `<8 x i64>` value, which LLVM lowers to whatever vectors the processor has.
"""

import inspect
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from fountainstore.ring import planes
from fountainstore.ring.program import BUNDLE, LANE

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_I64, LANE // 8)


class _PlaneType(types.Type):  # type: ignore[misc]
    """A plane in registers."""


@register_model(_PlaneType)
class _PlaneModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_PLANE = _PlaneType("plane")


_TYPES = {int: types.int64, planes.Plane: _PLANE, None: types.void}


def _generates(instruction: Callable[..., Any]) -> Callable[[Callable[..., Any]], None]:
    """Have numba take an instruction's types from its annotations, and its code from here."""
    *arguments, result = (_TYPES[kind] for kind in inspect.get_annotations(instruction).values())

    def register(generate: Callable[..., Any]) -> None:
        def typer(*given: Any) -> Any:
            return result(*arguments)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return generate(context, builder, *values)

        typer.__signature__ = inspect.signature(instruction)  # type: ignore[attr-defined]
        type_callable(instruction)(lambda context: typer)
        lower_builtin(instruction, *arguments)(lower)

    return register


def _read(builder: Any, address: Any) -> Any:
    return builder.load(builder.inttoptr(address, _VECTOR.as_pointer()), align=1)


def _write(builder: Any, address: Any, plane: Any) -> None:
    builder.store(plane, builder.inttoptr(address, _VECTOR.as_pointer()), align=1)


_generates(planes.load)(lambda context, builder, address: _read(builder, address))
_generates(planes.store)(lambda context, builder, address, plane: _write(builder, address, plane))
_generates(planes.xor)(lambda context, builder, left, right: builder.xor(left, right))


@_generates(planes.prefetch)
def _prefetch(context: Any, builder: Any, address: Any) -> None:
    pointer = builder.inttoptr(address, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, _I32(0), _I32(3), _I32(1)])


def _planes_in_registers(context: Any) -> int:
    features = context.codegen().magic_tuple()[2].split(",")
    return BUNDLE if "+avx512f" in features else 5 if {"+avx2", "+neon"} & {*features} else 2


@_generates(planes.sum_bundle)
def _sum_bundle(context: Any, builder: Any, *arguments: Any) -> None:
    to, first, symbol, terms, count, slots, prime, zero = arguments
    add, mul = builder.add, builder.mul
    slot_planes, width = add(prime, _I64(BUNDLE - 1)), add(prime, _I64(-1))
    terms = builder.inttoptr(terms, _I32.as_pointer())
    at_once = _planes_in_registers(context)
    for lowest in range(0, BUNDLE, at_once):
        bundle = range(lowest, lowest + at_once)
        sums = {i: cgutils.alloca_once_value(builder, _VECTOR(None)) for i in bundle}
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
