"""Choose the entries that a merge keeps, without holding all of a key's versions in memory."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, repeat

from fountainstore.index.entry import DELETED, FILE, PURGE, Entry
from fountainstore.index.horizon import Retention, first_to_include
from fountainstore.index.segment import CorruptRange, Segment
from fountainstore.index.segment_format import position_of
from fountainstore.index.uploads import SegmentEntry
from fountainstore.index.view import View

SLICE_ENTRIES = 1000  # About so many entries of a key are in memory at once.


def survivors(
    view: View,
    inputs: Sequence[Segment],
    retention: Retention,
    others: Sequence[Segment],
    corruptions: list[CorruptRange],
) -> Iterator[Entry]:
    """Yield in order the entries of `inputs` to keep, given the committed segments `others`."""
    newest = max((segment.name for segment in inputs), default="")
    streams = [zip(segment.scan("", "", corruptions), repeat(segment)) for segment in inputs]
    for key, found in groupby(heapq.merge(*streams, key=_place), lambda each: each[0].key):
        own = _survivors_of_key(view, key, found, retention)
        if others and (endings := _endings(others, key, versions := retention.versions_of(key))):
            own = _unsuperseded(own, versions, endings, newest)
        yield from own


def survivors_of_forget(
    view: View, inputs: Sequence[Segment], retention: Retention, corruptions: list[CorruptRange]
) -> Iterator[Entry]:
    """Yield in order what `gc --forget` keeps. Only all its entries tell if a key may go."""
    for history in view.scan(corruptions, segments=inputs):
        kept = history.survivors_of_forget(retention)
        kept = [entry for entry in kept if not _is_obsolete_record(view, entry, retention)]
        yield from sorted(kept, key=position_of, reverse=True)


def _is_obsolete_record(view: View, entry: Entry, retention: Retention) -> bool:
    """Return True for the record of an expired sync whose prefix has no object any more."""
    if not entry.sync or retention.can_read(entry.version):
        return False
    return not any(lookup.entry for lookup in view.lookups([], entry.sync.prefix))


def _place(found: SegmentEntry) -> tuple[str, int]:
    """Sort by key, and then the highest version first."""
    return found[0].key, -int(found[0].position.ljust(80, "0"), 16)


def _survivors_of_key(
    view: View, key: str, found: Iterable[SegmentEntry], retention: Retention
) -> Iterator[Entry]:
    """Go through a key's entries in slices, from the highest down.

    A slice alone could only keep too much, as a merge of some of the segments does. So each is
    judged together with the few higher entries that let lower ones go.
    """
    higher: list[SegmentEntry] = []
    for some in _slices(found):
        history = view.history_from(key, higher + some, [])
        kept = history.survivors(retention)
        own = [each for each in kept if each.position <= some[0][0].position] if higher else kept
        yield from sorted(own, key=position_of, reverse=True)
        if len(some) >= SLICE_ENTRIES:
            lowest, horizon = some[-1][0].position, retention.version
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


def _endings(
    segments: Sequence[Segment], key: str, versions: Sequence[str]
) -> dict[str, SegmentEntry]:
    """Return the highest entry in these segments that ends a key's history at each version."""

    def ends(entry: Entry, version: str = versions[-1]) -> bool:
        is_version = entry.kind in (DELETED, FILE, PURGE) and not entry.event
        return is_version and entry.ends_history(version)

    found = [
        (entry, segment)
        for segment in segments
        for entries in segment.find(key, ends)
        if not isinstance(entries, CorruptRange)
        for entry in entries
        if ends(entry, versions[0])
    ]
    found.sort(key=lambda each: (each[0].order, each[1].name), reverse=True)
    highest = {v: next((each for each in found if ends(each[0], v)), None) for v in versions}
    return {version: ending for version, ending in highest.items() if ending}


def _unsuperseded(
    entries: Iterable[Entry], versions: Sequence[str], endings: dict[str, SegmentEntry], newest: str
) -> Iterator[Entry]:
    """Leave out the entries that lie below an ending at all of a key's readable versions.

    A concurrent listing is only sure to meet the segments above the `newest` input (invariant 6).
    So an ending from a lower one is copied, to take the place of what it supersedes.
    """
    lower, copied = [], {}
    for entry in entries:
        if entry.position >= endings[versions[0]][0].position:
            yield entry
            continue
        version = versions[-1] if entry.kind == PURGE else first_to_include(versions, entry.arrival)
        ending = None if entry.event or entry.sync else endings.get(version)
        if not ending or entry.position >= ending[0].position:
            lower.append(entry)
        elif ending[1].name < newest:
            copied[ending[0].order] = ending[0]
    yield from sorted([*copied.values(), *lower], key=position_of, reverse=True)
