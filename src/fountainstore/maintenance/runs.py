"""Tell from the run log and the snapshots how the last runs ended, and which need a person."""

import time
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import get_args

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.run_log import (
    Attempt,
    Item,
    RunLog,
    Syncs,
    Task,
    digest_of,
    editing_log,
    put,
    read_log,
)
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import Unrecoverable
from fountainstore.index.index import Index
from fountainstore.maintenance.advice import Advice
from fountainstore.maintenance.check.reports import (
    FAILED,
    GRACE_SECONDS,
    HEALTHY,
    REPAIRABLE,
    Run,
    RunState,
    Status,
)
from fountainstore.objects.snapshots import Snapshot, snapshots_of
from fountainstore.system.sizes import counted, size
from fountainstore.system.tags import TAG_LENGTH, is_running
from fountainstore.system.times import datetime_of

OVERDUE = timedelta(days=3)  # After so long, what ran every day counts as stopped.
_REGULAR_DAYS = 4  # A prefix that was synced on so many days of a week is expected to go on.
_SKEW = timedelta(days=1)  # A time that is further ahead is that of a wrong clock.


def report_runs(cluster: Cluster, state: ClusterState, log: RunLog, report: Status) -> None:
    runs = _runs(cluster, state, log)
    if any(run.exit_code and run.state == RunState.INTERRUPTED for run in runs):
        # Its process is gone, but it may have finished since its record was read.
        runs = _runs(cluster, state, read_log(cluster, state))
    report.runs = [replace(r, exit_code=HEALTHY) if _name(r) in log.dismissed else r for r in runs]
    scrubbed = log.milestones.get("scrubbed")
    if scrubbed and scrubbed.time_ns <= time.time_ns():  # A later time is that of a wrong clock.
        report.scrubbed_since = datetime_of(scrubbed.time_ns)


def dismiss_runs(cluster: Cluster) -> None:
    """Dismiss each run in the state that it is in, so that nothing later is covered."""
    state = cluster.read_state()
    runs = _runs(cluster, state, read_log(cluster, state))
    with editing_log(cluster, on_targets=True) as log:
        for run in runs:
            if run.exit_code:
                put(log.dismissed, _name(run), Item())


def _name(run: Run) -> str:
    """The time tells the syncs apart, so that the log needs no prefix."""
    return f"{run.task} {run.state} {run.attempted.isoformat()}"


def _runs(cluster: Cluster, state: ClusterState, log: RunLog) -> list[Run]:
    syncs, now_ns = _syncs_by_prefix(cluster, state), time.time_ns()
    runs = [_run_of(log, task, now_ns) for task in get_args(Task) if task in log.attempts]
    for prefix, snapshots in sorted(syncs.items()):
        runs.append(_sync_of(snapshots, log.syncs.get(digest_of(cluster, prefix), Syncs()), now_ns))
    return runs


def _run_of(log: RunLog, task: Task, now_ns: int) -> Run:
    attempt, result = log.attempts[task], log.results.get(task)
    state = _state_of(attempt, now_ns)
    is_well = state == RunState.OK or attempt.ending == "cancelled"
    if is_well and result and result.needs_another_run:
        state, is_well = RunState.INCOMPLETE, False
    # A run that hangs is overdue too, and so is one that a wrong clock has dated far ahead.
    heard_ns = result.finished_ns if result else attempt.began_ns
    is_late = task == "nightly" and abs(datetime_of(now_ns) - datetime_of(heard_ns)) > OVERDUE
    is_well |= state == RunState.RUNNING
    if is_late and is_well:
        state, is_well = RunState.OVERDUE, False
    exit_code = REPAIRABLE if state == RunState.INCOMPLETE else HEALTHY if is_well else FAILED
    run = Run(task, None, state, datetime_of(attempt.began_ns), None, exit_code)
    if not result:
        return run
    return replace(
        run,
        finished=datetime_of(result.finished_ns),
        partial=result.is_partial,
        faults=result.faults,
        lost=result.lost,
        repaired=result.repaired,
        size=result.size,
    )


def _state_of(attempt: Attempt, now_ns: int) -> RunState:
    if attempt.ending == "running":
        return _state_of_unfinished(attempt.tag, datetime_of(attempt.began_ns), now_ns)
    states = {"finished": RunState.OK, "failed": RunState.FAILED}
    return states.get(attempt.ending, RunState.INTERRUPTED)


def _state_of_unfinished(tag: str, began: datetime, now_ns: int) -> RunState:
    is_alive = is_running(tag)
    if is_alive is None:  # It began on another machine, or before the last boot.
        is_alive = abs(datetime_of(now_ns) - began) < timedelta(seconds=GRACE_SECONDS)
    return RunState.RUNNING if is_alive else RunState.INTERRUPTED


