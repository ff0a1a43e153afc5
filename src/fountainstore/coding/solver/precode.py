"""The Raptor-style precode, which also makes an outer code systematic.

The code works on K + P intermediate symbols: K ordinary columns, then P check columns.

- Source symbol i equals a clause that has column i of a triangle as its last column, so the
  encoder finds the ordinary columns in one pass, for every K and every seed.
- Each check ties many ordinary columns to its own check column and to the one before. The first
  check holds every ordinary column, so the chain makes each check column depend on all of them.
- Every later symbol is an outer clause over the ordinary columns, plus three check columns.

The helpers draw one clause at a time, for compiled callers. `Precode` wraps them for `Clauses`.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import isqrt
from typing import NamedTuple

import numpy as np

from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.ring.jit import helper, inlined, jit
from fountainstore.coding.ring.program import Indexes, Words
from fountainstore.coding.solver.clauses import Clauses, spans
from fountainstore.coding.solver.generator import below, draw, draw_columns, stream_key

BANDS = 3  # Sparse checks that hold each column, and check columns in each outer clause.


class Streams(NamedTuple):
    """The keys of the precode's random streams, for one seed and ring."""

    places: int
    columns: int
    checks: int
    check_columns: int
    links: int
    shifts_below: int  # The ring's prime, or 1 if there are no shifts.


@lru_cache(maxsize=64)
def streams_of(seed: int, prime: int, xor_only: bool = False) -> Streams:
    names = "places", "columns", f"checks {prime}", "check columns", f"links {prime}"
    places, columns, checks, check_columns, links = (stream_key(seed, name) for name in names)
    return Streams(places, columns, checks, check_columns, links, 1 if xor_only else prime)


