"""The LLVM code of the intrinsics that `planes.py` declares.

A plane is one LLVM `<8 x i64>` value, which LLVM lowers to whatever vectors the processor has.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from fountainstore.coding.ring import planes
from fountainstore.coding.ring.program import LANE, WIDEST_BUNDLE, Words

_I1, _I8, _I32, _I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
_VECTOR = ir.VectorType(_I64, LANE // 8)
_VECTORS = ir.ArrayType(_VECTOR, WIDEST_BUNDLE)  # LLVM drops those that are never used.


class _Registers(types.Type):  # type: ignore[misc]
    """A plane or a bundle."""


@register_model(_Registers)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR if kind.name == "plane" else _VECTORS)


_TYPES = {
    int: types.int64,
    None: types.void,
    Words: types.int32[::1],
    planes.Plane: _Registers("plane"),
    planes.Bundle: _Registers("bundle"),
}


def _generates(instruction: Callable[..., Any]) -> Callable[[Callable[..., Any]], None]:
    """Register the decorated code generator with numba, using the intrinsic's annotated types."""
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


def _pointer(builder: Any, address: Any, kind: Any) -> Any:
    # LLVM's code generator rewrites such a pointer as null plus an offset. numba optimises a helper
    # again in each caller, and without this attribute would then take its stores for undefined.
    set.add(builder.function.attributes, "null_pointer_is_valid")  # llvmlite does not list it.
    return builder.inttoptr(address, kind.as_pointer())


def _read(builder: Any, address: Any) -> Any:
    return builder.load(_pointer(builder, address, _VECTOR), align=1)


def _write(builder: Any, address: Any, plane: Any) -> None:
    builder.store(plane, _pointer(builder, address, _VECTOR), align=1)


_generates(planes.zero)(lambda context, builder: _VECTOR(None))
_generates(planes.load)(lambda context, builder, address: _read(builder, address))
_generates(planes.store)(lambda context, builder, address, plane: _write(builder, address, plane))
_generates(planes.xor)(lambda context, builder, left, right: builder.xor(left, right))


@_generates(planes.prefetch)
def _prefetch(context: Any, builder: Any, address: Any) -> None:
    pointer = _pointer(builder, address, _I8)
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, _I32(0), _I32(3), _I32(1)])


def _bundle_planes(context: Any) -> int:
    triple, _, features = context.codegen().magic_tuple()
    if "+avx512f" in (features := features.split(",")):
        return WIDEST_BUNDLE
    return 6 if "+avx2" in features or triple.startswith(("aarch64", "arm64")) else 3


def _places(context: Any, builder: Any, first: Any) -> list[Any]:
    return [builder.add(first, _I64(i * LANE)) for i in range(_bundle_planes(context))]


def _bundle_of(builder: Any, each: Iterable[Any]) -> Any:
    bundle = _VECTORS(None)
    for i, plane in enumerate(each):
        bundle = builder.insert_value(bundle, plane, i)
    return bundle


def _added(builder: Any, bundle: Any, addresses: Iterable[Any]) -> Any:
    sums = (
        builder.xor(builder.extract_value(bundle, i), _read(builder, address))
        for i, address in enumerate(addresses)
    )
    return _bundle_of(builder, sums)


_generates(planes.bundle_bytes)(lambda context, builder: _I64(_bundle_planes(context) * LANE))


@_generates(planes.repeat)
def _repeat(context: Any, builder: Any, plane: Any) -> Any:
    return _bundle_of(builder, [plane] * _bundle_planes(context))


@_generates(planes.add)
def _add(context: Any, builder: Any, bundle: Any, address: Any) -> Any:
    return _added(builder, bundle, _places(context, builder, address))


@_generates(planes.add_around)
def _add_around(context: Any, builder: Any, bundle: Any, *arguments: Any) -> Any:
    symbol, start, ghost, zeros = arguments
    end = builder.add(symbol, builder.add(ghost, _I64(LANE)))

    def address_of(place: Any) -> Any:
        base = builder.select(builder.icmp_signed("<", place, _I64(0)), end, symbol)
        is_ghost = builder.icmp_signed("==", place, _I64(-LANE))
        return builder.select(is_ghost, zeros, builder.add(base, place))

    return _added(builder, bundle, map(address_of, _places(context, builder, start)))


