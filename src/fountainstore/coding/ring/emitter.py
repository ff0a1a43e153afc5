"""Generate LLVM IR directly, for a kernel that must control its registers and its order of loads.

A Python loop runs during generation, so it is unrolled. `Code.loop` emits a real loop.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import count
from typing import Any, Self

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from fountainstore.coding.ring.machine_code import MachineCode, host_features, target_machine
from fountainstore.coding.ring.program import LANE

_I32, _I64, _POINTER = ir.IntType(32), ir.IntType(64), ir.IntType(8).as_pointer()
_PLANE = ir.VectorType(_I64, LANE // 8)


@dataclass(frozen=True)
class Value:
    """A number, an address or a plane in the generated code."""

    builder: Any
    held: Any

    def __add__(self, other: Self | int) -> "Value":
        return self._with(other, self.builder.add)

    def __sub__(self, other: Self | int) -> "Value":
        return self._with(other, self.builder.sub)

    def __mul__(self, other: Self | int) -> "Value":
        return self._with(other, self.builder.mul)

    def __xor__(self, other: Self) -> "Value":
        return self._with(other, self.builder.xor)

    def __gt__(self, other: Self | int) -> "Value":
        return self._with(other, lambda *both: self.builder.icmp_signed(">", *both))

    def _with(self, other: Self | int, operation: Callable[..., Any]) -> "Value":
        held = _I64(other) if isinstance(other, int) else other.held
        return Value(self.builder, operation(self.held, held))


class Registers:
    """Planes that keep their values across loops and branches. They begin as zero."""

    def __init__(self, builder: Any, length: int) -> None:
        self._builder = builder
        with builder.goto_entry_block():
            self._places = [builder.alloca(_PLANE) for _ in range(length)]
        for place in self._places:
            builder.store(_PLANE(None), place)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, plane: int) -> Value:
        """Return a plane. Indexes wrap around."""
        return Value(self._builder, self._builder.load(self._places[plane % len(self)]))

    def __setitem__(self, plane: int, value: Value) -> None:
        self._builder.store(value.held, self._places[plane % len(self)])


class Code:
    """The function that is being generated."""

    def __init__(self, builder: Any) -> None:
        self._builder = builder
        self.zero = Value(builder, _PLANE(None))

    def registers(self, length: int) -> Registers:
        return Registers(self._builder, length)

    def fields(self, address: Value, length: int) -> list[Value]:
        """Load `length` 32-bit integers."""
        builder = self._builder
        loads = (builder.load(self._pointer(address, i, _I32)) for i in range(length))
        return [Value(builder, builder.sext(each, _I64)) for each in loads]

    def load(self, address: Value, plane: int) -> Value:
        self._keep_order()
        return Value(self._builder, self._builder.load(self._pointer(address, plane), align=1))

    def store(self, address: Value, plane: int, value: Value) -> None:
        self._keep_order()
        self._builder.store(value.held, self._pointer(address, plane), align=1)

    def prefetch(self, address: Value, plane: int, level: int) -> None:
        """Prefetch a plane into this cache level. The address need not be valid."""
        kind = ir.FunctionType(ir.VoidType(), [_POINTER, _I32, _I32, _I32])
        function = self._builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        pointer = self._builder.bitcast(self._pointer(address, plane), _POINTER)
        self._builder.call(function, [pointer, _I32(0), _I32(4 - level), _I32(1)])

    def choose(self, condition: Value, chosen: Value, otherwise: Value) -> Value:
        held = self._builder.select(condition.held, chosen.held, otherwise.held)
        return Value(self._builder, held)

    def when(self, condition: Value) -> AbstractContextManager[object]:
        return self._builder.if_then(condition.held)  # type: ignore[no-any-return]

    def loop(self, start: Value, stop: Value, step: int) -> Iterator[Value]:
        builder, before = self._builder, self._builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        at = Value(builder, builder.phi(_I64))
        at.held.add_incoming(start.held, before)
        builder.cbranch((stop > at).held, body, after)
        builder.position_at_end(body)
        yield at
        at.held.add_incoming((at + step).held, builder.block)
        builder.branch(head)
        builder.position_at_end(after)

    def cases(self, value: Value, numbers: Iterable[int]) -> Iterator[int]:
        """Emit a switch. The caller emits the body of each case as its number is yielded."""
        builder, after = self._builder, self._builder.append_basic_block()
        switch = builder.switch(value.held, after)
        for number in numbers:
            switch.add_case(_I64(number), block := builder.append_basic_block())
            builder.position_at_end(block)
            yield number
            builder.branch(after)
        builder.position_at_end(after)

    def _pointer(self, address: Value, index: int, kind: Any = _PLANE) -> Any:
        first = self._builder.inttoptr(address.held, kind.as_pointer())
        return self._builder.gep(first, [_I64(index)])

    def _keep_order(self) -> None:
        """Stop LLVM from reordering loads: the processor prefetches only if they ascend."""
        self._builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], True)


def emit_function(write: Callable[..., None], signature: Any) -> MachineCode:
    """Call `write` with a `Code` and its arguments as values. An array's value is its address."""
    kind = ir.FunctionType(_I32, [_POINTER, _POINTER, _I64.as_pointer()])  # As `MachineCode` calls.
    function = ir.Function(ir.Module(), kind, write.__name__)
    function.attributes.alignstack = LANE  # For planes that spill to the stack.
    builder = ir.IRBuilder(function.append_basic_block())
    builder.branch(body := function.append_basic_block())
    builder.position_at_end(body)
    words = (builder.load(builder.gep(function.args[2], [_I64(i)]), align=1) for i in count())
    values = (Value(builder, word) for word in words)
    write(Code(builder), *(_rebuild(each, values) for each in signature[1:]))
    builder.ret(_I32(0))

    module = llvm.parse_assembly(str(function.module))
    module.verify()
    machine = target_machine(llvm.get_host_cpu_name(), host_features())
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return MachineCode(machine.emit_object(module), function.name, "", [])


def _rebuild(signature: Any, words: Iterator[Value]) -> object:
    if signature is int:
        return next(words)
    kind, *parts = signature
    if kind is np.ndarray:
        address, *_shape = (next(words) for _ in range(1 + parts[1]))
        return address
    return kind(*(_rebuild(part, words) for part in parts))
