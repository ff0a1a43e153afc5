"""What the inventories of a store with an index share, with or without the password."""

from collections.abc import Iterator
from dataclasses import dataclass

from fountainstore.index.index import Index
from fountainstore.index.replication import ignore_writes_in_progress, inspect
from fountainstore.index.segment import CorruptRange, packs_of
from fountainstore.index.view import View
from fountainstore.maintenance.check import index_faults
from fountainstore.maintenance.check.examine import Depth, OnBytes
from fountainstore.maintenance.check.inventory import Inventory, IsDue
from fountainstore.maintenance.check.reports import (
    Findings,
    RepairReport,
)
from fountainstore.objects.tables import mark_lost
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.scan import BlobScan, Scan
from fountainstore.shards.layout import Layouts
from fountainstore.system.threads import cached_property


@dataclass
class IndexedInventory(Inventory):
    """Checks and repairs the copies of the index, which needs no password."""

    def __post_init__(self) -> None:
        self._index = Index(self.cluster, may_be_missing=True)  # New, so no cache hides damage.
        self._index_repair = RepairReport()  # It joins the report once the packs have become keys.
        self._corruptions: list[CorruptRange] = []  # Those met while reading entries.

    @cached_property
    def _view(self) -> View:
        return self._index.load_view()

    @cached_property
    def _named_packs(self) -> set[str]:
        return packs_of(self._view.segments)

    def scan(self) -> Scan:
        return BlobScan(self.cluster.read_state())

    def index_bytes(self) -> dict[str, int]:
        return self._view.listing.used

    def end_repair(self, report: RepairReport, depth: Depth, layouts: Layouts, parity: int) -> None:
        report.absorb(self._index_repair)
        report.complete &= self._index_repair.complete

    def end_check(self, report: Findings, depth: Depth, is_due: IsDue, on_bytes: OnBytes) -> None:
        found = inspect(self._index, depth != "quick", on_bytes)
        ignore_writes_in_progress(self._index, found)
        found.corruptions += self._corruptions
        self.is_index_damaged, self.index_needs = bool(found.faults), found.bytes_to_write()
        index_faults.report_index(found, report)

    def under_replicated(self, parity: int, holder: str | None = None) -> Iterator[str | None]:
        for folder in self.scan():
            keys = self._keys_in(folder)
            is_held = holder is None or holder in folder.holders(folder.newest)
            if is_held and folder.is_under_replicated(parity):
                yield from keys
        if index_faults.has_under_replicated_segment(self._index, parity, holder):
            yield None

    def _keys_in(self, folder: BlobListing) -> list[str]:
        return self.keys_of(folder.name)

    def _mark_losses(self, report: RepairReport) -> None:
        """The report must still name blobs. A target that is away may yet bring one back."""
        if not (report.dry_run or self.state.offline):
            mark_lost(self.state, report.lost)
