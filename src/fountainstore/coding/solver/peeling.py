"""Find the order in which clauses solve columns: single rule, double rule, inactivation.

A clause with one unknown column solves it. A clause with two is an edge, and the edges form a
forest, kept in a union-find. Knowing one column of a tree solves all of it. So when peeling is
stuck, it inactivates a column of the largest tree: it carries on as if that were known, and leaves
it to the dense solve. An edge within one tree closes a cycle, which the double rule can solve.
"""

from typing import NamedTuple

from fountainstore.coding.ring.jit import as_int, helper, inlined
from fountainstore.coding.ring.planes import as_index, take
from fountainstore.coding.ring.program import Words

NONE = -1

# The entries of `Graph.counters`.
READ, KNOWN, SOLVED, MAY_INACTIVATE, RIPPLE_HEAD, RIPPLE_TAIL, EDGES_HEAD, EDGES_TAIL = range(8)
TREES, FIRST_UNKNOWN = 8, 9
# What `Graph.known` says of a column.
UNKNOWN, PEELED, INACTIVE = range(3)
# What `Graph.role` says of a clause.
UNUSED, IN_TREE, USED = range(3)
# Why `advance` stopped.
DONE, CYCLE, STUCK, REPEATED_COLUMN = range(4)

# The dense solve is cubic in this, so it bounds the time that any set of ids can take.
MAX_INACTIVE = 2048


class Graph(NamedTuple):
    """The state of a peeling."""

    starts: Words  # by clause: its first term
    columns: Words  # by term
    rows: Words  # by term: its clause
    next_use: Words  # by term: the next term with the same column
    first_use: Words  # by column
    known: Words  # by column
    parent: Words  # by column: the union-find. A root has minus the size of its tree.
    trees: Words  # the columns that have been roots of trees with an edge
    unknowns: Words  # by clause: how many of its columns are unknown
    unknown_terms: Words  # by clause: the XOR of those terms' numbers
    role: Words  # by clause
    progress: Words  # by clause: the columns known once it was read and worked through
    ripple: Words  # a queue of clauses with one unknown
    edges: Words  # a queue of clauses with two
    pivots: Words  # the terms that the single rule solved for, in order
    counters: Words


@helper
def take_graph(arena: Words, starts: Words, columns: Words, clauses: int, unknowns: int) -> Graph:
    """Take the memory to peel the first so many clauses. `start_peeling` must follow."""
    terms = starts[clauses]
    return Graph(
        starts=starts,
        columns=columns,
        rows=take(arena, terms),
        next_use=take(arena, terms),
        first_use=take(arena, unknowns),
        known=take(arena, unknowns),
        parent=take(arena, unknowns),
        trees=take(arena, unknowns),
        unknowns=take(arena, clauses),
        unknown_terms=take(arena, clauses),
        role=take(arena, clauses),
        progress=take(arena, clauses),
        ripple=take(arena, clauses + 1),
        edges=take(arena, clauses + 1),
        pivots=take(arena, unknowns),
        counters=take(arena, FIRST_UNKNOWN + 1),
    )


@helper
def start_peeling(graph: Graph, inactive: int, may_inactivate: int) -> None:
    """Begin with the last `inactive` columns inactive, and allow so many more."""
    graph.first_use[:] = NONE
    graph.parent[:] = -1
    graph.known[:] = UNKNOWN
    graph.known[len(graph.known) - inactive :] = INACTIVE
    graph.role[:] = UNUSED
    graph.counters[:] = 0
    graph.counters[KNOWN], graph.counters[MAY_INACTIVATE] = inactive, may_inactivate


@helper
def advance(graph: Graph, learnt: int, batch: int, find_cycles: bool) -> tuple[int, int]:
    """Take the column `learnt` as known, then peel, reading `batch` more clauses when stuck.

    Return DONE, STUCK, CYCLE and the clause that closes it, or REPEATED_COLUMN and its clause.
    """
    at = graph.counters
    while True:
        _ripple(graph, learnt)
        learnt = NONE
        closing = _join_edges(graph, find_cycles)
        if closing != NONE:
            return CYCLE, closing
        if at[READ]:
            graph.progress[at[READ] - 1] = at[KNOWN]
        if at[KNOWN] == len(graph.known):
            return DONE, NONE
        if at[READ] < len(graph.unknowns):
            repeating = _read_clauses(graph, batch)
            if repeating != NONE:
                return REPEATED_COLUMN, repeating
        elif at[MAY_INACTIVATE] > 0:
            learnt = _root_of_largest_tree(graph)
            graph.known[learnt] = INACTIVE
            at[MAY_INACTIVATE] -= 1
        else:
            return STUCK, NONE


