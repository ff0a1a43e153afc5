"""Decide how far gc may move the horizon, so that a wrong clock cannot expire versions early.

Each write gives a clock sample: all versions up to its own existed by its time. gc adds one when it
runs. Samples that contradict each other are dropped, and a long gap between two is discounted.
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
_PLAUSIBLE_NS = 2 * DAY * _NS  # A longer gap between samples may be a jump of the clock.
_SAMPLES_PER_KEEP = 1000
_GC_SAMPLES_PER_KEEP = 100  # gc records its own time at most this often.


@dataclass(slots=True, order=True)
class ClockSample:
    """The highest version and latest time among writes that were close in time."""

    version: str
    time_ns: int
    entries: int = 0  # How many entries those writes superseded.
    objects: int = 0  # How many of those are objects.


class Expiry(NamedTuple):
    """What gc is to record."""

    horizon: Horizon | None = None  # Set if it moves.
    objects: int = 0  # The old versions that then expire.
    needs_sample: bool = False
    clock_warning: str | None = None  # A warning, if more would expire with `trust_clock`.


def plan_expiry(index: Index, view: View, trust_clock: bool = False) -> Expiry:
    """Choose the new horizon. A long gap counts as a quarter of `keep`, unless `trust_clock`."""
    keep_ns, now_ns = view.state.settings.keep_seconds * _NS, time.time_ns()
    newest, horizon = max(view.names, default=""), view.committed_horizon
    if not keep_ns and all(s.name <= horizon.version for s in view.segments if s.is_committed):
        return Expiry()
    interval_ns = max(keep_ns // _SAMPLES_PER_KEEP, 1) if keep_ns else 1 << 64
    samples = _clock_samples(index, view, interval_ns)
    if not any(sample.entries for sample in samples):
        return Expiry()
    if not keep_ns:
        return Expiry(Horizon(newest, now_ns), sum(sample.objects for sample in samples))
    sane = credible(samples, horizon.since_ns, now_ns)

    def ended_by(last: ClockSample | None) -> list[ClockSample]:
        return [each for each in samples if last and each.entries and each.version <= last.version]

    trusting = oldest_kept(sane, now_ns, keep_ns, longest_ns=keep_ns)
    last = trusting if trust_clock else oldest_kept(sane, now_ns, keep_ns, keep_ns // 4)
    ended = ended_by(last)
    # gc needs samples of its own, since a purge may erase those of ordinary writes.
    runs = index.with_view(lambda view: view.history(CLOCK_KEY).found, view)
    ages = (abs(now_ns - run.written_ns) for run, _ in runs)
    return Expiry(
        Horizon(last.version, last.time_ns) if last and ended else None,
        sum(sample.objects for sample in ended),
        not any(age < keep_ns / _GC_SAMPLES_PER_KEEP for age in ages),
        _clock_warning(sane, now_ns, keep_ns) if len(ended_by(trusting)) > len(ended) else None,
    )


def credible(samples: Iterable[ClockSample], since_ns: int, now_ns: int) -> list[ClockSample]:
    """Drop the samples whose time is in the future, or before that of an earlier write."""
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
    """Return the newest sample that is `keep_ns` old. A long gap counts as `longest_ns` at most."""
    age, later = 0, now_ns
    for sample in reversed(samples):
        gap, later = later - sample.time_ns, sample.time_ns
        age += gap if gap <= _PLAUSIBLE_NS else min(gap, longest_ns)
        if age >= keep_ns:
            return sample
    return None


def record_expiry(index: Index, expiry: Expiry) -> None:
    """Publish the new horizon, which must be committed before anything is freed (invariant 15)."""
    if expiry.horizon or expiry.needs_sample:
        sample = Entry(CLOCK_KEY, index.load_view().next_name(), "", time.time_ns())
        entries = [sample] if expiry.needs_sample else []
        record(index, entries, horizon=expiry.horizon, frees_space=bool(expiry.horizon))


def _clock_samples(index: Index, view: View, interval_ns: int) -> list[ClockSample]:
    """Return one sample for each interval with writes above the horizon, ordered by version."""
    horizon, by_time = view.committed_horizon.version, dict[int, ClockSample]()
    for history in index.scan(view, []):
        kept = [entry for entry, _ in history.kept]
        pairs = list(zip(kept, [*kept[1:], None], strict=False))
        # A metadata update supersedes a state but no bytes, so it is paired with itself.
        pairs += ((update, update) for update, _ in history.metadata_updates)
        for entry, superseded in pairs:
            if entry.arrival <= horizon or entry.kind == PURGE:
                continue
            if not (sample := by_time.get(interval := entry.written_ns // interval_ns)):
                sample = by_time[interval] = ClockSample(entry.arrival, entry.written_ns)
            sample.version = max(sample.version, entry.arrival)
            sample.time_ns = max(sample.time_ns, entry.written_ns)
            if superseded and history.key != CLOCK_KEY:
                sample.entries += 1
                if superseded.is_object and superseded is not entry:
                    sample.objects += 1
    return sorted(by_time.values())


def _clock_warning(samples: list[ClockSample], now_ns: int, keep_ns: int) -> str:
    times = [*(sample.time_ns for sample in samples), now_ns]
    leaps = (pair for pair in pairwise(times) if pair[1] - pair[0] > _PLAUSIBLE_NS)
    start, end = (f"{datetime_of(each).astimezone():%Y-%m-%d}" for each in [*leaps][-1])
    return (
        f"Some versions are older than {spell_span(keep_ns // _NS)} only if the store really saw "
        f"nothing from {start} to {end}. A clock may be wrong, so they stay for now. "
        f"If it is right: `fountainstore gc --trust-clock`"
    )
