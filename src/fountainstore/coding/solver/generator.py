"""The random numbers behind every clause.

Stored bytes depend on these, so they come from integer arithmetic alone, and any symbol's draws
can be computed from its id without computing another's.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.ring.jit import as_int, inlined, jit
from fountainstore.coding.ring.program import Indexes

MAX_SYMBOLS = 1 << 32
UNIT_TABLE_SIZE = 1024
_GOLDEN = 0x9E3779B97F4A7C15


@inlined
def _mix(z: Any) -> Any:
    """The finalizer of SplitMix64, for a uint64 or an array of them."""
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


@lru_cache(maxsize=1024)
def stream_key(seed: int, stream: str) -> int:
    """Return the key of a named stream. It is signed, as compiled functions take integers."""
    key = np.array([seed], np.uint64)
    for byte in stream.encode():
        key = _mix(key + np.uint64(_GOLDEN) + np.uint64(byte))
    return int(key.view(np.int64)[0])


@inlined
def draw(key: int, id: int, place: int) -> int:
    """Return a stream's 32-bit number for an id and a place. Only compiled code may call it."""
    state = np.uint64((id << 32) + place) * np.uint64(_GOLDEN) + np.uint64(key)
    return as_int(_mix(state) >> np.uint64(32))


@inlined
def below(key: int, id: int, place: int, limit: int) -> int:
    return draw(key, id, place) * limit >> 32


@inlined
def stratified(key: int, id: Any) -> Any:
    """Return a 32-bit number for an id, such that consecutive ids cover the range evenly."""
    return (id * (_GOLDEN >> 32) + (key >> 32)) & 0xFFFFFFFF


@inlined
def draw_columns(
    key: int, id: int, degree: int, limit: int, columns: Any, at: int, seen: Any
) -> None:
    """Write `degree` distinct columns below `limit` from `at` on, by Floyd's method.

    `seen` has an entry for each column. It starts as -1, and serves many clauses in a row.
    """
    for t in range(degree):
        highest = limit - degree + t
        column = below(key, id, t, highest + 1)
        if seen[column] == at:
            column = highest
        seen[column], columns[at + t] = at, column


@jit
def _draw_uniform(key: int, ids: Indexes, counts: Indexes, out: Indexes) -> None:
    at = 0
    for i in range(len(ids)):
        for t in range(counts[i]):
            out[at + t] = draw(key, ids[i], t)
        at += counts[i]


@jit
def _draw_columns(
    key: int, ids: Indexes, degrees: Indexes, limits: Indexes, out: Indexes, seen: Indexes
) -> None:
    at = 0
    for i in range(len(ids)):
        draw_columns(key, ids[i], degrees[i], limits[i], out, at, seen)
        at += degrees[i]


@dataclass(frozen=True)
class Draws:
    """Random numbers for the clauses of `ids`. Each named stream is independent of the others."""

    seed: int
    ids: Indexes

    def uniform(self, stream: str, counts: Indexes | None = None) -> Indexes:
        """Draw 32-bit numbers: one for each id, or `counts[i]` for id i."""
        counts = self._for_each_id(1 if counts is None else counts)
        out = np.empty(counts.sum(), np.int64)
        _draw_uniform(stream_key(self.seed, stream), self._for_each_id(self.ids), counts, out)
        return out

    def below(self, stream: str, limit: int | Indexes, counts: Indexes | None = None) -> Indexes:
        """Draw as `uniform` does, but from 0 up to `limit`."""
        return self.uniform(stream, counts) * limit >> 32

    def stratified(self, stream: str) -> Indexes:
        """Draw one 32-bit number for each id, so that consecutive ids cover the range evenly."""
        return stratified(stream_key(self.seed, stream), self.ids)  # type: ignore[no-any-return]

    def columns(self, degrees: Indexes, limit: int | Indexes) -> Indexes:
        """Draw `degrees[i]` distinct columns below `limit` for id i, by Floyd's method."""
        ids, degrees, limits = map(self._for_each_id, (self.ids, degrees, limit))
        if (degrees > limits).any():
            raise ValueError("a clause cannot have more distinct columns than there are")
        columns, seen = np.empty(degrees.sum(), np.int64), np.full(limits.max(initial=0), -1)
        _draw_columns(stream_key(self.seed, "columns"), ids, degrees, limits, columns, seen)
        return columns

    def shifts(self, degrees: Indexes, ring: Ring, stream: str = "shifts") -> Indexes:
        """Draw a shift for each term. Each ring has its own stream."""
        return self.below(f"{stream} {ring.prime}", ring.prime, degrees)

    def factors(self, degrees: Indexes, ring: Ring) -> Indexes:
        """Draw a general coefficient for each term, as an entry of the ring's table of units."""
        return self.below(f"factors {ring.prime}", UNIT_TABLE_SIZE, degrees)

    def _for_each_id(self, values: int | Indexes) -> Indexes:
        """Return what compiled code can trust: one number for each id, and none negative."""
        values = np.full(len(self.ids), values, np.int64)
        if values.min(initial=0) < 0:
            raise ValueError("a count of draws cannot be negative")
        return values


@lru_cache(maxsize=16)
def unit_table(ring: Ring) -> tuple[int, ...]:
    """Return one, then uniformly random units. Entry `i ^ 1` is the inverse of entry `i`."""
    words = np.array([-(-ring.width // 32)])
    table, candidate = [1, 1], 0
    while len(table) < UNIT_TABLE_SIZE:
        bits = Draws(ring.prime, np.array([candidate])).uniform("units", words).astype("<u4")
        element = int.from_bytes(bits.tobytes(), "little") & ring.ones >> 1
        if inverse := ring.inverse(element):
            table += [element, inverse]
        candidate += 1
    return tuple(table)
