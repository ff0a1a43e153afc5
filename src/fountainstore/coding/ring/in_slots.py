"""The kernel for long programs of plain sums. `reference.py` is the plain version.

A slot stores its ghost plane and then repeats its first planes. So the bundle that a term adds is
contiguous at any shift, and the inner loop has no branch to mispredict.

Nothing here checks bounds: `Plan` does that before any address is passed in.
"""

from typing import Any

import numpy as np

from fountainstore.coding.ring.jit import inlined, jit
from fountainstore.coding.ring.planes import (
    add,
    bundle_bytes,
    load,
    prefetch,
    repeat,
    store,
    store_bundle,
    xor,
    zero,
)
from fountainstore.coding.ring.program import (
    END,
    INPUT,
    KIND,
    LANE,
    OUTPUT,
    TARGET,
    Indexes,
    Tables,
)


@jit
def run_in_slots(
    tables: Tables, inputs: int, outputs: int, size: int, whole: int, workspace: Indexes
) -> None:
    """Run the programs on the first `whole` bytes of symbols of this `size`.

    It takes one sub-code of one block at a time, so that its slots stay in the processor's cache.
    """
    steps, slots = tables.steps, np.int64(workspace.ctypes.data)
    offset = 0
    while offset < whole:
        begin = 0
        for program, prime in enumerate(tables.primes):
            ghost = (prime - 1) * LANE
            for step in range(tables.firsts[program], tables.firsts[program + 1]):
                target, row, end = steps[step, TARGET], steps[step, INPUT], steps[step, END]
                symbol = inputs + row * size + offset if row >= 0 else 0
                row, terms = tables.soon[step], (tables, np.uint64(begin), np.uint64(end), slots)
                soon = inputs + row * size + offset if row >= 0 else 0
                to, base = outputs + target * size + offset, _ghost_plane(terms, ghost)
                if steps[step, KIND] != OUTPUT:
                    to = slots + target * (ghost + bundle_bytes())
                    store(to + ghost, base)
                    base = zero()
                _write_sum(to, base, symbol, terms, ghost, soon)
                if steps[step, KIND] != OUTPUT:
                    for at in range(0, bundle_bytes() - LANE, LANE):
                        store(to + ghost + LANE + at, load(to + at))
                begin = end
            offset += ghost


@inlined
def _ghost_plane(terms: Any, ghost: int) -> Any:
    tables, begin, end, slots = terms
    total = zero()
    for term in range(begin, end):
        slot = slots + tables.slots[term] * (ghost + bundle_bytes())
        total = xor(total, load(slot + ghost - tables.shifts[term]))
    return total


@inlined
def _write_sum(to: int, base: Any, symbol: int, terms: Any, ghost: int, soon: int) -> None:
    """Write all planes but the ghost, each with `base` added. The last bundle may overlap."""
    tables, begin, end, slots = terms
    for place in range(0, ghost, bundle_bytes()):
        at = min(place, ghost - bundle_bytes())
        if soon:
            for line in range(0, bundle_bytes(), LANE):
                prefetch(soon + at + line)
        total = add(repeat(base), symbol + at) if symbol else repeat(base)
        for term in range(begin, end):
            start = at - tables.shifts[term]
            start += start >> 63 & ghost + LANE
            total = add(total, slots + tables.slots[term] * (ghost + bundle_bytes()) + start)
        store_bundle(to + at, total)
