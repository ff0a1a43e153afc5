"""Lists of clauses, held as flat arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fountainstore.coding.ring.program import Indexes
from fountainstore.system.threads import cached_property


@dataclass(frozen=True, eq=False)
class Clauses:
    """Sums of terms. Clause i takes the next `degrees[i]` entries of the other three arrays.

    A term is the symbol `column` times D^`shift` times entry `factor` of the ring's table of
    units. Factor 0 is one, and costs nothing.
    """

    degrees: Indexes
    columns: Indexes
    shifts: Indexes
    factors: Indexes

    @classmethod
    def of(
        cls, degrees: ArrayLike, columns: ArrayLike, shifts: ArrayLike = 0, factors: ArrayLike = 0
    ) -> Clauses:
        """Build clauses. A single number for `shifts` or `factors` stands for every term.

        >>> Clauses.of([2, 1], [0, 5, 3], shifts=[0, 7, 1]).starts
        array([0, 2, 3])
        """
        columns = np.asarray(columns, np.int64).ravel()
        return cls(
            np.asarray(degrees, np.int64),
            columns,
            np.full(len(columns), shifts, np.int64),
            np.full(len(columns), factors, np.int64),
        )

    @classmethod
    def single(cls, columns: Indexes, shifts: ArrayLike = 0, factors: ArrayLike = 0) -> Clauses:
        """Build one clause of degree 1 for each column."""
        return cls.of(np.ones(len(columns), np.int64), columns, shifts, factors)

    @classmethod
    def stack(cls, parts: Sequence[Clauses]) -> Clauses:
        """Put lists of clauses one after another."""
        return cls(
            np.concatenate([part.degrees for part in parts]),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.shifts for part in parts]),
            np.concatenate([part.factors for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.degrees)

    @cached_property
    def starts(self) -> Indexes:
        """The index of each clause's first term, and then the number of terms."""
        return starts_of(self.degrees)

    @cached_property
    def rows(self) -> Indexes:
        """The clause that each term belongs to."""
        return np.arange(len(self)).repeat(self.degrees)

    @property
    def is_xor_only(self) -> bool:
        """Whether every coefficient is one."""
        return not (self.shifts.any() or self.factors.any())

    def take(self, rows: Indexes) -> Clauses:
        """Return the clauses at these positions."""
        degrees = self.degrees[rows]
        return self._terms(degrees, spans(self.starts[rows], degrees))

    def keep(self, terms: NDArray[np.bool_]) -> Clauses:
        """Return the same clauses with only the marked terms."""
        kept = terms.nonzero()[0]
        return self._terms(np.bincount(self.rows[kept], minlength=len(self)), kept)

    def plus(self, other: Clauses) -> Clauses:
        """Add each clause of `other` to the clause at the same position."""
        order = np.concatenate([self.rows, other.rows]).argsort(kind="stable")
        return Clauses.stack([self, other])._terms(self.degrees + other.degrees, order)

    def _terms(self, degrees: Indexes, terms: Indexes) -> Clauses:
        return Clauses(degrees, self.columns[terms], self.shifts[terms], self.factors[terms])


def starts_of(lengths: Indexes) -> Indexes:
    """Return the running total of `lengths`, from zero to their sum."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=starts[1:])
    return starts


def spans(firsts: Indexes | int, lengths: Indexes) -> Indexes:
    """Concatenate ranges.

    >>> spans(np.array([10, 20]), np.array([2, 3]))
    array([10, 11, 20, 21, 22])
    """
    starts = starts_of(lengths)
    return np.arange(starts[-1]) + (firsts - starts[:-1]).repeat(lengths)
