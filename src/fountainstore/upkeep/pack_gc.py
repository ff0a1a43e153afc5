"""gc in format 2. Only a firm entry frees anything, and nothing is judged with a target away."""

from contextlib import suppress

from fountainstore.blobs.info import ignore_error
from fountainstore.blobs.scan import BlobScan, Scan
from fountainstore.errors import REINDEX, CannotKeepPromise, Damaged
from fountainstore.index.abandoning import clear_marks, is_expired
from fountainstore.index.adoption import adopt
from fountainstore.index.census import Census
from fountainstore.index.compaction import compact, is_cramped
from fountainstore.index.expiry import plan_expiry, record_expiry
from fountainstore.index.index import Index
from fountainstore.index.listing import describe
from fountainstore.index.merge import merge, merge_if_due, mergeable
from fountainstore.index.packs import mark_indexed
from fountainstore.index.publish import replenish
from fountainstore.index.segment import Vanished
from fountainstore.index.segment_format import NO_HORIZON
from fountainstore.index.tending import inspect, mend
from fountainstore.shards.layout_cache import Layouts
from fountainstore.targets.protocol import INDEX
from fountainstore.upkeep.broom import Broom
from fountainstore.upkeep.dead_blobs import DeadBlobs
from fountainstore.upkeep.forgetting import forget_deletions
from fountainstore.upkeep.index_faults import OF_THE_INDEX
from fountainstore.upkeep.repacking import Repacking
from fountainstore.upkeep.reports import Fault, GcReport, OnObject
from fountainstore.upkeep.seen import Seen, see_all
from fountainstore.upkeep.stale_uploads import end_stale_uploads


class PackGc:
    def __init__(self, broom: Broom, layouts: Layouts, forget: bool) -> None:
        self._broom, self._layouts, self._forget = broom, layouts, forget
        self._index, self._report = Index(broom.fleet), broom.report

    def run(self, trust_clock: bool, progress: OnObject) -> GcReport:
        report, is_clean = self._report, False
        if offline := self._index.look().survey.offline:
            self._broom.report_troubles(offline)
        else:
            try:
                self._tidy_the_index()
                self._expire(trust_clock)
                end_stale_uploads(self._broom, self._index)
                is_clean = self._collect_blobs(progress)
            except CannotKeepPromise as error:
                report.faults.append(Fault(None, None, f"not everything could be freed: {error}"))
        if self._forget:
            forget_deletions(self._index, report, is_clean and not (report.faults or report.recent))
        report.bytes_freed = max(0, report.bytes_freed)
        return report

    def _tidy_the_index(self) -> None:
        """What a crashed writer left unsettled is settled first, so that it can be relied on."""
        found = inspect(self._index, read=False)
        shelf, is_dry = found.view.shelf, self._report.dry_run
        stale = [s for s in shelf.temporaries if self._broom.is_over(s.file.modified, s.tag)]
        paths = {t: [s.file.name for s in stale if s.target == t] for t in shelf.survey.online}
        failures = {} if is_dry else shelf.survey.remove(paths)
        self._broom.count(shelf.survey, [stray.file.size for stray in stale], failures)
        self._report.recent += len(shelf.temporaries) - len(stale)
        if is_dry:
            return
        mend(self._index, found)
        if marks := [mark for each in shelf.marks.values() for mark in each]:
            alive = {mark.tag for mark in marks if not is_expired(mark, self._forget)}
            clear_marks(self._index, {mark.tag for mark in marks} - alive)
        adopt(self._index, Scan(shelf.survey, ""), ignore_error)

    def _expire(self, trust_clock: bool) -> None:
        expiry = plan_expiry(self._index, self._index.look_firmly(), trust_clock)
        if expiry.doubt:
            self._broom.fleet.warn(expiry.doubt)
        if self._report.dry_run:
            self._index.supposed = expiry.horizon or NO_HORIZON
        else:
            # Without room for a mere witness, gc must still free what it can.
            with suppress(*[CannotKeepPromise] * (not expiry.horizon)):
                record_expiry(self._index, expiry)
        self._report.expired = expiry.objects

    def _collect_blobs(self, progress: OnObject) -> bool:
        """Say whether all the dead bytes that were to go have gone."""
        # Blobs first: a pack that is seen to be indexed then has its entries in the census.
        scan = BlobScan(self._index.fleet.survey())
        blobs = see_all(self._broom, scan)
        census = Census.take(self._index, self._index.look_firmly())
        self._broom.report_troubles({**scan.troubles, **census.view.survey.offline})
        for ruin in census.ruins[:1]:
            problem = f"{OF_THE_INDEX}{describe(ruin)} Nothing is judged garbage. {REINDEX}"
            self._report.faults.append(Fault(None, None, problem))
        if scan.troubles or census.view.survey.offline or census.ruins:
            return False
        used = [blob for blob in blobs if blob.name in census.uses]
        dead = DeadBlobs(self._broom, self._index, census.view, _lost_keys(census, used))
        is_clean = dead.free([blob for blob in blobs if blob.name not in census.uses])
        for use in census.uses.values():
            for label in () if use.is_part else use.labels:
                progress(label)
        if not self._report.dry_run:
            unmarked = (blob for blob in used if blob.is_pack and not blob.is_indexed)
            firm = [blob.version for blob in unmarked if census.uses[blob.name].is_firm]
            mark_indexed(census.view.survey, firm)
        is_clean &= Repacking(self._broom, self._index, self._layouts, census, self._forget).run(
            used
        )
        if not self._report.dry_run:
            self._compact(census)
        return is_clean

    def _compact(self, census: Census) -> None:
        view = self._index.look_firmly()
        inputs = mergeable(view)
        if is_cramped(view):
            compact(self._index, view)
            return
        if len(inputs) > 1 and 3 * census.superseded >= max(census.keys, 1):
            with suppress(Damaged, Vanished):
                merge(self._index, view, inputs)
        else:
            merge_if_due(self._index, view)
        replenish(view)


def _lost_keys(census: Census, blobs: list[Seen]) -> set[str]:
    """A blob that the scan did not meet may also be newer than it. Then the next gc will know."""
    whole = {blob.name for blob in blobs if blob.is_whole}
    broken = (name for name in census.uses if name not in whole and not name.startswith(INDEX))
    return {key for name in broken for key in census.uses[name].labels}
