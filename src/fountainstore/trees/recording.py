"""Record a sync in the index, which makes its version a snapshot."""

import time

from msgspec.structs import replace

from fountainstore.errors import CannotKeepPromise
from fountainstore.index.entry import SyncRecord
from fountainstore.objects.objects import Objects
from fountainstore.packs.info import Listed
from fountainstore.system.tags import next_version
from fountainstore.trees.report import Change, Skipped, SyncReport


def begin_record(prefix: str) -> SyncRecord:
    return SyncRecord(next_version(), prefix, time.time_ns())


def record_alone(objects: Objects, record: SyncRecord) -> None:
    """Record a sync that had nothing to store. It has succeeded even if this fails."""
    try:
        with objects.bulk() as changes:
            changes.record(record)
    except CannotKeepPromise as error:
        objects.cluster.warn(f"The files are up to date, but {error}")


class Totals:
    """The files under a prefix as a sync leaves them, worked out without a second listing."""

    def __init__(self) -> None:
        self._files = self._size = 0
        self._before: dict[str, tuple[int, bool]] = {}

    def count(self, stored: Listed) -> None:
        """Count an object that was there before the sync."""
        if stored.file_metadata.kind != "directory":
            self._files += 1
            self._size += stored.info.size

    def expect_change(self, stored: Listed, is_emptied: bool = False) -> None:
        """Note an object's size, and whether its file is now empty."""
        if stored.file_metadata.kind != "directory":
            self._before[stored.info.key] = stored.info.size, is_emptied

    def apply(self, outcome: Change | Skipped) -> None:
        """Follow the outcome for one file."""
        if isinstance(outcome, Skipped):
            return
        size, is_emptied = self._before.pop(outcome.key, (0, False))
        self._files += {"added": 1, "deleted": -1}.get(outcome.action, 0)
        # A change of metadata alone has no size either.
        if outcome.size or is_emptied or outcome.action == "deleted":
            self._size += outcome.size - size

    def finish_record(self, begin: SyncRecord, report: SyncReport) -> SyncRecord:
        return replace(
            begin,
            is_finished=True,
            files=max(self._files, 0),  # Another writer may have changed the prefix meanwhile.
            size=max(self._size, 0),
            added=report.added,
            changed=report.changed,
            deleted=report.deleted,
            added_size=report.size,
            skipped=sum(1 for each in report.skipped if each.exit_code),
        )