@inlined
def _read_clauses(graph: Graph, count: int) -> int:
    """Link so many more clauses to their columns. Return one that has a column twice, if any."""
    starts, columns, rows, next_use, first_use, known = graph[:6]
    at = graph.counters
    ripple_tail, edges_tail = at[RIPPLE_TAIL], at[EDGES_TAIL]
    last = min(at[READ] + count, len(graph.unknowns))
    for row in range(at[READ], last):
        unknowns = unknown_terms = 0
        for term in range(as_index(starts[row]), as_index(starts[row + 1])):
            column = as_index(columns[term])
            if first_use[column] >= starts[row]:
                return row
            rows[term], next_use[term] = row, first_use[column]
            first_use[column] = term
            is_unknown = as_int(known[column] == UNKNOWN)
            unknowns += is_unknown
            unknown_terms ^= term & -is_unknown
        graph.unknowns[row], graph.unknown_terms[row] = unknowns, unknown_terms
        # Write to both queues, and advance the one that applies. A branch would be unpredictable.
        graph.ripple[ripple_tail] = graph.edges[edges_tail] = row
        ripple_tail += unknowns == 1
        edges_tail += unknowns == 2
    at[READ], at[RIPPLE_TAIL], at[EDGES_TAIL] = last, ripple_tail, edges_tail
    return NONE


@inlined
def _ripple(graph: Graph, learnt: int) -> None:
    """Apply the single rule until no clause has just one unknown column."""
    unknowns, unknown_terms = graph.unknowns, graph.unknown_terms
    ripple, at = graph.ripple, graph.counters
    head, tail, edges_tail, solved = at[RIPPLE_HEAD], at[RIPPLE_TAIL], at[EDGES_TAIL], at[SOLVED]
    while learnt != NONE or head < tail:
        if learnt == NONE:
            row = ripple[head]
            head += 1
            if unknowns[row] != 1:
                continue
            graph.role[row], graph.pivots[solved] = USED, unknown_terms[row]
            solved += 1
            learnt = graph.columns[unknown_terms[row]]
            graph.known[learnt] = PEELED
        at[KNOWN] += 1
        term = graph.first_use[learnt]
        while term >= 0:
            row = as_index(graph.rows[term])
            left = unknowns[row] - 1
            unknowns[row] = left
            unknown_terms[row] ^= term
            ripple[as_index(tail)] = graph.edges[as_index(edges_tail)] = row
            tail += left == 1
            edges_tail += left == 2
            term = graph.next_use[term]
        learnt = NONE
    at[RIPPLE_HEAD], at[RIPPLE_TAIL], at[EDGES_TAIL], at[SOLVED] = head, tail, edges_tail, solved


@inlined
def _join_edges(graph: Graph, find_cycles: bool) -> int:
    """Add the waiting edges to the forest. With `find_cycles`, return one that closes a cycle."""
    parent, at = graph.parent, graph.counters
    while at[EDGES_HEAD] < at[EDGES_TAIL]:
        row = graph.edges[at[EDGES_HEAD]]
        at[EDGES_HEAD] += 1
        if graph.unknowns[row] != 2:
            continue
        first, second = _ends(graph, row)
        left, right = _root(parent, graph.columns[first]), _root(parent, graph.columns[second])
        if left == right:
            if find_cycles:
                return as_int(row)
            continue
        if parent[right] < parent[left]:
            left, right = right, left
        if parent[left] == -1:
            graph.trees[at[TREES]] = left
            at[TREES] += 1
        parent[left] += parent[right]
        parent[right] = left
        graph.role[row] = IN_TREE
    return NONE


@inlined
def _ends(graph: Graph, row: int) -> tuple[int, int]:
    """Return the two unknown terms of an edge."""
    term = graph.starts[row]
    while graph.known[graph.columns[term]]:
        term += 1
    return as_int(term), as_int(term ^ graph.unknown_terms[row])


@inlined
def _root(parent: Words, column: int) -> int:
    while parent[column] >= 0:
        column = parent[column]
    return column


@inlined
def _root_of_largest_tree(graph: Graph) -> int:
    trees, at = graph.trees, graph.counters
    best, largest, kept = NONE, 0, 0
    for i in range(at[TREES]):  # This also drops those that are solved, or no longer roots.
        root = trees[i]
        size = -graph.parent[root] if graph.known[root] == UNKNOWN else 0
        trees[kept] = root
        kept += size > 0
        if size > largest:
            best, largest = root, size
    at[TREES] = kept
    if best != NONE:
        return best
    while graph.known[at[FIRST_UNKNOWN]]:
        at[FIRST_UNKNOWN] += 1
    return as_int(at[FIRST_UNKNOWN])


@helper
def trace_cycle(graph: Graph, closing: int, queue: Words, path: Words) -> int:
    """Write the cycle that the clause `closing` closes into `path`, and return its length.

    Each edge is a pair of terms, the one it starts at and the one it ends at. `closing` is last.
    `queue` is scratch space: for each column reached, the pair of terms and the entry before.
    """
    columns, rows = graph.columns, graph.rows
    first, second = _ends(graph, closing)
    queue[0, 0], queue[0, 1], queue[0, 2] = first, second, NONE
    head, tail = 0, 1
    while columns[queue[head, 0]] != columns[second]:
        near = graph.first_use[columns[queue[head, 0]]]
        while near != NONE:
            if graph.role[rows[near]] == IN_TREE and near != queue[head, 0]:
                far = near ^ graph.unknown_terms[rows[near]]
                queue[tail, 0], queue[tail, 1], queue[tail, 2] = far, near, head
                tail += 1
            near = graph.next_use[near]
        head += 1
    length = 0
    while head != NONE:
        path[length, 0], path[length, 1] = queue[head, 0], queue[head, 1]
        head = queue[head, 2]
        length += 1
    return length
