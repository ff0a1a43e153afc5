"""The little that gc keeps in mind of each blob, between its scan and its live set.

What every gc does alike: judge that a writer is gone, remove files, and count them.
"""

import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import NamedTuple

from fountainstore.backends.protocol import PACKS
from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.state import ClusterState, TargetProblem
from fountainstore.errors import InvalidValue, Unrecoverable, Unsupported, reason
from fountainstore.maintenance.check.reports import GRACE_SECONDS, Fault, FaultKind, GcReport
from fountainstore.maintenance.repair.blobs import outdated_files
from fountainstore.packs.catalog import (
    list_blob,
    load_manifest,
    remove_versions,
)
from fountainstore.packs.listing import BlobListing, File
from fountainstore.packs.names import sole_version
from fountainstore.packs.scan import side_by_side
from fountainstore.shards.description import Manifest, Placement
from fountainstore.system.tags import has_ended


class Sweeper:
    """A file is left over once its writer has ended, or after `grace` of silence."""

    def __init__(self, cluster: Cluster, grace: float | timedelta, dry_run: bool) -> None:
        grace = grace.total_seconds() if isinstance(grace, timedelta) else grace
        if not isinstance(grace, int | float) or not grace >= 0:
            raise InvalidValue(
                f"grace must be 0 seconds or more, or such a timedelta, not {grace!r}"
            )
        self.cluster, self._grace = cluster, grace
        self.report = GcReport(dry_run=dry_run)

    def report_problems(self, problems: Mapping[str, TargetProblem]) -> None:
        for problem in problems.values():
            until = "Nothing is judged garbage until it is back or removed."
            until = until if problem.state == "offline" else "The keys there were left alone."
            self.report.faults.append(
                Fault(None, problem.place, f"{problem}. {until}", FaultKind.TARGET)
            )

    def is_idle(self, files: list[File], writer: str = "", grace: float | None = None) -> bool:
        return self.is_over(max(file.entry.modified for file in files), writer, grace)

    def is_cold(self, files: list[File], writer: str = "") -> bool:
        """For files that no mark guards from their writer: they wait out the default grace too."""
        return self.is_idle(files, writer, max(self._grace, GRACE_SECONDS))

    def is_over(self, modified: float, writer: str, grace: float | None = None) -> bool:
        silence = time.time() - modified
        return has_ended(writer) or max(silence, 0) >= (self._grace if grace is None else grace)

    def leftovers_of_repairs(
        self, folder: BlobListing, manifest: Manifest | None = None
    ) -> list[File]:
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

    def free(self, state: ClusterState, files: list[File]) -> None:
        files = list(dict.fromkeys(files))
        failures = {} if self.report.dry_run else remove_versions(state, files)
        counted = [file for file in files if file.name.kind not in ("abandoned", "indexed")]
        self.count(state, [file.entry.size for file in counted], failures)

    def remove_blob(self, name: str) -> bool:
        """Remove all of a blob that nothing needs, and say whether every target was there."""
        if not (folder := list_blob(self.cluster, name)).state.offline:
            self.free(folder.state, folder.files)
        return not folder.state.offline

    def count(self, state: ClusterState, sizes: list[int], failures: Mapping[str, OSError]) -> None:
        for target, error in failures.items():
            fault = Fault(None, state.where(target), f"cannot delete: {reason(error)}")
            self.report.faults += [fault] * (fault not in self.report.faults)
        if not failures:
            self.report.files += len(sizes)
            self.report.bytes_freed += sum(sizes)


def _is_whole(folder: BlobListing, manifest: Manifest) -> bool:
    assert manifest.sharding
    placed = all(shard.target in folder.state.online for shard in manifest.sharding.shards)
    revisions = {file.name.number for file in folder.files_of(manifest.version, "manifest")}
    current = max(revisions, default=None) == manifest.revision and not manifest.is_pieced_together
    return placed and current and not folder.shard_faults(manifest)


class BlobSummary(NamedTuple):
    name: str
    size: int
    files: int
    modified: float
    is_indexed: bool
    is_whole: bool = False  # Whether it has a manifest and enough shards. The rest is from that.
    parity: int = 0
    stored_size: int = 0
    members_size: int = 0
    space_factor: float = 1.0
    has_leftovers: bool = False

    @property
    def is_pack(self) -> bool:
        return self.name.startswith(PACKS)

    @property
    def version(self) -> str:
        return sole_version(self.name) or ""


def summarize_blobs(sweeper: Sweeper, folders: Iterable[BlobListing]) -> list[BlobSummary]:
    """Take note of each blob, and remove what repairs have left in it."""
    blobs = list(side_by_side(partial(_summarize, sweeper), folders))
    for blob in (blob for blob in blobs if blob.has_leftovers):
        _sweep(sweeper, list_blob(sweeper.cluster, blob.name))  # The scan's listing is old by now.
    return blobs


def _summarize(sweeper: Sweeper, folder: BlobListing) -> BlobSummary:
    files = [file for file in folder.files if file.name.kind != "indexed"]
    modified = max(file.entry.modified for file in folder.files)
    summary = BlobSummary(
        folder.name, folder.size, len(files), modified, len(files) < len(folder.files)
    )
    with suppress(Unrecoverable, Unsupported):
        if folder.live:
            manifest = load_manifest(folder)
            return summary._replace(
                is_whole=not folder.lacks_symbols(manifest),
                parity=manifest.parity,
                stored_size=manifest.contents.stored_size,
                members_size=manifest.contents.start,
                space_factor=_space_factor(manifest, len(folder.state.members)),
                has_leftovers=bool(sweeper.leftovers_of_repairs(folder, manifest)),
            )
    return summary


def _space_factor(manifest: Manifest, targets: int) -> float:
    if not (sharding := manifest.sharding):
        return targets / max(1, targets - manifest.parity)
    return sum(s.run.count for s in sharding.shards) / sharding.striping.coding.source_symbols


def _sweep(sweeper: Sweeper, folder: BlobListing) -> None:
    if folder.live and not folder.state.offline:
        sweeper.free(folder.state, sweeper.leftovers_of_repairs(folder))
