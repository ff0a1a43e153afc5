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
    Milestone,
    RunLog,
    Task,
    editing_log,
    prefix_digest,
    put,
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


def report_runs(cluster: Cluster, state: ClusterState, log: RunLog, report: Status) -> None:
    syncs = _syncs_by_prefix(cluster, state)

    def runs_at(now_ns: int) -> list[Run]:
        runs = [_run_of(log, task, now_ns) for task in get_args(Task) if task in log.attempts]
        for prefix, snapshots in sorted(syncs.items()):
            failed = _time_of(log.failed_syncs.get(prefix_digest(cluster, prefix)))
            runs.append(_sync_of(snapshots, failed, now_ns))
        return runs

    report.runs = runs_at(time.time_ns())
    if dismissal := log.milestones.get("dismissed"):  # It covers what was wrong at that time.
        then = datetime_of(dismissal.time_ns)
        dismissed = {run for run in runs_at(dismissal.time_ns) if run.attempted <= then}
        report.runs = [replace(r, exit_code=HEALTHY) if r in dismissed else r for r in report.runs]
    report.scrubbed_since = _time_of(log.milestones.get("scrubbed"))


def dismiss_runs(cluster: Cluster) -> None:
    with editing_log(cluster, on_targets=True) as log:
        put(log.milestones, "dismissed", Milestone(time.time_ns()))


def _time_of(milestone: Milestone | None) -> datetime | None:
    return datetime_of(milestone.time_ns) if milestone else None


def _run_of(log: RunLog, task: Task, now_ns: int) -> Run:
    attempt, result = log.attempts[task], log.results.get(task)
    state = _state_of(attempt, now_ns)
    if state == RunState.OK and result and result.needs_another_run:
        state = RunState.INCOMPLETE
    # A run that hangs is overdue too.
    heard_ns = result.finished_ns if result else attempt.began_ns
    is_late = task == "nightly" and datetime_of(now_ns) - datetime_of(heard_ns) > OVERDUE
    if is_late and state in (RunState.OK, RunState.RUNNING):
        state = RunState.OVERDUE
    codes = {RunState.OK: HEALTHY, RunState.RUNNING: HEALTHY, RunState.INCOMPLETE: REPAIRABLE}
    run = Run(task, None, state, datetime_of(attempt.began_ns), None, codes.get(state, FAILED))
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
    return RunState.OK if attempt.ending == "finished" else RunState(attempt.ending)


def _state_of_unfinished(tag: str, began: datetime, now_ns: int) -> RunState:
    is_alive = is_running(tag)
    if is_alive is None:  # It began on another machine, or before the last boot.
        is_alive = datetime_of(now_ns) - began < timedelta(seconds=GRACE_SECONDS)
    return RunState.RUNNING if is_alive else RunState.INTERRUPTED


def _syncs_by_prefix(cluster: Cluster, state: ClusterState) -> dict[str, list[Snapshot]]:
    syncs: dict[str, list[Snapshot]] = {}
    if state.settings.is_in_newest_format and not state.keyring.is_locked:
        # The report already names the offline targets, and any damage that hides snapshots.
        with suppress(Unrecoverable):
            for snapshot in snapshots_of(Index(cluster.quiet()), ""):
                syncs.setdefault(snapshot.prefix, []).append(snapshot)
    return syncs


def _sync_of(snapshots: list[Snapshot], failed: datetime | None, now_ns: int) -> Run:
    """Sum up the snapshots of one prefix, given the newest first."""
    latest, now = snapshots[0], datetime_of(now_ns)
    attempted, times = latest.started, [each.finished for each in snapshots if each.finished]
    if failed and failed > (latest.finished or latest.started):
        state, attempted = RunState.FAILED, failed
    elif not latest.finished:
        state = _state_of_unfinished(latest.version[-TAG_LENGTH:], latest.started, now_ns)
    else:
        state = RunState.INCOMPLETE if latest.skipped else RunState.OK
    is_hanging = state == RunState.RUNNING and now - attempted > OVERDUE
    if is_hanging or (state == RunState.OK and _has_stopped(times, now)):
        state = RunState.OVERDUE
    exit_code = HEALTHY if state in (RunState.OK, RunState.RUNNING) else FAILED
    run = Run("sync", latest.prefix, state, attempted, None, exit_code)
    if last := next((each for each in snapshots if each.finished), None):
        return replace(run, finished=last.finished, faults=last.skipped, size=last.size)
    return run


def _has_stopped(times: list[datetime], now: datetime) -> bool:
    """Return True if something ran on most days of its last week, and is now well past its time."""
    last = max(times)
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
    what = "the sync" if wanted[0].task == "sync" else "`nightly`"
    return Advice(f"run {what} again, or if it is no longer wanted: fountainstore status --dismiss")
