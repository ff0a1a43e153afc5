"""Write a program as formulas. A value stays a list of terms until it needs a step of its own."""

from collections import Counter
from collections.abc import Sequence

from fountainstore.engine.clauses import Clauses
from fountainstore.engine.steps import Steps
from fountainstore.ring.arithmetic import Ring, exponents
from fountainstore.ring.program import NO_INPUT, OUTPUT, SUM, Program

Term = tuple[int, int]  # A slot and a shift.
Sum = list[Term]

_LONGEST_SUM = 4  # A step costs about two terms, so a longer sum is stored before it is doubled.


class Formulas:
    """The steps so far. Each writes a new slot, and `Steps.compile` shares them out."""

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self._steps: list[tuple[int, int, int, int, int]] = []
        self._terms: Sum = []

    def step(
        self, terms: Sequence[Term] = (), quotients: Sequence[Term] = (), row: int = NO_INPUT
    ) -> Sum:
        """Return an input plus terms plus quotients, as one slot."""
        self._append(SUM, slot := len(self._steps), terms, quotients, row)
        return [(slot, 0)]

    def output(self, row: int, terms: Sequence[Term], quotients: Sequence[Term] = ()) -> None:
        self._append(OUTPUT, row, terms, quotients, NO_INPUT)

    def stored(self, value: Sum) -> Sum:
        """Return the value as one slot with no shift."""
        return value if len(value) == 1 and not value[0][1] else self.step(value)

    def times(self, value: Sum, element: int) -> Sum:
        shifts, prime = exponents(element), self._ring.prime
        if len(shifts) > 1 and len(value) >= _LONGEST_SUM:
            value = self._one_term(value)
        return [(slot, (shift + more) % prime) for slot, shift in value for more in shifts]

    def over(self, value: Sum, element: int) -> Sum:
        """Divide by a power of D or by a binomial."""
        low, *high = exponents(element)
        if high:
            [(slot, shift)] = self._one_term(value)
            [(slot, _)] = self.step(quotients=[(slot, high[0] - low)])
            value = [(slot, shift)]
        return self.times(value, self._ring.shift(1, -low))

    def program(self) -> Program:
        kinds, targets, rows, quotients, sizes = zip(*self._steps, strict=True)
        sums = Clauses.of(sizes, *zip(*self._terms, strict=True))
        return Steps.of(kinds, targets, sums, rows, quotients=quotients).compile(self._ring)

    def _one_term(self, value: Sum) -> Sum:
        """The commonest shift stays outside, since a term with none is the cheapest."""
        if len(value) == 1:
            return value
        [(common, _)] = Counter(shift for _, shift in value).most_common(1)
        [(slot, _)] = self.step(self.times(value, self._ring.shift(1, -common)))
        return [(slot, common)]

    def _append(
        self, kind: int, target: int, terms: Sequence[Term], quotients: Sequence[Term], row: int
    ) -> None:
        self._steps.append((kind, target, row, len(quotients), len(terms) + len(quotients)))
        self._terms += [*terms, *quotients]
