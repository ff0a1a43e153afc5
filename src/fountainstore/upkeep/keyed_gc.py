"""gc in format 1, where each key's own folder says what is garbage."""

from fountainstore.blobs.catalog import (
    describe_key,
    garbage_of,
    look_up,
    require_format_1,
    write_everywhere,
)
from fountainstore.blobs.folder import Folder
from fountainstore.blobs.names import FileName
from fountainstore.blobs.scan import Scan
from fountainstore.system.tags import TAG_LENGTH, has_ended
from fountainstore.upkeep.broom import Broom
from fountainstore.upkeep.mend import spread_tombstone
from fountainstore.upkeep.reports import GcReport, OnObject


class KeyedGc:
    def __init__(self, broom: Broom) -> None:
        self._broom, self._fleet, self._report = broom, broom.fleet, broom.report

    def run(self, progress: OnObject) -> GcReport:
        scan = Scan(self._fleet.survey(), "")
        for listed in () if scan.survey.offline else scan:
            if len({file.name.version for file in listed.files}) > 1 or (
                not listed.live or self._broom.leftovers_of_repairs(listed)
            ):
                # The scan's listing is old by now, and was not taken at one moment.
                folder = look_up(self._fleet, listed.name)
                if folder.survey.gone:
                    scan.survey = scan.survey.without(folder.survey.gone)
                    break
                require_format_1(folder.survey, "gc has stopped")
                if not folder.survey.offline:
                    self._collect(folder)
            progress(describe_key(listed))
        self._broom.report_troubles(scan.troubles)
        return self._report

    def _collect(self, folder: Folder) -> None:
        if not self._report.dry_run and folder.newest and not folder.is_settled(folder.newest):
            spread_tombstone(folder)
            folder = look_up(self._fleet, folder.name)
        garbage = garbage_of(folder)
        unpublished = {file.name.version for file in folder.files} - set(folder.published)
        busy = [version for version in unpublished if not self._abandon(folder, version)]
        if folder.live:
            garbage += self._broom.leftovers_of_repairs(folder)
        elif folder.newest and not folder.survey.offline and self._tombstone_may_go(folder, busy):
            garbage += folder.files_of(folder.newest)
        self._broom.free(folder.survey, garbage)

    def _tombstone_may_go(self, folder: Folder, busy: list[str]) -> bool:
        """It must outlast every manifest that it hides, and any that is about to appear."""
        assert folder.newest
        temporaries = [file for file in folder.files if file.name.kind == "temporary"]
        writing = any(not self._broom.is_idle([file], file.name.writer) for file in temporaries)
        return not (busy or writing) and folder.is_settled(folder.newest)

    def _abandon(self, folder: Folder, version: str) -> bool:
        """Remove a version that has no manifest, if its put is over. Return whether it was."""
        files = folder.files_of(version)
        marked = any(file.name.kind == "abandoned" for file in files)
        ended = has_ended(version[-TAG_LENGTH:])
        if not (marked or ended or self._broom.is_idle(files)):
            self._report.recent += len(files)
            return False
        if self._report.dry_run:
            self._broom.free(folder.survey, files)
            return True
        # Mark first and look again. A put that wakes up now sees the mark, or we see its manifest.
        mark = FileName(version, "abandoned")
        unmarked = {} if ended else write_everywhere(folder, mark, b"", folder.survey.online)
        folder = look_up(self._fleet, folder.name)
        if unmarked or folder.survey.offline or folder.holders(version):
            return False
        self._broom.free(folder.survey, folder.files_of(version, "shard", "temporary"))
        # Any manifest that has appeared since names shards that are now gone.
        folder = look_up(self._fleet, folder.name)
        self._broom.free(folder.survey, folder.files_of(version))
        return True
