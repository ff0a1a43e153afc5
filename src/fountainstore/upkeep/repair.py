"""Repair a whole store, the most endangered objects first."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from fountainstore.blobs.catalog import look_up
from fountainstore.blobs.folder import Folder, geometry_of
from fountainstore.blobs.scan import Scan, side_by_side
from fountainstore.errors import (
    CannotKeepPromise,
    FountainstoreError,
    Unrecoverable,
    Unsupported,
    raise_if_exhausted,
    reason,
)
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.markers import (
    make_up_markers,
    outdated_markers,
    stale_markers,
    write_markers,
)
from fountainstore.fleet.survey import Survey, refusals
from fountainstore.shards.layout import OutOfSymbols
from fountainstore.shards.layout_cache import Layouts
from fountainstore.upkeep.dispatch import dispatch, require_same_view
from fountainstore.upkeep.examine import Depth, Health, examine, marker_faults, report_targets
from fountainstore.upkeep.known_damage import load_damaged, save_damaged
from fountainstore.upkeep.mend import (
    Unwritten,
    mend_blob,
    recode,
    retire_revisions,
    spread_tombstone,
)
from fountainstore.upkeep.planning import Goal, Room, avoiding, bytes_to_write, plan
from fountainstore.upkeep.reports import UNWRITABLE, Fault, OnObject, RepairReport, ignore_key
from fountainstore.upkeep.stock import Stock
from fountainstore.upkeep.stocktaking import stock_of

Step = Callable[["Repair", Iterable[Any]], None]


@dataclass
class Repair:
    """One run of repair. It can be killed and run again."""

    fleet: Fleet
    layouts: Layouts
    goal: Goal
    depth: Depth
    progress: OnObject
    report: RepairReport = field(default_factory=RepairReport)
    executor: Executor | None = None

    def run(self, prefix: str) -> RepairReport:
        """Deal first with what listings show, and only then read the rest in search of rot."""
        stock = stock_of(self.fleet, prefix, self.progress)
        self._mend_markers(stock.survey)
        stock.begin_repair(self.report, self.depth)
        scan = replace(self, progress=stock.tell)._mend_blobs(stock)
        if stock.survey.settings.is_indexed and not self.report.dry_run:
            self._remember_damage(has_read_all=self.depth != "quick" and not prefix)
        stock.end_repair(self.report, self.layouts, self.goal.parity)
        if self.goal.accept_loss:
            stock.accept_losses(self.report)
        report_targets(scan, self.report)
        return self.report

    def _remember_damage(self, has_read_all: bool) -> None:
        """Call it while the report still names blobs instead of keys."""
        names = {fault.key for fault in self.report.faults if fault.key}
        save_damaged(self.fleet, names if has_read_all else names | load_damaged(self.fleet))

    def _mend_blobs(self, stock: Stock) -> Scan:
        scan = stock.scan()
        in_need = self._in_visible_need(filter(stock.needs_mending, scan))
        urgent = sorted(in_need, key=lambda each: (each[0], stock.keys_of(each[1])[:1]))
        self._do(Repair._treat_urgent, (((name, all_), size) for _, name, all_, size in urgent))
        if self.depth != "quick":
            done = {name for _, name, _, _ in urgent}
            scan = stock.scan()
            rest = (f for f in scan if stock.holds_objects(f) and f.name not in done)
            self._do(Repair._treat_rot, stock.in_key_order((f.name, f.size) for f in rest))
        return scan

    def _do(self, step: Step, items: Iterable[tuple[Any, int]]) -> None:
        if not self.executor:
            step(self, (item for item, _ in items))
            return
        blank = RepairReport(dry_run=self.report.dry_run)
        job = replace(self, progress=ignore_key, report=blank, executor=None)
        task = partial(_on_worker, job, set(self.fleet.survey().online), step)
        for part, keys in dispatch(self.executor, task, items):
            self.report.absorb(part)
            for key in keys:
                self.progress(key)

    def _treat_urgent(self, urgent: Iterable[tuple[str, bool]]) -> None:
        # Rebuilding a shard reads the others anyway, so those objects need no scrub before it.
        for name, rebuilds in urgent:
            folder = look_up(self.fleet, name)
            on_the_way = rebuilds and self.depth == "full" and not self.report.dry_run
            health = examine(self.fleet, folder, "manifests" if on_the_way else self.depth)
            # Damage that has gone since the listing leaves no rebuild to check the others on.
            if on_the_way and health and not health.shards:
                health = examine(self.fleet, folder, self.depth)
            self._treat(health, verify=on_the_way)

    def _treat_rot(self, names: Iterable[str]) -> None:
        rotten = []
        for name in names:
            if health := examine(self.fleet, look_up(self.fleet, name), self.depth):
                if health.unknown or health.faults():
                    rotten.append(health)
                else:
                    self.progress(health.key)
        for health in sorted(rotten, key=lambda health: health.margin):
            self._treat(health, verify=False)

    def _in_visible_need(self, folders: Iterable[Folder]) -> Iterator[tuple[int, str, bool, int]]:
        for health, refused in side_by_side(self._first_look, folders):
            for place, error in refused.items():
                self._note_unwritable(place, error)
            if not health:
                continue
            self.report.objects += 1
            if self._needs_work(health):
                folder = health.folder
                yield health.margin, folder.name, _rebuild_reads_everything(health), folder.size
            elif self.depth == "quick":
                self.progress(health.key)

    def _first_look(self, folder: Folder) -> tuple[Health | None, dict[str, OSError]]:
        """Judge a blob by its listing, and finish what a delete or an earlier repair began."""
        refused = {} if self.report.dry_run else spread_tombstone(folder)
        health = examine(self.fleet, folder, "quick")
        if health and health.manifest and not (self.report.dry_run or self._needs_work(health)):
            retire_revisions(health.folder, health.manifest)
        return health, {folder.survey.where(target): error for target, error in refused.items()}

    def _needs_work(self, health: Health) -> bool:
        return bool(health.faults(self.goal.parity) or health.unknown or self.goal.rebalance)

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
            if verify and isinstance(error, CannotKeepPromise):
                # The rebuild was to read the other shards, and they may be rotten.
                folder = look_up(self.fleet, health.folder.name)
                self._treat(examine(self.fleet, folder, self.depth), verify=False)
                return
            self._report_failure(health, error)
        self.progress(health.key)

    def _heal(self, health: Health, verify: bool) -> None:
        try:
            written = self._mend(health, verify)
        except OutOfSymbols:
            if not self.goal.recode:
                raise
            dry_run = self.report.dry_run
            written = 0 if dry_run else recode(self.fleet, self.layouts, health, self.goal.parity)
        if written is None:
            return
        if self.report.dry_run:
            health.report_to(self.report, self.goal.parity)
        moved = Fault(health.key, None, "its shards do not follow the weights")
        self.report.repaired.append(health.key)
        self.report.mended += health.faults(self.goal.parity) or [moved]
        self.report.bytes_written += written

    def _mend(self, health: Health, verify: bool) -> int | None:
        """Return the bytes of shards that were written, or None if there was nothing to do."""
        survey = health.folder.survey
        wanted = plan(self.layouts, health, self.goal, Room(survey.spaces()))
        if wanted is health.manifest and not (health.shards or health.copies):
            return None
        try:
            if not self.report.dry_run:
                mend_blob(self.fleet, health, wanted, verify)
        except Unwritten as error:
            # A quota shows only now, and so may rot on a read-only disk. The next plan avoids them.
            refused = refusals(error.troubles)
            if refused.keys().isdisjoint(bytes_to_write(health, wanted)):
                raise
            now = look_up(self.fleet, health.folder.name)  # Some may have taken a new revision.
            health = replace(health, folder=replace(health.folder, files=now.files))
            if now.live != wanted.version or now.survey.online.keys() != survey.online.keys():
                raise
            return self._mend(avoiding(health, refused), verify=False)
        return bytes_to_write(health, wanted).total()

    def _report_failure(self, health: Health, error: FountainstoreError) -> None:
        raise_if_exhausted(error)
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
        faults = marker_faults(survey)
        if self.report.dry_run:
            self.report.faults += faults.values()
            return
        failures = make_up_markers(survey)
        # An edit of the settings, such as a higher parity, must not be trusted while any is away.
        stale = [] if survey.offline else stale_markers(survey)
        damaged = faults.keys() - outdated_markers(survey, survey.present)
        failures |= write_markers(survey, {*damaged, *stale}, survey.settings)
        for target, error in failures.items():
            self._note_unwritable(survey.where(target), error)
        self.report.mended += [fault for t, fault in faults.items() if t not in failures]

    def _note_unwritable(self, place: str, error: OSError) -> None:
        fault = Fault(None, place, f"{UNWRITABLE}: {reason(error)}")
        if fault not in self.report.faults:
            self.report.faults.append(fault)


def _on_worker(
    job: Repair, online: set[str], step: Step, items: list[Any]
) -> tuple[RepairReport, list[str]]:
    if job.goal.recode:
        job.fleet.unlock()
    require_same_view(job.fleet, online)
    keys: list[str] = []
    job = replace(job, progress=keys.append, report=RepairReport(dry_run=job.report.dry_run))
    step(job, items)
    return job.report, keys


def _rebuild_reads_everything(health: Health) -> bool:
    """Say whether every part of the object has a shard to rebuild."""
    if not health.manifest or not health.shards:
        return False
    writable = health.folder.survey.writable
    parts = {part for s, faults in health.shards.items() if s.target in writable for part in faults}
    return len(parts) == geometry_of(health.manifest).parts
