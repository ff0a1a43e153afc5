"""Repair a whole store, the most endangered objects first."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.markers import (
    outdated_markers,
    stale_markers,
    update_markers,
    write_markers,
)
from fountainstore.cluster.state import ClusterState, refusals
from fountainstore.errors import (
    CannotKeepPromise,
    FountainstoreError,
    Unrecoverable,
    Unsupported,
    raise_if_exhausted,
    reason,
)
from fountainstore.legacy.migration import migrate_for_write
from fountainstore.maintenance.check.dispatch import dispatch, require_same_view
from fountainstore.maintenance.check.examine import (
    Depth,
    Health,
    examine,
    marker_faults,
    report_targets,
)
from fountainstore.maintenance.check.inventory import Inventory
from fountainstore.maintenance.check.known_damage import load_damaged, save_damaged
from fountainstore.maintenance.check.pack_inventory import take_inventory
from fountainstore.maintenance.check.reports import (
    Fault,
    FaultKind,
    OnObject,
    RepairReport,
    ignore_key,
    unreadable_fault,
    unwritable_fault,
)
from fountainstore.maintenance.repair.blobs import Unwritten, recode, repair_blob, retire_revisions
from fountainstore.maintenance.repair.planning import Goal, Room, avoiding, bytes_to_write, plan
from fountainstore.packs.catalog import list_blob
from fountainstore.packs.listing import BlobListing, geometry_of
from fountainstore.packs.scan import Scan, side_by_side
from fountainstore.shards.layout import Layouts, OutOfSymbols

Step = Callable[["Repair", Iterable[Any]], None]


@dataclass
class Repair:
    """One run of repair. It can be killed and run again."""

    cluster: Cluster
    layouts: Layouts
    goal: Goal
    depth: Depth
    progress: OnObject
    report: RepairReport = field(default_factory=RepairReport)
    executor: Executor | None = None

    def run(self, prefix: str) -> RepairReport:
        """Deal first with what listings show, and only then read the rest in search of rot."""
        if not self.report.dry_run:
            try:
                migrate_for_write(self.cluster)
            except CannotKeepPromise as error:
                return self._only_check(prefix, error)
        inventory = take_inventory(self.cluster, prefix, self.progress)
        self._repair_markers(inventory.state)
        inventory.begin_repair(self.report, self.depth)
        scan = replace(self, progress=inventory.tell)._repair_blobs(inventory)
        if not self.report.dry_run:
            self._remember_damage(has_read_all=self.depth != "quick" and not prefix)
        inventory.end_repair(self.report, self.layouts, self.goal.parity)
        if self.goal.accept_loss:
            inventory.accept_losses(self.report)
        report_targets(scan, self.report)
        return self.report

    def _only_check(self, prefix: str, obstacle: CannotKeepPromise) -> RepairReport:
        """Report on a format 1 store that too few targets are left to migrate."""
        found = replace(self, report=RepairReport(dry_run=True)).run(prefix)
        found.faults.append(unwritable_fault(None, str(obstacle)))
        return replace(found, repaired=[], mended=[], bytes_written=0, dry_run=False)

    def _remember_damage(self, has_read_all: bool) -> None:
        """Call it while the report still names blobs instead of keys."""
        names = {fault.key for fault in self.report.faults if fault.key}
        save_damaged(self.cluster, names if has_read_all else names | load_damaged(self.cluster))

    def _repair_blobs(self, inventory: Inventory) -> Scan:
        scan = inventory.scan()
        in_need = self._in_visible_need(filter(inventory.needs_repair, scan))
        urgent = sorted(in_need, key=lambda each: (each[0], inventory.keys_of(each[1])[:1]))
        self._do(Repair._treat_urgent, (((name, all_), size) for _, name, all_, size in urgent))
        if self.depth != "quick":
            done = {name for _, name, _, _ in urgent}
            scan = inventory.scan()
            rest = (f for f in scan if inventory.holds_objects(f) and f.name not in done)
            self._do(Repair._treat_rot, inventory.in_key_order((f.name, f.size) for f in rest))
        return scan

    def _do(self, step: Step, items: Iterable[tuple[Any, int]]) -> None:
        if not self.executor:
            step(self, (item for item, _ in items))
            return
        blank = RepairReport(dry_run=self.report.dry_run)
        job = replace(self, progress=ignore_key, report=blank, executor=None)
        task = partial(_on_worker, job, set(self.cluster.read_state().online), step)
        for part, keys in dispatch(self.executor, task, items):
            self.report.absorb(part)
            for key in keys:
                self.progress(key)

    def _treat_urgent(self, urgent: Iterable[tuple[str, bool]]) -> None:
        # Rebuilding a shard reads the others anyway, so those objects need no scrub before it.
        for name, rebuilds in urgent:
            folder = list_blob(self.cluster, name)
            on_the_way = rebuilds and self.depth == "full" and not self.report.dry_run
            health = examine(self.cluster, folder, "manifests" if on_the_way else self.depth)
            # Damage that has gone since the listing leaves no rebuild to check the others on.
            if on_the_way and health and not health.shards:
                health = examine(self.cluster, folder, self.depth)
            self._treat(health, verify=on_the_way)

    def _treat_rot(self, names: Iterable[str]) -> None:
        rotten = []
        for name in names:
            if health := examine(self.cluster, list_blob(self.cluster, name), self.depth):
                if health.unknown or health.faults():
                    rotten.append(health)
                else:
                    self.progress(health.key)
        for health in sorted(rotten, key=lambda health: health.margin):
            self._treat(health, verify=False)

    def _in_visible_need(
        self, folders: Iterable[BlobListing]
    ) -> Iterator[tuple[int, str, bool, int]]:
        for health in filter(None, side_by_side(self._first_look, folders)):
            self.report.objects += 1
            if self._needs_work(health):
                folder = health.folder
                yield health.margin, folder.name, _rebuild_reads_everything(health), folder.size
            elif self.depth == "quick":
                self.progress(health.key)

    def _first_look(self, folder: BlobListing) -> Health | None:
        """Judge a blob by its listing, and finish what an earlier repair began."""
        health = examine(self.cluster, folder, "quick")
        if health and health.manifest and not (self.report.dry_run or self._needs_work(health)):
            retire_revisions(health.folder, health.manifest)
        return health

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
                folder = list_blob(self.cluster, health.folder.name)
                self._treat(examine(self.cluster, folder, self.depth), verify=False)
                return
            self._report_failure(health, error)
        self.progress(health.key)

    def _heal(self, health: Health, verify: bool) -> None:
        try:
            written = self._repair_blob(health, verify)
        except OutOfSymbols:
            if not self.goal.recode:
                raise
            dry_run = self.report.dry_run
            written = 0 if dry_run else recode(self.cluster, self.layouts, health, self.goal.parity)
        if written is None:
            return
        if self.report.dry_run:
            health.report_to(self.report, self.goal.parity)
        moved = Fault(health.key, None, "its shards do not follow the weights", FaultKind.LAYOUT)
        self.report.repaired.append(health.key)
        self.report.mended += health.faults(self.goal.parity) or [moved]
        self.report.bytes_written += written

    def _repair_blob(self, health: Health, verify: bool) -> int | None:
        """Return the bytes of shards that were written, or None if there was nothing to do."""
        state = health.folder.state
        wanted = plan(self.layouts, health, self.goal, Room(state.spaces()))
        if wanted is health.manifest and not (health.shards or health.copies):
            return None
        try:
            if not self.report.dry_run:
                repair_blob(self.cluster, health, wanted, verify)
        except Unwritten as error:
            # A quota shows only now, and so may rot on a read-only disk. The next plan avoids them.
            refused = refusals(error.problems)
            if refused.keys().isdisjoint(bytes_to_write(health, wanted)):
                raise
            now = list_blob(self.cluster, health.folder.name)  # Some may have taken a new revision.
            health = replace(health, folder=replace(health.folder, files=now.files))
            if now.live != wanted.version or now.state.online.keys() != state.online.keys():
                raise
            return self._repair_blob(avoiding(health, refused), verify=False)
        return bytes_to_write(health, wanted).total()

    def _report_failure(self, health: Health, error: FountainstoreError) -> None:
        raise_if_exhausted(error)
        if list_blob(self.cluster, health.folder.name).live != health.folder.live:
            return  # It was overwritten or deleted under our hands, which is no failure.
        if isinstance(error, Unsupported):
            health = replace(health, unknown=unreadable_fault(health.key, error))
        elif isinstance(error, Unrecoverable):
            health = replace(health, lost=unreadable_fault(health.key, error))
        else:
            self.report.faults.append(Fault(health.key, None, f"not repaired: {error}"))
        health.report_to(self.report, self.goal.parity)

    def _repair_markers(self, state: ClusterState) -> None:
        faults = marker_faults(state)
        if self.report.dry_run:
            self.report.faults += faults.values()
            return
        failures = update_markers(state)
        # An edit of the settings, such as a higher parity, must not be trusted while any is away.
        stale = [] if state.offline else stale_markers(state)
        damaged = faults.keys() - outdated_markers(state, state.present)
        failures |= write_markers(state, {*damaged, *stale}, state.settings)
        for target, error in failures.items():
            self.report.faults.append(unwritable_fault(state.where(target), reason(error)))
        self.report.mended += [fault for t, fault in faults.items() if t not in failures]


def _on_worker(
    job: Repair, online: set[str], step: Step, items: list[Any]
) -> tuple[RepairReport, list[str]]:
    if job.goal.recode:
        job.cluster.unlock()
    require_same_view(job.cluster, online)
    keys: list[str] = []
    job = replace(job, progress=keys.append, report=RepairReport(dry_run=job.report.dry_run))
    step(job, items)
    return job.report, keys


def _rebuild_reads_everything(health: Health) -> bool:
    """Say whether every part of the object has a shard to rebuild."""
    if not health.manifest or not health.shards:
        return False
    writable = health.folder.state.writable
    parts = {part for s, faults in health.shards.items() if s.target in writable for part in faults}
    return len(parts) == geometry_of(health.manifest).parts
