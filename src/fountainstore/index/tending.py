"""Check the copies of the segments, and bring each target's index up to date."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from operator import attrgetter

from fountainstore.errors import CannotKeepPromise, Damaged, reason
from fountainstore.index.draft import Draft
from fountainstore.index.index import Index
from fountainstore.index.merge import merge
from fountainstore.index.publish import send
from fountainstore.index.segment import Ruin, Segment, Vanished, floor_of, void_of
from fountainstore.index.segment_format import are_sound
from fountainstore.index.shelf import segment_path
from fountainstore.index.view import View
from fountainstore.system.progress import no_progress
from fountainstore.targets.protocol import Target

MISSING = "a segment is missing"
_FRESH_SECONDS, _PAUSES = 60, (0.02, 0.1)


@dataclass
class Inspection:
    """What is wrong with the index, and which of its files nobody needs."""

    view: View
    faults: dict[str, dict[str, str]] = field(default_factory=dict)  # By segment and target.
    spare: list[Segment] = field(default_factory=list)  # Others say all that these do.
    ruins: list[Ruin] = field(default_factory=list)

    @property
    def kept(self) -> list[Segment]:
        return [segment for segment in self.view.segments if segment not in self.spare]


def inspect(index: Index, read: bool, on_bytes: Callable[[int], None] = no_progress) -> Inspection:
    """A write or a merge in progress looks like damage, so a fault counts only if it stays."""
    found = index.using(partial(_inspect, read=read, on_bytes=on_bytes), index.look_firmly())
    if found.faults:
        before, now = found.view.shelf.copies, index.look().shelf.copies
        found.faults = {s: faults for s, faults in found.faults.items() if now.get(s) == before[s]}
    return found


def excuse_writers(index: Index, found: Inspection) -> None:
    """Give fresh segments a moment. To mend too early does no harm, but a false alarm does."""
    before = found.view.shelf
    for pause in _PAUSES:
        fresh = [s for s in found.faults if abs(time.time() - before.written[s]) < _FRESH_SECONDS]
        if not fresh:
            return
        time.sleep(pause)
        now = index.look().shelf
        for name in fresh:
            if now.copies.get(name) != before.copies[name] or now.is_arriving(name):
                del found.faults[name]


def _inspect(view: View, read: bool, on_bytes: Callable[[int], None]) -> Inspection:
    found, covers, is_locked = Inspection(view), list[Segment](), view.survey.keyring.is_locked
    for segment in reversed(view.segments):
        faults = _listed_faults(view, segment)
        if faults and not is_locked and _is_covered(view, segment, covers):
            found.spare.append(segment)
            continue
        if segment.name < view.floor and not view.shelf.is_settled(segment.name):
            continue  # It counts only while targets are away, and must not be spread meanwhile.
        is_hopeless = segment.is_damaged or _is_leaving(view, segment)
        if segment.ruin and not view.counts(segment.ruin) and is_hopeless:
            found.spare.append(segment)  # It was never acknowledged, and can never be read.
            continue
        covers += [segment] * segment.is_firm
        if read and segment.outline:
            faults = _read_faults(view, segment, on_bytes) | faults
        if segment.ruin or (read and segment.outline):
            _look_for_ruins(segment, is_locked, found.ruins)
        if faults:
            found.faults[segment.name] = faults
    return found


def _look_for_ruins(segment: Segment, is_locked: bool, ruins: list[Ruin]) -> None:
    if not (is_locked and segment.outline):
        deque(segment.scan("", "", ruins), maxlen=0)
        return
    try:
        for first, count in segment.runs():
            segment.mended_pieces(first, count)
    except Damaged as error:
        ruins.append(Ruin(segment.name, str(error)))


def _listed_faults(view: View, segment: Segment) -> dict[str, str]:
    """A target that is full or read-only is let off, if there are enough copies without it."""
    survey, sizes = view.survey, view.shelf.copies[segment.name]
    copies = {*survey.writable, *(target for target in sizes if target in survey.staying)}
    owed = survey.writable if survey.writable and view.survey.are_enough(copies) else survey.present
    faults = {target: MISSING for target in owed if target not in sizes}
    for target in (
        target for target in survey.present if sizes.get(target, segment.size) != segment.size
    ):
        faults[target] = f"a segment has {sizes[target]:,} bytes instead of {segment.size:,}"
    return faults


def _is_covered(view: View, segment: Segment, covers: list[Segment]) -> bool:
    """Say whether firm segments with higher names make this one needless."""
    covers = [cover for cover in covers if cover.outline]
    if not (covers and segment.outline):
        return False
    if not void_of(covers) >= set(segment.trailer.void):
        return False
    horizon = max(cover.trailer.horizon for cover in covers).version
    ruins: list[Ruin] = []
    for key, entries in groupby(segment.scan("", "", ruins), attrgetter("key")):
        own = [(entry, segment) for entry in entries]
        later = [(e, c) for c in covers if isinstance(es := c.find(key), list) for e in es]
        history = view.history_from(key, later + own, [])
        survivors = {id(each) for each in history.survivors(horizon) + view.parts_held(history)}
        if any(id(entry) in survivors for entry, _ in own):
            return False
    # What was never acknowledged, and cannot be read, must not keep its target from leaving.
    may_hide = any(view.counts(ruin) or not _is_leaving(view, segment) for ruin in ruins)
    return not may_hide and horizon >= segment.trailer.horizon.version


def _is_leaving(view: View, segment: Segment) -> bool:
    return view.shelf.copies[segment.name].keys().isdisjoint(view.survey.staying)


def _read_faults(view: View, segment: Segment, on_bytes: Callable[[int], None]) -> dict[str, str]:
    def check(_: str, place: Target) -> str | None:
        assert segment.outline
        trailer, offsets, keyring = segment.trailer, segment.outline.offsets, view.survey.keyring
        ending = trailer.ending(keyring)
        with closing(place.open(segment_path(segment.name))) as file:
            for first, count in segment.runs():
                data = file.read(offsets[first], offsets[first + count] - offsets[first])
                if not are_sound(trailer, offsets[: first + count + 1], first, data, keyring):
                    return "a block fails its checksum"
            is_sound = bytes(file.read(offsets[-1], len(ending))) == ending
        return None if is_sound else "a segment's trailer is damaged"

    holders = [t for t in view.survey.present if t in view.shelf.copies[segment.name]]
    answers = view.survey.ask(holders, check)
    on_bytes(segment.size * len(holders))
    return {
        target: f"a segment is unreadable: {reason(found)}" if isinstance(found, OSError) else found
        for target, found in answers.items()
        if found
    }


def mend(index: Index, found: Inspection) -> dict[str, OSError]:
    """Write what is missing or damaged, then remove what is needless. Return the failures."""
    view, failures, can_settle = found.view, dict[str, OSError](), True
    for segment in (s for s in view.segments if s.name in found.faults and s.outline):
        with suppress(Damaged, Vanished):
            targets, shelf = found.faults[segment.name], view.shelf
            holders = {*shelf.copies[segment.name], *targets}
            may_be_taken_back = not (shelf.is_settled(segment.name) or view.survey.keyring)
            if not (shelf.survey.are_enough(holders) and may_be_taken_back):
                failures |= send(index, view.survey, _copy_of(view, segment), targets).failures
            elif can_settle:  # Each try that fails may leave one more to be settled.
                # Settled under its own name, it could be relied on and then taken back.
                sent = merge(index, view, [segment])
                failures |= sent.failures
                can_settle = view.survey.are_enough(sent.holders)
    if found.spare or len(view.segments) < len(view.all):
        now = inspect(index, read=False)
        # A pin that has just been settled makes the steps of its upload count again.
        is_revived = not failures and any(segment.name in now.faults for segment in found.spare)
        failures |= mend(index, now) if is_revived else _remove_needless(now)
    return failures


def settle(index: Index, view: View) -> None:
    """Make what a killed writer left sure to stay, before it is taken for done."""
    if weak := {s.name for s in view.segments if s.is_write and not view.shelf.is_settled(s.name)}:
        found = inspect(index, read=False)
        found.faults = {name: faults for name, faults in found.faults.items() if name in weak}
        failures, survey = mend(index, found), found.view.survey
        survey = survey.without(survey.troubles(failures))
        if found.faults and not found.view.survey.are_enough(survey.writable):
            note = survey.unwritable_note()
            raise CannotKeepPromise(f"an earlier write has reached too few targets. {note}".strip())


def _copy_of(view: View, segment: Segment) -> Draft:
    draft = Draft(segment.name)
    for first, count in segment.runs():
        for piece in segment.mended_pieces(first, count):
            draft.append(piece)
    draft.append(segment.trailer.ending(view.survey.keyring))
    return draft


def _remove_needless(found: Inspection) -> dict[str, OSError]:
    """A target loses a segment only if it holds all the firm ones, so that it never knows less."""
    view, copies = found.view, found.view.shelf.copies
    firm = [segment for segment in found.kept if segment.is_firm]
    void, floor = void_of(firm), floor_of(firm)
    dead = [s for s in view.all if s.outline and not void.isdisjoint(s.trailer.packs)]
    dead += [s for s in view.all if s.name < floor and view.is_dead(s) and s not in dead]
    if not firm:
        return {}
    paths = {
        target: [segment_path(s.name) for s in (*found.spare, *dead) if target in copies[s.name]]
        for target in view.shelf.holding_all((s.name for s in firm), view.shelf.taking_deletions)
    }
    return view.survey.remove(paths)