@_generates(planes.add_rotated)
def _add_rotated(context: Any, builder: Any, bundle: Any, slot: Any, start: Any, size: Any) -> Any:
    first, left = builder.add(slot, start), builder.sub(size, start)
    wrapped = builder.sub(first, size)

    def address_of(i: int) -> Any:
        fits = builder.icmp_signed("<", _I64(i * LANE), left)
        return builder.add(builder.select(fits, first, wrapped) if i else first, _I64(i * LANE))

    return _added(builder, bundle, map(address_of, range(_bundle_planes(context))))


@_generates(planes.store_bundle)
def _store_bundle(context: Any, builder: Any, address: Any, bundle: Any) -> None:
    for i, place in enumerate(_places(context, builder, address)):
        _write(builder, place, builder.extract_value(bundle, i))


@_generates(planes.call)
def _call(context: Any, builder: Any, function: Any, address: Any, size: Any) -> Any:
    kind = ir.FunctionType(_I64, [cgutils.voidptr_t, _I64])
    pointer = _pointer(builder, address, _I8)
    return builder.call(_pointer(builder, function, kind), [pointer, size])


@_generates(planes.store_planes)
def _store_planes(context: Any, builder: Any, address: Any, bundle: Any, count: Any) -> None:
    for i, place in enumerate(_places(context, builder, address)):
        with builder.if_then(builder.icmp_signed("<", _I64(i), count)):
            _write(builder, place, builder.extract_value(bundle, i))


@_generates(planes.copy)
def _copy(context: Any, builder: Any, to: Any, source: Any, size: Any) -> None:
    to, source = (_pointer(builder, each, _I8) for each in (to, source))
    cgutils.raw_memcpy(builder, to, source, size, 1)


@_generates(planes.load_byte)
def _load_byte(context: Any, builder: Any, address: Any) -> Any:
    return builder.zext(builder.load(_pointer(builder, address, _I8)), _I64)


@_generates(planes.store_byte)
def _store_byte(context: Any, builder: Any, address: Any, value: Any) -> None:
    builder.store(builder.trunc(value, _I8), _pointer(builder, address, _I8))


@_generates(planes.load_word)
def _load_word(context: Any, builder: Any, address: Any) -> Any:
    return builder.load(_pointer(builder, address, _I64), align=1)


@_generates(planes.store_word)
def _store_word(context: Any, builder: Any, address: Any, value: Any) -> None:
    builder.store(value, _pointer(builder, address, _I64), align=1)


_generates(planes.as_index)(lambda context, builder, value: builder.and_(value, _I64(0xFFFFFFFF)))
_generates(planes.trailing_zeros)(lambda context, builder, value: builder.cttz(value, _I1(0)))
_generates(planes.leading_zeros)(lambda context, builder, value: builder.ctlz(value, _I1(0)))


def _words_at(context: Any, builder: Any, address: Any, count: Any) -> Any:
    words = context.make_array(_TYPES[Words])(context, builder)
    data, size = _pointer(builder, address, _I32), _I64(4)
    context.populate_array(
        words, data=data, shape=[count], strides=[size], itemsize=size, meminfo=None
    )
    return words._getvalue()


_generates(planes.words_at)(_words_at)


@_generates(planes.take)
def _take(context: Any, builder: Any, arena: Any, count: Any) -> Any:
    first = context.make_array(_TYPES[Words])(context, builder, arena).data
    used, most = builder.zext(builder.load(first), _I64), _I64(planes.MOST_WORDS)
    end = builder.add(used, count)
    end = builder.select(builder.icmp_unsigned("<", end, most), end, most)
    builder.store(builder.trunc(end, _I32), first)
    return _words_at(context, builder, builder.ptrtoint(builder.gep(first, [used]), _I64), count)
