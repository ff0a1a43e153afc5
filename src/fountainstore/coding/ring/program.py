"""What the kernels run: the steps of one sub-code.

A symbol is a row of blocks, and a block is `width` planes of 64 bytes; the planes of the last
block may be narrower. Each sub-code owns a range of planes. Bit j of each of those planes, taken
together, is one ring element, so multiplying by D^f only renumbers planes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Symbols = NDArray[np.uint8]
Indexes = NDArray[np.int64]
Words = NDArray[np.int32]

LANE = 64  # Bytes in a plane.
WIDEST_BUNDLE = 10  # The most planes that a kernel sums at once, in registers.

# A step begins with its input symbol, or with zero, and adds its terms. A term (slot, shift) is the
# slot times D^shift; but each of a step's last QUOTIENTS terms is the slot / (1 + D^shift).
SUM = 0  # The sum goes into the slot `target`.
OUTPUT = 1  # The sum goes into the output `target`, without its ghost plane.

# The columns of `Program.steps`.
STEP_FIELDS = 5
KIND, TARGET, INPUT, QUOTIENTS, END = range(STEP_FIELDS)
NO_INPUT = -1


def slot_planes(prime: int) -> int:
    """Return the planes to reserve for a slot. A kernel may repeat its first planes at its end."""
    return prime + WIDEST_BUNDLE - 1


@dataclass(frozen=True)
class Program:
    """The steps of one sub-code. A step's terms end at its END, where the next step's begin.

    No step reads the slot that it writes.
    """

    prime: int
    steps: NDArray[np.int32]  # (kind, target, input, quotients, end)
    terms: NDArray[np.int32]  # (slot, shift)

    def copying(self, inputs: Indexes, outputs: Indexes) -> "Program":
        """Add steps that copy inputs to outputs, each next to that input's first use."""
        used, first_uses = np.unique(self.steps[:, INPUT], return_index=True)
        places = np.zeros(max(used.max(initial=0), inputs.max(initial=0)) + 1, np.int64)
        places[used[used != NO_INPUT]] = first_uses[used != NO_INPUT]
        ends = np.append(0, self.steps[:, END])[places[inputs]]
        copies = np.array(np.broadcast_arrays(OUTPUT, outputs, inputs, 0, ends)).T
        return Program(self.prime, np.insert(self.steps, places[inputs], copies, 0), self.terms)


class Tables(NamedTuple):
    """The programs of all sub-codes, one after another, as a kernel reads them."""

    primes: Indexes
    firsts: Indexes  # The first step of each program, and then the number of steps.
    steps: NDArray[np.int32]  # Ends count from the first program's first term.
    slots: NDArray[np.uint32]  # Of each term.
    shifts: NDArray[np.uint32]  # In bytes.
    soon: NDArray[np.int32]  # For each step, an input to prefetch for a later one.
    inputs: int
    slot_count: int
    widest: int  # The bytes of the largest sub-code.
