"""Report what is wrong with the index, which concerns no key in particular."""

from collections.abc import Iterator
from contextlib import suppress

from fountainstore.errors import REINDEX, Unrecoverable, Unsupported, printable, reason
from fountainstore.index.entry import Entry
from fountainstore.index.index import Index
from fountainstore.index.latest import ROLLED_BACK
from fountainstore.index.publish import refill_reserve
from fountainstore.index.replication import Inspection, inspect, repair_segments
from fountainstore.index.segment import Segment
from fountainstore.index.view import View
from fountainstore.maintenance.check.examine import target_faults
from fountainstore.maintenance.check.reports import (
    Fault,
    Findings,
    RepairReport,
    index_fault,
    unwritable_fault,
)
from fountainstore.objects.listing import describe
from fountainstore.objects.tables import read_table
from fountainstore.packs.catalog import list_blob
from fountainstore.packs.listing import BlobListing

_SAMPLE = 32


def report_index(found: Inspection, report: Findings) -> None:
    report.faults += _copy_faults(found)
    _report_losses(found, report)


def _copy_faults(found: Inspection) -> list[Fault]:
    where = found.view.state.where
    pairs = (pair for faults in found.faults.values() for pair in faults.items())
    return [index_fault(where(t), problem) for t, problem in dict.fromkeys(pairs)]


def _report_losses(found: Inspection, report: Findings) -> None:
    view = found.view
    report.faults += target_faults({t: view.state.offline[t] for t in view.listing.unreadable})
    problems = [describe(corruption) for corruption in dict.fromkeys(found.corruptions)]
    if is_missing := view.is_missing:
        problems.append("it is missing on every target.")
    problems += [f"it {ROLLED_BACK}"] * view.is_rolled_back
    report.faults += [index_fault(None, f"{each} {REINDEX}") for each in problems]
    has_gaps = is_missing or view.is_rolled_back or any(map(view.counts, found.corruptions))
    report.complete &= view.state.has_read_quorum and not has_gaps


def repair_index(index: Index, found: Inspection, report: RepairReport) -> None:
    faults = _copy_faults(found)
    if report.dry_run:
        report.mended += faults
        report_index(found, report)
        return
    state = found.view.state
    failures = repair_segments(index, found)
    refill_reserve(found.view)
    after = inspect(index, read=bool(failures or found.corruptions)) if faults else found
    left = [fault for fault in _copy_faults(after) if fault in faults]
    report.mended += [fault for fault in faults if fault not in left]
    report.faults += left
    for target, error in failures.items():
        if any(fault.target == state.where(target) for fault in left):
            report.faults.append(unwritable_fault(state.where(target), reason(error)))
    _report_losses(found, report)


def inline_keys(index: Index, found: Inspection, prefix: str) -> list[str]:
    """Return the objects whose very bytes are in the segments that have faults."""
    return [
        history.label(entry)
        for history in index.scan(found.view, [], prefix)
        for entry, segment in history.kept
        if segment.name in found.faults and entry.extents and not entry.folders
    ]


def under_replicated_segments(index: Index, parity: int, holder: str | None) -> Iterator[Segment]:
    """Yield those that so many losses could hide. With a `holder`, only those that it has."""
    found = inspect(index, read=False)
    listing = found.view.listing
    for segment in (each for each in found.kept if each.name >= found.view.floor):
        holders = listing.copies[segment.name].keys()
        if not listing.state.has_quorum(holders & listing.state.staying, parity) and holder in {
            None,
            *holders,
        }:
            yield segment


def unknown_members(index: Index, view: View, members: list[Entry]) -> list[Entry]:
    """Return those of a pack's entries of which the index has neither word nor a later one."""

    def unknown(view: View) -> list[Entry]:
        return [member for member in members if not view.history(member.key).knows(member)]

    return index.with_view(unknown, view)


def forgotten(folder: BlobListing, members: list[Entry]) -> Fault:
    more = f" and {len(members) - 1:,} more" * (len(members) > 1)
    what = f"{printable(members[0].key)}{more} in {folder.name}"
    return index_fault(None, f"it has lost the entries of {what}. {REINDEX}")


def lost_entries(index: Index, view: View, pack: str) -> Fault | None:
    """A pack that the index once named is either superseded, or shows that entries are lost."""
    with suppress(Unrecoverable, Unsupported):
        folder = list_blob(index.cluster, pack)
        members = read_table(folder) if folder.live else []
        # A lost segment takes all the members at once, so a sample shows it. gc checks each.
        if unknown_members(index, view, members[:: 1 + len(members) // _SAMPLE]):
            view = index.load_view()  # The pack may be newer than the first view.
            if not view.is_missing and view.state.has_read_quorum:
                members = unknown_members(index, view, members)
                return forgotten(folder, members) if members else None
    return None
