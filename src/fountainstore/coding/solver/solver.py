"""Solve a system of `Clauses` once, without data, into a `Program` that can be replayed."""

from functools import lru_cache

import numpy as np

from fountainstore.coding.ring.arithmetic import Ring, exponents
from fountainstore.coding.ring.jit import as_int, inlined, jit
from fountainstore.coding.ring.program import NO_INPUT, Indexes, Program, Words
from fountainstore.coding.solver import peeling
from fountainstore.coding.solver.arena import (
    OUT_OF_MEMORY,
    clear,
    has_run_out,
    open_arena,
    with_arena,
)
from fountainstore.coding.solver.clauses import Clauses, starts_of
from fountainstore.coding.solver.generator import unit_table
from fountainstore.coding.solver.optimising import append_steps, finish_program, program_in
from fountainstore.coding.solver.peeling import MAX_INACTIVE, Graph
from fountainstore.coding.solver.planner import System, solve, write_outputs
from fountainstore.coding.solver.writing import STEPS, next_term, restart, take_draft
from fountainstore.errors import InvalidValue

_NOTHING = np.empty(0, np.int32)


class Solver:
    """Peels equations over `unknowns` columns, with the rules that `decoder` allows.

    The last `inactive` columns start inactive. The double rule inactivates one column of a cycle:
    that solves the rest of the cycle, and leaves the division to the dense solve.
    """

    def __init__(
        self,
        ring: Ring,
        clauses: Clauses,
        unknowns: int,
        decoder: str,
        inactive: int = 0,
        one_by_one: bool = False,
    ) -> None:
        """With `one_by_one`, each clause is worked through before the next is read."""
        self._ring, self._clauses, self._unknowns = ring, clauses, unknowns
        starts, columns = clauses.starts.astype(np.int32), clauses.columns.astype(np.int32)
        memory = np.empty(2 * len(columns) + 5 * unknowns + 6 * len(clauses) + 16, np.int32)
        self._peeled = starts, columns, unknowns, memory
        may_inactivate = MAX_INACTIVE - inactive if decoder == "inactivation" else 0
        # Under plain XOR every cycle is redundant, and tracing them all would take quadratic time.
        find_cycles = decoder == "double" and not clauses.is_xor_only
        batch = 1 if one_by_one else len(clauses)

        outcome, closing = _begin(self._peeled, inactive, may_inactivate, batch, find_cycles)
        while outcome == peeling.CYCLE:
            outcome, closing = _go_on(self._peeled, self._root_of_cycle(closing), batch)
        if outcome == peeling.REPEATED_COLUMN:
            raise InvalidValue("the codec made a clause that names one column twice")
        self._is_peeled = outcome == peeling.DONE
        self._needs_rank = bool(inactive) or decoder == "inactivation"

    @property
    def progress(self) -> Indexes:
        """With `one_by_one`: how many columns were known after each clause that was read."""
        progress = np.empty(len(self._clauses), np.int64)
        return progress[: _copy_progress(self._peeled, progress)]

    def is_solvable(self) -> bool:
        """Return True if the equations determine every column."""
        if not (self._is_peeled and self._needs_rank):
            return self._is_peeled
        # A matrix of zeros and ones has the same rank in every ring, so take the cheapest.
        ring = Ring(3) if self._clauses.is_xor_only else self._ring
        system = self._system(ring, self._clauses, np.full(len(self._clauses), NO_INPUT))
        return bool(with_arena(_write_program, system, self._peeled, False) >= 0)

    def program(self, inputs: Indexes, wanted: Clauses, outputs: Indexes) -> Program | None:
        """Return a program that writes the `wanted` clauses to these outputs, if there is one.

        Equation i sums to the input `inputs[i]`, or to zero for `NO_INPUT`.
        """
        if not self._is_peeled:
            return None
        clauses, symbols = Clauses.stack([self._clauses, wanted]), np.concatenate([inputs, outputs])
        system = self._system(self._ring, clauses, symbols)
        return program_in(self._ring.prime, _write_program, system, self._peeled, True)

    def _system(self, ring: Ring, clauses: Clauses, symbols: Indexes) -> System:
        has_factors = clauses.factors.any()
        return System(
            ring.prime,
            self._unknowns,
            len(self._clauses),
            clauses.starts.astype(np.int32),
            symbols.astype(np.int32),
            clauses.columns.astype(np.int32),
            clauses.shifts.astype(np.int32),
            clauses.factors.astype(np.int32) if has_factors else _NOTHING,
            *(_unit_shifts(ring) if has_factors else (_NOTHING, _NOTHING)),
        )

    def _root_of_cycle(self, closing: int) -> int:
        """Return a column that a cycle determines, or NONE if its clauses depend on each other.

        Contracting its edges leaves a multiple of that column, whose factor must be a unit.
        """
        queue, path = (
            np.empty((self._unknowns, 3), np.int32),
            np.empty((self._unknowns, 2), np.int32),
        )
        edges, ring = path[: _trace_cycle(self._peeled, closing, queue, path)], self._ring
        shifts, factors = self._clauses.shifts[edges], self._clauses.factors[edges]
        around = ring.shift(1, int(shifts[:, 0].sum() - shifts[:-1, 1].sum()))
        direct = ring.shift(1, int(shifts[-1, 1]))
        if factors.any():
            units = unit_table(ring)
            for factor in [*factors[:, 0], *(factors[:-1, 1] ^ 1)]:
                around = ring.multiply(around, units[factor])
            is_unit = bool(ring.inverse(around ^ ring.multiply(units[factors[-1, 1]], direct)))
        else:
            is_unit = around != direct  # Every binomial is a unit.
        return int(self._clauses.columns[edges[-1, 1]]) if is_unit else peeling.NONE


