"""What every gc does alike: judge that a writer is gone, remove files, and count them."""

import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta

from fountainstore.blobs.catalog import (
    load_manifest,
    look_up,
    remove_versions,
)
from fountainstore.blobs.folder import File, Folder
from fountainstore.errors import InvalidValue, Unrecoverable, Unsupported, reason
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.survey import Survey, Trouble
from fountainstore.shards.description import Manifest, Placement
from fountainstore.system.tags import has_ended
from fountainstore.upkeep.mend import outdated_files
from fountainstore.upkeep.reports import GRACE_SECONDS, Fault, GcReport


class Broom:
    """A file is left over once its writer has ended, or after `grace` of silence."""

    def __init__(self, fleet: Fleet, grace: float | timedelta, dry_run: bool) -> None:
        grace = grace.total_seconds() if isinstance(grace, timedelta) else grace
        if not isinstance(grace, int | float) or not grace >= 0:
            raise InvalidValue(
                f"grace must be 0 seconds or more, or such a timedelta, not {grace!r}"
            )
        self.fleet, self._grace = fleet, grace
        self.report = GcReport(dry_run=dry_run)

    def report_troubles(self, troubles: Mapping[str, Trouble]) -> None:
        for trouble in troubles.values():
            until = "Nothing is judged garbage until it is back or removed."
            until = until if trouble.state == "offline" else "The keys there were left alone."
            self.report.faults.append(Fault(None, trouble.place, f"{trouble}. {until}"))

    def is_idle(self, files: list[File], writer: str = "", grace: float | None = None) -> bool:
        return self.is_over(max(file.entry.modified for file in files), writer, grace)

    def is_cold(self, files: list[File], writer: str = "") -> bool:
        """For files that no mark guards from their writer: they wait out the default grace too."""
        return self.is_idle(files, writer, max(self._grace, GRACE_SECONDS))

    def is_over(self, modified: float, writer: str, grace: float | None = None) -> bool:
        silence = time.time() - modified
        return has_ended(writer) or max(silence, 0) >= (self._grace if grace is None else grace)

    def leftovers_of_repairs(self, folder: Folder, manifest: Manifest | None = None) -> list[File]:
        files = folder.files_of(folder.live)
        temporaries = [file for file in files if file.name.kind == "temporary"]
        leftovers = [file for file in temporaries if self.is_idle([file], file.name.writer)]
        with suppress(Unrecoverable, Unsupported):
            manifest = manifest or load_manifest(folder)
            leftovers += outdated_files(folder, manifest)
            # A repair writes shards before the manifest that names them.
            if self.is_cold(files) and manifest.sharding and _is_whole(folder, manifest):
                named = set(manifest.sharding.shards)
                leftovers += [
                    file
                    for file in files
                    if file.name.kind == "abandoned"
                    or (file.name.run and Placement(file.target, file.name.run) not in named)
                ]
        return leftovers

    def free(self, survey: Survey, files: list[File]) -> None:
        files = list(dict.fromkeys(files))
        failures = {} if self.report.dry_run else remove_versions(survey, files)
        counted = [file for file in files if file.name.kind not in ("abandoned", "indexed")]
        self.count(survey, [file.entry.size for file in counted], failures)

    def remove_blob(self, name: str) -> bool:
        """Remove all of a blob that nothing needs, and say whether every target was there."""
        if not (folder := look_up(self.fleet, name)).survey.offline:
            self.free(folder.survey, folder.files)
        return not folder.survey.offline

    def count(self, survey: Survey, sizes: list[int], failures: Mapping[str, OSError]) -> None:
        for target, error in failures.items():
            fault = Fault(None, survey.where(target), f"cannot delete: {reason(error)}")
            self.report.faults += [fault] * (fault not in self.report.faults)
        if not failures:
            self.report.files += len(sizes)
            self.report.bytes_freed += sum(sizes)


def _is_whole(folder: Folder, manifest: Manifest) -> bool:
    assert manifest.sharding
    placed = all(shard.target in folder.survey.online for shard in manifest.sharding.shards)
    revisions = {file.name.number for file in folder.files_of(manifest.version, "manifest")}
    current = max(revisions, default=None) == manifest.revision and not manifest.is_pieced_together
    return placed and current and not folder.shard_faults(manifest)
