"""Decide what the repair of a blob has to write, and on which targets there is room for it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import msgspec

from fountainstore.backends.protocol import Space
from fountainstore.cluster.settings import MAX_TARGETS
from fountainstore.cluster.state import ClusterState, TargetProblem
from fountainstore.errors import CannotKeepPromise, require_int
from fountainstore.maintenance.check.examine import Health
from fountainstore.packs.listing import geometry_of
from fountainstore.packs.placement import top_up
from fountainstore.shards.description import Manifest, Placement, Sharding
from fountainstore.shards.layout import Layouts


@dataclass(frozen=True)
class Goal:
    """What a repair is to achieve, apart from repairing damage."""

    parity: int
    rebalance: bool = False
    recode: bool = False
    accept_loss: bool = False


def choose_goal(
    state: ClusterState, parity: int | None, rebalance: bool, recode: bool, accept_loss: bool
) -> Goal:
    """Check what the user asks of a repair against the targets that there are."""
    current, most = state.settings.parity, state.domains(state.staying) - 1
    parity = current if parity is None else parity
    parity = require_int("parity, which is never lowered,", parity, current, MAX_TARGETS - 1)
    if parity > max(current, most):
        raise CannotKeepPromise(
            f"parity {parity} takes {parity + 1} targets that fail independently, and there are "
            f"{most + 1}. Add more with `fountainstore target add`."
        )
    states = {state.blocked[target].condition for target in state.blocked.keys() & state.staying}
    if parity > current and (state.offline or states):
        raise CannotKeepPromise(f"raising the parity needs every target. {state.unwritable_note()}")
    if rebalance and (state.offline or "read-only" in states):  # It may relieve a full one.
        raise CannotKeepPromise(f"rebalancing needs every target. {state.unwritable_note()}")
    return Goal(parity, rebalance, recode, accept_loss)


def plan(layouts: Layouts, health: Health, goal: Goal, room: "Room") -> Manifest:
    """Return the manifest that the blob should have: its own, or a new revision."""
    while True:
        wanted = _lay_out(layouts, health, goal)
        if not (lacking := room.take(bytes_to_write(health, wanted))):
            return wanted
        where, why = health.folder.state.where, "it has no room for this object's shard"
        health = avoiding(health, {t: TargetProblem(where(t), why, "full") for t in lacking})


def _lay_out(layouts: Layouts, health: Health, goal: Goal) -> Manifest:
    manifest, state = health.manifest, health.folder.state
    assert manifest
    if not (sharding := manifest.sharding):
        return manifest
    parity, targets = max(goal.parity, manifest.parity), state.staying
    wanted = None
    if goal.rebalance:
        wanted = top_up(layouts, state, sharding.striping, (), targets, parity)
        wanted = None if _is_near(sharding, wanted) else wanted
    if not wanted and (health.unwritable_shards or health.needs_new_layout(parity)):
        unwritable = health.unwritable_shards
        kept = _distinct(s for s in sharding.shards if s.target in targets and s not in unwritable)
        wanted = top_up(layouts, state, sharding.striping, kept, targets, parity)
    if not wanted:
        return manifest
    revisions = [f.name.number for f in health.folder.files_of(manifest.version, "manifest")]
    # An encrypted store does not trust file names, only the revision in an authentic manifest.
    highest = manifest.revision if state.keyring else max(revisions, default=manifest.revision)
    return msgspec.structs.replace(manifest, revision=highest + 1, parity=parity, sharding=wanted)


def _distinct(shards: Iterable[Placement]) -> list[Placement]:
    """Drop the shards that repeat a symbol id, as those of a rebuilt manifest may."""
    kept, taken = [], set[int]()
    for shard in shards:
        if taken.isdisjoint(shard.run.ids):
            kept.append(shard)
            taken.update(shard.run.ids)
    return kept


def _is_near(have: Sharding, wanted: Sharding) -> bool:
    """Return True if each target holds its share, to within 5% or one symbol of several."""
    held, due = Counter[str](), Counter[str]()
    for counts, sharding in ((held, have), (due, wanted)):
        for shard in sharding.shards:
            counts[shard.target] += shard.run.count
    slack = {target: max(1, count // 20) for target, count in due.items() if count > 1}
    return all(abs(held[t] - due[t]) <= slack.get(t, 0) for t in held | due)


def shard_work(health: Health, wanted: Manifest) -> dict[Placement, list[int]]:
    """Return the parts of each shard that have to be written."""
    manifest = health.manifest
    if not (manifest and manifest.sharding and wanted.sharding):
        return {}
    old = set(manifest.sharding.shards)
    new = (shard for shard in wanted.sharding.shards if shard not in old)
    work = {shard: list(range(geometry_of(manifest).parts)) for shard in new}
    kept = (shard for shard in wanted.sharding.shards if shard in health.shards)
    return work | {shard: list(health.shards[shard]) for shard in kept}


def bytes_to_write(health: Health, wanted: Manifest) -> Counter[str]:
    """Return the size of the shard files that each target is to get."""
    sizes = Counter[str]()
    for shard, parts in shard_work(health, wanted).items():
        sizes[shard.target] += sum(geometry_of(wanted).file_size(shard.run, p) for p in parts)
    return sizes


class Room:
    """The free space on the targets' file systems, minus what earlier plans will use."""

    def __init__(self, spaces: Mapping[str, Space]) -> None:
        self._devices = {target: space.device for target, space in spaces.items()}
        self._left = {space.device: space.room for space in spaces.values()}

    def take(self, sizes: Mapping[str, int]) -> list[str]:
        """Reserve these sizes. If some targets lack the room, reserve nothing and return them."""
        left = dict(self._left)
        limited = [target for target in sizes if target in self._devices]
        for target in limited:
            left[self._devices[target]] -= sizes[target]
        if not (lacking := [target for target in limited if left[self._devices[target]] < 0]):
            self._left = left
        return lacking


def avoiding(health: Health, problems: Mapping[str, TargetProblem]) -> Health:
    """Return the same findings, with these targets closed to the object's new shards."""
    folder = health.folder
    return replace(health, folder=replace(folder, state=folder.state.blocking(problems)))
