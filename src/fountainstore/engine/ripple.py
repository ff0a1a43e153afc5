"""The compiled inner loops of peeling: the single rule, and the search for cycles.

A clause with two unknown columns is an edge. The edges form a forest, kept in a union-find; an
edge within one tree closes a cycle. Knowing one column of a tree solves all of it, so the
union-find never has to forget anything.
"""

from typing import NamedTuple

import numpy as np

from fountainstore.engine.clauses import Clauses
from fountainstore.ring.jit import helper, jit
from fountainstore.ring.program import Indexes

NONE = -1

# The entries of `Graph.counters`.
READ, KNOWN, SOLVED, MAY_INACTIVATE, RIPPLE_HEAD, RIPPLE_TAIL, EDGES_HEAD, EDGES_TAIL = range(8)

# What `Graph.known` says of a column.
UNKNOWN, PEELED, INACTIVE = range(3)

# What `Graph.role` says of a clause.
UNUSED, IN_TREE, USED = range(3)

# Why `advance` stopped.
DONE, CYCLE, STUCK, REPEATED_COLUMN = range(4)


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


def new_graph(clauses: Clauses, columns: int, inactive: int, may_inactivate: int) -> Graph:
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
