"""Check the copies of the segments, and bring each target's index up to date."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from operator import attrgetter

from fountainstore.backends.protocol import Target
from fountainstore.errors import CannotKeepPromise, Damaged, StaleListing, reason
from fountainstore.index.index import Index
from fountainstore.index.listing import segment_path
from fountainstore.index.merge import merge
from fountainstore.index.publish import send
from fountainstore.index.segment import CorruptRange, Segment, aborted_packs, floor_of
from fountainstore.index.segment_builder import SegmentBuilder
from fountainstore.index.segment_format import are_intact
from fountainstore.index.view import View
from fountainstore.system.progress import no_progress

MISSING = "a segment is missing"
_FRESH_SECONDS, _PAUSES = 60, (0.02, 0.1)


@dataclass
class Inspection:
    """What is wrong with the index, and which of its files nobody needs."""

    view: View
    faults: dict[str, dict[str, str]] = field(default_factory=dict)  # By segment and target.
    spare: list[Segment] = field(default_factory=list)  # Others say all that these do.
    corruptions: list[CorruptRange] = field(default_factory=list)

    @property
    def kept(self) -> list[Segment]:
        return [segment for segment in self.view.segments if segment not in self.spare]


def inspect(index: Index, read: bool, on_bytes: Callable[[int], None] = no_progress) -> Inspection:
    """A write or a merge in progress looks like damage, so a fault counts only if it stays."""
    found = index.with_view(
        partial(_inspect, read=read, on_bytes=on_bytes), index.load_committed_view()
    )
    if found.faults:
        before, now = found.view.listing.copies, index.load_view().listing.copies
        found.faults = {s: faults for s, faults in found.faults.items() if now.get(s) == before[s]}
    return found


def excuse_writers(index: Index, found: Inspection) -> None:
    """Give fresh segments a moment. To repair too early does no harm, but a false alarm does."""
    before = found.view.listing
    for pause in _PAUSES:
        fresh = [s for s in found.faults if abs(time.time() - before.written[s]) < _FRESH_SECONDS]
        if not fresh:
            return
        time.sleep(pause)
        now = index.load_view().listing
        for name in fresh:
            if now.copies.get(name) != before.copies[name] or now.is_arriving(name):
                del found.faults[name]


def _inspect(view: View, read: bool, on_bytes: Callable[[int], None]) -> Inspection:
    found, covers, is_locked = Inspection(view), list[Segment](), view.state.keyring.is_locked
    for segment in reversed(view.segments):
        faults = _listed_faults(view, segment)
        if faults and not is_locked and _is_covered(view, segment, covers):
            found.spare.append(segment)
            continue
        if segment.name < view.floor and not view.listing.is_replicated(segment.name):
            continue  # It counts only while targets are away, and must not be spread meanwhile.
        is_hopeless = segment.is_damaged or _is_leaving(view, segment)
        if segment.corruption and not view.counts(segment.corruption) and is_hopeless:
            found.spare.append(segment)  # It was never acknowledged, and can never be read.
            continue
        covers += [segment] * segment.is_committed
        if read and segment.directory:
            faults = _read_faults(view, segment, on_bytes) | faults
        if segment.corruption or (read and segment.directory):
            _find_corrupt_ranges(segment, is_locked, found.corruptions)
        if faults:
            found.faults[segment.name] = faults
    return found


def _find_corrupt_ranges(
    segment: Segment, is_locked: bool, corruptions: list[CorruptRange]
) -> None:
    if not (is_locked and segment.directory):
        deque(segment.scan("", "", corruptions), maxlen=0)
        return
    try:
        for first, count in segment.runs():
            segment.intact_pieces(first, count)
    except Damaged as error:
        corruptions.append(CorruptRange(segment.name, str(error)))


def _listed_faults(view: View, segment: Segment) -> dict[str, str]:
    """A target that is full or read-only is let off, if there are enough copies without it."""
    state, sizes = view.state, view.listing.copies[segment.name]
    copies = {*state.writable, *(target for target in sizes if target in state.staying)}
    expected_holders = (
        state.writable if state.writable and view.state.has_quorum(copies) else state.present
    )
    faults = {target: MISSING for target in expected_holders if target not in sizes}
    for target in (
        target for target in state.present if sizes.get(target, segment.size) != segment.size
    ):
        faults[target] = f"a segment has {sizes[target]:,} bytes instead of {segment.size:,}"
    return faults


def _is_covered(view: View, segment: Segment, covers: list[Segment]) -> bool:
    """Say whether committed segments with higher names make this one needless."""
    covers = [cover for cover in covers if cover.directory]
    if not (covers and segment.directory):
        return False
    if not aborted_packs(covers) >= set(segment.trailer.aborted):
        return False
    horizon = max(cover.trailer.horizon for cover in covers).version
    corruptions: list[CorruptRange] = []
    for key, entries in groupby(segment.scan("", "", corruptions), attrgetter("key")):
        own = [(entry, segment) for entry in entries]
        later = [(e, c) for c in covers if isinstance(es := c.find(key), list) for e in es]
        history = view.history_from(key, later + own, [])
        survivors = {id(each) for each in history.survivors(horizon) + view.parts_held(history)}
        if any(id(entry) in survivors for entry, _ in own):
            return False
    # What was never acknowledged, and cannot be read, must not keep its target from leaving.
    may_hide = any(
        view.counts(corruption) or not _is_leaving(view, segment) for corruption in corruptions
    )
    return not may_hide and horizon >= segment.trailer.horizon.version


def _is_leaving(view: View, segment: Segment) -> bool:
    return view.listing.copies[segment.name].keys().isdisjoint(view.state.staying)


def _read_faults(view: View, segment: Segment, on_bytes: Callable[[int], None]) -> dict[str, str]:
    def check(_: str, place: Target) -> str | None:
        assert segment.directory
        trailer, offsets, keyring = segment.trailer, segment.directory.offsets, view.state.keyring
        ending = trailer.ending(keyring)
        with closing(place.open(segment_path(segment.name))) as file:
            for first, count in segment.runs():
                data = file.read(offsets[first], offsets[first + count] - offsets[first])
                if not are_intact(trailer, offsets[: first + count + 1], first, data, keyring):
                    return "a block fails its checksum"
            is_intact = bytes(file.read(offsets[-1], len(ending))) == ending
        return None if is_intact else "a segment's trailer is damaged"

    holders = [t for t in view.state.present if t in view.listing.copies[segment.name]]
    answers = view.state.ask(holders, check)
    on_bytes(segment.size * len(holders))
    return {
        target: f"a segment is unreadable: {reason(found)}" if isinstance(found, OSError) else found
        for target, found in answers.items()
        if found
    }


def repair_segments(index: Index, found: Inspection) -> dict[str, OSError]:
    """Write what is missing or damaged, then remove what is needless. Return the failures."""
    view, failures, can_replicate = found.view, dict[str, OSError](), True
    for segment in (s for s in view.segments if s.name in found.faults and s.directory):
        with suppress(Damaged, StaleListing):
            targets, listing = found.faults[segment.name], view.listing
            holders = {*listing.copies[segment.name], *targets}
            may_be_taken_back = not (listing.is_replicated(segment.name) or view.state.keyring)
            if not (listing.state.has_quorum(holders) and may_be_taken_back):
                failures |= send(index, view.state, _copy_of(view, segment), targets).failures
            elif can_replicate:  # Each try that fails may leave one more to be replicated.
                # Replicated under its own name, it could be relied on and then taken back.
                sent = merge(index, view, [segment])
                failures |= sent.failures
                can_replicate = view.state.has_quorum(sent.holders)
    if found.spare or len(view.segments) < len(view.all):
        now = inspect(index, read=False)
        # A pin that has just been replicated makes the steps of its upload count again.
        is_revived = not failures and any(segment.name in now.faults for segment in found.spare)
        failures |= repair_segments(index, now) if is_revived else _remove_redundant(now)
    return failures


def replicate_writes(index: Index, view: View) -> None:
    """Make what a killed writer left sure to stay, before it is taken for done."""
    if weak := {
        s.name for s in view.segments if s.is_write and not view.listing.is_replicated(s.name)
    }:
        found = inspect(index, read=False)
        found.faults = {name: faults for name, faults in found.faults.items() if name in weak}
        failures, state = repair_segments(index, found), found.view.state
        state = state.without(state.problems(failures))
        if found.faults and not found.view.state.has_quorum(state.writable):
            note = state.unwritable_note()
            raise CannotKeepPromise(f"an earlier write has reached too few targets. {note}".strip())


def _copy_of(view: View, segment: Segment) -> SegmentBuilder:
    builder = SegmentBuilder(segment.name)
    for first, count in segment.runs():
        for piece in segment.intact_pieces(first, count):
            builder.append(piece)
    builder.append(segment.trailer.ending(view.state.keyring))
    return builder


def _remove_redundant(found: Inspection) -> dict[str, OSError]:
    """A target loses a segment only if it holds all the committed ones, so that it never knows less."""
    view, copies = found.view, found.view.listing.copies
    committed = [segment for segment in found.kept if segment.is_committed]
    aborted, floor = aborted_packs(committed), floor_of(committed)
    dead = [s for s in view.all if s.directory and not aborted.isdisjoint(s.trailer.packs)]
    dead += [s for s in view.all if s.name < floor and view.is_dead(s) and s not in dead]
    if not committed:
        return {}
    paths = {
        target: [segment_path(s.name) for s in (*found.spare, *dead) if target in copies[s.name]]
        for target in view.listing.holding_all(
            (s.name for s in committed), view.listing.deletion_targets
        )
    }
    return view.state.remove(paths)
