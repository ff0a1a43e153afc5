"""The upkeep of the index itself, which is the same with the password and without."""

from collections.abc import Callable, Iterable

from fountainstore.blobs.scan import BlobScan, Scan
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.survey import Survey
from fountainstore.index.index import Index
from fountainstore.index.segment import Ruin
from fountainstore.index.tending import excuse_writers, inspect
from fountainstore.upkeep.examine import Depth
from fountainstore.upkeep.index_faults import report_index
from fountainstore.upkeep.reports import Findings, OnObject, RepairReport
from fountainstore.upkeep.stock import Stock


class IndexedStock(Stock):
    def __init__(self, fleet: Fleet, survey: Survey, prefix: str, progress: OnObject) -> None:
        super().__init__(fleet, survey, prefix, progress)
        self._index = Index(fleet, may_be_missing=True)  # It has no cache yet to hide damage.
        self._index_work = RepairReport()  # It is told last, once the packs have become keys.

    def scan(self) -> Scan:
        return BlobScan(self._fleet.survey())

    def _report_index_work(self, report: RepairReport) -> None:
        report.absorb(self._index_work)
        report.complete &= self._index_work.complete

    def _check_index(
        self,
        report: Findings,
        depth: Depth,
        on_bytes: Callable[[int], None],
        ruins: Iterable[Ruin] = (),
    ) -> None:
        """`ruins` are those that were met on the way."""
        excuse_writers(self._index, found := inspect(self._index, depth != "quick", on_bytes))
        found.ruins += ruins
        self.is_index_damaged = bool(found.faults)
        report_index(found, report)
