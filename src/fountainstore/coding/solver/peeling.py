"""Find the order in which clauses solve columns: single rule, double rule, inactivation.

A clause with two unknown columns is an edge. The edges form a forest, kept in a union-find; an
edge within one tree closes a cycle. Knowing one column of a tree solves all of it, so the
union-find never has to remove an edge.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.ring.jit import helper, jit
from fountainstore.coding.ring.program import Indexes
from fountainstore.coding.solver.clauses import Clauses
from fountainstore.coding.solver.generator import unit_table
from fountainstore.errors import InvalidValue

NONE = -1

# The entries of `Graph.counters`.
READ, KNOWN, SOLVED, MAY_INACTIVATE, RIPPLE_HEAD, RIPPLE_TAIL, EDGES_HEAD, EDGES_TAIL = range(8)

# What `Graph.known` says of a column.
UNKNOWN, PEELED, INACTIVE = range(3)

# What `Graph.role` says of a clause.
UNUSED, IN_TREE, USED = range(3)

# Why `advance` stopped.
DONE, CYCLE, STUCK, REPEATED_COLUMN = range(4)
# The dense solve is cubic in the inactive columns, so this bounds the time of any solve.
MAX_INACTIVE = 2048


class Graph(NamedTuple):
    """The state of a peeling."""

    starts: Indexes
    columns: Indexes
    rows: Indexes
    next_use: Indexes  # by term: the next term with the same column
    first_use: Indexes  # by column
    known: Indexes  # by column
    parent: Indexes  # by column: the union-find
    tree_size: Indexes  # by column
    unknowns: Indexes  # by clause
    role: Indexes  # by clause
    progress: Indexes  # by clause: the columns known once it was read and worked through
    ripple: Indexes  # a queue of clauses with one unknown
    edges: Indexes  # a queue of clauses with two
    pivots: Indexes  # the terms that the single rule solved for, in order
    counters: Indexes


def _new_graph(clauses: Clauses, columns: int, inactive: int, may_inactivate: int) -> Graph:
    """Start a peeling in which only the last `inactive` columns count as known."""
    unknowns, role, progress, ripple, edges = np.zeros((5, len(clauses)), np.int64)
    known, pivots = np.zeros((2, columns), np.int64)
    known[columns - inactive :] = INACTIVE
    counters = np.zeros(EDGES_TAIL + 1, np.int64)
    counters[KNOWN], counters[MAY_INACTIVATE] = inactive, may_inactivate
    return Graph(
        starts=clauses.starts,
        columns=clauses.columns,
        rows=clauses.rows,
        next_use=np.empty(len(clauses.columns), np.int64),
        first_use=np.full(columns, NONE),
        known=known,
        parent=np.arange(columns),
        tree_size=np.ones(columns, np.int64),
        unknowns=unknowns,
        role=role,
        progress=progress,
        ripple=ripple,
        edges=edges,
        pivots=pivots,
        counters=counters,
    )


@helper
def _unknown_term(columns: Indexes, known: Indexes, term: int) -> int:
    """Return the first term from `term` on whose column is unknown."""
    while known[columns[term]]:
        term += 1
    return term


@helper
def _enqueue(row: int, unknowns: int, ripple: Indexes, edges: Indexes, at: Indexes) -> None:
    if unknowns == 1:
        ripple[at[RIPPLE_TAIL]] = row
        at[RIPPLE_TAIL] += 1
    elif unknowns == 2:
        edges[at[EDGES_TAIL]] = row
        at[EDGES_TAIL] += 1


@helper
def _root(parent: Indexes, column: int) -> int:
    while parent[column] != column:
        parent[column] = parent[parent[column]]
        column = parent[column]
    return column


@jit
def advance(graph: Graph, learnt: int, batch: int, find_cycles: bool) -> tuple[int, int]:
    """Take the column `learnt` as known, then peel, reading `batch` more clauses when stuck.

    Returns DONE, STUCK, CYCLE and the clause that closes it, or REPEATED_COLUMN and its clause.
    """
    starts, columns, rows, next_use, first_use, known, parent, tree_size = graph[:8]
    unknowns, role, progress, ripple, edges, pivots, at = graph[8:]
    while True:
        if learnt != NONE:
            known[learnt] = max(known[learnt], PEELED)
            at[KNOWN] += 1
            term = first_use[learnt]
            while term != NONE:
                row = rows[term]
                unknowns[row] -= 1
                _enqueue(row, unknowns[row], ripple, edges, at)
                term = next_use[term]
            learnt = NONE

        elif at[RIPPLE_HEAD] < at[RIPPLE_TAIL]:
            row = ripple[at[RIPPLE_HEAD]]
            at[RIPPLE_HEAD] += 1
            if unknowns[row] == 1 and role[row] != USED:
                term = _unknown_term(columns, known, starts[row])
                role[row] = USED
                pivots[at[SOLVED]] = term
                at[SOLVED] += 1
                learnt = columns[term]

        elif at[EDGES_HEAD] < at[EDGES_TAIL]:
            row = edges[at[EDGES_HEAD]]
            at[EDGES_HEAD] += 1
            if unknowns[row] == 2:
                term = _unknown_term(columns, known, starts[row])
                left = _root(parent, columns[term])
                right = _root(parent, columns[_unknown_term(columns, known, term + 1)])
                if left != right:
                    parent[right] = left
                    tree_size[left] += tree_size[right]
                    role[row] = IN_TREE
                elif find_cycles:
                    return CYCLE, row

        else:
            if at[READ]:
                progress[at[READ] - 1] = at[KNOWN]
            if at[KNOWN] == len(known):
                return DONE, NONE
            if at[READ] == len(unknowns):
                if at[MAY_INACTIVATE] <= 0:
                    return STUCK, NONE
                # Inactivate a column of the largest tree, since the whole tree then follows.
                largest = 0
                for column in range(len(known)):
                    if tree_size[column] * (known[column] == UNKNOWN) > largest:
                        learnt, largest = column, tree_size[column]
                known[learnt] = INACTIVE
                at[MAY_INACTIVATE] -= 1
            for row in range(at[READ], min(at[READ] + batch, len(unknowns))):
                at[READ] += 1
                for term in range(starts[row], starts[row + 1]):
                    column = columns[term]
                    if first_use[column] >= starts[row]:
                        return REPEATED_COLUMN, row
                    next_use[term] = first_use[column]
                    first_use[column] = term
                    unknowns[row] += known[column] == UNKNOWN
                _enqueue(row, unknowns[row], ripple, edges, at)


@jit
def trace_cycle(graph: Graph, closing: int, queue: Indexes, path: Indexes) -> int:
    """Write the cycle that `closing` closes into `path`, and return its length.

    Each edge is a pair of terms, the one it starts at and the one it ends at. `closing` is last.
    `queue` is scratch space: for each column reached, the pair of terms and the entry before.
    """
    starts, columns, rows, next_use, first_use, known = graph[:6]
    first = _unknown_term(columns, known, starts[closing])
    second = _unknown_term(columns, known, first + 1)
    queue[0, 0], queue[0, 1], queue[0, 2] = first, second, NONE
    head, tail = 0, 1
    while columns[queue[head, 0]] != columns[second]:
        near = first_use[columns[queue[head, 0]]]
        while near != NONE:
            if graph.role[rows[near]] == IN_TREE and near != queue[head, 0]:
                far = _unknown_term(columns, known, starts[rows[near]])
                if far == near:
                    far = _unknown_term(columns, known, far + 1)
                queue[tail, 0], queue[tail, 1], queue[tail, 2] = far, near, head
                tail += 1
            near = next_use[near]
        head += 1
    length = 0
    while head != NONE:
        path[length, 0], path[length, 1] = queue[head, 0], queue[head, 1]
        head = queue[head, 2]
        length += 1
    return length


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
    """The result of peeling: which clause solved which column, in order."""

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
    it, and leaves the division to the dense solve. With `inactive` columns, cycles go that way.
    """
    may_inactivate = MAX_INACTIVE - inactive if decoder == "inactivation" else 0
    graph = _new_graph(clauses, columns, inactive, may_inactivate)
    # Under plain XOR every cycle is redundant, and tracing them all would take quadratic time.
    find_cycles = decoder == "double" and not clauses.is_xor_only
    batch = 1 if one_by_one else len(clauses)
    queue, path = np.empty((columns, 3), np.int64), np.empty((columns, 2), np.int64)
    cycles = []
    outcome, closing = advance(graph, NONE, batch, find_cycles)
    while outcome == CYCLE:
        root = NONE
        edges = path[: trace_cycle(graph, closing, queue, path)]
        if divisor := _contract(ring, clauses, edges):
            root = int(clauses.columns[edges[-1, 1]])
            if inactive:
                graph.known[root] = INACTIVE
            else:
                graph.role[closing] = USED
                solved = int(graph.counters[SOLVED])
                cycles.append(Cycle(solved, edges[:, 1].copy(), divisor))
        outcome, closing = advance(graph, root, batch, find_cycles)
    if outcome == REPEATED_COLUMN:
        raise InvalidValue("the codec made a clause that names one column twice")
    return Peeling(
        complete=outcome == DONE,
        pivots=graph.pivots[: graph.counters[SOLVED]],
        cycles=cycles,
        inactive=(graph.known == INACTIVE).nonzero()[0],
        unused=(graph.role != USED).nonzero()[0],
        progress=graph.progress[: graph.counters[READ]],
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
