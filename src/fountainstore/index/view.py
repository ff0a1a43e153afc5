"""The index at one moment: the union of the segments that one listing found."""

import heapq
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from copy import copy
from itertools import groupby, repeat
from typing import NamedTuple

from fountainstore.errors import REINDEX, Unavailable, printable
from fountainstore.index.entry import Entry
from fountainstore.index.segment import Ruin, Segment
from fountainstore.index.shelf import Shelf
from fountainstore.system.tags import next_version


class History(NamedTuple):
    """All that the index says of one key."""

    key: str
    found: list[tuple[Entry, Segment]]  # The winner first.
    ruin: Ruin | None = None  # Set if a later version may be hidden.

    @property
    def current(self) -> Entry | None:
        """The entry that a reader gets, unless the key is deleted or was never put."""
        if self.ruin:
            raise Unavailable(
                f"{printable(self.key)} is unavailable: no copy of its part of the index can be "
                f"read ({self.ruin.why}). {REINDEX}"
            )
        return self.found[0][0] if self.found and not self.found[0][0].is_deleted else None

    @property
    def firm(self) -> Entry | None:
        """The highest entry that is sure to stay. Nothing below it can ever win again."""
        return next((entry for entry, segment in self.found if segment.is_firm), None)

    @property
    def needed(self) -> list[Entry]:
        """The entries that win, or would if a write that is under way came to nothing."""
        for place, (_, segment) in enumerate(self.found):
            if segment.is_firm:
                return [entry for entry, _ in self.found[: place + 1]]
        return [entry for entry, _ in self.found]

    def is_done_with(self, member: Entry, folder: str) -> bool:
        """Say whether the bytes of this entry in this blob can never be needed again."""
        firm = self.firm
        if not firm or firm.order < member.order:
            return False
        return not any(folder in entry.folders for entry in self.needed)


class View:
    """What the segments say. Reading it raises `Vanished` if one was merged away meanwhile."""

    def __init__(self, shelf: Shelf, segments: list[Segment], older: frozenset[str]) -> None:
        """`older` names the segments that were there before the listing began."""
        self.shelf, self.survey, self.all = shelf, shelf.survey, segments
        self.recalled: dict[str, History] = {}  # What was looked up ahead of need.
        self.void = {pack for each in segments if each.outline for pack in each.trailer.void}
        self.segments = [
            s for s in segments if not s.outline or self.void.isdisjoint(s.trailer.packs)
        ]
        for segment in self.segments:
            # gc marks a pack before it looks for the segment, so the marks are looked for after it.
            packs = segment.trailer.packs if segment.outline else ()
            is_confirmed = not packs or (
                segment.name in older and shelf.marks.keys().isdisjoint(packs)
            )
            segment.is_firm = is_confirmed and shelf.is_settled(segment.name)

    @property
    def is_missing(self) -> bool:
        """The index always has a segment, so none at all does not mean an empty store."""
        is_there = any(s.outline or self.shelf.may_be_settled(s.name) for s in self.all)
        return not is_there and self.survey.sees_everything

    def next_name(self, above: Iterable[str] = ()) -> str:
        """Return an id that outranks every version here, since a name outranks its entries."""
        return next_version([*self.shelf.copies, *above])

    def since(self, name: str) -> "View":
        """Return only what a write of this version says, and whatever has come after it."""
        later = copy(self)
        later.segments, later.recalled = [s for s in self.segments if s.name >= name], {}
        return later

    def history(self, key: str) -> History:
        if recalled := self.recalled.get(key):
            return recalled
        found: list[tuple[Entry, Segment]] = []
        ruins = []
        for segment in self.segments:
            if isinstance(entries := segment.find(key), Ruin):
                ruins.append(entries)
            elif entries:
                found += zip(entries, repeat(segment))
        return self._history(key, found, ruins)

    def scan(
        self,
        ruins: list[Ruin],
        prefix: str = "",
        start: str = "",
        segments: Iterable[Segment] | None = None,
    ) -> Iterator[History]:
        """Yield the keys with a prefix in order, from `start` on, noting the ruins met."""
        streams = [
            zip(segment.scan(max(start, prefix), prefix, ruins), repeat(segment))
            for segment in (self.segments if segments is None else segments)
        ]
        for key, found in groupby(heapq.merge(*streams, key=_key_of), _key_of):
            yield self._history(key, list(found), ruins)

    def blocks_for(self, keys: Iterable[str]) -> int:
        """Count the blocks of the longest segment that it takes to look these keys up."""
        tables = (segment.outline.last_keys for segment in self.segments if segment.outline)
        longest: list[str] = max(tables, key=len, default=[])
        return len({bisect_left(longest, key) for key in keys})

    def counts(self, ruin: Ruin) -> bool:
        """A segment that was never settled was never acknowledged, and may be done without.

        But a write that has rotted since this view took it in must not be seen in part.
        """
        if ruin.segment not in self.shelf.copies or self.shelf.may_be_settled(ruin.segment):
            return True
        return any(each.name == ruin.segment and each.is_write for each in self.segments)

    def _history(self, key: str, found: list[tuple[Entry, Segment]], ruins: list[Ruin]) -> History:
        if len(found) > 1:
            found.sort(key=lambda each: (each[0].order, each[1].is_firm), reverse=True)
        for ruin in ruins:
            if ruin.hides(key, found[0][0].version if found else "") and self.counts(ruin):
                return History(key, found, ruin)
        return History(key, found)


def _key_of(found: tuple[Entry, Segment]) -> str:
    return found[0].key
