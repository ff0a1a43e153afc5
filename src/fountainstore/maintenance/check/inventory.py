"""The maintenance of the index itself, which is the same with the password and without.

The blobs that maintenance works on, and the user's keys that they stand for.
"""

from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.state import ClusterState
from fountainstore.index.entry import Entry
from fountainstore.index.index import Index
from fountainstore.index.replication import excuse_writers, inspect
from fountainstore.index.segment import CorruptRange
from fountainstore.maintenance.check.examine import Depth, Health
from fountainstore.maintenance.check.index_faults import report_index
from fountainstore.maintenance.check.reports import Findings, OnObject, RepairReport
from fountainstore.packs.catalog import describe_key
from fountainstore.packs.info import ObjectInfo
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.scan import BlobScan, Scan
from fountainstore.shards.layout import Layouts
from fountainstore.system.progress import no_progress


class Tally(NamedTuple):
    """What an intact blob adds to a status."""

    objects: int
    size: int
    margin: int
    proof: str
    garbage: int = 0
    old_versions: int = 0
    old_space: int = 0
    is_striped: bool = False  # If not, every target has a whole copy.


class Inventory:
    """In format 1 each blob is one object, so there is nothing to translate."""

    def __init__(
        self, cluster: Cluster, state: ClusterState, prefix: str, progress: OnObject
    ) -> None:
        self._cluster, self.state, self._prefix, self._progress = cluster, state, prefix, progress
        # After a check: the lost old versions and parts of uploads, by what the report calls them.
        self.not_current: dict[str, Entry] = {}
        self.recent_garbage = 0  # The part of the garbage that gc leaves to a put that may yet run.
        self.is_index_damaged = False  # After a check.
        self.stranded_bytes = 0  # After a check: what can be read in packs that are partly lost.

    def suppose_a_gc(self) -> datetime | None:
        """Count what has had its time as garbage. Return the earliest time that can be read now."""
        return None

    def scan(self) -> Scan:
        """Go through the blobs, also those that hold no object."""
        return Scan(self._cluster.read_state(), self._prefix)

    def holds_objects(self, folder: BlobListing) -> bool:
        return bool(folder.live)

    def needs_repair(self, folder: BlobListing) -> bool:
        """Say whether a blob holds objects, or may be about to."""
        return True

    def keys_of(self, name: str) -> list[str]:
        """Return the keys, in order, of the blob that its `Health` calls so."""
        return [name]

    def in_key_order(self, blobs: Iterable[tuple[str, int]]) -> Iterable[tuple[str, int]]:
        """Order the names and sizes that a scan gave."""
        return blobs

    def tell(self, name: str) -> None:
        """Report progress: the blob that its `Health` calls so has been dealt with."""
        self._progress(name)

    def garbage_in(self, folder: BlobListing) -> int:
        current = folder.files_of(folder.live, "manifest", "shard", "abandoned", "indexed")
        return folder.size - sum(file.entry.size for file in current)

    def tally(self, health: Health) -> Tally:
        assert health.manifest
        proof = ObjectInfo.of(health.manifest).proof
        size, is_striped = health.manifest.contents.size, bool(health.manifest.sharding)
        return Tally(1, size, health.margin, proof, is_striped=is_striped)

    def other_tallies(self) -> list[Tally]:
        """Return those of the objects that have no blob, or several. It follows the scan."""
        return []

    def index_garbage(self) -> int:
        """Return the bytes that gc would free in the index, where room is short."""
        return 0

    def index_bytes(self) -> dict[str, int]:
        return {}

    def begin_repair(self, report: RepairReport, depth: Depth) -> None:
        """Repair whatever says which blobs there are."""

    def end_repair(self, report: RepairReport, layouts: Layouts, parity: int) -> None:
        """Do what takes more than one blob, and make the report speak of keys."""

    def accept_losses(self, report: RepairReport) -> None:
        """After a repair: stop reporting the old versions and uploads that it found lost."""

    def end_check(
        self,
        report: Findings,
        depth: Depth,
        is_due: Callable[[str], bool] = bool,
        on_bytes: Callable[[int], None] = no_progress,
    ) -> None:
        """Check whatever says which blobs there are, and make the report speak of keys."""

    def under_replicated(self, parity: int, holder: str | None = None) -> Iterator[str | None]:
        """Yield the keys that so many losses among the targets that stay could hide.

        With a `holder`, only those of which it has a copy. None stands for any key.
        """
        for folder in self.scan():
            if folder.is_under_replicated(parity) and holder in {
                None,
                *folder.holders(folder.newest),
            }:
                yield from self._keys_in(folder)

    def _keys_in(self, folder: BlobListing) -> list[str]:
        return [describe_key(folder)]


class IndexedInventory(Inventory):
    def __init__(
        self, cluster: Cluster, state: ClusterState, prefix: str, progress: OnObject
    ) -> None:
        super().__init__(cluster, state, prefix, progress)
        self._index = Index(cluster, may_be_missing=True)  # It has no cache yet to hide damage.
        self._index_work = RepairReport()  # It is told last, once the packs have become keys.

    def scan(self) -> Scan:
        return BlobScan(self._cluster.read_state())

    def _report_index_work(self, report: RepairReport) -> None:
        report.absorb(self._index_work)
        report.complete &= self._index_work.complete

    def _check_index(
        self,
        report: Findings,
        depth: Depth,
        on_bytes: Callable[[int], None],
        corruptions: Iterable[CorruptRange] = (),
    ) -> None:
        """`ruins` are those that were met on the way."""
        excuse_writers(self._index, found := inspect(self._index, depth != "quick", on_bytes))
        found.corruptions += corruptions
        self.is_index_damaged = bool(found.faults)
        report_index(found, report)
