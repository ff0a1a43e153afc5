"""Report the faults of whole targets, and of their markers."""

from collections.abc import Mapping

from fountainstore.cluster.markers import damaged_markers, outdated_markers
from fountainstore.cluster.state import ClusterState, TargetProblem
from fountainstore.maintenance.check.reports import Fault, FaultKind, Findings
from fountainstore.packs.scan import Scan


def report_targets(scan: Scan, findings: Findings) -> None:
    """Add to a report the targets that a scan could not read, wholly or in part."""
    findings.complete &= scan.had_read_quorum
    findings.faults += as_faults(scan.problems)


def as_faults(problems: Mapping[str, TargetProblem]) -> list[Fault]:
    return [Fault(None, each.location, str(each), FaultKind.TARGET) for each in problems.values()]


def marker_faults(state: ClusterState) -> dict[str, Fault]:
    """Return what is wrong with the markers, by target."""
    outdated = outdated_markers(state, state.writable)
    problems = dict.fromkeys(outdated, "marker: it missed a change of the settings")
    problems |= dict.fromkeys(damaged_markers(state), "marker: one copy is damaged")
    return {t: Fault(None, state.where(t), what, FaultKind.DAMAGED) for t, what in problems.items()}
