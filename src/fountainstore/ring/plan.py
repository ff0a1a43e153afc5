"""A solved encoding or decoding, and its replay on symbols.

A symbol is a row of blocks, and a block is `width` planes of 64 bytes; the planes of the last
block may be narrower. Each sub-code owns a range of planes. Bit j of each of those planes, taken
together, is one ring element, so multiplying by D^f only renumbers planes.
"""

import threading
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Symbols = NDArray[np.uint8]
Indexes = NDArray[np.int64]

LANE = 64  # Bytes in a plane.
BUNDLE = 10  # Planes that the kernel sums at once, in registers.

# What a step does with its terms, each of which is a slot times D^shift:
SUM = 0  # slot[target] = their sum
OUTPUT = 1  # outputs[target] = their sum, without the ghost plane
DIVIDE = 2  # slot[target] = the one term's slot / (1 + D^shift)

# The columns of `Program.steps`. A step with an input first loads that symbol into INPUT_SLOT.
KIND, TARGET, INPUT, END = range(4)
NO_INPUT = -1
INPUT_SLOT = 0
OUTPUT_SLOT = 1
RESERVED_SLOTS = 2

_KEPT_WORKSPACE_BYTES = 8 << 20
_per_thread = threading.local()


@dataclass(frozen=True)
class Program:
    """The steps of one sub-code. A step's terms end at its END, where the next step's begin.

    No step may read the slot that it writes.
    """

    prime: int
    steps: NDArray[np.int32]  # (kind, target, input, end)
    terms: NDArray[np.int32]  # (slot, shift)


class Plan:
    """One program for each sub-code, replayed on any number of stripes."""

    def __init__(self, programs: list[Program]) -> None:
        self.programs = programs
        self.width = sum(program.prime - 1 for program in programs)
        self.nbytes = sum(program.steps.nbytes + program.terms.nbytes for program in programs)
        # The kernel checks no bounds. It gets arrays as large as the programs reach.
        self._inputs = self._outputs = self._workspace = 0
        for program in programs:
            self._measure(program)

    def _measure(self, program: Program) -> None:
        kinds, targets, inputs, ends = program.steps.T
        slots, shifts = program.terms.T
        sizes = np.diff(ends, prepend=0)
        if (
            min(targets.min(initial=0), program.terms.min(initial=0), sizes.min(initial=0)) < 0
            or shifts.max(initial=0) >= program.prime
            or ends.max(initial=0) > len(slots)
            or (sizes[kinds == DIVIDE] != 1).any()
        ):
            raise ValueError("a program reaches outside its own arrays")
        is_output = kinds == OUTPUT
        last_slot = max(slots.max(initial=OUTPUT_SLOT), targets[~is_output].max(initial=0))
        self._inputs = max(self._inputs, int(inputs.max(initial=-1)) + 1)
        self._outputs = max(self._outputs, int(targets[is_output].max(initial=-1)) + 1)
        self._workspace = max(self._workspace, int(last_slot + 1) * max(program.prime, BUNDLE))

    def run(self, inputs: Symbols, outputs: Symbols) -> None:
        """Overwrite the rows of `outputs` that the plan computes, and leave the others."""
        size = inputs.shape[1]
        if (
            len(inputs) < self._inputs
            or len(outputs) < self._outputs
            or outputs.shape[1] != size
            or size % self.width
            or not all(a.dtype == np.uint8 and a.flags.c_contiguous for a in (inputs, outputs))
            or not outputs.flags.writeable
        ):
            raise ValueError("these arrays do not fit the plan")
        narrow = size % (self.width * LANE)
        if narrow < size:
            self._run_whole_blocks(inputs, outputs)
        if narrow:
            wide = self._widen(outputs[:, -narrow:])
            self._run_whole_blocks(self._widen(inputs[:, -narrow:]), wide)
            planes = wide.reshape(-1, self.width, LANE)[:, :, : narrow // self.width]
            outputs[:, -narrow:] = planes.reshape(-1, narrow)

    def _widen(self, block: Symbols) -> Symbols:
        plane = block.shape[1] // self.width
        wide = np.zeros((len(block), self.width, LANE), np.uint8)
        wide[:, :, :plane] = block.reshape(-1, self.width, plane)
        return wide.reshape(-1, self.width * LANE)

    def _run_whole_blocks(self, inputs: Symbols, outputs: Symbols) -> None:
        from fountainstore.ring.kernel import run_program

        workspace = _aligned_workspace(self._workspace * LANE)
        size, offset = inputs.shape[1], 0
        # One sub-code of one block at a time, so that its slots stay in the processor's cache.
        for _ in range(size // (self.width * LANE)):
            for program in self.programs:
                run_program(
                    program.prime,
                    program.steps,
                    program.terms,
                    inputs.ctypes.data + offset,
                    outputs.ctypes.data + offset,
                    size,
                    workspace,
                )
                offset += (program.prime - 1) * LANE


def _aligned_workspace(size: int) -> Symbols:
    workspace: Symbols | None = getattr(_per_thread, "workspace", None)
    if workspace is None or len(workspace) < size:
        memory = np.empty(size + LANE, np.uint8)
        workspace = memory[-memory.ctypes.data % LANE :][:size]
        if size <= _KEPT_WORKSPACE_BYTES:
            _per_thread.workspace = workspace
    return workspace
