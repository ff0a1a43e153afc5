"""What status, scrub and repair need to know about the blobs in a store.

They work on blobs, but report on the user's keys. An inventory says which blobs are in use and
translates between the two. The other *_inventory.py have those of stores with an index.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.state import ClusterState
from fountainstore.index.entry import Entry
from fountainstore.maintenance.check.examine import Depth, Health, OnBytes
from fountainstore.maintenance.check.reports import Findings, OnObject, RepairReport
from fountainstore.packs.info import ObjectInfo
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.scan import Scan
from fountainstore.shards.layout import Layouts

IsDue = Callable[[str], bool]  # Whether this run checks the blob or the key with that name.


def always_due(name: str) -> bool:
    return True


class Totals(NamedTuple):
    """What one readable blob adds to the figures of `status`."""

    objects: int
    size: int
    margin: int
    proof: str
    is_striped: bool  # If not, every target has a whole copy.
    old_versions: int = 0
    old_space: int = 0


@dataclass
class Inventory:
    """The interface, and the inventory of a format 1 store, where each blob is one object.

    Such a store is only checked: a repair migrates it first, unless it is a dry run.
    """

    cluster: Cluster
    state: ClusterState
    prefix: str
    progress: OnObject
    # The rest are results, which are complete after `end_check` or `end_repair`.
    lost_versions: dict[str, Entry] = field(default_factory=dict)  # Old ones and parts, by label.
    recent_garbage: int = 0  # The bytes that gc would leave, since their put may still be running.
    rescuable_bytes: int = 0  # What can still be read in packs that are partly lost.
    is_index_damaged: bool = False
    index_needs: Counter[str] = field(default_factory=Counter)  # Bytes to repair, by target.

    def assume_expiry(self) -> datetime | None:
        """Prepare for totals, in which expired versions are garbage. Return the earliest time."""
        return None

    def scan(self) -> Scan:
        """Return a scan of all the blobs, including those that hold no object."""
        return Scan(self.cluster.read_state(), self.prefix)

    def holds_objects(self, folder: BlobListing) -> bool:
        return bool(folder.live)

    def needs_repair(self, folder: BlobListing) -> bool:
        """Return True if a blob holds objects, or may do so once a running put commits."""
        return self.holds_objects(folder)

    def keys_of(self, name: str) -> list[str]:
        """Return the keys in a blob, in order. `name` is the blob's `Health.key`."""
        return [name]

    def in_key_order(self, blobs: Iterable[tuple[str, int]]) -> Iterable[tuple[str, int]]:
        """Sort the (name, size) pairs from a scan by their first keys."""
        return blobs

    def report_progress(self, name: str) -> None:
        """Call `progress` for the keys in a blob. `name` is the blob's `Health.key`."""
        self.progress(name)

    def garbage_in(self, folder: BlobListing) -> int:
        current = folder.files_of(folder.live, "manifest", "shard", "abandoned", "indexed")
        return folder.size - sum(file.entry.size for file in current)

    def totals(self, health: Health) -> Totals:
        manifest = health.manifest
        assert manifest
        proof = ObjectInfo.of(manifest).proof
        return Totals(1, manifest.contents.size, health.margin, proof, bool(manifest.sharding))

    def other_totals(self) -> Iterable[Totals]:
        """After the scan, return the totals of the objects that have no blob, or several."""
        return ()

    def shared_size(self) -> int:
        """Return the bytes that are stored once, though several versions hold them."""
        return 0

    def other_garbage(self) -> int:
        """After the scan, return the bytes that gc would free beyond those of `garbage_in`."""
        return 0

    def index_bytes(self) -> dict[str, int]:
        return {}

    def begin_repair(self, depth: Depth, dry_run: bool) -> None:
        """Repair the index. That comes first, because it says which blobs are in use."""

    def end_repair(self, report: RepairReport, depth: Depth, layouts: Layouts, parity: int) -> None:
        """Replace the blobs in the report by their keys, and rescue objects from lost packs."""

    def accept_losses(self, report: RepairReport) -> None:
        """After a repair, stop reporting the old versions and uploads that it found lost."""

    def end_check(self, report: Findings, depth: Depth, is_due: IsDue, on_bytes: OnBytes) -> None:
        """Replace the blobs in the report by their keys, and check the index."""

    def under_replicated(self, parity: int, holder: str | None = None) -> Iterator[str | None]:
        """Yield the keys that `parity` losses among the staying targets could hide.

        None stands for any key. With a `holder`, only the files on that target are considered.
        """
        yield None  # Until it is migrated, a store must not drop a target or raise its parity.
