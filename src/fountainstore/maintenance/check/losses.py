"""Accept that old versions and unfinished uploads are lost, so that they stop being reported."""

import time
from collections.abc import Mapping

from msgspec.structs import replace

from fountainstore.errors import CannotKeepPromise
from fountainstore.index.entry import Entry
from fountainstore.index.index import Index
from fountainstore.index.publish import record
from fountainstore.maintenance.check.reports import Fault, RepairReport
from fountainstore.objects.uploads import ending


def accept_losses(index: Index, lost: Mapping[str, Entry], report: RepairReport) -> None:
    """Flag these old versions as lost, end these uploads, and take both out of the report.

    `lost` is keyed by the names in the report. No byte of a version is erased: what is left of it
    can be salvaged until it expires, and the key's other versions are not touched.
    """
    if not lost:
        return
    view = index.load_view()
    if view.state.offline:
        problem = "no loss was accepted, since an offline target may hold what is missing."
        report.faults.append(Fault(None, None, f"{problem} {view.state.offline_note()}"))
        return
    accepted = [Fault(name, None, "it is lost, and is no longer reported") for name in lost]
    if report.dry_run:
        report.mended += accepted
        return
    version = view.next_name()
    try:
        record(index, [_accepted(entry, version) for entry in lost.values()], frees_space=True)
    except CannotKeepPromise as error:
        report.faults.append(Fault(None, None, f"no loss was accepted: {error}"))
        return
    report.mended += accepted
    report.lost = [name for name in report.lost if name not in lost]
    report.faults = [fault for fault in report.faults if fault.key not in lost]


def _accepted(entry: Entry, version: str) -> Entry:
    """Return the entry that ends this part's upload, or that flags this version as lost."""
    if entry.event:
        end = ending(entry.key, entry.event.upload).entry
        return replace(end, version=version, written_ns=time.time_ns())
    # The lowest revision that outranks the entry: if gc has just moved its bytes, the move wins.
    revision = f"{int(entry.revision or '0', 16) + 1:040x}"
    extents = tuple(replace(extent, is_lost=True) for extent in entry.extents)
    return replace(entry, revision=revision, extents=extents)
