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

# A step begins with its input symbol, or with zero, and adds its terms. A term (slot, shift) is the
# slot times D^shift; but each of a step's last QUOTIENTS terms is the slot / (1 + D^shift).
SUM = 0  # The sum goes into the slot `target`.
OUTPUT = 1  # The sum goes into the output `target`, without its ghost plane.

# The columns of `Program.steps`.
KIND, TARGET, INPUT, QUOTIENTS, END = range(5)
NO_INPUT = -1

_KEPT_WORKSPACE_BYTES = 8 << 20
_per_thread = threading.local()


def slot_planes(prime: int) -> int:
    """A slot repeats its first planes at its end, so that every bundle lies in one piece."""
    return prime + BUNDLE - 1


@dataclass(frozen=True)
class Program:
    """The steps of one sub-code. A step's terms end at its END, where the next step's begin.

    A step may read the slot that it writes only with no shift.
    """

    prime: int
    steps: NDArray[np.int32]  # (kind, target, input, quotients, end)
    terms: NDArray[np.int32]  # (slot, shift)

    def copying(self, inputs: Indexes, outputs: Indexes) -> "Program":
        """Add steps that copy inputs to outputs, each where it is in the cache anyway."""
        used, first_uses = np.unique(self.steps[:, INPUT], return_index=True)
        places = np.zeros(max(used.max(initial=0), inputs.max(initial=0)) + 1, np.int64)
        places[used[used != NO_INPUT]] = first_uses[used != NO_INPUT]
        ends = np.append(0, self.steps[:, END])[places[inputs]]
        copies = np.array(np.broadcast_arrays(OUTPUT, outputs, inputs, 0, ends)).T
        return Program(self.prime, np.insert(self.steps, places[inputs], copies, 0), self.terms)


class Plan:
    """One program for each sub-code, replayed on any number of stripes."""

    def __init__(self, programs: list[Program]) -> None:
        self.width = sum(program.prime - 1 for program in programs)
        # The kernel checks no bounds. It gets arrays as large as the programs reach.
        self._inputs = self._outputs = self._workspace = 0
        for program in programs:
            self._measure(program)
        self._steps = np.concatenate([program.steps for program in programs], dtype=np.int32)
        self._terms = np.concatenate([program.terms for program in programs], dtype=np.int32)
        self._sizes = np.array([(p.prime, len(p.steps), len(p.terms)) for p in programs], np.int64)
        self.nbytes = self._steps.nbytes + self._terms.nbytes

    def _measure(self, program: Program) -> None:
        kinds, targets, inputs, quotients, ends = program.steps.T
        slots, shifts = program.terms.T
        sizes = np.diff(ends, prepend=0)
        if (
            min(a.min(initial=0) for a in (targets, program.terms, quotients, sizes - quotients))
            < 0
            or shifts.max(initial=0) >= program.prime
            or ends.max(initial=0) != len(slots)
            or not shifts[np.arange(len(slots)) >= (ends - quotients).repeat(sizes)].all()
        ):
            raise ValueError("a program reaches outside its own arrays")
        is_output = kinds == OUTPUT
        used = int(max(slots.max(initial=0), targets[~is_output].max(initial=0))) + 1
        self._inputs = max(self._inputs, int(inputs.max(initial=-1)) + 1)
        self._outputs = max(self._outputs, int(targets[is_output].max(initial=-1)) + 1)
        # Before the slots come a plane of zeros, and a slot for the kernel's own use.
        self._workspace = max(self._workspace, 1 + (1 + used) * slot_planes(program.prime))

    def run(self, inputs: Symbols) -> Symbols:
        """Return the outputs as a new array."""
        size = inputs.shape[1]
        if len(inputs) < self._inputs or size % self.width or inputs.dtype != np.uint8:
            raise ValueError("this array does not fit the plan")
        outputs = _aligned(self._outputs * size).reshape(self._outputs, size)
        narrow = size % (self.width * LANE)
        if narrow < size:
            self._run_whole_blocks(np.ascontiguousarray(inputs), outputs)
        if narrow:
            plane = narrow // self.width
            wide = np.empty((len(inputs) + len(outputs), self.width * LANE), np.uint8)
            planes = wide.reshape(-1, self.width, LANE)[:, :, :plane].view(f"V{plane}")[:, :, 0]
            planes[: len(inputs)] = inputs[:, -narrow:].view(planes.dtype)
            self._run_whole_blocks(wide[: len(inputs)], wide[len(inputs) :])
            outputs[:, -narrow:].view(planes.dtype)[:] = planes[len(inputs) :]
        return outputs

    def _run_whole_blocks(self, inputs: Symbols, outputs: Symbols) -> None:
        from fountainstore.ring.kernel import run_plan

        workspace: Symbols | None = getattr(_per_thread, "workspace", None)
        if workspace is None or len(workspace) < self._workspace * LANE:
            workspace = _aligned(self._workspace * LANE)
            if len(workspace) <= _KEPT_WORKSPACE_BYTES:
                _per_thread.workspace = workspace
        # An address instead of an array: a read-only one would be compiled for separately.
        first = inputs.ctypes.data
        run_plan(self._sizes, self._steps, self._terms, first, self._inputs, outputs, workspace)


def _aligned(size: int) -> Symbols:
    """Return memory that begins on a cache line, so that no plane straddles two."""
    memory = np.empty(size + LANE, np.uint8)
    start = -memory.ctypes.data % LANE
    return memory[start : start + size]
