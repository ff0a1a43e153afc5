"""Decide which old versions have had their time, where any one clock may be wrong.

Each write is a witness: all versions up to its own existed by its time. gc adds one when it runs.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from fountainstore.index.entry import CLOCK_KEY, PURGE, Entry
from fountainstore.index.index import Index
from fountainstore.index.publish import record
from fountainstore.index.segment_format import Horizon
from fountainstore.index.view import View
from fountainstore.system.times import DAY, datetime_of, spell_span

_NS = 10**9
_PLAUSIBLE_NS = 2 * DAY * _NS  # A longer silence may be a leap of the clock.
_GRAINS, _SIGHTINGS = 1000, 100  # In one `keep`, at most so many witnesses, and records of gc.


@dataclass(slots=True, order=True)
class ClockSample:
    """The last of some writes that were close in time."""

    version: str
    time_ns: int
    entries: int = 0  # How many they superseded, and how many of those are objects.
    objects: int = 0


class Expiry(NamedTuple):
    """What gc is to record."""

    horizon: Horizon | None = None  # Set if it moves.
    objects: int = 0  # The old versions that then expire.
    needs_sample: bool = False
    doubt: str | None = None  # Why more would expire if the clock were believed.


def plan_expiry(index: Index, view: View, trust_clock: bool = False) -> Expiry:
    keep_ns, now_ns = view.state.settings.keep_seconds * _NS, time.time_ns()
    newest, horizon = max(view.names, default=""), view.committed_horizon
    if not keep_ns and all(
        each.name <= horizon.version for each in view.segments if each.is_committed
    ):
        return Expiry()
    everyone = _clock_samples(index, view, max(keep_ns // _GRAINS, 1) if keep_ns else 1 << 64)
    if not any(sample.entries for sample in everyone):
        return Expiry()
    if not keep_ns:
        return Expiry(Horizon(newest, now_ns), sum(sample.objects for sample in everyone))
    sane = credible(everyone, horizon.since_ns, now_ns)

    def ended_by(last: ClockSample | None) -> list[ClockSample]:
        return [each for each in everyone if last and each.entries and each.version <= last.version]

    believed = oldest_kept(sane, now_ns, keep_ns, longest_ns=keep_ns)
    last = believed if trust_clock else oldest_kept(sane, now_ns, keep_ns, keep_ns // 4)
    # A write would do as well, but a purge may erase it.
    runs = index.with_view(lambda view: view.history(CLOCK_KEY).found, view)
    is_fresh = any(abs(now_ns - run.written_ns) < keep_ns / _SIGHTINGS for run, _ in runs)
    return Expiry(
        Horizon(last.version, last.time_ns) if last and ended_by(last) else None,
        sum(sample.objects for sample in ended_by(last)),
        not is_fresh,
        _doubt(sane, now_ns, keep_ns) if len(ended_by(believed)) > len(ended_by(last)) else None,
    )


def credible(samples: Iterable[ClockSample], since_ns: int, now_ns: int) -> list[ClockSample]:
    """Leave out those whose time is in the future, or before that of an earlier write."""
    sane: list[ClockSample] = []
    latest = since_ns if since_ns <= now_ns else 0
    for sample in samples:
        if latest <= sample.time_ns <= now_ns:
            sane.append(sample)
            latest = sample.time_ns
    return sane


def oldest_kept(
    samples: list[ClockSample], now_ns: int, keep_ns: int, longest_ns: int
) -> ClockSample | None:
    """Return the last witness that is old enough. A long silence counts as `longest_ns` at most."""
    age, later = 0, now_ns
    for sample in reversed(samples):
        silence, later = later - sample.time_ns, sample.time_ns
        age += silence if silence <= _PLAUSIBLE_NS else min(silence, longest_ns)
        if age >= keep_ns:
            return sample
    return None


def record_expiry(index: Index, expiry: Expiry) -> None:
    if expiry.horizon or expiry.needs_sample:
        sighting = Entry(CLOCK_KEY, index.load_view().next_name(), "", time.time_ns())
        entries = [sighting] * expiry.needs_sample
        record(index, entries, horizon=expiry.horizon, frees_space=bool(expiry.horizon))


def _clock_samples(index: Index, view: View, grain_ns: int) -> list[ClockSample]:
    """Return those beyond the horizon, in the order of their versions."""
    horizon, by_time = view.committed_horizon.version, dict[int, ClockSample]()
    for history in index.scan(view, []):
        kept = [entry for entry, _ in history.kept]
        pairs = list(zip(kept, [*kept[1:], None], strict=False))
        pairs += (
            (metadata_update, metadata_update) for metadata_update, _ in history.metadata_updates
        )
        for entry, superseded in pairs:
            if entry.arrival <= horizon or entry.kind == PURGE:
                continue
            if not (sample := by_time.get(grain := entry.written_ns // grain_ns)):
                sample = by_time[grain] = ClockSample(entry.arrival, entry.written_ns)
            sample.version = max(sample.version, entry.arrival)
            sample.time_ns = max(sample.time_ns, entry.written_ns)
            if superseded and history.key != CLOCK_KEY:
                sample.entries += 1
                sample.objects += superseded.is_object and superseded is not entry
    return sorted(by_time.values())


def _doubt(samples: list[ClockSample], now_ns: int, keep_ns: int) -> str:
    times = [*(sample.time_ns for sample in samples), now_ns]
    leaps = (pair for pair in pairwise(times) if pair[1] - pair[0] > _PLAUSIBLE_NS)
    start, end = (f"{datetime_of(each).astimezone():%Y-%m-%d}" for each in [*leaps][-1])
    return (
        f"Some versions are older than {spell_span(keep_ns // _NS)} only if the store really saw "
        f"nothing from {start} to {end}. A clock may be wrong, so they stay for now. "
        f"If it is right: `fountainstore gc --trust-clock`"
    )
