"""Upkeep without the password. It can check and copy the index, but not read it."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from fountainstore.blobs.folder import Folder
from fountainstore.blobs.losses import note_losses
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.survey import Survey
from fountainstore.index.segment import packs_of
from fountainstore.index.tending import inspect
from fountainstore.index.view import View
from fountainstore.shards.layout_cache import Layouts
from fountainstore.system.forking import cached_property
from fountainstore.system.progress import no_progress
from fountainstore.upkeep.examine import Depth, Health
from fountainstore.upkeep.index_faults import mend_index, thin_segments
from fountainstore.upkeep.indexed_stock import IndexedStock
from fountainstore.upkeep.reports import Findings, OnObject, RepairReport
from fountainstore.upkeep.stock import Tally

REMNANT = (
    "too little is left of it to be read. It may only be the rest of what was deleted: "
    "`fountainstore gc`, with the password, can tell."
)


class LockedStock(IndexedStock):
    """Each pack that the index has named is taken for needed, and stands for one object."""

    def __init__(self, fleet: Fleet, survey: Survey, prefix: str, progress: OnObject) -> None:
        super().__init__(fleet, survey, prefix, progress)
        self._remnants: set[str] = set()

    @cached_property
    def _view(self) -> View:
        return self._index.look()

    @cached_property
    def _committed(self) -> set[str]:
        return packs_of(self._view.segments)

    def holds_objects(self, folder: Folder) -> bool:
        """A power cut can take a pack's marks. Its manifests then still show it to be finished."""
        if not (pack := folder.live) or pack in self._view.void:
            return False
        survey, holders = folder.survey, {file.target for file in folder.files_of(pack, "shard")}
        if not survey.are_enough({*holders, *survey.offline}):
            self._remnants.add(folder.name)
        is_named = pack in self._committed or bool(folder.files_of(pack, "indexed"))
        return is_named or folder.is_settled(pack)

    needs_mending = holds_objects

    def garbage_in(self, folder: Folder) -> int:
        return super().garbage_in(folder) if self.holds_objects(folder) else folder.size

    def tally(self, health: Health) -> Tally:
        assert health.manifest
        return super().tally(health)._replace(size=health.manifest.contents.stored_size)

    def index_bytes(self) -> dict[str, int]:
        return self._view.shelf.used

    def begin_repair(self, report: RepairReport, depth: Depth) -> None:
        self._index_work = RepairReport(dry_run=report.dry_run)
        mend_index(self._index, inspect(self._index, read=depth != "quick"), self._index_work)

    def end_repair(self, report: RepairReport, layouts: Layouts, parity: int) -> None:
        self._retell(report)
        self._report_index_work(report)

    def end_check(
        self,
        report: Findings,
        depth: Depth,
        is_due: Callable[[str], bool] = bool,
        on_bytes: Callable[[int], None] = no_progress,
    ) -> None:
        self._retell(report)
        self._check_index(report, depth, on_bytes)

    def thin(self, parity: int, holder: str | None = None) -> Iterator[str | None]:
        for folder in filter(self.holds_objects, self.scan()):
            if folder.is_thin(parity) and holder in {None, *folder.holders(folder.newest)}:
                yield folder.name
        yield from (None for _ in thin_segments(self._index, parity, holder))

    def _retell(self, report: Findings) -> None:
        """A target that was restored, or lies, shows packs that were freed long ago."""
        note_losses(self._fleet, self.survey, report.lost)
        unsure = self._remnants.intersection(report.lost)
        report.locked, report.lost = True, [name for name in report.lost if name not in unsure]
        faults = (fault for fault in report.faults if not (fault.key in unsure and fault.target))
        report.faults = [replace(f, problem=REMNANT) if f.key in unsure else f for f in faults]
