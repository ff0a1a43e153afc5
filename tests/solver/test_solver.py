import itertools
import random

import numpy as np
import pytest

from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.ring.reference import run_on_words
from fountainstore.coding.solver.clauses import Clauses
from fountainstore.coding.solver.generator import Draws, unit_table
from fountainstore.coding.solver.solver import Solver


def solver(ring, clauses, columns, decoder):
    return Solver(ring, clauses, columns, decoder)


def evaluate(ring, clauses, source):
    sums = [0] * len(clauses)
    terms = zip(
        clauses.rows, clauses.columns, clauses.shifts.tolist(), clauses.factors, strict=True
    )
    for row, column, shift, factor in terms:
        sums[row] ^= ring.multiply(ring.shift(source[column], shift), unit_table(ring)[factor])
    return [ring.unpad(total) for total in sums]


def has_full_rank(ring, clauses, columns):
    """Plain elimination on the map from source bits to symbol bits."""
    basis = []
    for column, bit in itertools.product(range(columns), range(ring.width)):
        source = [(1 << bit) * (i == column) for i in range(columns)]
        image = sum(x << i * ring.width for i, x in enumerate(evaluate(ring, clauses, source)))
        for vector in basis:
            image = min(image, image ^ vector)
        basis.append(image)
    return all(basis)


def solves(ring, clauses, columns, decoder):
    """Whether the decoder finds a program. If it does, the program must be right."""
    found = solver(ring, clauses, columns, decoder)
    program = found.program(
        np.arange(len(clauses)), Clauses.single(np.arange(columns)), np.arange(columns)
    )
    assert found.is_solvable() == (program is not None)
    if program:
        source = [random.Random(i).getrandbits(ring.width) for i in range(columns)]
        assert run_on_words(program, evaluate(ring, clauses, source)) == dict(enumerate(source))
    return program is not None


@pytest.mark.parametrize("prime", [3, 5, 7, 17, 31])
@pytest.mark.parametrize("general", [False, True])
def test_inactivation_solves_exactly_the_systems_of_full_rank(prime, general, is_soak):
    ring, outcomes = Ring(prime), set()
    for seed in range(500 if is_soak else 50):
        draws = Draws(seed, np.arange(7 + seed % 3))
        degrees = draws.below("degrees", 2 + seed % 4) + 2
        factors = draws.factors(degrees, ring) if general else 0
        clauses = Clauses.of(
            degrees, draws.columns(degrees, 7), draws.shifts(degrees, ring), factors
        )
        results = [solves(ring, clauses, 7, rule) for rule in ("single", "double", "inactivation")]
        assert results == sorted(results), "each decoder includes those before it"
        assert results[-1] == has_full_rank(ring, clauses, 7)
        outcomes.add(tuple(results))
    assert len(outcomes) == 3, "some need the double rule, some inactivation, and some fail"


def test_parallel_edges_resolve_unless_their_shifts_agree():
    ring = Ring(5)
    for a, b, c, d in itertools.product(range(5), repeat=4):
        edges = Clauses.of([2, 2], [0, 1, 0, 1], [a, b, c, d])
        assert solves(ring, edges, 2, "double") == ((a + d - b - c) % 5 != 0)
        assert not solves(ring, edges, 2, "single")


def test_a_long_cycle_takes_linear_work():
    ring, n = Ring(29), 500
    columns = np.stack([np.arange(n), (np.arange(n) + 1) % n], axis=1)
    cycle = Clauses.of([2] * n, columns, [1] + [0] * (2 * n - 1))
    every = np.arange(n)
    program = solver(ring, cycle, n, "double").program(every, Clauses.single(every), every)
    assert len(program.terms) < 6 * n
    assert solves(ring, cycle, n, "double")


def test_drawn_columns_are_distinct_and_uniform():
    degrees = np.full(20_000, 3)
    columns = np.sort(Draws(1, np.arange(20_000)).columns(degrees, 5).reshape(-1, 3))
    subsets, counts = np.unique(columns, axis=0, return_counts=True)
    assert subsets.tolist() == [list(subset) for subset in itertools.combinations(range(5), 3)]
    assert counts.min() > 1850 and counts.max() < 2150
