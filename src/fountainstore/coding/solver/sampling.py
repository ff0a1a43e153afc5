"""The one part of drawing clauses that numpy cannot vectorise."""

from fountainstore.coding.ring.jit import jit
from fountainstore.coding.ring.program import Indexes


@jit
def replace_repeats(columns: Indexes, highest: Indexes, degrees: Indexes, seen: Indexes) -> None:
    """Replace a column that its clause already has by that term's `highest` (Floyd's method)."""
    term = 0
    for row in range(len(degrees)):
        for _ in range(degrees[row]):
            if seen[columns[term]] == row:
                columns[term] = highest[term]
            seen[columns[term]] = row
            term += 1
