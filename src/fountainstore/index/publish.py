"""Put segments on the targets and take them off, also where the disks are full."""

import os
import time
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from fountainstore.crypto.keyring import Keyring
from fountainstore.errors import CannotKeepPromise, FountainstoreError
from fountainstore.fleet.survey import Survey, refusals
from fountainstore.index.draft import Draft
from fountainstore.index.entry import Entry
from fountainstore.index.index import Index
from fountainstore.index.segment_format import Horizon
from fountainstore.index.shelf import segment_path
from fountainstore.index.view import View
from fountainstore.system.files import aborting, write_whole
from fountainstore.system.tags import next_version
from fountainstore.targets.protocol import Target
from fountainstore.targets.reserve import RESERVE, spending_reserve

_LEAST_RESERVE, _MOST_RESERVE = 32 << 10, 4 << 20


class Sent(NamedTuple):
    """How the writes of one segment went."""

    holders: list[str]
    failures: dict[str, OSError]

    def unclear(self, survey: Survey) -> set[str]:
        """Return the targets that failed without refusing: the write may have landed there."""
        return self.failures.keys() - refusals(survey.troubles(self.failures)).keys()


def first_files(keyring: Keyring) -> dict[str, bytes]:
    """Return the index of a new store."""
    draft = Draft.of(name := next_version(), keyring, (), horizon=Horizon(name, time.time_ns()))
    return {segment_path(draft.name): b"".join(draft.chunks())}


def send(
    index: Index, survey: Survey, draft: Draft, targets: Iterable[str], frees_space: bool = False
) -> Sent:
    """Write a segment to these targets at once. One that `frees_space` may spend the reserve."""

    def write(place: Target) -> None:
        with aborting(file := place.create(segment_path(draft.name))):
            for chunk in draft.chunks():
                file.write(chunk)
            file.commit()

    def write_somehow(_: str, place: Target) -> None:
        if frees_space:
            spending_reserve(place, partial(write, place))
        else:
            write(place)

    if draft.outline:
        index.cache.outlines.put(draft.name, draft.outline)
    failures = survey.change(targets := list(targets), write_somehow)
    if holders := [target for target in targets if target not in failures]:
        index.cache.listed |= {draft.name}
    return Sent(holders, failures)


def record(
    index: Index,
    entries: Iterable[Entry],
    packs: Iterable[str] = (),
    void: Collection[str] = (),
    horizon: Horizon | None = None,
    frees_space: bool = False,
) -> None:
    """Publish entries that have their versions already, void packs, or a later horizon."""
    view, entries = index.look(), sorted(entries, key=lambda entry: entry.key)
    name = view.next_name([*void, *(max(entry.order) for entry in entries)])
    horizon = horizon or view.horizon_after(name, time.time_ns())
    draft = Draft.of(name, view.survey.keyring, entries, packs, void, horizon=horizon)
    sent = send(index, view.survey, draft, view.shelf.taking_deletions, frees_space)
    if not view.survey.are_enough(sent.holders):
        note = view.survey.without(view.survey.troubles(sent.failures)).unwritable_note()
        raise CannotKeepPromise(f"too few targets took the change to the index. {note}".strip())


def take_back(index: Index, name: str, sent: Sent) -> bool:
    """Remove a segment that too few targets took, and say whether it is gone.

    It stays if anybody may have found it settled, and acted on that. A target that lies may
    have refused it and shown it, so in an encrypted store it always stays.
    """
    if index.fleet.keyring:
        return False
    with suppress(FountainstoreError):
        shelf = index.look().shelf
        survey, copies = shelf.survey, shelf.copies.get(name, ())
        if {*sent.holders, *sent.failures} - survey.online.keys():  # Away, or since removed.
            return False
        unclear = sent.unclear(survey)  # A copy there may have been counted, and lost since.
        may_land = any(_may_land(survey, target, sent.failures[target]) for target in unclear)
        if not (may_land or survey.are_enough({*sent.holders, *unclear, *copies})):
            return not survey.remove({target: [segment_path(name)] for target in copies})
    return False


def _may_land(survey: Survey, target: str, error: OSError) -> bool:
    """A bucket may yet carry out a write that failed, and so may a disk that hangs."""
    return isinstance(error, TimeoutError) or not survey.online[target].target.is_local


def free_bytes(survey: Survey, targets: Collection[str]) -> dict[str, int]:
    """Return the size of the file that each target with a limit could take, if all took one."""
    spaces = {target: space for target, space in survey.spaces().items() if target in targets}
    sharing = Counter(space.device for space in spaces.values())
    return {target: space.free // sharing[space.device] for target, space in spaces.items()}


def replenish(view: View) -> None:
    """Keep a file on each disk that a deletion can trade for room. Its bytes do not compress."""
    shelf, survey = view.shelf, view.survey
    needed = sum(segment.trailer.cost_to_delete for segment in view.segments if segment.outline)
    size = min(max(needed * 3 // 2, _LEAST_RESERVE), _MOST_RESERVE)
    disks = (target for target in shelf.taking_deletions if survey.online[target].target.is_local)
    if lacking := [target for target in disks if shelf.reserves.get(target, 0) < 0.75 * size]:
        data = os.urandom(size)
        survey.change(lacking, partial(_write_reserve, data))


def _write_reserve(data: bytes, _: str, place: Target) -> None:
    """A disk that was full a moment ago may have room now. If not, the next deletion needs it."""
    place.check_writable(probe=False)
    write_whole(place.create(RESERVE), data)
