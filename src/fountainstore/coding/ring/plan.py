"""A solved encoding or decoding, and its replay on symbols."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from fountainstore.coding.ring.in_place import run_in_place
from fountainstore.coding.ring.in_registers import PRIMES, Schedule, run_in_registers, schedule_of
from fountainstore.coding.ring.in_slots import run_in_slots
from fountainstore.coding.ring.jit import Prepared, address_of
from fountainstore.coding.ring.program import (
    END,
    INPUT,
    KIND,
    LANE,
    NO_INPUT,
    OUTPUT,
    QUOTIENTS,
    TARGET,
    WIDEST_BUNDLE,
    Indexes,
    Program,
    Symbols,
    Tables,
    slot_planes,
)
from fountainstore.system.buffers import empty

_FEW_INPUTS = 32
_INPUTS_AHEAD = 4  # How early an input is fetched from main memory.
_KEPT_WORKSPACE_BYTES = 2 << 20

# Reused, since allocating would take a tenth of a short plan's time. Deque calls are atomic.
_workspaces: deque[Prepared[Indexes]] = deque(maxlen=4)


class Plan:
    """One program for each sub-code, replayed on any number of stripes."""

    def __init__(self, programs: Sequence[Program]) -> None:
        # The kernels check no bounds. Check the programs, and size the arrays to fit them.
        for program in programs:
            _check(program)
        tables = _join(programs)
        primes, steps = tables.primes.tolist(), tables.steps
        self.width = sum(primes) - len(primes)
        self._kernel, passed = _kernel_for(tables)
        self.nbytes = sum(array.nbytes for array in passed if isinstance(array, np.ndarray))
        self._tables, self._inputs = Prepared(passed), tables.inputs
        self._outputs = int(steps[steps[:, KIND] == OUTPUT, TARGET].max(initial=-1)) + 1
        self._workspace = (1 + tables.slot_count) * (1 + slot_planes(max(primes))) * LANE

    def run(self, inputs: Symbols, outputs: Symbols | None = None) -> Symbols:
        """Return the outputs, by default as a new array. They must not overlap the inputs."""
        size = inputs.shape[1]
        outputs = empty(self._outputs, size) if outputs is None else outputs
        if not (
            len(inputs) >= self._inputs
            and outputs.shape == (self._outputs, size)
            and size % self.width == 0
            and inputs.dtype == outputs.dtype == np.uint8
            and outputs.flags.carray
        ):
            raise ValueError("this array does not fit the plan")
        narrow = size % (self.width * LANE)
        if narrow < size:
            self._run_blocks(np.ascontiguousarray(inputs), outputs, size - narrow)
        if narrow:
            plane = narrow // self.width
            wide = empty(len(inputs) + len(outputs), self.width * LANE)
            planes = wide.reshape(-1, self.width, LANE)[:, :, :plane].view(f"V{plane}")[:, :, 0]
            planes[: len(inputs)] = inputs[:, -narrow:].view(planes.dtype)
            self._run_blocks(wide[: len(inputs)], wide[len(inputs) :], wide.shape[1])
            outputs[:, -narrow:].view(planes.dtype)[:] = planes[len(inputs) :]
        return outputs

    def _run_blocks(self, inputs: Symbols, outputs: Symbols, whole: int) -> None:
        try:
            workspace = _workspaces.pop()
        except IndexError:
            workspace = None
        if workspace is None or workspace.value.nbytes < self._workspace:
            workspace = Prepared(empty(self._workspace).view(np.int64))
        addresses = address_of(inputs), address_of(outputs)
        self._kernel(self._tables.passed, *addresses, inputs.shape[1], whole, workspace.passed)
        if workspace.value.nbytes <= _KEPT_WORKSPACE_BYTES:
            _workspaces.append(workspace)


def _kernel_for(tables: Tables) -> tuple[Callable[..., None], Tables | Schedule]:
    from fountainstore.coding.ring.machine_code import has_wide_registers  # LLVM is slow to import.

    if tuple(tables.primes) == PRIMES and has_wide_registers():
        return run_in_registers, schedule_of(tables)
    is_plain = min(tables.primes) > WIDEST_BUNDLE and not tables.steps[:, QUOTIENTS].any()
    return run_in_slots if is_plain and tables.inputs > _FEW_INPUTS else run_in_place, tables


def _check(program: Program) -> None:
    kinds, targets, _, quotients, ends = program.steps.T
    slots, shifts = program.terms.T
    sizes = np.diff(ends, prepend=0)
    if (
        min(a.min(initial=0) for a in (targets, program.terms, quotients, sizes - quotients)) < 0
        or shifts.max(initial=0) >= program.prime
        or ends.max(initial=0) != len(slots)
        or not shifts[np.arange(len(slots)) >= (ends - quotients).repeat(sizes)].all()
    ):
        raise ValueError("a program reaches outside its own arrays")
    if (np.where(kinds == OUTPUT, -1, targets).repeat(sizes) == slots).any():
        raise ValueError("a step reads the slot that it writes")


def _join(programs: Sequence[Program]) -> Tables:
    lengths = [len(program.steps) for program in programs]
    steps = np.concatenate([program.steps for program in programs], dtype=np.int32)
    steps[:, END] += np.cumsum([0, *(len(p.terms) for p in programs[:-1])]).repeat(lengths)
    slots, shifts = np.concatenate([program.terms for program in programs]).T
    written = steps[steps[:, KIND] != OUTPUT, TARGET]
    return Tables(
        primes=np.array([program.prime for program in programs]),
        firsts=np.cumsum([0, *lengths]),
        steps=np.ascontiguousarray(steps),
        slots=slots.astype(np.uint32),
        shifts=shifts.astype(np.uint32) * np.uint32(LANE),
        soon=np.concatenate([_soon(program) for program in programs]),
        inputs=int(steps[:, INPUT].max(initial=NO_INPUT)) + 1,
        slot_count=int(max(slots.max(initial=0), written.max(initial=0))) + 1,
        widest=max(program.prime - 1 for program in programs) * LANE,
    )


def _soon(program: Program) -> NDArray[np.int32]:
    rows = program.steps[:, INPUT]
    soon, [readers] = np.full(len(rows), NO_INPUT, np.int32), (rows != NO_INPUT).nonzero()
    soon[readers[:-_INPUTS_AHEAD]] = rows[readers[_INPUTS_AHEAD:]]
    return soon
