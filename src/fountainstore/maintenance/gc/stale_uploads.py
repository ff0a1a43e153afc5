"""End abandoned multipart uploads. Their packs are then freed like any other dead pack."""

import time

from msgspec.structs import replace

from fountainstore.index.entry import Entry
from fountainstore.index.index import Index
from fountainstore.index.publish import record
from fountainstore.index.uploads import Upload
from fountainstore.index.view import View
from fountainstore.maintenance.gc.aborting import abort_packs
from fountainstore.maintenance.gc.sweeper import Sweeper
from fountainstore.objects.uploads import ending
from fountainstore.system.tags import TAG_LENGTH


def end_stale_uploads(sweeper: Sweeper, index: Index) -> None:
    """End the uploads that have been idle for the grace period, and release stale pins.

    An upload outlives its gateway, so only time ends it. A pin also ends with its process.
    """
    unfinished, completed = index.with_view(_unfinished, index.load_committed_view())
    stale = [(key, upload) for key, upload in unfinished if _is_stale(sweeper, upload)]
    sweeper.report.uploads = sum(bool(upload.begin) for _, upload in stale)
    if sweeper.report.dry_run:
        return
    ends = [ending(key, upload.id) for key, upload in stale if not upload.is_over]
    # A reindex brings back the object that an upload has made, but not the upload's end.
    for key, upload in unfinished:
        ends += [ending(key, upload.id, pin) for pin in completed & set(upload.pins)]
    pins = {
        pack: ending(key, upload.id, pack)
        for key, upload in stale
        for pack, pin in upload.pins.items()
        if pack not in completed and sweeper.is_stale(_written(pin), pack[-TAG_LENGTH:])
    }
    if pins:  # Once its pack is aborted, the completion that made a pin can never commit.
        ends += [pins[pack] for pack in abort_packs(index, pins)]
    if ends:
        version, now_ns = index.load_view().next_name(), time.time_ns()
        entries = (replace(end.entry, version=version, written_ns=now_ns) for end in ends)
        record(index, entries, frees_space=True)


def _unfinished(view: View) -> tuple[list[tuple[str, Upload]], set[str]]:
    """Return the unfinished uploads, and the pinned packs whose objects are committed."""
    whole = [history for history in view.uploading([]) if not history.corruptions]
    uploads = [(h.key, each) for h in whole for each in h.uploads.values() if not each.is_finished]
    committed = (entry for h in whole for entry, segment in h.found if segment.is_committed)
    return uploads, {entry.extents[0].blob for entry in committed if entry.is_multipart}


def _is_stale(sweeper: Sweeper, upload: Upload) -> bool:
    return upload.is_over or sweeper.is_stale(max(_written(entry) for entry, _ in upload.events))


def _written(entry: Entry) -> float:
    return entry.written_ns / 1e9
