"""Tell from the run log and the snapshots how the last runs ended, and which need a person."""

import time
from dataclasses import replace
from datetime import datetime
from typing import get_args

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.run_log import Attempt, Milestone, RunLog, Task, editing_log, put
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
from fountainstore.system.sizes import counted, size
from fountainstore.system.tags import is_running
from fountainstore.system.times import DAY, datetime_of

OVERDUE_SECONDS = 3 * DAY  # After so long, what ran every day counts as stopped.


def report_runs(cluster: Cluster, log: RunLog, report: Status) -> None:
    now_ns = time.time_ns()
    runs = [_run_of(log, task, now_ns) for task in get_args(Task) if task in log.attempts]
    dismissed = _time_of(log.milestones.get("dismissed"))
    for run in runs:
        is_dismissed = dismissed and run.attempted <= dismissed
        report.runs.append(replace(run, exit_code=HEALTHY) if is_dismissed else run)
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
    is_late = task == "nightly" and now_ns - heard_ns > OVERDUE_SECONDS * 10**9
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
    if attempt.ending == "finished":
        return RunState.OK
    if attempt.ending != "running":
        return RunState(attempt.ending)
    is_alive = is_running(attempt.tag)
    if is_alive is None:  # It began on another machine, or before the last boot.
        is_alive = now_ns - attempt.began_ns < GRACE_SECONDS * 10**9
    return RunState.RUNNING if is_alive else RunState.INTERRUPTED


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
