"""Repair a whole store, the most endangered objects first."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from fountainstore.errors import FountainstoreError, Unrecoverable, Unsupported
from fountainstore.files import reason
from fountainstore.store.catalog import Scan, look_up
from fountainstore.store.fleet import Fleet, Survey
from fountainstore.store.folder import Folder, geometry_of
from fountainstore.store.healing import (
    Goal,
    heal,
    plan,
    retire_revisions,
    shard_work,
    spread_tombstone,
)
from fountainstore.store.health import Depth, Health, examine, report_targets
from fountainstore.store.layouts import Layouts
from fountainstore.store.markers import damaged_markers, stale_markers, write_markers
from fountainstore.store.reports import Fault, RepairReport
from fountainstore.store.scrub import OnObject


@dataclass
class Repair:
    """One run of repair. It keeps no state on disk, so it can be killed and run again."""

    fleet: Fleet
    layouts: Layouts
    goal: Goal
    depth: Depth
    progress: OnObject
    report: RepairReport = field(default_factory=RepairReport)

    def run(self, prefix: str) -> RepairReport:
        """Deal first with what listings show, and only then read the rest in search of rot."""
        scan = Scan(self.fleet.survey(), prefix)
        self._mend_markers(scan.survey)
        urgent = sorted(self._in_visible_need(scan))
        # Rebuilding a shard reads the others anyway, so those objects need no scrub before it.
        for _, name, rebuilds in urgent:
            folder = look_up(self.fleet, name)
            on_the_way = rebuilds and self.depth == "full" and not self.report.dry_run
            health = examine(self.fleet, folder, "manifests" if on_the_way else self.depth)
            self._treat(health, verify=on_the_way)
        if self.depth != "quick":
            done = {name for _, name, _ in urgent}
            scan = Scan(self.fleet.survey(), prefix)
            for health in sorted(self._rotten(scan, done), key=lambda health: health.margin):
                self._treat(health, verify=False)
        report_targets(scan.survey, self.report)
        return self.report

    def _in_visible_need(self, scan: Scan) -> Iterator[tuple[int, str, bool]]:
        for folder in scan:
            self._finish_what_was_begun(folder)
            if not (health := examine(self.fleet, folder, "quick")):
                continue
            self.report.objects += 1
            if health.faults(self.goal.parity) or health.unknown or self.goal.rebalance:
                yield health.margin, folder.name, _rebuild_reads_everything(health)
                continue
            if health.manifest and not self.report.dry_run:
                retire_revisions(health.folder, health.manifest)
            if self.depth == "quick":
                self.progress(health.key)

    def _finish_what_was_begun(self, folder: Folder) -> None:
        if not self.report.dry_run:
            for target, error in spread_tombstone(folder).items():
                self._note_unwritable(folder.survey, target, error)

    def _rotten(self, scan: Scan, done: set[str]) -> Iterator[Health]:
        for folder in scan:
            if folder.name not in done and (health := examine(self.fleet, folder, self.depth)):
                if health.unknown or health.faults():
                    yield health
                else:
                    self.progress(health.key)

    def _treat(self, health: Health | None, verify: bool) -> None:
        """Heal one object. Whatever goes wrong is reported, and the run goes on."""
        if not health:
            return
        try:
            if health.lost or health.unknown:
                health.report_to(self.report, self.goal.parity)
            else:
                self._heal(health, verify)
        except FountainstoreError as error:
            self._report_failure(health, error)
        self.progress(health.key)

    def _heal(self, health: Health, verify: bool) -> None:
        wanted = plan(self.layouts, health, self.goal)
        revised = wanted is not health.manifest
        if not (revised or health.shards or health.copies):
            return
        if self.report.dry_run:
            health.report_to(self.report, self.goal.parity)
        else:
            heal(self.fleet, health, wanted, verify)
        moved = Fault(health.key, None, "its shards do not follow the weights")
        self.report.repaired.append(health.key)
        self.report.mended += health.faults(self.goal.parity) or [moved]
        self.report.bytes_written += sum(
            geometry_of(wanted).file_size(shard.run, part)
            for shard, parts in shard_work(health, wanted).items()
            for part in parts
        )

    def _report_failure(self, health: Health, error: FountainstoreError) -> None:
        if look_up(self.fleet, health.folder.name).live != health.folder.live:
            return  # It was overwritten or deleted under our hands, which is no failure.
        if isinstance(error, Unsupported):
            health = replace(health, unknown=str(error))
        elif isinstance(error, Unrecoverable):
            health = replace(health, lost=str(error))
        else:
            self.report.faults.append(Fault(health.key, None, f"not repaired: {error}"))
        health.report_to(self.report, self.goal.parity)

    def _mend_markers(self, survey: Survey) -> None:
        damaged = damaged_markers(survey)
        faults = {t: Fault(None, survey.where(t), "marker: one copy is damaged") for t in damaged}
        if self.report.dry_run:
            self.report.faults += faults.values()
            return
        failures = write_markers(survey, {*damaged, *stale_markers(survey)}, survey.settings)
        for target, error in failures.items():
            self._note_unwritable(survey, target, error)
        self.report.mended += [fault for t, fault in faults.items() if t not in failures]

    def _note_unwritable(self, survey: Survey, target: str, error: OSError) -> None:
        fault = Fault(None, survey.where(target), f"cannot be written: {reason(error)}")
        if fault not in self.report.faults:
            self.report.faults.append(fault)


def _rebuild_reads_everything(health: Health) -> bool:
    """Say whether every part of the object has a shard to rebuild."""
    if not health.manifest or not health.shards:
        return False
    writable = health.folder.survey.writable
    parts = {part for s, faults in health.shards.items() if s.target in writable for part in faults}
    return len(parts) == geometry_of(health.manifest).parts
