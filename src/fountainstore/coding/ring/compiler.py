"""Turn a function into machine code that runs without numba. Importing this is slow."""

from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import contextmanager
from functools import cache
from itertools import count
from typing import Any
from unittest.mock import patch

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import config
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic, register_jitable

import fountainstore.coding.ring.vectors  # noqa: F401
from fountainstore.coding.ring.machine_code import MachineCode, target_machine
from fountainstore.errors import Unsupported

_WORD = ir.IntType(64)
_NEWEST_TRIED = 0, 68
_OPTIONS = {"error_model": "numpy", "_nrt": False}  # No allocator and no reference counts.


def compile_function(
    function: Callable[..., Any], signature: object, helpers: Mapping[Callable[..., Any], bool]
) -> MachineCode:
    """Compile a function to code whose one argument points to its arguments, packed as words."""
    config.reload_config()  # The cache key holds the current NUMBA_* settings, so use those.
    if config.DISABLE_JIT:
        raise Unsupported("the coding kernels run only compiled: unset NUMBA_DISABLE_JIT")
    for each, is_inlined in [(function, False), *helpers.items()]:
        _make_callable(each, is_inlined)
    kind = _type_of(signature)

    @intrinsic
    def unpack(typing: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            first = builder.inttoptr(arguments[0], _WORD.as_pointer())
            words = (builder.load(builder.gep(first, [_WORD(i)]), align=1) for i in count())
            return _rebuild(context, builder, kind, words)

        return kind(types.int64), generate

    def entry(address: int) -> Any:
        return function(*unpack(address))

    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    with _only_linked({each.__qualname__ for each in (function, *helpers)}):
        [compiled] = numba.njit((types.int64,), **options)(entry).overloads.values()
    module = llvm.parse_assembly(compiled.library.get_llvm_str())
    _, processor, features = compiled.target_context.codegen().magic_tuple()
    outside = [f.name for f in module.functions if f.is_declaration]
    return MachineCode(
        target_machine(processor, features).emit_object(module),
        compiled.fndesc.mangled_name,
        _format_of(compiled.signature.return_type),
        [name for name in outside if not name.startswith("llvm.")],
    )


@contextmanager
def _only_linked(names: Set[str]) -> Iterator[None]:
    """Keep numba from optimising and assembling each of these functions by itself.

    They are only ever linked into an entry, and that work would triple the time to compile one.
    This overrides private methods, so a numba that it was never tried with is left alone.
    """
    if numba.version_info.short > _NEWEST_TRIED:
        yield
        return

    class Library(JITCodeLibrary):  # type: ignore[misc]
        def _optimize_final_module(self) -> None:
            if self.name not in names:
                super()._optimize_final_module()

        def _finalize_final_module(self) -> None:
            if self.name not in names:
                super()._finalize_final_module()
            self._finalized = True

    def set_env(name: str, environment: object) -> None:
        if codegen._engine.is_symbol_defined(name):
            type(codegen).set_env(codegen, name, environment)

    codegen = cpu_target.target_context.codegen()
    with global_compiler_lock, patch.multiple(codegen, _library_class=Library, set_env=set_env):
        yield


@cache
def _make_callable(function: Callable[..., Any], is_inlined: bool) -> None:
    register_jitable(forceinline=is_inlined, **_OPTIONS)(function)


def _type_of(signature: Any) -> Any:
    if signature in (bool, int):
        return types.boolean if signature is bool else types.int64
    kind, *parts = signature
    if kind is np.ndarray:
        return types.Array(numba.from_dtype(parts[0]), parts[1], "C")
    return types.BaseTuple.from_types([_type_of(part) for part in parts], kind)


def _rebuild(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        items = [_rebuild(context, builder, item, words) for item in kind]
        return context.make_tuple(builder, kind, items)
    if not isinstance(kind, types.Array):
        return context.cast(builder, next(words), types.int64, kind)
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(next(words), array.data.type)
    shape = [next(words) for _ in range(kind.ndim)]
    strides = [_WORD(context.get_abi_sizeof(array.data.type.pointee))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


def _format_of(result: Any) -> str:
    if isinstance(result, types.UniTuple):
        return _format_of(result.dtype) * len(result)
    return {types.none: "", types.boolean: "?", types.int64: "q"}[types.unliteral(result)]
