"""How safe a store is, from its listings and one manifest an object."""

from collections import Counter
from collections.abc import Iterator, Mapping
from shlex import quote

from fountainstore.backends.protocol import INDEX, ROOTS, Space
from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.domains import breaks_the_promise, sharing_a_device
from fountainstore.cluster.state import ClusterState, TargetProblem
from fountainstore.cluster.weights import capacity
from fountainstore.maintenance.advice import Advice, Advisor, once_writable
from fountainstore.maintenance.check.examine import (
    Depth,
    Health,
    examine,
    marker_faults,
    report_targets,
    target_faults,
)
from fountainstore.maintenance.check.inventory import Tally
from fountainstore.maintenance.check.known_damage import load_damaged
from fountainstore.maintenance.check.pack_inventory import take_inventory
from fountainstore.maintenance.check.reports import Fault, FaultKind, OnObject, Status, TargetStatus
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.scan import side_by_side
from fountainstore.shards.layout import Layouts

_MOST_REREAD_BYTES = 256 << 20  # After so much, the other known damage waits for its turn.


def status(cluster: Cluster, layouts: Layouts, progress: OnObject) -> Status:
    inventory = take_inventory(cluster, "", progress)
    since, scan = inventory.suppose_a_gc(), inventory.scan()
    spaces = scan.state.spaces()
    report, advisor = Status(parity=scan.state.settings.parity), Advisor(layouts, scan, spaces)
    report.keep, report.history_since = scan.state.settings.keep_seconds, since
    used, margins, proofs = Counter(inventory.index_bytes()), Counter[int](), Counter[str]()

    def count(tally: Tally) -> None:
        report.size += tally.size
        report.garbage += tally.garbage
        report.old_versions += tally.old_versions
        report.old_space += tally.old_space
        margins.update({tally.margin: tally.objects} if tally.objects else {})
        proofs.update({tally.proof: tally.objects} if tally.objects else {})

    damaged = load_damaged(cluster)

    def blobs_in_use() -> Iterator[tuple[BlobListing, Depth]]:
        budget = _MOST_REREAD_BYTES
        for folder in scan:
            for file in folder.files:
                used[file.target] += file.entry.size
            report.garbage += inventory.garbage_in(folder)
            advisor.check_folder(folder)
            if not inventory.holds_objects(folder):
                continue
            if folder.name in damaged and budget > 0 and inventory.keys_of(folder.name):
                budget -= folder.size
                yield folder, "full"
            else:
                yield folder, "quick"

    def look(blob: tuple[BlobListing, Depth]) -> Health | None:
        return examine(cluster, *blob)

    for root in ROOTS:
        advisor.check_root(root)
    for health in filter(None, side_by_side(look, blobs_in_use())):
        report.objects += 1
        health.report_to(report)
        advisor.consider(health, inventory.keys_of(health.key))
        inventory.tell(health.key)
        if health.manifest and not health.lost and not health.unknown:
            count(inventory.tally(health))
    for tally in inventory.other_tallies():
        count(tally)
    inventory.end_check(report, "full" if INDEX in damaged else "quick")
    report.garbage += inventory.index_garbage()
    state = scan.state
    markers = marker_faults(state)
    report.faults += markers.values()
    report_targets(scan, report)
    report.faults += target_faults(_ailing(state))
    unwritable = {
        t: TargetProblem(state.where(t), f"{path} may not be written")
        for t, path in advisor.unwritable.items()
    }
    report.faults += [
        Fault(None, each.place, each.why, FaultKind.TARGET) for each in unwritable.values()
    ]
    report.survives, report.proofs = dict(sorted(margins.items())), dict(proofs)
    report.targets = describe_targets(state, spaces, used, unwritable | scan.problems)
    report.usable_free = _usable(state, state.writable, spaces, Counter())
    report.usable_capacity = _usable(state, state.present, spaces, used)
    settings, slots = state.settings, state.slots(state.writable)
    if layout := layouts.known_design(settings.choice, slots, settings.parity):
        report.proof, report.space_factor = str(layout.proof), layout.space_factor
    advisor.freeable = report.garbage - inventory.recent_garbage
    advisor.consider_rescue(inventory.stranded_bytes)
    advice = advisor.advise(report, _ailing(state), markers, inventory.not_current)
    for group in sharing_a_device(state):
        report.sharing_a_device.append(places := list(map(state.where, group)))
        if breaks_the_promise(state, group):
            problem = f"it shares a device with {len(group) - 1} more, which parity does not cover"
            report.faults.append(Fault(None, places[0], problem))
            advice = advice or Advice.for_targets(
                f"fountainstore target replace {quote(places[0])} NEW"
            )
    if advice:
        report.next_command = once_writable(cluster.directory, advice)
        report.next_note = advice.note
    return report


def _ailing(state: ClusterState) -> dict[str, TargetProblem]:
    """Return the targets that should take writes and do not. Where none does, we are a reader."""
    blocked = {t: state.blocked[t] for t in state.present if t in state.blocked}
    is_reader = not state.writable and all(t.state == "read-only" for t in blocked.values())
    return {} if is_reader else blocked


def describe_targets(
    state: ClusterState,
    spaces: Mapping[str, Space],
    used: Mapping[str, int] | None = None,
    in_part: Mapping[str, TargetProblem] | None = None,
) -> list[TargetStatus]:
    ailments = {**state.blocked, **state.offline}
    described = []
    for member in state.settings.targets:
        space, problem = spaces.get(member.id), {**(in_part or {}), **ailments}.get(member.id)
        condition = ailments[member.id].state if member.id in ailments else "online"
        described.append(
            TargetStatus(
                id=member.id,
                location=state.where(member.id),
                state="leaving" if member.leaving else condition,
                problem=problem.why if problem else None,
                weight=member.weight,
                domain=member.domain,
                used=None if used is None or condition == "offline" else used[member.id],
                free=space.free if space else None,
                total=space.total if space else None,
            )
        )
    return described


def _usable(
    state: ClusterState, targets: list[str], spaces: Mapping[str, Space], used: Counter[str]
) -> int | None:
    parity = state.settings.parity
    if not state.has_quorum(targets):
        return 0
    held = [used[target] for target in targets]
    return capacity(state.slots(targets), parity, list(map(spaces.get, targets)), held)
