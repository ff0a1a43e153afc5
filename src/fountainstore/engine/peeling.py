"""Find the order in which clauses solve columns: single rule, double rule, inactivation."""

from dataclasses import dataclass

import numpy as np

from fountainstore.engine import ripple
from fountainstore.engine.clauses import Clauses
from fountainstore.engine.generator import unit_table
from fountainstore.errors import InvalidValue
from fountainstore.ring.arithmetic import Ring
from fountainstore.ring.program import Indexes

# The dense solve is cubic in this, so it bounds the time that any set of ids can take.
MAX_INACTIVE = 2048


@dataclass(frozen=True)
class Cycle:
    """A use of the double rule.

    Contracting every edge but the last leaves an edge parallel to it. The two together say
    `divisor` times the root equals a sum of known symbols.
    """

    after: int  # How many pivots of the single rule come before it.
    ends: Indexes  # The term that each edge leads to. The last is the root's.
    divisor: int  # A binomial, unless the clauses have general coefficients.


@dataclass(frozen=True)
class Peeling:
    """How far peeling got, and by what route."""

    complete: bool  # Every column is solved, or inactive.
    pivots: Indexes
    cycles: list[Cycle]
    inactive: Indexes
    unused: Indexes  # The clauses that solved nothing.
    progress: Indexes  # With `one_by_one`: the columns known after each clause read.


def peel(
    ring: Ring,
    clauses: Clauses,
    columns: int,
    decoder: str,
    inactive: int = 0,
    one_by_one: bool = False,
) -> Peeling:
    """Peel with the rules that `decoder` allows. The last `inactive` columns start inactive.

    Inactivation includes the double rule: inactivating one column of a cycle solves the rest of
    it, and leaves the division to the dense solve. Where there is a dense solve, it is done so.
    """
    may_inactivate = MAX_INACTIVE - inactive if decoder == "inactivation" else 0
    graph = ripple.new_graph(clauses, columns, inactive, may_inactivate)
    # Under plain XOR every cycle is redundant, and tracing them all would take quadratic time.
    find_cycles = decoder == "double" and not clauses.is_xor_only
    batch = 1 if one_by_one else len(clauses)
    queue, path = np.empty((columns, 3), np.int64), np.empty((columns, 2), np.int64)
    cycles = []
    outcome, closing = ripple.advance(graph, ripple.NONE, batch, find_cycles)
    while outcome == ripple.CYCLE:
        root = ripple.NONE
        edges = path[: ripple.trace_cycle(graph, closing, queue, path)]
        if divisor := _contract(ring, clauses, edges):
            root = int(clauses.columns[edges[-1, 1]])
            if inactive:
                graph.known[root] = ripple.INACTIVE
            else:
                graph.role[closing] = ripple.USED
                solved = int(graph.counters[ripple.SOLVED])
                cycles.append(Cycle(solved, edges[:, 1].copy(), divisor))
        outcome, closing = ripple.advance(graph, root, batch, find_cycles)
    if outcome == ripple.REPEATED_COLUMN:
        raise InvalidValue("the codec made a clause that names one column twice")
    return Peeling(
        complete=outcome == ripple.DONE,
        pivots=graph.pivots[: graph.counters[ripple.SOLVED]],
        cycles=cycles,
        inactive=(graph.known == ripple.INACTIVE).nonzero()[0],
        unused=(graph.role != ripple.USED).nonzero()[0],
        progress=graph.progress[: graph.counters[ripple.READ]],
    )


def _contract(ring: Ring, clauses: Clauses, edges: Indexes) -> int | None:
    """Return the root's coefficient once a cycle is contracted, or None if it is no unit."""
    shifts, factors = clauses.shifts[edges], clauses.factors[edges]
    around = ring.shift(1, int(shifts[:, 0].sum() - shifts[:-1, 1].sum()))
    direct = ring.shift(1, int(shifts[-1, 1]))
    if not factors.any():
        return around ^ direct or None
    units = unit_table(ring)
    for factor in [*factors[:, 0], *(factors[:-1, 1] ^ 1)]:
        around = ring.multiply(around, units[factor])
    divisor = around ^ ring.multiply(units[factors[-1, 1]], direct)
    return divisor if ring.inverse(divisor) else None