@lru_cache(maxsize=16)
def _unit_shifts(ring: Ring) -> tuple[Words, Words]:
    """Return the powers of D that make up each entry of the ring's table of units."""
    powers = [exponents(unit) for unit in unit_table(ring)]
    starts = starts_of(np.array([len(each) for each in powers]))
    return starts.astype(np.int32), np.concatenate(powers).astype(np.int32)


# Starts, columns, the number of unknowns, and the memory that holds their `Graph` between calls.
_Peeled = tuple[Words, Words, int, Words]


@inlined
def _graph_of(peeled: _Peeled) -> Graph:
    starts, columns, unknowns, memory = peeled
    clear(memory)
    return peeling.take_graph(memory, starts, columns, len(starts) - 1, unknowns)


@jit
def _begin(
    peeled: _Peeled, inactive: int, may_inactivate: int, batch: int, find_cycles: bool
) -> tuple[int, int]:
    graph = _graph_of(peeled)
    peeling.start_peeling(graph, inactive, may_inactivate)
    return peeling.advance(graph, peeling.NONE, batch, find_cycles)


@jit
def _go_on(peeled: _Peeled, inactivated: int, batch: int) -> tuple[int, int]:
    graph = _graph_of(peeled)
    if inactivated != peeling.NONE:
        graph.known[inactivated] = peeling.INACTIVE
    return peeling.advance(graph, inactivated, batch, True)


@jit
def _trace_cycle(peeled: _Peeled, closing: int, queue: Words, path: Words) -> int:
    return peeling.trace_cycle(_graph_of(peeled), closing, queue, path)


@jit
def _copy_progress(peeled: _Peeled, progress: Indexes) -> int:
    graph = _graph_of(peeled)
    read = as_int(graph.counters[peeling.READ])
    for row in range(read):
        progress[row] = graph.progress[row]
    return read


@jit
def _write_program(system: System, peeled: _Peeled, needs_steps: bool, memory: int) -> int:
    """Without `needs_steps`, only find out whether there is one. Negative is a failure."""
    [arena] = open_arena(memory)
    solution = solve(system, _graph_of(peeled), arena, needs_steps)
    if solution.slots < 0 or not needs_steps:
        return solution.slots
    outputs = write_outputs(system, solution.turns, arena)
    if has_run_out(arena):
        return OUT_OF_MEMORY
    substitution, dense = solution.substitution, solution.dense
    steps = 2 * substitution.sizes[STEPS] + dense.sizes[STEPS] + outputs.sizes[STEPS]
    terms = 2 * next_term(substitution) + next_term(dense) + next_term(outputs)
    whole = take_draft(arena, steps, terms)
    if has_run_out(arena):
        return OUT_OF_MEMORY
    restart(whole)
    if solution.inactive:
        append_steps(whole, substitution, 0, substitution.sizes[STEPS])
        append_steps(whole, dense, 0, dense.sizes[STEPS])
    append_steps(whole, substitution, solution.inactive, solution.residuals)
    append_steps(whole, outputs, 0, outputs.sizes[STEPS])
    return finish_program(whole, solution.slots, arena)
