"""Decide how far gc may move the horizon, so that a wrong clock cannot expire versions early.

Each write gives a clock sample: all versions up to its own existed by its time. gc adds one when it
runs. Samples that contradict each other are dropped, and a long gap between two is discounted.
"""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from fountainstore.cluster.settings import Rule, Settings
from fountainstore.index.entry import CLOCK_KEY, FILE, PURGE, Entry
from fountainstore.index.history import History
from fountainstore.index.horizon import Horizon, Retained, Retention, combined, hash_of
from fountainstore.index.index import Index
from fountainstore.index.publish import record
from fountainstore.index.sync_records import surviving
from fountainstore.index.thinning import Candidate, thin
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
    is_of_gc: bool = False  # Whether they are only gc's own samples, which change nothing.


class Expiry(NamedTuple):
    """What gc is to record."""

    horizon: Horizon | None = None  # Set if it moves, or loses a snapshot.
    objects: int = 0  # The old versions that it passes. Snapshots may keep some.
    needs_sample: bool = False
    clock_warning: str | None = None  # A warning, if more would expire with `trust_clock`.


def plan_expiry(
    index: Index, view: View, trust_clock: bool = False, settings: Settings | None = None
) -> Expiry:
    """Choose the new horizon. A long gap counts as a quarter of `keep`, unless `trust_clock`.

    A dry run may give other `settings` than the store's.
    """
    settings = settings or view.state.settings
    keep_ns, now_ns = settings.keep_seconds * _NS, time.time_ns()
    newest, horizon = max(view.names, default=""), view.committed_horizon
    if not keep_ns and all(s.name <= horizon.version for s in view.segments if s.is_committed):
        return Expiry()
    interval_ns = max(keep_ns // _SAMPLES_PER_KEEP, 1) if keep_ns else 1 << 64
    samples = _clock_samples(index, view, interval_ns)
    if not (horizon.snapshots or any(sample.entries for sample in samples)):
        return Expiry()
    if not keep_ns:
        return Expiry(Horizon(newest, now_ns), sum(sample.objects for sample in samples))
    sane = credible(samples, horizon.since_ns, now_ns)

    def ended_by(last: ClockSample | None) -> list[ClockSample]:
        return [each for each in samples if last and each.entries and each.version <= last.version]

    trusting = oldest_kept(sane, now_ns, keep_ns, longest_ns=keep_ns)
    last = trusting if trust_clock else oldest_kept(sane, now_ns, keep_ns, keep_ns // 4)
    if last and (ended := ended_by(last)):
        # Stop at a write. Passing gc's own samples would free nothing, and expire the last sync.
        writes = (each for each in sane if not each.is_of_gc and each.version >= ended[-1].version)
        stop = max((each for each in writes if each.version <= last.version), default=last)
        moved = Horizon(stop.version, stop.time_ns)
    else:
        ended, moved = [], horizon._replace(snapshots=())
    # gc needs samples of its own, since a purge may erase those of ordinary writes.
    runs = index.with_view(lambda view: view.history(CLOCK_KEY).found, view)
    ages = (abs(now_ns - run.written_ns) for run, _ in runs)
    if any(settings.rule):
        # All samples count here, since the clock may have been put right again after its leap.
        times = [horizon.since_ns, *(sample.time_ns for sample in samples), now_ns]
        has_leap = any(abs(b - a) > max(_PLAUSIBLE_NS, keep_ns // 4) for a, b in pairwise(times))
        doubt_ns = keep_ns // 4 if has_leap and not trust_clock else 0
        moved = index.with_view(lambda now: _thinned(now, settings.rule, moved, doubt_ns), view)
    return Expiry(
        moved if combined([moved, horizon]) != horizon else None,
        sum(sample.objects for sample in ended),
        not any(age < keep_ns / _GC_SAMPLES_PER_KEEP for age in ages),
        _clock_warning(sane, now_ns, keep_ns) if len(ended_by(trusting)) > len(ended) else None,
    )


def _thinned(view: View, rule: Rule, horizon: Horizon, doubt_ns: int) -> Horizon:
    """Return a new horizon with the snapshots that it retains.

    After a leap of the clock it may be `doubt_ns` too far on. The snapshots of that last stretch
    then all stay, and displace no older ones.
    """
    records, corruptions = view.sync_records()
    if corruptions:
        return view.committed_horizon  # A snapshot that is not seen now would be lost for good.
    # One that is retained needs no record, which `repair --reindex` may have dropped.
    found = {each.version: Candidate(each, True) for each in view.committed_horizon.snapshots}
    uncommitted = set[Retained]()  # They may yet be lost, so they must not displace others.
    for entry, sync, is_committed in surviving(records, view.horizons.committed.can_read):
        if sync.is_finished and view.horizons.committed.can_read(entry.version):
            prefix = hash_of(sync.prefix, view.state.keyring)
            snapshot = Retained(entry.version, prefix, entry.written_ns)
            if is_committed:
                found[entry.version] = Candidate(snapshot, not sync.skipped)
            elif entry.version <= horizon.version:
                uncommitted.add(snapshot)
    passed = [each for version, each in found.items() if version <= horizon.version]
    early = {c.snapshot for c in passed if 0 <= horizon.since_ns - c.snapshot.time_ns < doubt_ns}
    retained = thin(rule, (c for c in passed if c.snapshot not in early), horizon.since_ns)
    return horizon._replace(snapshots=tuple(sorted(retained | early | uncommitted)))


def what_expires(index: Index, view: View, expiry: Expiry) -> tuple[int, list[str]]:
    """Return how many old versions a plan lets go, and the versions of the snapshots."""
    if not expiry.horizon:
        return 0, []
    old, new = view.horizons.committed, view.retention_of(expiry.horizon)
    records, _ = index.with_view(View.sync_records, view)
    versions = (each.entry.version for each in surviving(records, old.can_read))
    snapshots = [each for each in versions if old.can_read(each) and not new.can_read(each)]
    if not (old.horizon.snapshots or new.horizon.snapshots):
        return expiry.objects, snapshots

    def objects(history: History, retention: Retention) -> int:
        return sum(each.kind == FILE and each.is_object for each in history.survivors(retention))

    histories = (history for history in index.scan(view, []) if history.found[1:])
    return sum(objects(each, old) - objects(each, new) for each in histories), snapshots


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
    """Return a sample of each interval's writes above the horizon, and one of its runs of gc.

    They are ordered by version.
    """
    horizon, by_time = view.committed_horizon.version, dict[tuple[int, bool], ClockSample]()
    for history in index.scan(view, []):
        kept = [entry for entry, _ in history.kept]
        pairs = list(zip(kept, [*kept[1:], None], strict=False))
        # A metadata update supersedes a state but no bytes, so it is paired with itself.
        pairs += ((update, update) for update, _ in history.metadata_updates)
        pairs += _expiring_records(history)
        for entry, superseded in pairs:
            if entry.arrival <= horizon or entry.kind == PURGE:
                continue
            is_of_gc = history.key == CLOCK_KEY and not entry.sync
            if not (sample := by_time.get(group := (entry.written_ns // interval_ns, is_of_gc))):
                sample = ClockSample(entry.arrival, entry.written_ns, is_of_gc=is_of_gc)
                by_time[group] = sample
            sample.version = max(sample.version, entry.arrival)
            sample.time_ns = max(sample.time_ns, entry.written_ns)
            if superseded and not is_of_gc:
                sample.entries += 1
                if superseded.is_object and superseded is not entry:
                    sample.objects += 1
    return sorted(by_time.values())


def _expiring_records(history: History) -> Iterator[tuple[Entry, Entry | None]]:
    """Pair each sync record with itself if it can expire. Or idle syncs would pile up for ever."""
    if records := history.sync_records:
        latest = {each.sync.id for each in surviving(records, lambda version: False)}
        for entry, sync, _ in surviving(records, lambda version: True):
            yield entry, None if sync.id in latest else entry


def _clock_warning(samples: list[ClockSample], now_ns: int, keep_ns: int) -> str:
    times = [*(sample.time_ns for sample in samples), now_ns]
    leaps = (pair for pair in pairwise(times) if pair[1] - pair[0] > _PLAUSIBLE_NS)
    start, end = (f"{datetime_of(each).astimezone():%Y-%m-%d}" for each in [*leaps][-1])
    return (
        f"Some versions are older than {spell_span(keep_ns // _NS)} only if the store really saw "
        f"nothing from {start} to {end}. A clock may be wrong, so they stay for now. "
        f"If it is right: `fountainstore gc --trust-clock`"
    )
