"""All that looks after a store: its health, its space and its targets."""

from __future__ import annotations

from concurrent.futures import Executor
from datetime import timedelta

from fountainstore.errors import FountainstoreError
from fountainstore.fleet.admission import TargetSpec
from fountainstore.fleet.fleet import Fleet
from fountainstore.local.passwords import password_source
from fountainstore.local.places import Location
from fountainstore.shards.layout_cache import Layouts
from fountainstore.store.arguments import as_depth
from fountainstore.trees.keys import without_dot
from fountainstore.upkeep.auto_gc import AutoGc
from fountainstore.upkeep.broom import Broom
from fountainstore.upkeep.gc import collect
from fountainstore.upkeep.membership import Membership
from fountainstore.upkeep.planning import choose_goal
from fountainstore.upkeep.reindex import rebuild_index
from fountainstore.upkeep.repair import Repair
from fountainstore.upkeep.reports import (
    GRACE_SECONDS,
    GcReport,
    OnObject,
    RepairReport,
    ScrubReport,
    Status,
    TargetStatus,
    UpgradeReport,
    ignore_key,
)
from fountainstore.upkeep.scrub import scrub
from fountainstore.upkeep.status import describe_targets, status
from fountainstore.upkeep.upgrade import upgrade


class Operable:
    _fleet: Fleet
    _layouts: Layouts
    _auto_gc: AutoGc

    def _ready(self, needs_password: object = False) -> Fleet:
        """Return the fleet, unlocked if that is needed or costs no prompt."""
        try:
            if needs_password or password_source(None):
                self._fleet.unlock()
        except FountainstoreError as error:
            if needs_password:
                raise
            # A password that has since been changed must not stop the nightly repair.
            self._fleet.warn(f"Going on without the password: {error}")
        return self._fleet

    def _members(self, progress: OnObject) -> Membership:
        return Membership(self._ready(), self._layouts, progress)

    def targets(self) -> list[TargetStatus]:
        """Describe the targets without listing them."""
        survey = self._fleet.probed().survey()
        return describe_targets(survey, survey.spaces())

    def status(self, *, progress: OnObject = ignore_key) -> Status:
        """Say how safe the objects are, from listings alone."""
        return status(self._ready().probed(), self._layouts, progress)

    def scrub(
        self,
        prefix: str = "",
        *,
        quick: bool = False,
        deep: bool = False,
        fraction: float = 1,
        max_rate: float | None = None,
        progress: OnObject = ignore_key,
        executor: Executor | None = None,
    ) -> ScrubReport:
        """Check every symbol, header and manifest copy, and change nothing.

        `quick` checks presence and size only; `deep` also encodes again. `fraction` takes a slice
        that moves on each day. `max_rate` is in bytes a second.
        """
        prefix = without_dot(prefix)
        return scrub(
            self._ready(prefix),
            prefix,
            as_depth(quick, deep),
            fraction,
            max_rate,
            progress,
            executor,
        )

    def repair(
        self,
        prefix: str = "",
        *,
        dry_run: bool = False,
        parity: int | None = None,
        rebalance: bool = False,
        recode: bool = False,
        reindex: bool = False,
        grace: float | timedelta = GRACE_SECONDS,
        quick: bool = False,
        deep: bool = False,
        progress: OnObject = ignore_key,
        executor: Executor | None = None,
        accept_loss: bool = False,
    ) -> RepairReport:
        """Mend what `scrub` would find, the most endangered objects first.

        `parity` raises that of the objects, and without a prefix that of the store.
        `rebalance` moves shards toward the targets' weights. `recode` puts those objects again
        whose code has run out of symbols. `reindex` first rebuilds lost entries from the packs,
        with `grace` as in `gc`. `accept_loss` stops reporting the old versions that cannot be
        recovered, and ends the uploads that have lost a part.
        """
        prefix = without_dot(prefix)
        fleet = self._ready(prefix or recode or reindex or accept_loss)
        fleet = fleet if dry_run else fleet.probed()
        goal = choose_goal(fleet.survey(), parity, rebalance, recode, accept_loss)
        report, depth = RepairReport(dry_run=dry_run), as_depth(quick, deep)
        rebuilt = rebuild_index(Broom(fleet, grace, dry_run)) if reindex else RepairReport()
        Repair(fleet, self._layouts, goal, depth, progress, report, executor).run(prefix)
        report.repaired = list(dict.fromkeys(rebuilt.repaired + report.repaired))
        report.mended[:0] = rebuilt.mended
        if parity and not prefix and not dry_run:
            self._members(progress).raise_parity(parity, report)
        return report

    def gc(
        self,
        *,
        grace: float | timedelta = GRACE_SECONDS,
        dry_run: bool = False,
        forget: bool = False,
        trust_clock: bool = False,
        progress: OnObject = ignore_key,
    ) -> GcReport:
        """Free expired versions, finished deletions and the leftovers of crashes.

        A put counts as crashed once its process is known to be gone, or after `grace` seconds
        without a write. `forget` also drops the record of deletions, and must run alone.
        `trust_clock` lets old versions expire even where the time seems to have leapt.
        """
        broom = Broom(self._ready(needs_password=True), grace, dry_run)
        if not dry_run:
            self._auto_gc.note_run()
        return collect(broom, self._layouts, forget, trust_clock, progress)

    def upgrade(self, *, progress: OnObject = ignore_key) -> UpgradeReport:
        """Turn format 1 into format 2, which shuts fountainstore 0.1 out. No shard is rewritten."""
        return upgrade(self._fleet, progress)

    def add_target(self, target: TargetSpec, *, progress: OnObject = ignore_key) -> RepairReport:
        """Add a target. New objects use it; `repair(rebalance=True)` moves old ones."""
        return self._members(progress).add(target)

    def replace_target(
        self, old: Location, new: TargetSpec, *, progress: OnObject = ignore_key
    ) -> RepairReport:
        """Move or rebuild a target's shards onto a new one, which may be at the same path."""
        return self._members(progress).replace(old, new)

    def remove_target(
        self, target: Location, *, force: bool = False, progress: OnObject = ignore_key
    ) -> RepairReport:
        """Give a target's share to the others, and drop it.

        With `force` it is dropped even if it may hold the last of some objects.
        """
        return self._members(progress).remove(target, force)

    def keep_target(self, target: Location, *, progress: OnObject = ignore_key) -> RepairReport:
        """Let a target that is leaving stay after all."""
        return self._members(progress).keep(target)