@inlined
def check_count(root: int) -> int:
    """Return P, given the square root of K rounded down: one dense check, then the sparse ones."""
    return 1 + BANDS * ((root + 5) // BANDS)


@inlined
def check_terms(count: int, checks: int, chain: int) -> int:
    return (1 + BANDS) * count + (1 + chain) * checks - chain * (chain + 1) // 2


@helper
def _place_sources(
    streams: Streams, root: int, degrees: Words, places: Words, scratch: Words
) -> None:
    """Give each source symbol its place in the triangle, and lower its degree to fit there.

    They are sorted by degree, and then at random. `scratch` has 3K + `root` + 8 words.
    """
    # A cut at degree d loses about K / 10d of the rank, which the checks must make up for.
    count, highest = len(degrees), max(5, root // 3)
    draws, ids, ends = scratch[:count], scratch[count : 2 * count], scratch[2 * count :]

    # The draws are uniform, so K buckets leave an insertion sort almost nothing to do.
    ends[: count + 1] = 0
    for id in range(count):
        value = draw(streams.places, id, 0)
        draws[id], places[id] = value - (1 << 31), value * count >> 32
        ends[places[id] + 1] += 1
    for bucket in range(count):
        ends[bucket + 1] += ends[bucket]
    for id in range(count):
        ids[ends[places[id]]] = id
        ends[places[id]] += 1
    for i in range(1, count):
        id, at = ids[i], i
        while at and draws[ids[at - 1]] > draws[id]:
            ids[at] = ids[at - 1]
            at -= 1
        ids[at] = id

    ends[: highest + 2] = 0
    for id in range(count):
        degrees[id] = min(degrees[id], highest)
        ends[degrees[id] + 1] += 1
    for degree in range(highest):
        ends[degree + 1] += ends[degree]
    for id in ids:
        place = ends[degrees[id]]
        ends[degrees[id]] += 1
        places[id], degrees[id] = place, min(degrees[id], place + 1)


@inlined
def _draw_source_columns(
    streams: Streams, id: int, degree: int, place: int, columns: Words, at: int, seen: Words
) -> None:
    """Write a source clause's columns: its place, the place before, and random earlier ones."""
    columns[at] = place
    if degree > 1:
        columns[at + 1] = place - 1
        draw_columns(streams.columns, id, degree - 2, place - 1, columns, at + 2, seen)


@inlined
def draw_links(
    streams: Streams, id: int, count: int, checks: int, columns: Words, shifts: Words, at: int
) -> None:
    """Write the terms that a repair symbol adds: a check column from each third of them."""
    for t in range(BANDS):
        low, high = t * checks // BANDS, (t + 1) * checks // BANDS
        columns[at + t] = count + low + below(streams.check_columns, id, t, high - low)
        shifts[at + t] = below(streams.links, id, t, streams.shifts_below)


@helper
def draw_checks(
    streams: Streams, count: int, chain: int, starts: Words, columns: Words, shifts: Words
) -> None:
    """Write the checks, which sum to zero. `starts[0]` says where, and the others are set here.

    Each holds its own check column, and the `chain` before it.
    """
    checks = len(starts) - 1
    band = (checks - 1) // BANDS
    laps, rest = divmod(count, band)
    starts[1] = starts[0] + count + 1
    for t in range(count):
        columns[starts[0] + t] = t
    columns[starts[1] - 1] = count
    # In each lap of `band` columns, a sparse check has one. It moves on by a step for each lap.
    for check in range(1, checks):
        (step, place), at = divmod(check - 1, band), starts[check]
        until_jump = band  # The last band takes one more step after every `band` laps.
        for lap in range(laps + 1):
            columns[at] = lap * band + place
            at += lap < laps or place < rest
            until_jump -= 1
            place -= step
            if not until_jump:
                place, until_jump = place - (step == 2), band
            while place < 0:
                place += band
        for linked in range(max(0, check - chain), check + 1):
            columns[at] = count + linked
            at += 1
        starts[check + 1] = at
    for check in range(checks):
        own = shifts[starts[check] : starts[check + 1]]
        for t in range(len(own)):
            own[t] = below(streams.checks, check, t, streams.shifts_below)


@dataclass(frozen=True)
class Precode:
    """The precode for K source symbols in one ring. With `xor_only` it draws no shifts."""

    source_symbols: int
    ring: Ring
    seed: int
    xor_only: bool

    @property
    def _streams(self) -> Streams:
        return streams_of(self.seed, self.ring.prime, self.xor_only)

    @property
    def check_columns(self) -> int:
        return check_count(isqrt(self.source_symbols))

    def source_clauses(self, outer: Clauses) -> Clauses:
        """Rearrange the outer clauses of ids 0..K-1 into a triangle.

        Each keeps its first few coefficients, and gets new columns.
        """
        count, root = self.source_symbols, isqrt(self.source_symbols)
        degrees, columns = outer.degrees.astype(np.int32), np.empty(len(outer.columns), np.int32)
        scratch = np.empty(4 * count + root + 8, np.int32)
        _draw_triangle(self._streams, root, degrees, columns, scratch)
        kept = spans(outer.starts[:-1], degrees.astype(np.int64))
        triangle = Clauses.of(degrees, columns[: len(kept)])
        return replace(triangle, shifts=outer.shifts[kept], factors=outer.factors[kept])

    def checks(self) -> Clauses:
        starts = np.zeros(self.check_columns + 1, np.int32)
        terms = check_terms(self.source_symbols, self.check_columns, 1)
        columns, shifts = np.empty((2, terms), np.int32)
        _draw_checks(self._streams, self.source_symbols, 1, starts, columns, shifts)
        return Clauses.of(np.diff(starts), columns, shifts)

    def repair_clauses(self, outer: Clauses, ids: Indexes) -> Clauses:
        """Add the check columns to the outer clauses of ids from K on."""
        columns, shifts = np.empty((2, BANDS * len(ids)), np.int32)
        _draw_links(self._streams, ids, self.source_symbols, self.check_columns, columns, shifts)
        return outer.plus(Clauses.of(np.full(len(ids), BANDS), columns, shifts))


_draw_checks = jit(draw_checks)


@jit
def _draw_triangle(
    streams: Streams, root: int, degrees: Words, columns: Words, scratch: Words
) -> None:
    places, seen = scratch[: len(degrees)], scratch[len(degrees) :]
    _place_sources(streams, root, degrees, places, seen)
    seen[:] = -1
    at = 0
    for id in range(len(degrees)):
        _draw_source_columns(streams, id, degrees[id], places[id], columns, at, seen)
        at += degrees[id]


@jit
def _draw_links(
    streams: Streams, ids: Indexes, count: int, checks: int, columns: Words, shifts: Words
) -> None:
    for i in range(len(ids)):
        draw_links(streams, ids[i], count, checks, columns, shifts, BANDS * i)