def _syncs_by_prefix(cluster: Cluster, state: ClusterState) -> dict[str, list[Snapshot]]:
    syncs: dict[str, list[Snapshot]] = {}
    if state.settings.is_in_newest_format and not state.keyring.is_locked:
        # The report already names the offline targets, and any damage that hides snapshots.
        with suppress(Unrecoverable):
            for snapshot in snapshots_of(Index(cluster.quiet()), ""):
                syncs.setdefault(snapshot.prefix, []).append(snapshot)
    return syncs


def _sync_of(snapshots: list[Snapshot], noted: Syncs, now_ns: int) -> Run:
    """Sum up the snapshots of one prefix, given the newest first."""
    latest, now = snapshots[0], datetime_of(now_ns)
    last = next((each for each in snapshots if each.finished), None)
    attempted, heard = latest.started, latest.finished or latest.started
    stopped = None if noted.stopped_ns is None else datetime_of(noted.stopped_ns)
    if stopped and (stopped > heard or heard > now + _SKEW):
        state = RunState.INTERRUPTED if noted.is_cancelled else RunState.FAILED
        attempted, is_well = stopped, noted.is_cancelled and not (last and last.skipped)
    elif not latest.finished:
        state = _state_of_unfinished(latest.version[-TAG_LENGTH:], latest.started, now_ns)
        is_well = state == RunState.RUNNING
    else:
        state, is_well = RunState.INCOMPLETE if latest.skipped else RunState.OK, not latest.skipped
    if state == RunState.RUNNING:
        is_late = now - attempted > OVERDUE
    else:
        times = [each.finished for each in snapshots if each.finished]
        is_late = _has_stopped([*times, *map(datetime_of, noted.finished_ns)], now)
    if is_late and is_well:
        state, is_well = RunState.OVERDUE, False
    run = Run("sync", latest.prefix, state, attempted, None, HEALTHY if is_well else FAILED)
    if last:
        return replace(run, finished=last.finished, faults=last.skipped, size=last.size)
    return run


def _has_stopped(times: list[datetime], now: datetime) -> bool:
    """Return True if something ran on most days of its last week, and is now well past its time."""
    times = [each for each in times if each < now + _SKEW]
    last = max(times, default=now)
    week = sorted(each for each in times if last - each < timedelta(days=7))
    if len({each.date() for each in week}) < _REGULAR_DAYS:
        return False
    longest_pause = max(later - earlier for earlier, later in pairwise(week))
    return now - last > max(OVERDUE, 2 * longest_pause)


def describe_run(run: Run) -> str:
    """Say in one line how a task's latest run ended, and what the last one to finish found."""
    name = run.task if run.prefix is None else f"{run.task} of {run.prefix or '.'}"
    finished = f"finished {_when(run.finished)}{_findings(run)}" if run.finished else ""
    if run.state in (RunState.OK, RunState.INCOMPLETE):
        return f"{name}: {finished}."
    if run.state == RunState.OVERDUE:
        return f"{name}: is overdue. " + (f"It last {finished}." if finished else "It hangs.")
    verb = {RunState.RUNNING: "has not ended yet", RunState.FAILED: "failed"}
    latest = f"the run of {_when(run.attempted)} {verb.get(run.state, 'was cut off')}"
    return f"{name}: {latest}. " + (
        f"An earlier one {finished}." if finished else "None has finished."
    )


def _when(then: datetime) -> str:
    days = (datetime_of(time.time_ns()) - then).days
    age = f" ({counted(days, 'day')} ago)" if days > 0 else ""
    return f"{then.astimezone():%Y-%m-%d %H:%M}{age}"


def _findings(run: Run) -> str:
    faults, facts = counted(run.faults, "fault"), []
    if run.task == "scrub":
        facts = [f"read {size(run.size)}{' (a part)' if run.partial else ''}", f"found {faults}"]
    elif run.task == "repair":
        facts = [f"repaired {run.repaired:,}", f"left {faults}"]
    elif run.task == "gc":
        facts = [f"freed {size(run.size)}", f"left {faults}"]
    elif run.task == "sync":
        facts = [f"holds {size(run.size)}", f"skipped {counted(run.faults, 'file')}"]
    if run.lost:
        facts.append(f"{run.lost:,} lost")
    return "".join(f", {fact}" for fact in facts)


def advice_on_runs(runs: list[Run]) -> Advice | None:
    """Advise running a task again. The arguments of a sync or a nightly run are not known."""
    wanted = [run for run in runs if run.exit_code]
    if task := next((run.task for run in wanted if run.task not in ("sync", "nightly")), None):
        return Advice(f"fountainstore {task}")
    if not wanted:
        return None
    what = "the sync" if wanted[0].task == "sync" else "your line for `nightly`"
    return Advice(f"run {what} again, or if it is no longer wanted: fountainstore status --dismiss")
