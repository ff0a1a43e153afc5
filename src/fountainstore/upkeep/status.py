"""How safe a store is, from its listings and one manifest an object."""

from collections import Counter
from collections.abc import Iterator, Mapping
from shlex import quote

from fountainstore.blobs.folder import Folder
from fountainstore.blobs.scan import side_by_side
from fountainstore.fleet.domains import breaks_the_promise, sharing_a_device
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.survey import Survey, Trouble
from fountainstore.fleet.weights import capacity
from fountainstore.shards.layout_cache import Layouts
from fountainstore.targets.protocol import INDEX, ROOTS, Space
from fountainstore.upkeep.advice import Advisor, once_writable
from fountainstore.upkeep.examine import Depth, Health, examine, marker_faults, report_targets
from fountainstore.upkeep.known_damage import load_damaged
from fountainstore.upkeep.reports import Fault, OnObject, Status, TargetStatus
from fountainstore.upkeep.stock import Tally
from fountainstore.upkeep.stocktaking import stock_of

_MOST_REREAD_BYTES = 256 << 20  # After so much, the other known damage waits for its turn.


def status(fleet: Fleet, layouts: Layouts, progress: OnObject) -> Status:
    stock = stock_of(fleet, "", progress)
    since, scan = stock.suppose_a_gc(), stock.scan()
    spaces = scan.survey.spaces()
    report, advisor = Status(parity=scan.survey.settings.parity), Advisor(layouts, scan, spaces)
    report.keep, report.history_since = scan.survey.settings.keep_seconds, since
    used, margins, proofs = Counter(stock.index_bytes()), Counter[int](), Counter[str]()

    def count(tally: Tally) -> None:
        report.size += tally.size
        report.garbage += tally.garbage
        report.old_versions += tally.old_versions
        report.old_space += tally.old_space
        margins.update({tally.margin: tally.objects} if tally.objects else {})
        proofs.update({tally.proof: tally.objects} if tally.objects else {})

    damaged = load_damaged(fleet)

    def blobs_in_use() -> Iterator[tuple[Folder, Depth]]:
        budget = _MOST_REREAD_BYTES
        for folder in scan:
            for file in folder.files:
                used[file.target] += file.entry.size
            report.garbage += stock.garbage_in(folder)
            advisor.try_folder(folder)
            if not stock.holds_objects(folder):
                continue
            if folder.name in damaged and budget > 0 and stock.keys_of(folder.name):
                budget -= folder.size
                yield folder, "full"
            else:
                yield folder, "quick"

    def look(blob: tuple[Folder, Depth]) -> Health | None:
        return examine(fleet, *blob)

    for root in ROOTS:
        advisor.try_root(root)
    for health in filter(None, side_by_side(look, blobs_in_use())):
        report.objects += 1
        health.report_to(report)
        advisor.consider(health, stock.keys_of(health.key))
        stock.tell(health.key)
        if health.manifest and not health.lost and not health.unknown:
            count(stock.tally(health))
    for tally in stock.other_tallies():
        count(tally)
    stock.end_check(report, "full" if INDEX in damaged else "quick")
    report.garbage += stock.index_garbage()
    survey = scan.survey
    markers = marker_faults(survey)
    report.faults += markers.values()
    report_targets(scan, report)
    report.faults += [Fault(None, each.place, str(each)) for each in _ailing(survey).values()]
    shut = {
        t: Trouble(survey.where(t), f"{path} may not be written")
        for t, path in advisor.shut.items()
    }
    report.faults += [Fault(None, each.place, each.why) for each in shut.values()]
    report.survives, report.proofs = dict(sorted(margins.items())), dict(proofs)
    report.targets = describe_targets(survey, spaces, used, shut | scan.troubles)
    report.usable_free = _usable(survey, survey.writable, spaces, Counter())
    report.usable_capacity = _usable(survey, survey.present, spaces, used)
    settings, seats = survey.settings, survey.seats(survey.writable)
    if layout := layouts.known_design(settings.choice, seats, settings.parity):
        report.proof, report.space_factor = str(layout.proof), layout.space_factor
    advisor.freeable = report.garbage - stock.recent_garbage
    advisor.consider_stranded(stock.stranded_bytes)
    advice = advisor.next_command(report, _ailing(survey), list(markers), stock.not_current)
    for group in sharing_a_device(survey):
        report.sharing_a_device.append(places := list(map(survey.where, group)))
        if breaks_the_promise(survey, group):
            problem = f"it shares a device with {len(group) - 1} more, which parity does not cover"
            report.faults.append(Fault(None, places[0], problem))
            advice = advice or f"fountainstore target replace {quote(places[0])} NEW"
    report.next_command = once_writable(fleet.directory, advice)
    return report


def _ailing(survey: Survey) -> dict[str, Trouble]:
    """Return the targets that should take writes and do not. Where none does, we are a reader."""
    blocked = {t: survey.blocked[t] for t in survey.present if t in survey.blocked}
    is_reader = not survey.writable and all(t.state == "read-only" for t in blocked.values())
    return {} if is_reader else blocked


def describe_targets(
    survey: Survey,
    spaces: Mapping[str, Space],
    used: Mapping[str, int] | None = None,
    in_part: Mapping[str, Trouble] | None = None,
) -> list[TargetStatus]:
    ailments = {**survey.blocked, **survey.offline}
    described = []
    for member in survey.settings.targets:
        space, trouble = spaces.get(member.id), {**(in_part or {}), **ailments}.get(member.id)
        state = ailments[member.id].state if member.id in ailments else "online"
        described.append(
            TargetStatus(
                id=member.id,
                location=survey.where(member.id),
                state="leaving" if member.leaving else state,
                problem=trouble.why if trouble else None,
                weight=member.weight,
                domain=member.domain,
                used=None if used is None or state == "offline" else used[member.id],
                free=space.free if space else None,
                total=space.total if space else None,
            )
        )
    return described


def _usable(
    survey: Survey, targets: list[str], spaces: Mapping[str, Space], used: Counter[str]
) -> int | None:
    parity = survey.settings.parity
    if not survey.are_enough(targets):
        return 0
    held = [used[target] for target in targets]
    return capacity(survey.seats(targets), parity, list(map(spaces.get, targets)), held)
