"""Multiply symbols by a dense matrix of ring elements, with shifts and XOR."""

import numpy as np

from fountainstore.engine import dense
from fountainstore.engine.clauses import Clauses
from fountainstore.engine.steps import Steps
from fountainstore.ring.arithmetic import Ring
from fountainstore.ring.program import LANE, SUM, Indexes, slot_planes

_TABLE_BYTES = 48 << 10  # About a first-level cache.
_WIDEST_WINDOW = 4  # Wider ones save fewer terms than their tables cost in cache misses.


def multiply(ring: Ring, matrix: dense.Matrix, sources: Indexes, targets: Indexes) -> Steps:
    """Return steps that set the target slots to `matrix` times the source slots.

    Each entry is cut into short odd polynomials. A few sources at a time are multiplied by all of
    those, into a table that stays in the fastest cache while each target adds what it needs.
    """
    window = min(
        range(1, _WIDEST_WINDOW + 1),
        key=lambda bits: len(targets) * ring.width / (bits + 1) + 2 ** (bits - 2) * (bits + 8),
    )
    tile = max(2, _TABLE_BYTES // (slot_planes(ring.prime) * LANE << window - 1))
    found = np.empty((len(targets) * len(sources) * -(-ring.width // window), 4), np.int64)
    count = dense.cut_windows(matrix, len(sources), window, np.empty(ring.prime, np.uint8), found)
    rows, columns, shifts, polynomials = found[:count].T

    # The slot of each source times each polynomial. The tiles take turns in the same slots.
    odd, tiles = np.arange(1, 1 << window, 2), -(-len(sources) // tile)
    places = np.arange(len(sources))
    table = sources[-1] + 1 + (places % tile)[:, None] * len(odd) + (odd >> 1)
    table[:, 0] = sources
    entries, bits = (odd[1:, None] >> np.arange(window) & 1).nonzero()
    tabulate = Clauses.of(
        np.tile(np.bincount(entries), len(sources)),
        sources.repeat(len(bits)),
        np.tile(bits, len(sources)),
    )

    groups = columns // tile * len(targets) + rows
    order = groups.argsort(kind="stable")
    sizes = np.bincount(groups, minlength=tiles * len(targets))
    gather = Clauses.of(sizes, table[columns, polynomials >> 1][order], shifts[order])
    so_far = Clauses.of(np.arange(len(sizes)) >= len(targets), np.tile(targets, tiles - 1))

    steps = Steps.stack(
        [
            Steps.of(SUM, table[:, 1:].ravel(), tabulate),
            Steps.of(SUM, np.tile(targets, tiles), so_far.plus(gather)),
        ]
    )
    times = [(places // tile).repeat(len(odd) - 1), np.arange(tiles).repeat(len(targets))]
    return steps.take(np.concatenate(times).argsort(kind="stable"))
