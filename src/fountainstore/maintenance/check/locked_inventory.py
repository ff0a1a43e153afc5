"""The inventory of an encrypted store whose password is not known."""

from dataclasses import dataclass, field, replace
from functools import partial

from fountainstore.index.replication import inspect
from fountainstore.maintenance.check import index_faults
from fountainstore.maintenance.check.examine import Depth, Health, OnBytes
from fountainstore.maintenance.check.indexed_inventory import IndexedInventory
from fountainstore.maintenance.check.inventory import IsDue, Totals
from fountainstore.maintenance.check.reports import (
    FaultKind,
    Findings,
    RepairReport,
)
from fountainstore.packs.known_damage import note_losses
from fountainstore.packs.listing import BlobListing
from fountainstore.shards.layout import Layouts

_POSSIBLY_DELETED = (
    "too little is left of it to be read. It may only be the rest of what was deleted: "
    "`fountainstore gc`, with the password, can tell."
)


@dataclass
class LockedInventory(IndexedInventory):
    """Without the password, entries cannot be read, so each committed pack counts as one object."""

    _mostly_gone: set[str] = field(default_factory=set)  # Packs with shards on few targets.

    def holds_objects(self, folder: BlobListing) -> bool:
        if not (pack := folder.live) or pack in self._view.aborted:
            return False
        state, holders = folder.state, {file.target for file in folder.files_of(pack, "shard")}
        if not state.has_quorum({*holders, *state.offline}):
            self._mostly_gone.add(folder.name)
        is_named = pack in self._named_packs or bool(folder.files_of(pack, "indexed"))
        # A power cut can lose a pack's marks. Its manifests then still show that it was finished.
        return is_named or folder.is_replicated(pack)

    def _keys_in(self, folder: BlobListing) -> list[str]:
        return [folder.name] if self.holds_objects(folder) else []

    def garbage_in(self, folder: BlobListing) -> int:
        return super().garbage_in(folder) if self.holds_objects(folder) else folder.size

    def totals(self, health: Health) -> Totals:
        assert health.manifest
        return super().totals(health)._replace(size=health.manifest.contents.stored_size)

    def begin_repair(self, depth: Depth, dry_run: bool) -> None:
        found = inspect(self._index, read=depth != "quick")
        self._index_repair = index_faults.repair_index(self._index, found, dry_run)

    def end_repair(self, report: RepairReport, depth: Depth, layouts: Layouts, parity: int) -> None:
        self._mark_losses(report)
        self._qualify_losses(report)
        super().end_repair(report, depth, layouts, parity)

    def end_check(self, report: Findings, depth: Depth, is_due: IsDue, on_bytes: OnBytes) -> None:
        self._qualify_losses(report)
        super().end_check(report, depth, is_due, on_bytes)

    def _qualify_losses(self, report: Findings) -> None:
        """Report a pack with few shards left as possibly deleted, instead of lost.

        A target that was restored from a backup, or lies, shows packs that were freed long ago.
        """
        note_losses(self.cluster, self.state, report.lost)
        unsure = self._mostly_gone.intersection(report.lost)
        report.locked = True
        report.lost = [name for name in report.lost if name not in unsure]
        doubt = partial(replace, problem=_POSSIBLY_DELETED, kind=FaultKind.POSSIBLY_DELETED)
        faults = (fault for fault in report.faults if not (fault.key in unsure and fault.target))
        report.faults = [doubt(fault) if fault.key in unsure else fault for fault in faults]
