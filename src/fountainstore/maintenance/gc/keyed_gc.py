"""gc in format 1, where each key's own folder says what is garbage."""

from fountainstore.maintenance.check.reports import GcReport, OnObject
from fountainstore.maintenance.gc.sweeper import Sweeper
from fountainstore.maintenance.repair.blobs import spread_tombstone
from fountainstore.packs.catalog import (
    describe_key,
    garbage_of,
    list_blob,
    require_format_1,
    write_everywhere,
)
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.names import FileName
from fountainstore.packs.scan import Scan
from fountainstore.system.tags import TAG_LENGTH, has_ended


class KeyedGc:
    def __init__(self, sweeper: Sweeper) -> None:
        self._sweeper, self._cluster, self._report = sweeper, sweeper.cluster, sweeper.report

    def run(self, progress: OnObject) -> GcReport:
        scan = Scan(self._cluster.read_state(), "")
        for listed in () if scan.state.offline else scan:
            if len({file.name.version for file in listed.files}) > 1 or (
                not listed.live or self._sweeper.leftovers_of_repairs(listed)
            ):
                # The scan's listing is old by now, and was not taken at one moment.
                folder = list_blob(self._cluster, listed.name)
                if folder.state.gone:
                    scan.state = scan.state.without(folder.state.gone)
                    break
                require_format_1(folder.state, "gc has stopped")
                if not folder.state.offline:
                    self._collect(folder)
            progress(describe_key(listed))
        self._sweeper.report_problems(scan.problems)
        return self._report

    def _collect(self, folder: BlobListing) -> None:
        if not self._report.dry_run and folder.newest and not folder.is_replicated(folder.newest):
            spread_tombstone(folder)
            folder = list_blob(self._cluster, folder.name)
        garbage = garbage_of(folder)
        unpublished = {file.name.version for file in folder.files} - set(folder.published)
        busy = [version for version in unpublished if not self._abandon(folder, version)]
        if folder.live:
            garbage += self._sweeper.leftovers_of_repairs(folder)
        elif folder.newest and not folder.state.offline and self._tombstone_may_go(folder, busy):
            garbage += folder.files_of(folder.newest)
        self._sweeper.free(folder.state, garbage)

    def _tombstone_may_go(self, folder: BlobListing, busy: list[str]) -> bool:
        """It must outlast every manifest that it hides, and any that is about to appear."""
        assert folder.newest
        temporaries = [file for file in folder.files if file.name.kind == "temporary"]
        writing = any(not self._sweeper.is_idle([file], file.name.writer) for file in temporaries)
        return not (busy or writing) and folder.is_replicated(folder.newest)

    def _abandon(self, folder: BlobListing, version: str) -> bool:
        """Remove a version that has no manifest, if its put is over. Return whether it was."""
        files = folder.files_of(version)
        marked = any(file.name.kind == "abandoned" for file in files)
        ended = has_ended(version[-TAG_LENGTH:])
        if not (marked or ended or self._sweeper.is_idle(files)):
            self._report.recent += len(files)
            return False
        if self._report.dry_run:
            self._sweeper.free(folder.state, files)
            return True
        # Mark first and look again. A put that wakes up now sees the mark, or we see its manifest.
        mark = FileName(version, "abandoned")
        unmarked = {} if ended else write_everywhere(folder, mark, b"", folder.state.online)
        folder = list_blob(self._cluster, folder.name)
        if unmarked or folder.state.offline or folder.holders(version):
            return False
        self._sweeper.free(folder.state, folder.files_of(version, "shard", "temporary"))
        # Any manifest that has appeared since names shards that are now gone.
        folder = list_blob(self._cluster, folder.name)
        self._sweeper.free(folder.state, folder.files_of(version))
        return True
