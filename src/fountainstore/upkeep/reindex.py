"""Rebuild lost entries from the packs' tables of contents."""

import time

from fountainstore.blobs.folder import Folder
from fountainstore.blobs.keyed import needs_format_2
from fountainstore.blobs.scan import BlobScan, Scan
from fountainstore.errors import CannotKeepPromise, FountainstoreError, printable
from fountainstore.index.adoption import adopt, unadopted
from fountainstore.index.entry import Entry
from fountainstore.index.history import History
from fountainstore.index.index import Index
from fountainstore.index.latest import forget_latest
from fountainstore.index.merge import merge, merge_if_due
from fountainstore.index.packs import Table, tables_in
from fountainstore.index.publish import record
from fountainstore.index.segment import Ruin, packs_of
from fountainstore.index.segment_format import Horizon
from fountainstore.index.shelf import segment_path
from fountainstore.index.tending import inspect
from fountainstore.index.view import View
from fountainstore.index.writing import SLICE_MEMBERS
from fountainstore.system.files import write_whole
from fountainstore.system.tags import TAG_LENGTH
from fountainstore.targets.protocol import PACKS
from fountainstore.upkeep.broom import Broom
from fountainstore.upkeep.index_faults import OF_THE_INDEX
from fountainstore.upkeep.reports import Fault, RepairReport

UNKNOWABLE = (
    "Packs do not record deletions, nor writes that compress to 2 KiB or less. Where entries were "
    "lost, the objects of such writes may be missing or older, and deleted ones may be back."
)
_PAST_UNKNOWN = (
    "the record of how far history reaches was lost. Old versions stay, but `--at` takes no "
    "earlier time than now. Give it a version from `history KEY` instead."
)
_NOT_TAKEN = "too few targets took the rebuilt index."


def rebuild_index(broom: Broom) -> RepairReport:
    """The ruined blocks go last: until their entries are back, readers must not do without them."""
    fleet, dry_run = broom.fleet, broom.report.dry_run
    if not fleet.survey().settings.is_indexed:
        raise needs_format_2("--reindex")
    index, report = Index(fleet, may_be_missing=True), RepairReport(dry_run=dry_run)
    found = inspect(index, read=True)
    view = found.view
    ruins = list(filter(view.counts, found.ruins))
    if view.survey.offline:
        raise CannotKeepPromise(f"reindexing needs every target. {view.survey.offline_note()}")
    if view.is_missing:
        ruins.append(_leave_a_ruin(view, dry_run))
    scan = BlobScan(view.survey, [PACKS])
    rebuilt = _from_packs(index, view, scan, ruins, broom)
    rebuilt += _from_format_1(index, old := Scan(view.survey, ""), dry_run)
    if troubles := {**scan.troubles, **old.troubles}:
        raise CannotKeepPromise(
            f"reindexing needs every target. {view.survey.without(troubles).offline_note()}"
        )
    is_past_unknown = bool(view.survey.settings.keep_seconds) and _hide_a_horizon(view, ruins)
    if is_past_unknown and not dry_run:
        _disown_the_past(index)
    # A ruin that never counted, as in the one copy of a killed merge, goes with the rest.
    if (ruins or found.ruins) and not dry_run:
        _drop_ruins(index, ruins + found.ruins)
    if (view.is_rolled_back or view.is_missing) and not dry_run:
        forget_latest(fleet)
    report.repaired = sorted(set(rebuilt))
    report.mended = [
        Fault(key, None, f"{OF_THE_INDEX}its entry is lost") for key in report.repaired
    ]
    if ruins or rebuilt or view.is_rolled_back:
        report.mended.append(Fault(None, None, f"{OF_THE_INDEX}entries were lost. {UNKNOWABLE}"))
    report.mended += [Fault(None, None, OF_THE_INDEX + _PAST_UNKNOWN)] * is_past_unknown
    return report


def _hide_a_horizon(view: View, ruins: list[Ruin]) -> bool:
    readable = {segment.name for segment in view.segments if segment.outline}
    return any(ruin.segment not in readable for ruin in ruins)


def _disown_the_past(index: Index) -> None:
    """Any version may have been freed, so no earlier time is known whole. Nothing expires by it."""
    last = index.look_firmly().firm_horizon
    record(index, (), horizon=Horizon(last.version, max(last.since_ns, time.time_ns())))


