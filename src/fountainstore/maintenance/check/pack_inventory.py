"""Take stock in the way that a store's format, and the password or its lack, allow.

Maintenance in format 2: it works on packs and segments, and speaks of the user's keys.
Maintenance without the password. It can check and copy the index, but not read it.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial

from fountainstore.backends.protocol import INDEX, PACKS, Space
from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import CannotKeepPromise, FountainstoreError, raise_if_exhausted
from fountainstore.index.compaction import lacks_room_to_merge, plan_compaction
from fountainstore.index.expiry import plan_expiry
from fountainstore.index.replication import inspect
from fountainstore.index.segment import packs_of
from fountainstore.index.segment_format import NO_HORIZON
from fountainstore.index.view import View
from fountainstore.legacy.adoption import adopt
from fountainstore.maintenance.check.examine import Depth, Health
from fountainstore.maintenance.check.index_faults import (
    inline_keys,
    lost_entries,
    repair_index,
    under_replicated_segments,
)
from fountainstore.maintenance.check.inventory import IndexedInventory, Inventory, Tally
from fountainstore.maintenance.check.key_faults import KeyFaultMapper
from fountainstore.maintenance.check.live_set import MOSTLY_DEAD, LiveSet
from fountainstore.maintenance.check.losses import accept_losses
from fountainstore.maintenance.check.reports import (
    GRACE_SECONDS,
    Fault,
    FaultKind,
    Findings,
    OnObject,
    RepairReport,
    ignore_key,
)
from fountainstore.objects.moving import Mover, entries_in, with_room_for
from fountainstore.objects.tables import mark_indexed
from fountainstore.objects.transaction import entry_id
from fountainstore.packs.info import WHOLE_COPIES, OnError
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.losses import note_losses
from fountainstore.packs.names import encode_key, sole_version
from fountainstore.packs.scan import Scan
from fountainstore.shards.layout import Layouts
from fountainstore.system.progress import no_progress
from fountainstore.system.tags import TAG_LENGTH, has_ended
from fountainstore.system.threads import cached_property
from fountainstore.system.times import datetime_of

REMNANT = (
    "too little is left of it to be read. It may only be the rest of what was deleted: "
    "`fountainstore gc`, with the password, can tell."
)


class PackInventory(IndexedInventory):
    def __init__(
        self, cluster: Cluster, state: ClusterState, prefix: str, progress: OnObject
    ) -> None:
        super().__init__(cluster, state, prefix, progress)
        self._unseen: set[str] | None = None  # The blobs that the index names and no scan has met.
        self._strangers: dict[str, Fault | None] = {}  # Packs that the index names no longer.
        self._unmarked: list[str] = []
        self._told: set[str] = set()
        self._depth: Depth = "quick"  # Of the repair.
        self._repaired_inline: list[str] = []
        self._fixed: dict[str, Tally] = {}  # Of the packs of uploads.

    @cached_property
    def _live_set(self) -> LiveSet:
        return LiveSet.take(self._index, self._index.load_committed_view(), self._prefix)

    @cached_property
    def _named_packs(self) -> set[str]:
        return packs_of(self._live_set.view.segments)

    @cached_property
    def _spaces(self) -> dict[str, Space]:
        return self.state.spaces()

    def suppose_a_gc(self) -> datetime | None:
        view = self._index.load_committed_view()
        self._index.assumed_horizon = plan_expiry(self._index, view).horizon or NO_HORIZON
        return datetime_of(view.horizon.since_ns) if self.state.settings.keep_seconds else None

    def scan(self) -> Scan:
        if self._unseen is None:
            self._unseen = {name for name in self._live_set.usages if not name.startswith(INDEX)}
        return super().scan()

    def holds_objects(self, folder: BlobListing) -> bool:
        usage = self._live_set.usages.get(folder.name)
        if usage and folder.live and self._unseen:
            self._unseen.discard(folder.name)
        if not usage and not self._prefix:
            self._look_into(folder)
        return bool(usage and folder.live)

    def needs_repair(self, folder: BlobListing) -> bool:
        marked = {file.target for file in folder.files_of(folder.live, "indexed")}
        is_pack = folder.name.startswith(PACKS) and folder.live
        if not self.holds_objects(folder):  # A finished pack may be waiting for its segment.
            return bool(is_pack and not self._prefix and not marked and folder.holders(folder.live))
        is_due = self._live_set.usages[folder.name].is_committed and not self._index_work.dry_run
        if is_pack and is_due and not marked.issuperset(folder.state.writable):
            self._unmarked.append(folder.live or "")
        return True

    def keys_of(self, name: str) -> list[str]:
        return self._live_set.labels_in(name)

    def in_key_order(self, blobs: Iterable[tuple[str, int]]) -> Iterable[tuple[str, int]]:
        return sorted(blobs, key=lambda blob: self.keys_of(blob[0])[:1])

    def tell(self, name: str) -> None:
        if name not in self._told and (usage := self._live_set.usages.get(name)):
            self._told.add(name)
            for label in () if usage.is_part else self.keys_of(name):
                self._progress(label)

    def garbage_in(self, folder: BlobListing) -> int:
        if folder.name in self._live_set.usages:
            return super().garbage_in(folder)
        is_in_doubt = (
            self._live_set.corruptions or self._live_set.view.is_missing or self._look_into(folder)
        )
        if is_in_doubt:
            return 0
        if self._may_be_under_way(folder):
            self.recent_garbage += folder.size
        return folder.size

    def _may_be_under_way(self, folder: BlobListing) -> bool:
        """Say whether gc would leave an unused pack alone, for the sake of its writer."""
        pack = sole_version(folder.name)
        if not (pack and folder.name.startswith(PACKS)) or folder.files_of(pack, "indexed"):
            return False
        if pack in self._named_packs or pack in self._live_set.view.aborted:
            return False
        is_recent = any(time.time() - file.entry.modified < GRACE_SECONDS for file in folder.files)
        return is_recent and not has_ended(pack[-TAG_LENGTH:])

    def tally(self, health: Health) -> Tally:
        assert health.manifest
        usage, blob = self._live_set.usages[health.folder.name], super().tally(health)
        dead = usage.dead_share(health.manifest.contents.start)
        state, parity, garbage = health.folder.state, health.manifest.parity, 0
        is_due = dead > MOSTLY_DEAD and not usage.has_lost
        if is_due and with_room_for(state, self._spaces, usage.stored, parity):
            garbage = int(dead * health.folder.size)
        old_space = (
            usage.old_stored * health.folder.size // (health.manifest.contents.stored_size or 1)
        )
        margin = min(blob.margin, usage.copies - 1)
        tally = Tally(
            usage.objects,
            usage.size,
            margin,
            blob.proof,
            garbage,
            usage.old_versions,
            0,
            blob.is_striped,
        )
        if usage.is_fixed:
            self._fixed[health.folder.name], tally = tally, Tally(0, 0, margin, blob.proof)
        return tally._replace(old_space=old_space)

    def other_tallies(self) -> list[Tally]:
        return [*self._tallies_of_inline(), *self._tallies_of_multipart()]

    def _tallies_of_multipart(self) -> Iterator[Tally]:
        """An object in parts is as safe as the weakest of them."""
        for names in self._live_set.multipart:
            if all(name in self._fixed for name in names):
                packs = map(self._fixed.__getitem__, names)
                weakest = min(packs, key=lambda each: (each.margin, not each.is_striped))
                yield self._fixed[names[0]]._replace(margin=weakest.margin, proof=weakest.proof)

    def _tallies_of_inline(self) -> list[Tally]:
        parity = self.state.settings.parity
        return [
            Tally(usage.objects, usage.size, min(usage.copies - 1, parity), WHOLE_COPIES)._replace(
                old_versions=usage.old_versions, old_space=usage.old_stored * usage.copies
            )
            for name, usage in self._live_set.usages.items()
            if name.startswith(INDEX)
        ]

    def index_garbage(self) -> int:
        live_set, view = self._live_set, self._live_set.view
        if (
            view.state.offline
            or live_set.corruptions
            or not (live_set.superseded and lacks_room_to_merge(view))
        ):
            return 0
        gain = sum(rewrite.gain for rewrite in self._index.with_view(plan_compaction, view))
        return gain * len(view.listing.deletion_targets)

    def index_bytes(self) -> dict[str, int]:
        return self._live_set.view.listing.used

    def begin_repair(self, report: RepairReport, depth: Depth) -> None:
        work = self._index_work = RepairReport(dry_run=report.dry_run)
        self._depth = depth
        found = inspect(self._index, read=depth != "quick")
        if found.faults:
            self._repaired_inline = inline_keys(self._index, found, self._prefix)
        repair_index(self._index, found, work)
        if not (report.dry_run or work.faults or self.state.offline):
            with suppress(CannotKeepPromise):
                adopt(self._index, Scan(self.state, self._prefix), _as_fault(work))

    def end_repair(self, report: RepairReport, layouts: Layouts, parity: int) -> None:
        mark_indexed(self.state, self._unmarked)
        mapper = self._map_to_keys(report, self._depth)
        if not report.dry_run:
            self._rescue(mapper, report, layouts, parity)
        self._report_index_work(report)
        report.repaired += self._repaired_inline if self._index_work.mended else []

    def accept_losses(self, report: RepairReport) -> None:
        accept_losses(self._index, self.not_current, report)

    def end_check(
        self,
        report: Findings,
        depth: Depth,
        is_due: Callable[[str], bool] = bool,
        on_bytes: Callable[[int], None] = no_progress,
    ) -> None:
        self._map_to_keys(report, depth, is_due)
        self._check_index(report, depth, on_bytes, self._live_set.corruptions)

    def under_replicated(self, parity: int, holder: str | None = None) -> Iterator[str | None]:
        yield from super().under_replicated(parity, holder)
        yield from (None for _ in under_replicated_segments(self._index, parity, holder))

    def _keys_in(self, folder: BlobListing) -> list[str]:
        return self.keys_of(folder.name)

    def _look_into(self, unused: BlobListing) -> Fault | None:
        """Say whether a blob is unused only because entries are lost."""
        if unused.name not in self._strangers and unused.files_of(unused.live, "indexed"):
            self._strangers[unused.name] = lost_entries(
                self._index, self._live_set.view, unused.name
            )
        return self._strangers.get(unused.name)

    def _map_to_keys(
        self, report: Findings, depth: Depth, is_due: Callable[[str], bool] = bool
    ) -> KeyFaultMapper:
        usages = self._live_set.usages
        missing = sorted(filter(is_due, self._unseen or ()))
        for name in missing:
            self.tell(name)
        report.objects = sum(usages[name].objects for name in self._told)
        mapper = KeyFaultMapper(self._index, self._live_set)
        mapper.apply(report, missing)
        tiny = {key for name in usages if name.startswith(INDEX) for key in usages[name].keys}
        for key in filter(is_due, sorted(tiny)):
            mapper.examine_entries(report, key, read=depth != "quick")
            self._progress(key)
        if forgotten := [fault for fault in self._strangers.values() if fault]:
            report.faults += forgotten
            report.complete = False
        self.not_current = mapper.not_current
        stranded = (entry for each in mapper.stranded.values() for entry in each.values())
        self.stranded_bytes = sum(entry.extent.end - entry.extent.start for entry in stranded)
        return mapper

    def _rescue(
        self, mapper: KeyFaultMapper, report: RepairReport, layouts: Layouts, parity: int
    ) -> None:
        """Move the objects that can still be read out of packs that cannot be repaired."""
        if not mapper.stranded:
            return
        mover, view = Mover(self._index, layouts, parity), self._index.load_committed_view()
        try:
            for name, entries in mapper.stranded.items():
                keys = [entry.key for entry in entries.values()]
                mover.take(
                    name, self._index.with_view(partial(entries_in, blob=name, keys=keys), view)
                )
            mover.commit()
        except FountainstoreError as error:
            raise_if_exhausted(error)
            report.faults.append(Fault(None, None, f"not repaired: {error}"))
        stranded = (each for entries in mapper.stranded.values() for each in entries.items())
        moved = dict.fromkeys(label for label, entry in stranded if entry_id(entry) in mover.moved)
        report.mended += [fault for fault in report.faults if fault.key in moved]
        report.faults = [fault for fault in report.faults if fault.key not in moved]
        report.repaired += moved
        report.bytes_written += mover.bytes_written


def _as_fault(report: Findings) -> OnError:
    def note(key: str, error: FountainstoreError) -> None:
        report.faults.append(Fault(key, None, f"it has no entry in the index: {error}"))

    return note


class LockedInventory(IndexedInventory):
    """Each pack that the index has named is taken for needed, and stands for one object."""

    def __init__(
        self, cluster: Cluster, state: ClusterState, prefix: str, progress: OnObject
    ) -> None:
        super().__init__(cluster, state, prefix, progress)
        self._remnants: set[str] = set()

    @cached_property
    def _view(self) -> View:
        return self._index.load_view()

    @cached_property
    def _named_packs(self) -> set[str]:
        return packs_of(self._view.segments)

    def holds_objects(self, folder: BlobListing) -> bool:
        """A power cut can take a pack's marks. Its manifests then still show it to be finished."""
        if not (pack := folder.live) or pack in self._view.aborted:
            return False
        state, holders = folder.state, {file.target for file in folder.files_of(pack, "shard")}
        if not state.has_quorum({*holders, *state.offline}):
            self._remnants.add(folder.name)
        is_named = pack in self._named_packs or bool(folder.files_of(pack, "indexed"))
        return is_named or folder.is_replicated(pack)

    needs_repair = holds_objects

    def garbage_in(self, folder: BlobListing) -> int:
        return super().garbage_in(folder) if self.holds_objects(folder) else folder.size

    def tally(self, health: Health) -> Tally:
        assert health.manifest
        return super().tally(health)._replace(size=health.manifest.contents.stored_size)

    def index_bytes(self) -> dict[str, int]:
        return self._view.listing.used

    def begin_repair(self, report: RepairReport, depth: Depth) -> None:
        self._index_work = RepairReport(dry_run=report.dry_run)
        repair_index(self._index, inspect(self._index, read=depth != "quick"), self._index_work)

    def end_repair(self, report: RepairReport, layouts: Layouts, parity: int) -> None:
        self._map_to_keys(report)
        self._report_index_work(report)

    def end_check(
        self,
        report: Findings,
        depth: Depth,
        is_due: Callable[[str], bool] = bool,
        on_bytes: Callable[[int], None] = no_progress,
    ) -> None:
        self._map_to_keys(report)
        self._check_index(report, depth, on_bytes)

    def under_replicated(self, parity: int, holder: str | None = None) -> Iterator[str | None]:
        for folder in filter(self.holds_objects, self.scan()):
            if folder.is_under_replicated(parity) and holder in {
                None,
                *folder.holders(folder.newest),
            }:
                yield folder.name
        yield from (None for _ in under_replicated_segments(self._index, parity, holder))

    def _map_to_keys(self, report: Findings) -> None:
        """A target that was restored, or lies, shows packs that were freed long ago."""
        note_losses(self._cluster, self.state, report.lost)
        unsure = self._remnants.intersection(report.lost)
        report.locked, report.lost = True, [name for name in report.lost if name not in unsure]
        faults = (fault for fault in report.faults if not (fault.key in unsure and fault.target))
        report.faults = [
            replace(f, problem=REMNANT, kind=FaultKind.POSSIBLY_DELETED) if f.key in unsure else f
            for f in faults
        ]


def take_inventory(
    cluster: Cluster, prefix: str = "", progress: OnObject = ignore_key
) -> Inventory:
    encode_key(prefix, "prefix", shortest=0)
    state = cluster.read_state()
    kind = PackInventory if state.settings.is_indexed else Inventory
    return (LockedInventory if state.keyring.is_locked else kind)(cluster, state, prefix, progress)
