"""Record in the run log that a task has begun, and how it has ended."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.run_log import (
    Attempt,
    Ending,
    Milestone,
    Result,
    RunLog,
    Task,
    editing_log,
    prefix_digest,
    put,
)
from fountainstore.maintenance.check.reports import (
    FaultKind,
    GcReport,
    RepairReport,
    ScrubReport,
)
from fountainstore.system.tags import is_running, new_tag


@dataclass
class Recording:
    """The block sets what the run has found. One that sets no `result` has failed."""

    began_ns: int
    result: Result | None = None
    also: Callable[[RunLog], None] = lambda log: None  # Further changes, in the same write.


@contextmanager
def recording(cluster: Cluster, task: Task, dry_run: bool = False) -> Iterator[Recording]:
    """The beginning is recorded first, so that a run that is killed stays unfinished."""
    run, tag = Recording(time.time_ns()), new_tag()
    if dry_run:
        yield run
        return

    def end(ending: Ending) -> None:
        # Whoever has interrupted a run must not be kept waiting for the targets.
        with editing_log(cluster, on_targets=ending != "interrupted") as log:
            run.also(log)
            if ending == "finished" and run.result:
                put(log.results, task, run.result)
                other = log.attempts.get(task)
                is_later = other and other.began_ns > run.began_ns and other.ending == "running"
                if other and is_later and is_running(other.tag):
                    return  # It may yet be killed.
            put(log.attempts, task, Attempt(run.began_ns, tag, ending))

    with editing_log(cluster, on_targets=False) as log:
        put(log.attempts, task, Attempt(run.began_ns, tag))
    try:
        yield run
    except BaseException as error:
        end("failed" if isinstance(error, Exception) else "interrupted")
        raise
    end("finished" if run.result else "failed")


@contextmanager
def noting_a_failed_sync(cluster: Cluster, prefix: str) -> Iterator[None]:
    """Syncs are recorded in the index, but one that fails may never have written to it."""
    try:
        yield
    except BaseException as error:
        with editing_log(cluster, on_targets=isinstance(error, Exception)) as log:
            put(log.failed_syncs, prefix_digest(cluster, prefix), Milestone(time.time_ns()))
        raise


def result_of(report: ScrubReport | RepairReport | GcReport, is_partial: bool = False) -> Result:
    now, faults = time.time_ns(), len(report.faults)
    if isinstance(report, GcReport):
        seen_by_status = (FaultKind.TARGET, FaultKind.LOST_ENTRIES)
        is_stuck = any(fault.kind not in seen_by_status for fault in report.faults)
        return Result(now, faults=faults, size=report.bytes_freed, needs_another_run=is_stuck)
    lost = len(report.lost)
    if isinstance(report, ScrubReport):
        return Result(now, is_partial, faults, lost, size=report.bytes_read)
    return Result(now, is_partial, faults, lost, len(report.repaired), report.bytes_written)
