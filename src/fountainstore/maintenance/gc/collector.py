"""Free what nobody needs: superseded versions, finished deletions, leftovers of crashes.

gc in format 2. Only a committed entry frees anything, and nothing is judged with a target away.
"""

from contextlib import suppress

from fountainstore.backends.protocol import INDEX
from fountainstore.errors import REINDEX, CannotKeepPromise, Damaged, StaleListing
from fountainstore.index.compaction import compact, lacks_room_to_merge
from fountainstore.index.expiry import plan_expiry, record_expiry
from fountainstore.index.index import Index
from fountainstore.index.merge import merge, merge_if_due, mergeable
from fountainstore.index.publish import refill_reserve
from fountainstore.index.replication import inspect, repair_segments
from fountainstore.index.segment_format import NO_HORIZON
from fountainstore.legacy.adoption import adopt
from fountainstore.legacy.format_1 import superseded
from fountainstore.legacy.migration import migrate_for_write
from fountainstore.maintenance.check.index_faults import OF_THE_INDEX
from fountainstore.maintenance.check.live_set import LiveSet
from fountainstore.maintenance.check.reports import Fault, GcReport, OnObject
from fountainstore.maintenance.gc.aborting import clear_marks, is_expired
from fountainstore.maintenance.gc.dead_blobs import DeadBlobs
from fountainstore.maintenance.gc.forgetting import forget_deletions
from fountainstore.maintenance.gc.repacking import Repacking
from fountainstore.maintenance.gc.stale_uploads import end_stale_uploads
from fountainstore.maintenance.gc.sweeper import BlobSummary, Sweeper, summarize_blobs
from fountainstore.objects.listing import describe
from fountainstore.objects.tables import mark_indexed
from fountainstore.packs.info import ignore_error
from fountainstore.packs.scan import BlobScan, Scan
from fountainstore.shards.layout import Layouts


class PackGc:
    def __init__(self, sweeper: Sweeper, layouts: Layouts, forget: bool) -> None:
        self._sweeper, self._layouts, self._forget = sweeper, layouts, forget
        self._index, self._report = Index(sweeper.cluster), sweeper.report

    def run(self, trust_clock: bool, progress: OnObject) -> GcReport:
        report, is_clean = self._report, False
        if offline := self._index.load_view().state.offline:
            self._sweeper.report_problems(offline)
        else:
            try:
                self._tidy_the_index()
                self._expire(trust_clock)
                end_stale_uploads(self._sweeper, self._index)
                is_clean = self._collect_blobs(progress)
            except CannotKeepPromise as error:
                report.faults.append(Fault(None, None, f"not everything could be freed: {error}"))
        if self._forget:
            forget_deletions(self._index, report, is_clean and not (report.faults or report.recent))
        report.bytes_freed = max(0, report.bytes_freed)
        return report

    def _tidy_the_index(self) -> None:
        """What a crashed writer left unreplicated is replicated first, so that it can be relied on."""
        found = inspect(self._index, read=False)
        listing, is_dry = found.view.listing, self._report.dry_run
        stale = [s for s in listing.temporaries if self._sweeper.is_over(s.file.modified, s.tag)]
        paths = {t: [s.file.name for s in stale if s.target == t] for t in listing.state.online}
        failures = {} if is_dry else listing.state.remove(paths)
        self._sweeper.count(listing.state, [stray.file.size for stray in stale], failures)
        self._report.recent += len(listing.temporaries) - len(stale)
        if is_dry:
            return
        repair_segments(self._index, found)
        if marks := [mark for each in listing.marks.values() for mark in each]:
            alive = {mark.tag for mark in marks if not is_expired(mark, self._forget)}
            clear_marks(self._index, {mark.tag for mark in marks} - alive)
        adopt(self._index, Scan(listing.state, ""), ignore_error)

    def _expire(self, trust_clock: bool) -> None:
        expiry = plan_expiry(self._index, self._index.load_committed_view(), trust_clock)
        if expiry.doubt:
            self._sweeper.cluster.warn(expiry.doubt)
        if self._report.dry_run:
            self._index.assumed_horizon = expiry.horizon or NO_HORIZON
        else:
            # Without room for a mere witness, gc must still free what it can.
            with suppress(*[CannotKeepPromise] * (not expiry.horizon)):
                record_expiry(self._index, expiry)
        self._report.expired = expiry.objects

    def _collect_blobs(self, progress: OnObject) -> bool:
        """Say whether all the dead bytes that were to go have gone."""
        # Blobs first: a pack that is seen to be indexed then has its entries in the live set.
        scan = BlobScan(self._index.cluster.read_state())
        blobs = summarize_blobs(self._sweeper, scan)
        live_set = LiveSet.take(self._index, self._index.load_committed_view())
        self._sweeper.report_problems({**scan.problems, **live_set.view.state.offline})
        for corruption in live_set.corruptions[:1]:
            problem = f"{OF_THE_INDEX}{describe(corruption)} Nothing is judged garbage. {REINDEX}"
            self._report.faults.append(Fault(None, None, problem))
        if scan.problems or live_set.view.state.offline or live_set.corruptions:
            return False
        used = [blob for blob in blobs if blob.name in live_set.usages]
        dead = DeadBlobs(self._sweeper, self._index, live_set.view, _lost_keys(live_set, used))
        is_clean = dead.free([blob for blob in blobs if blob.name not in live_set.usages])
        for usage in live_set.usages.values():
            for label in () if usage.is_part else usage.labels:
                progress(label)
        if not self._report.dry_run:
            unmarked = (blob for blob in used if blob.is_pack and not blob.is_indexed)
            committed = [
                blob.version for blob in unmarked if live_set.usages[blob.name].is_committed
            ]
            mark_indexed(live_set.view.state, committed)
        is_clean &= Repacking(
            self._sweeper, self._index, self._layouts, live_set, self._forget
        ).run(used)
        if not self._report.dry_run:
            self._compact(live_set)
        return is_clean

    def _compact(self, live_set: LiveSet) -> None:
        view = self._index.load_committed_view()
        inputs = mergeable(view)
        if lacks_room_to_merge(view):
            compact(self._index, view)
            return
        if len(inputs) > 1 and 3 * live_set.superseded >= max(live_set.keys, 1):
            with suppress(Damaged, StaleListing):
                merge(self._index, view, inputs)
        else:
            merge_if_due(self._index, view)
        refill_reserve(view)


def _lost_keys(live_set: LiveSet, blobs: list[BlobSummary]) -> set[str]:
    """A blob that the scan did not meet may also be newer than it. Then the next gc will know."""
    whole = {blob.name for blob in blobs if blob.is_whole}
    broken = (name for name in live_set.usages if name not in whole and not name.startswith(INDEX))
    return {key for name in broken for key in live_set.usages[name].labels}


def collect(
    sweeper: Sweeper, layouts: Layouts, forget: bool, trust_clock: bool, progress: OnObject
) -> GcReport:
    """Run gc. A format 1 store is migrated first, except in a dry run."""
    cluster, report = sweeper.cluster, sweeper.report
    if not report.dry_run:
        try:
            migrate_for_write(cluster)
        except CannotKeepPromise as error:
            report.faults.append(Fault(None, None, f"nothing was freed: {error}"))
            return report
    elif not (state := cluster.read_state()).settings.is_indexed:
        for folder in (scan := Scan(state, "")):
            sweeper.free(state, superseded(folder, folder.newest) if folder.newest else [])
        sweeper.report_problems(scan.problems)
        return report
    return PackGc(sweeper, layouts, forget).run(trust_clock, progress)