def _leave_a_ruin(view: View, dry_run: bool) -> Ruin:
    """An empty file stands for the missing index, or a killed run would leave half of one.

    A ruin hides only the versions up to its name, whatever the clocks of their writers said.
    """
    name = view.next_name([max((blob.live or "0" for blob in BlobScan(view.survey)), default="0")])
    if not dry_run:
        path, targets = segment_path(name), view.shelf.taking_deletions
        failures = view.survey.change(
            targets, lambda _, place: write_whole(place.create(path), b"")
        )
        if not view.survey.are_enough(targets - failures.keys()):
            raise CannotKeepPromise(_NOT_TAKEN)
    return Ruin(name, "it is missing")


def _from_packs(index: Index, view: View, scan: Scan, ruins: list[Ruin], broom: Broom) -> list[str]:
    keys, pending, dry_run = list[str](), list[Entry](), broom.report.dry_run
    committed = packs_of(view.segments)
    # A power cut or a full disk can take the mark. So can a crash before the segment.
    live = (folder for folder in scan if folder.live and folder.live not in view.void)
    packs = (folder for folder in live if ruins or _is_indexed(folder))
    for now, (folder, table, failure) in index.looking_ahead(view, tables_in(packs), Table.keys):
        if members := _lost(index, now, table, ruins):  # The pack may be newer than the view.
            members = _lost(index, index.look(), members, ruins)
        is_indexed = _is_indexed(folder)
        if failure and is_indexed and ruins:
            index.fleet.warn(f"No entry can be rebuilt from this pack: {failure}")
        if not (is_indexed or all(_is_hidden(entry, ruins) for entry in members)):
            continue  # A part of the index that can be read would know of it.
        if members and not (is_indexed or folder.live in committed):
            _require_at_rest(broom, folder, members[0])
        keys += [entry.key for entry in members]
        if dry_run or not members:
            continue
        if not is_indexed:
            record(index, members, packs=folder.published)
        elif len(pending := pending + members) >= SLICE_MEMBERS:
            record(index, pending)
            merge_if_due(index, index.look_firmly())
            pending = []
    if pending:
        record(index, pending)
    return keys


def _lost(index: Index, view: View, members: list[Entry], ruins: list[Ruin]) -> list[Entry]:
    """Return those that would be current, and the old versions that a ruin may have held."""

    def is_lost(history: History, member: Entry) -> bool:
        if member.step or not history.knows(member):
            return not history.knows(member)
        return _is_hidden(member, ruins) and bool(history.firm) and not history.accounts_for(member)

    return index.using(lambda view: [m for m in members if is_lost(view.history(m.key), m)], view)


def _is_indexed(folder: Folder) -> bool:
    return bool(folder.files_of(folder.live, "indexed"))


def _require_at_rest(broom: Broom, pack: Folder, member: Entry) -> None:
    """Half of an open batch must not be published, nor a finished one passed over."""
    if not broom.is_idle(pack.files, member.version[-TAG_LENGTH:]):
        raise CannotKeepPromise(
            f"reindexing has stopped: {printable(member.key)} may belong to a write that is still "
            f"running. Try again when that has ended. If nothing else is writing, give --grace 0."
        )


def _is_hidden(entry: Entry, ruins: list[Ruin]) -> bool:
    return any(ruin.hides(entry.key, entry.version) for ruin in ruins)


def _from_format_1(index: Index, scan: Scan, dry_run: bool) -> list[str]:
    def warn(key: str, error: FountainstoreError) -> None:
        index.fleet.warn(str(error))

    if dry_run:
        return [entry.key for entry in unadopted(index, scan, warn) if not entry.is_deleted]
    return adopt(index, scan, warn)


def _drop_ruins(index: Index, rebuilt: list[Ruin]) -> None:
    """A segment that has failed only since the packs were read is left for the next run."""
    still = inspect(index, read=True).ruins
    ruined = {ruin.segment for ruin in still} & {ruin.segment for ruin in rebuilt}
    for name in sorted(ruined):
        view = index.look_firmly()
        inputs = [segment for segment in view.segments if segment.name == name]
        if not view.survey.are_enough(merge(index, view, inputs, drop_ruins=True).holders):
            raise CannotKeepPromise(_NOT_TAKEN)
