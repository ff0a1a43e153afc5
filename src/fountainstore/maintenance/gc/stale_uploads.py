"""End abandoned multipart uploads. Their packs are then freed like any other dead pack."""

import time

from msgspec.structs import replace

from fountainstore.index.index import Index
from fountainstore.index.publish import record
from fountainstore.index.uploads import Upload
from fountainstore.index.view import View
from fountainstore.maintenance.gc.sweeper import Sweeper
from fountainstore.objects.uploads import ending


def end_stale_uploads(sweeper: Sweeper, index: Index) -> None:
    """End the uploads that have been idle for the grace period. They outlive their gateway."""
    unfinished = index.with_view(_unfinished, index.load_committed_view())
    stale = [(key, upload) for key, upload in unfinished if _is_stale(sweeper, upload)]
    sweeper.report.uploads = sum(bool(upload.begin) for _, upload in stale)
    if stale and not sweeper.report.dry_run:
        version, now_ns = index.load_view().next_name(), time.time_ns()
        ends = (ending(key, upload.id).entry for key, upload in stale)
        entries = (replace(end, version=version, written_ns=now_ns) for end in ends)
        record(index, entries, frees_space=True)


def _unfinished(view: View) -> list[tuple[str, Upload]]:
    whole = (history for history in view.uploading([]) if not history.corruptions)
    return [(h.key, each) for h in whole for each in h.uploads.values() if not each.is_over]


def _is_stale(sweeper: Sweeper, upload: Upload) -> bool:
    return sweeper.is_stale(max(entry.written_ns for entry, _ in upload.events) / 1e9)
