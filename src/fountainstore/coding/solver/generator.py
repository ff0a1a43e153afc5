"""The random numbers behind every clause.

Stored bytes depend on these, so they come from integer arithmetic alone, and any symbol's draws
can be computed from its id without computing another's.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.ring.program import Indexes
from fountainstore.coding.solver.clauses import spans

MAX_SYMBOLS = 1 << 32
UNIT_TABLE_SIZE = 1024
_GOLDEN = 0x9E3779B97F4A7C15
_MASK = (1 << 64) - 1


def _mix(z: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The finalizer of SplitMix64."""
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


@lru_cache(maxsize=1024)
def _stream_key(seed: int, stream: str) -> np.uint64:
    key = seed
    for byte in stream.encode():
        key = int(_mix(np.array([(key + _GOLDEN + byte) & _MASK], np.uint64))[0])
    return np.uint64(key)


@dataclass(frozen=True)
class Draws:
    """Random numbers for the clauses of `ids`. Each named stream is independent of the others."""

    seed: int
    ids: Indexes

    def uniform(self, stream: str, counts: Indexes | None = None) -> Indexes:
        """Draw 32-bit numbers: one for each id, or `counts[i]` for id i."""
        places = self.ids << 32 if counts is None else spans(self.ids << 32, counts)
        states = places.view(np.uint64) * np.uint64(_GOLDEN) + _stream_key(self.seed, stream)
        return (_mix(states) >> np.uint64(32)).view(np.int64)

    def below(self, stream: str, limit: int | Indexes, counts: Indexes | None = None) -> Indexes:
        """Draw as `uniform` does, but from 0 up to `limit`."""
        return self.uniform(stream, counts) * limit >> 32

    def stratified(self, stream: str) -> Indexes:
        """Draw one 32-bit number for each id, so that consecutive ids cover the range evenly."""
        offset = int(_stream_key(self.seed, stream)) >> 32
        return (self.ids * (_GOLDEN >> 32) + offset) & 0xFFFFFFFF

    def columns(self, degrees: Indexes, limit: int | Indexes) -> Indexes:
        """Draw `degrees[i]` distinct columns below `limit` for id i, by Floyd's method."""
        from fountainstore.coding.solver.sampling import replace_repeats

        if (degrees > limit).any():
            raise ValueError("a clause cannot have more distinct columns than there are")
        highest = spans(limit - degrees, degrees)
        columns = self.below("columns", highest + 1, degrees)
        replace_repeats(columns, highest, degrees, np.full(highest.max(initial=0) + 1, -1))
        return columns

    def shifts(self, degrees: Indexes, ring: Ring, stream: str = "shifts") -> Indexes:
        """Draw a shift for each term. Each ring has its own stream."""
        return self.below(f"{stream} {ring.prime}", ring.prime, degrees)

    def factors(self, degrees: Indexes, ring: Ring) -> Indexes:
        """Draw a general coefficient for each term, as an entry of the ring's table of units."""
        return self.below(f"factors {ring.prime}", UNIT_TABLE_SIZE, degrees)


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
