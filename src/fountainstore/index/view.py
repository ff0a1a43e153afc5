"""The index at one moment: the union of the segments that one listing found."""

import heapq
from collections.abc import Iterable, Iterator, Set
from copy import copy
from itertools import groupby, repeat

from fountainstore.index.cache import SharedLru
from fountainstore.index.entry import METADATA_UPDATE, UPLOAD_EVENT
from fountainstore.index.history import History, Horizons, Moment
from fountainstore.index.listing import IndexListing
from fountainstore.index.segment import CorruptRange, Segment, aborted_packs, floor_of
from fountainstore.index.segment_format import Horizon
from fountainstore.index.uploads import SegmentEntry, uploads_in
from fountainstore.system.tags import is_far_ahead, next_version

# Maintenance looks a key up once for each of its packs, so long histories are remembered.
_LONG_HISTORY, _MOST_LONG_HISTORIES = 32, 256


class View:
    """Looks up and scans keys. Raises `StaleListing` if a merge has removed a segment since."""

    def __init__(
        self, listing: IndexListing, segments: list[Segment], older: frozenset[str], least: Horizon
    ) -> None:
        """`older` names the segments seen before this listing. `least` is the lowest horizon."""
        self.listing, self.state, self.all = listing, listing.state, segments
        self.prefetched: dict[str, History] = {}  # Filled by `Index.prefetching`.
        self._long: SharedLru[History] = SharedLru(_MOST_LONG_HISTORIES)
        self.is_rolled_back = False
        self.aborted, self.floor = aborted_packs(segments), floor_of(segments)
        self.segments = [segment for segment in segments if not self.is_dead(segment)]
        for segment in self.segments:
            # gc marks a pack and then looks for its segment. So if we saw the segment first, and
            # then no mark, gc will see the segment too and cannot abort the pack (invariant 8).
            packs = segment.trailer.packs if segment.is_readable else ()
            is_unmarked = listing.marks.keys().isdisjoint(packs)
            is_confirmed = not packs or (segment.name in older and is_unmarked)
            segment.is_committed = is_confirmed and listing.is_replicated(segment.name)
        readable = [segment for segment in self.segments if segment.is_readable]
        committed = [segment for segment in readable if segment.is_committed]
        self.horizon = max([least, *(each.trailer.horizon for each in readable)])
        self.committed_horizon = max([least, *(each.trailer.horizon for each in committed)])
        self._horizons = Horizons(self.horizon.version, self.committed_horizon.version)

    def is_dead(self, segment: Segment) -> bool:
        """Return True if readers must ignore a segment.

        Either it depends on an aborted pack (invariant 8), or it is a stray copy from below the
        floor, which could bring back a key whose tombstone was dropped (invariant 11).
        """
        if segment.name < self.floor and not self.listing.may_be_replicated(segment.name):
            return True
        return segment.is_readable and not self.aborted.isdisjoint(segment.trailer.packs)

    @property
    def names(self) -> list[str]:
        """The names that a new segment must outrank.

        The targets of an encrypted store are not trusted, so there a file name is not enough.
        """
        if not self.state.keyring:
            return list(self.listing.copies)
        unreadable = (segment.name for segment in self.all if not segment.is_readable)
        doubtful = filter(self.listing.may_be_replicated, unreadable)
        return [*(s.name for s in self.all if s.is_readable), *filter(self.is_credible, doubtful)]

    def is_credible(self, version: str) -> bool:
        """Return False for an id that an untrusted target may have forged to use up all ids."""
        is_known = any(segment.is_readable and segment.name >= version for segment in self.all)
        return not self.state.keyring or is_known or not is_far_ahead(version)

    def horizon_after(self, name: str, now_ns: int) -> Horizon:
        """Return the horizon for a new segment. With no history kept, that is its own name."""
        return self.committed_horizon if self.state.settings.keep_seconds else Horizon(name, now_ns)

    def require_known(self, moment: Moment) -> None:
        moment.require_known(self.horizon, bool(self.state.settings.keep_seconds))

    @property
    def is_missing(self) -> bool:
        """Whether the index is lost. Even an empty store has a segment (invariant 13)."""
        is_there = any(s.is_readable or self.listing.may_be_replicated(s.name) for s in self.all)
        return not is_there and self.state.has_read_quorum

    def next_name(self, above: Iterable[str] = ()) -> str:
        """Return an id above every segment's name, and so above every entry (invariant 4)."""
        return next_version([*self.names, *above])

    def since(self, name: str) -> "View":
        """Return a view of only the segment with this name and the later ones."""
        later = copy(self)
        later.segments, later.prefetched = [s for s in self.segments if s.name >= name], {}
        later._long = SharedLru(_MOST_LONG_HISTORIES)
        return later

    def history(self, key: str) -> History:
        if recalled := self.prefetched.get(key) or self._long.get(key):
            return recalled
        found: list[SegmentEntry] = []
        corruptions = []
        for segment in self.segments:
            if isinstance(entries := segment.find(key), CorruptRange):
                corruptions.append(entries)
            elif entries:
                found += zip(entries, repeat(segment))
        history = self.history_from(key, found, corruptions)
        return self._long.put(key, history) if len(found) > _LONG_HISTORY else history

    def histories(self, keys: Set[str]) -> dict[str, History]:
        """Look many keys up at once, which takes one pass over each segment."""
        if len(keys) == 1 or keys <= self.prefetched.keys():
            return {key: self.history(key) for key in keys}
        wanted, corruptions = sorted(keys), set[CorruptRange]()
        found: dict[str, list[SegmentEntry]] = {key: [] for key in wanted}
        for segment in self.segments:
            for key, entries in segment.find_all(wanted):
                if isinstance(entries, CorruptRange):
                    corruptions.add(entries)
                else:
                    found[key] += zip(entries, repeat(segment))
        return {key: self.history_from(key, found[key], list(corruptions)) for key in wanted}

    def scan(
        self,
        corruptions: list[CorruptRange],
        prefix: str = "",
        start: str = "",
        segments: Iterable[Segment] | None = None,
    ) -> Iterator[History]:
        """Yield the keys with a prefix in order, from `start` on, noting the corrupt ranges met."""
        streams = [
            zip(segment.scan(max(start, prefix), prefix, corruptions), repeat(segment))
            for segment in (self.segments if segments is None else segments)
        ]
        for key, found in groupby(heapq.merge(*streams, key=_key_of), _key_of):
            yield self.history_from(key, list(found), corruptions)

    def uploading(self, corruptions: list[CorruptRange], prefix: str = "") -> Iterator[History]:
        """Yield in order the keys with a prefix that may have an unfinished upload."""
        keys = {key for segment in self.segments for key in segment.uploading(corruptions)}
        return map(self.history, sorted(key for key in keys if key.startswith(prefix)))

    def may_hide_a_write(self, corruption: CorruptRange) -> bool:
        """Return True if a corrupt range must make its keys unavailable (invariant 13).

        A segment that cannot have been replicated was never acknowledged, so its loss is harmless.
        But if this view uses its other blocks, ignoring the loss would show half a write (3).
        """
        name = corruption.segment
        if name not in self.listing.copies or self.listing.may_be_replicated(name):
            return True
        return any(each.name == name and each.is_write for each in self.segments)

    def history_from(
        self, key: str, found: list[SegmentEntry], corruptions: list[CorruptRange]
    ) -> History:
        """Sort a key's entries by rank and kind. Most keys have just one, which is quicker."""
        is_single = len(found) == 1 and not corruptions
        if is_single and found[0][0].kind not in (METADATA_UPDATE, UPLOAD_EVENT):
            return History(key, found, self._horizons)
        found.sort(key=lambda each: (each[0].order, each[1].is_committed), reverse=True)
        versions = [each for each in found if each[0].kind != METADATA_UPDATE and not each[0].event]
        updates = [each for each in found if each[0].kind == METADATA_UPDATE]
        hiding = [c for c in corruptions if c.hides(key, "") and self.may_hide_a_write(c)]
        return History(key, versions, self._horizons, updates, hiding, uploads_in(found))


def _key_of(found: SegmentEntry) -> str:
    return found[0].key
