"""Choose the entries that a merge keeps, without holding all of a key's versions in memory."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, repeat

from fountainstore.index.entry import DELETED, FILE, PURGE, Entry
from fountainstore.index.segment import CorruptRange, Segment
from fountainstore.index.segment_format import position_of
from fountainstore.index.uploads import SegmentEntry
from fountainstore.index.view import View

SLICE_ENTRIES = 1000  # About so many entries of a key are in memory at once.


def survivors(
    view: View,
    inputs: Sequence[Segment],
    horizon: str,
    others: Sequence[Segment],
    corruptions: list[CorruptRange],
) -> Iterator[Entry]:
    """Yield in order the entries of `inputs` to keep, given the committed segments `others`."""
    newest = max((segment.name for segment in inputs), default="")
    streams = [zip(segment.scan("", "", corruptions), repeat(segment)) for segment in inputs]
    for key, found in groupby(heapq.merge(*streams, key=_place), lambda each: each[0].key):
        own = _survivors_of_key(view, key, found, horizon)
        if others and (ending := _ending(others, key, horizon)):
            # A concurrent listing is only sure to meet the segments above the inputs (invariant 6).
            own = _unsuperseded(own, ending[0], must_copy=ending[1].name < newest)
        yield from own


def survivors_of_forget(
    view: View, inputs: Sequence[Segment], horizon: str, corruptions: list[CorruptRange]
) -> Iterator[Entry]:
    """Yield in order what `gc --forget` keeps. Only all its entries tell if a key may go."""
    for history in view.scan(corruptions, segments=inputs):
        yield from sorted(history.survivors_of_forget(horizon), key=position_of, reverse=True)


def _place(found: SegmentEntry) -> tuple[str, int]:
    """Sort by key, and then the highest version first."""
    return found[0].key, -int(found[0].position.ljust(80, "0"), 16)


def _survivors_of_key(
    view: View, key: str, found: Iterable[SegmentEntry], horizon: str
) -> Iterator[Entry]:
    """Go through a key's entries in slices, from the highest down.

    A slice alone could only keep too much, as a merge of some of the segments does. So each is
    judged together with the few higher entries that let lower ones go.
    """
    higher: list[SegmentEntry] = []
    for some in _slices(found):
        history = view.history_from(key, higher + some, [])
        kept = history.survivors(horizon)
        own = [each for each in kept if each.position <= some[0][0].position] if higher else kept
        yield from sorted(own, key=position_of, reverse=True)
        if len(some) >= SLICE_ENTRIES:
            lowest = some[-1][0].position
            ids = {id(entry) for entry in kept if _affects_entries_below(entry, lowest, horizon)}
            higher = [each for each in higher + some if id(each[0]) in ids]


def _slices(found: Iterable[SegmentEntry]) -> Iterator[list[SegmentEntry]]:
    """Cut a key's entries into lists. Those of one version stay together."""
    some: list[SegmentEntry] = []
    for each in found:
        if len(some) >= SLICE_ENTRIES and each[0].position != some[-1][0].position:
            yield some
            some = []
        some.append(each)
    yield some


def _affects_entries_below(entry: Entry, position: str, horizon: str) -> bool:
    if entry.event:
        return entry.event.upload <= position
    return bool(entry.sync) or entry.ends_history(horizon)


def _ending(segments: Sequence[Segment], key: str, horizon: str) -> SegmentEntry | None:
    """Return the highest entry in these segments that ends a key's history."""

    def ends(entry: Entry) -> bool:
        is_version = entry.kind in (DELETED, FILE, PURGE) and not entry.event
        return is_version and entry.ends_history(horizon)

    endings = [
        (entry, segment)
        for segment in segments
        for entries in segment.find(key, ends)
        if not isinstance(entries, CorruptRange)
        for entry in filter(ends, entries)
    ]
    return max(endings, key=lambda each: (each[0].order, each[1].name), default=None)


def _unsuperseded(entries: Iterable[Entry], ending: Entry, must_copy: bool) -> Iterator[Entry]:
    """Leave out the versions below an ending. With `must_copy`, it takes their place."""
    events, has_dropped = [], False
    for entry in entries:
        if entry.position >= ending.position:
            yield entry
        elif entry.event or entry.sync:
            events.append(entry)
        else:
            has_dropped = True
    if has_dropped and must_copy:
        yield ending
    yield from events
