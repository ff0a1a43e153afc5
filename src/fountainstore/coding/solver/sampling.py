"""The one part of drawing clauses that numpy cannot vectorise."""

from fountainstore.coding.ring.jit import jit
from fountainstore.coding.ring.program import Indexes


@jit
def replace_repeats(columns: Indexes, highest: Indexes, degrees: Indexes, seen: Indexes) -> None:
    """Where a clause already has a column, overwrite it with the highest it could have been."""
    term = 0
    for row in range(len(degrees)):
        for _ in range(degrees[row]):
            if seen[columns[term]] == row:
                columns[term] = highest[term]
            seen[columns[term]] = row
            term += 1
