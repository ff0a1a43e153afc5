"""`gc --forget`: drop the tombstones, once nothing is left that they hide."""

from fountainstore.errors import Damaged, StaleListing
from fountainstore.index.index import Index
from fountainstore.index.merge import merge
from fountainstore.index.publish import SendResult
from fountainstore.index.view import View
from fountainstore.maintenance.check.live_set import LiveSet
from fountainstore.maintenance.check.reports import Fault, GcReport

_BUSY = "it needs the store to itself, and something else is writing."
_UNFINISHED = (
    "some pack could not be freed or rewritten. Something else may be writing, an unfinished "
    "upload may need it, or an object may be lost: see `fountainstore status`."
)


def forget_deletions(index: Index, report: GcReport, is_ready: bool) -> None:
    """Drop the tombstones, or report why not. `is_ready` says that gc has freed all dead bytes."""
    view = index.load_committed_view()
    live_set = LiveSet(view) if view.state.offline else LiveSet.take(index, view)
    why = _obstacle(view) or (None if is_ready else _UNFINISHED)
    has_work = live_set.tombstones or live_set.superseded or live_set.ended_uploads
    if not why and has_work and not report.dry_run:
        try:
            why = _merge_twice(index, view)
        except (Damaged, StaleListing):
            why = _BUSY
    if why:
        report.faults.append(Fault(None, None, f"no deletion was forgotten: {why}"))
    else:
        report.forgotten = live_set.tombstones


def _obstacle(view: View) -> str | None:
    state = view.state
    if set(view.listing.deletion_targets) != state.members.keys():
        note = state.unwritable_note() or "One is leaving."
        return f"it needs every target online and writable. {note}"
    return None if all(segment.is_committed for segment in view.all) else _BUSY


def _merge_twice(index: Index, view: View) -> str | None:
    """Drop what tombstones hide, then the tombstones. In one merge, they could go first."""
    if why := _failures(view, merge(index, view, view.all)):
        return why
    view = index.load_committed_view()
    if why := _obstacle(view) or (_BUSY if len(view.all) > 1 else None):
        return why
    return _failures(view, merge(index, view, view.all, forget=True))


def _failures(view: View, sent: SendResult) -> str | None:
    note = view.state.without(view.state.problems(sent.failures)).offline_note()
    return f"not every target took the change. {note}" if sent.failures else None
