"""Upkeep in format 2: it works on packs and segments, and speaks of the user's keys."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from functools import partial

from fountainstore.blobs.folder import Folder
from fountainstore.blobs.info import WHOLE_COPIES, OnError
from fountainstore.blobs.names import sole_version
from fountainstore.blobs.scan import Scan
from fountainstore.errors import CannotKeepPromise, FountainstoreError, raise_if_exhausted
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.survey import Survey
from fountainstore.index.adoption import adopt
from fountainstore.index.census import MOSTLY_DEAD, Census
from fountainstore.index.compaction import is_cramped, plan_compaction
from fountainstore.index.expiry import plan_expiry
from fountainstore.index.moving import Mover, entries_in, with_room_for
from fountainstore.index.packs import mark_indexed
from fountainstore.index.segment import packs_of
from fountainstore.index.segment_format import NO_HORIZON
from fountainstore.index.tending import inspect
from fountainstore.index.transaction import slot_of
from fountainstore.shards.layout_cache import Layouts
from fountainstore.system.forking import cached_property
from fountainstore.system.progress import no_progress
from fountainstore.system.tags import TAG_LENGTH
from fountainstore.system.times import datetime_of
from fountainstore.targets.protocol import INDEX, PACKS, Space
from fountainstore.upkeep.broom import Broom
from fountainstore.upkeep.examine import Depth, Health
from fountainstore.upkeep.index_faults import (
    lost_entries,
    mend_index,
    thin_segments,
    tiny_keys,
)
from fountainstore.upkeep.indexed_stock import IndexedStock
from fountainstore.upkeep.losses import accept_losses
from fountainstore.upkeep.reports import GRACE_SECONDS, Fault, Findings, OnObject, RepairReport
from fountainstore.upkeep.retelling import Retelling
from fountainstore.upkeep.stock import Tally


class PackedStock(IndexedStock):
    def __init__(self, fleet: Fleet, survey: Survey, prefix: str, progress: OnObject) -> None:
        super().__init__(fleet, survey, prefix, progress)
        self._unseen: set[str] | None = None  # The blobs that the index names and no scan has met.
        self._strangers: dict[str, Fault | None] = {}  # Packs that the index names no longer.
        self._unmarked: list[str] = []
        self._told: set[str] = set()
        self._depth: Depth = "quick"  # Of the repair.
        self._mended_tiny: list[str] = []
        self._fixed: dict[str, Tally] = {}  # Of the packs of uploads.

    @cached_property
    def _census(self) -> Census:
        return Census.take(self._index, self._index.look_firmly(), self._prefix)

    @cached_property
    def _committed(self) -> set[str]:
        return packs_of(self._census.view.segments)

    @cached_property
    def _spaces(self) -> dict[str, Space]:
        return self.survey.spaces()

    def suppose_a_gc(self) -> datetime | None:
        view = self._index.look_firmly()
        self._index.supposed = plan_expiry(self._index, view).horizon or NO_HORIZON
        return datetime_of(view.horizon.since_ns) if self.survey.settings.keep_seconds else None

    def scan(self) -> Scan:
        if self._unseen is None:
            self._unseen = {name for name in self._census.uses if not name.startswith(INDEX)}
        return super().scan()

    def holds_objects(self, folder: Folder) -> bool:
        use = self._census.uses.get(folder.name)
        if use and folder.live and self._unseen:
            self._unseen.discard(folder.name)
        if not use and not self._prefix:
            self._look_into(folder)
        return bool(use and folder.live)

    def needs_mending(self, folder: Folder) -> bool:
        marked = {file.target for file in folder.files_of(folder.live, "indexed")}
        is_pack = folder.name.startswith(PACKS) and folder.live
        if not self.holds_objects(folder):  # A finished pack may be waiting for its segment.
            return bool(is_pack and not self._prefix and not marked and folder.holders(folder.live))
        is_due = self._census.uses[folder.name].is_firm and not self._index_work.dry_run
        if is_pack and is_due and not marked.issuperset(folder.survey.writable):
            self._unmarked.append(folder.live or "")
        return True

    def keys_of(self, name: str) -> list[str]:
        return self._census.labels_in(name)

    def in_key_order(self, blobs: Iterable[tuple[str, int]]) -> Iterable[tuple[str, int]]:
        return sorted(blobs, key=lambda blob: self.keys_of(blob[0])[:1])

    def tell(self, name: str) -> None:
        if name not in self._told and (use := self._census.uses.get(name)):
            self._told.add(name)
            for label in () if use.is_part else self.keys_of(name):
                self._progress(label)

    def garbage_in(self, folder: Folder) -> int:
        if folder.name in self._census.uses:
            return super().garbage_in(folder)
        is_in_doubt = self._census.ruins or self._census.view.is_missing or self._look_into(folder)
        if is_in_doubt:
            return 0
        if self._may_be_under_way(folder):
            self.recent_garbage += folder.size
        return folder.size

    def _may_be_under_way(self, folder: Folder) -> bool:
        """Say whether gc would leave an unused pack alone, for the sake of its writer."""
        pack = sole_version(folder.name)
        if not (pack and folder.name.startswith(PACKS)) or folder.files_of(pack, "indexed"):
            return False
        if pack in self._committed or pack in self._census.view.void:
            return False
        broom = Broom(self._fleet, GRACE_SECONDS, dry_run=True)
        return bool(folder.files) and not broom.is_idle(folder.files, pack[-TAG_LENGTH:])

    def tally(self, health: Health) -> Tally:
        assert health.manifest
        use, blob = self._census.uses[health.folder.name], super().tally(health)
        dead = use.dead_share(health.manifest.contents.start)
        survey, parity, garbage = health.folder.survey, health.manifest.parity, 0
        is_due = dead > MOSTLY_DEAD and not use.has_lost
        if is_due and with_room_for(survey, self._spaces, use.stored, parity):
            garbage = int(dead * health.folder.size)
        old_space = (
            use.old_stored * health.folder.size // (health.manifest.contents.stored_size or 1)
        )
        margin = min(blob.margin, use.copies - 1)
        tally = Tally(use.objects, use.size, margin, blob.proof, garbage, use.old_versions)
        if use.is_fixed:
            self._fixed[health.folder.name], tally = tally, Tally(0, 0, margin, blob.proof)
        return tally._replace(old_space=old_space)

    def other_tallies(self) -> list[Tally]:
        return [*self._tallies_of_tiny(), *self._tallies_of_joined()]

    def _tallies_of_joined(self) -> Iterator[Tally]:
        """An object in parts is as safe as the weakest of them."""
        for names in self._census.joined:
            if all(name in self._fixed for name in names):
                packs = map(self._fixed.__getitem__, names)
                weakest = min(packs, key=lambda each: (each.margin, each.proof == WHOLE_COPIES))
                yield self._fixed[names[0]]._replace(margin=weakest.margin, proof=weakest.proof)

    def _tallies_of_tiny(self) -> list[Tally]:
        parity = self.survey.settings.parity
        return [
            Tally(use.objects, use.size, min(use.copies - 1, parity), WHOLE_COPIES)._replace(
                old_versions=use.old_versions, old_space=use.old_stored * use.copies
            )
            for name, use in self._census.uses.items()
            if name.startswith(INDEX)
        ]

    def index_garbage(self) -> int:
        census, view = self._census, self._census.view
        if view.survey.offline or census.ruins or not (census.superseded and is_cramped(view)):
            return 0
        gain = sum(rewrite.gain for rewrite in self._index.using(plan_compaction, view))
        return gain * len(view.shelf.taking_deletions)

    def index_bytes(self) -> dict[str, int]:
        return self._census.view.shelf.used

    def begin_repair(self, report: RepairReport, depth: Depth) -> None:
        work = self._index_work = RepairReport(dry_run=report.dry_run)
        self._depth = depth
        found = inspect(self._index, read=depth != "quick")
        if found.faults:
            self._mended_tiny = tiny_keys(self._index, found, self._prefix)
        mend_index(self._index, found, work)
        if not (report.dry_run or work.faults or self.survey.offline):
            with suppress(CannotKeepPromise):
                adopt(self._index, Scan(self.survey, self._prefix), _as_fault(work))

    def end_repair(self, report: RepairReport, layouts: Layouts, parity: int) -> None:
        mark_indexed(self.survey, self._unmarked)
        retelling = self._retell(report, self._depth)
        if not report.dry_run:
            self._rescue(retelling, report, layouts, parity)
        self._report_index_work(report)
        report.repaired += self._mended_tiny if self._index_work.mended else []

    def accept_losses(self, report: RepairReport) -> None:
        accept_losses(self._index, self.not_current, report)

    def end_check(
        self,
        report: Findings,
        depth: Depth,
        is_due: Callable[[str], bool] = bool,
        on_bytes: Callable[[int], None] = no_progress,
    ) -> None:
        self._retell(report, depth, is_due)
        self._check_index(report, depth, on_bytes, self._census.ruins)

    def thin(self, parity: int, holder: str | None = None) -> Iterator[str | None]:
        yield from super().thin(parity, holder)
        yield from (None for _ in thin_segments(self._index, parity, holder))

    def _keys_in(self, folder: Folder) -> list[str]:
        return self.keys_of(folder.name)

    def _look_into(self, unused: Folder) -> Fault | None:
        """Say whether a blob is unused only because entries are lost."""
        if unused.name not in self._strangers and unused.files_of(unused.live, "indexed"):
            self._strangers[unused.name] = lost_entries(self._index, self._census.view, unused.name)
        return self._strangers.get(unused.name)

    def _retell(
        self, report: Findings, depth: Depth, is_due: Callable[[str], bool] = bool
    ) -> Retelling:
        uses = self._census.uses
        missing = sorted(filter(is_due, self._unseen or ()))
        for name in missing:
            self.tell(name)
        report.objects = sum(uses[name].objects for name in self._told)
        retelling = Retelling(self._index, self._census)
        retelling.apply(report, missing)
        tiny = {key for name in uses if name.startswith(INDEX) for key in uses[name].keys}
        for key in filter(is_due, sorted(tiny)):
            retelling.examine_entries(report, key, read=depth != "quick")
            self._progress(key)
        if forgotten := [fault for fault in self._strangers.values() if fault]:
            report.faults += forgotten
            report.complete = False
        self.not_current = retelling.not_current
        stranded = (entry for each in retelling.stranded.values() for entry in each.values())
        self.stranded_bytes = sum(entry.extent.end - entry.extent.start for entry in stranded)
        return retelling

    def _rescue(
        self, retelling: Retelling, report: RepairReport, layouts: Layouts, parity: int
    ) -> None:
        """Move the objects that can still be read out of packs that cannot be mended."""
        if not retelling.stranded:
            return
        mover, view = Mover(self._index, layouts, parity), self._index.look_firmly()
        try:
            for name, entries in retelling.stranded.items():
                keys = [entry.key for entry in entries.values()]
                mover.take(name, self._index.using(partial(entries_in, blob=name, keys=keys), view))
            mover.commit()
        except FountainstoreError as error:
            raise_if_exhausted(error)
            report.faults.append(Fault(None, None, f"not repaired: {error}"))
        stranded = (each for entries in retelling.stranded.values() for each in entries.items())
        moved = dict.fromkeys(label for label, entry in stranded if slot_of(entry) in mover.moved)
        report.mended += [fault for fault in report.faults if fault.key in moved]
        report.faults = [fault for fault in report.faults if fault.key not in moved]
        report.repaired += moved
        report.bytes_written += mover.bytes_written


def _as_fault(report: Findings) -> OnError:
    def note(key: str, error: FountainstoreError) -> None:
        report.faults.append(Fault(key, None, f"it has no entry in the index: {error}"))

    return note
