"""The index at one moment: the union of the segments that one listing found."""

import heapq
from collections.abc import Iterable, Iterator, Set
from copy import copy
from itertools import groupby, repeat

from fountainstore.index.cache import SharedLru
from fountainstore.index.entry import METADATA_UPDATE, UPLOAD_EVENT, Entry
from fountainstore.index.history import History, Horizons, Moment
from fountainstore.index.listing import IndexListing
from fountainstore.index.segment import CorruptRange, Segment, aborted_packs, floor_of
from fountainstore.index.segment_format import Horizon
from fountainstore.index.uploads import Found, Upload, uploads_in
from fountainstore.system.tags import is_far_ahead, next_version

# Maintenance looks a key up once for each of its packs, so long histories are remembered.
_LONG_HISTORY, _MOST_LONG_HISTORIES = 32, 256


class View:
    """What the segments say. Reading it raises `Vanished` if one was merged away meanwhile."""

    def __init__(
        self,
        listing: IndexListing,
        segments: list[Segment],
        older: frozenset[str],
        supposed: Horizon,
    ) -> None:
        """`older` names the segments that were there before the listing began.

        The horizon is at least the `supposed` one.
        """
        self.listing, self.state, self.all = listing, listing.state, segments
        self.prefetched: dict[str, History] = {}  # What was looked up ahead of need.
        self._long: SharedLru[History] = SharedLru(_MOST_LONG_HISTORIES)
        self.is_rolled_back, self._older = False, older
        self.aborted, self.floor = aborted_packs(segments), floor_of(segments)
        self.segments = [segment for segment in segments if not self.is_dead(segment)]
        for segment in self.segments:
            # gc marks a pack before it looks for the segment, so the marks are looked for after it.
            packs = segment.trailer.packs if segment.directory else ()
            is_confirmed = not packs or (
                segment.name in older and listing.marks.keys().isdisjoint(packs)
            )
            segment.is_committed = is_confirmed and listing.is_replicated(segment.name)
        horizons = [
            (each.trailer.horizon, each.is_committed) for each in self.segments if each.directory
        ]
        self.horizon = max([supposed, *(horizon for horizon, _ in horizons)])
        self.committed_horizon = max(
            [supposed, *(horizon for horizon, is_committed in horizons if is_committed)]
        )
        self._horizons = Horizons(self.horizon.version, self.committed_horizon.version)

    def is_dead(self, segment: Segment) -> bool:
        """Say whether it names a void pack, or is an old copy that could undo a deletion."""
        if segment.name < self.floor and not self.listing.may_be_replicated(segment.name):
            return True
        return bool(segment.directory) and not self.aborted.isdisjoint(segment.trailer.packs)

    @property
    def names(self) -> list[str]:
        """Those of the segments. Where targets may lie, a stray file's could be anything."""
        if not self.state.keyring:
            return list(self.listing.copies)
        doubtful = (
            s.name for s in self.all if not s.directory and self.listing.may_be_replicated(s.name)
        )
        return [*(s.name for s in self.all if s.directory), *filter(self.is_credible, doubtful)]

    def is_credible(self, version: str) -> bool:
        """Say whether we may outrank an id that a target could have made up, to use up all ids."""
        is_known = any(segment.directory and segment.name >= version for segment in self.all)
        return not self.state.keyring or is_known or not is_far_ahead(version)

    def horizon_after(self, name: str, now_ns: int) -> Horizon:
        """What a new segment is to say. Where no past is kept, each lets all of it expire."""
        return self.committed_horizon if self.state.settings.keep_seconds else Horizon(name, now_ns)

    def require_known(self, moment: Moment) -> None:
        moment.require_known(self.horizon, bool(self.state.settings.keep_seconds))

    @property
    def is_missing(self) -> bool:
        """The index always has a segment, so none at all does not mean an empty store."""
        is_there = any(s.directory or self.listing.may_be_replicated(s.name) for s in self.all)
        return not is_there and self.state.has_read_quorum

    def next_name(self, above: Iterable[str] = ()) -> str:
        """Return an id that outranks every version here, since a name outranks its entries."""
        return next_version([*self.names, *above])

    def since(self, name: str) -> "View":
        """Return only what a write of this version says, and whatever has come after it."""
        later = copy(self)
        later.segments, later.prefetched = [s for s in self.segments if s.name >= name], {}
        later._long = SharedLru(_MOST_LONG_HISTORIES)
        return later

    def history(self, key: str) -> History:
        if recalled := self.prefetched.get(key) or self._long.get(key):
            return recalled
        found: list[Found] = []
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
        found: dict[str, list[Found]] = {key: [] for key in wanted}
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

    def parts_held(self, in_part: History) -> list[Entry]:
        """Return the parts that some segments would let go, though a pin may lie in another."""
        ended = [each for each in in_part.uploads.values() if each.is_finished and each.parts]
        if not ended:
            return []
        whole = self.history(in_part.key)
        is_blind = whole.corruptions or not self.state.has_read_quorum

        def is_held(upload: Upload) -> bool:
            # Only a listing that begins after an upload's end shows every pin.
            is_early = self._older.isdisjoint(segment.name for _, segment in upload.ends)
            return bool(is_blind or is_early or whole.uploads.get(upload.id, upload).pins)

        return [part for upload in filter(is_held, ended) for part, _ in upload.parts]

    def counts(self, corruption: CorruptRange) -> bool:
        """A segment that was never replicated was never acknowledged, and may be done without.

        But a write that has rotted since this view took it in must not be seen in part.
        """
        if corruption.segment not in self.listing.copies or self.listing.may_be_replicated(
            corruption.segment
        ):
            return True
        return any(each.name == corruption.segment and each.is_write for each in self.segments)

    def history_from(
        self, key: str, found: list[Found], corruptions: list[CorruptRange]
    ) -> History:
        if (
            len(found) == 1
            and found[0][0].kind not in (METADATA_UPDATE, UPLOAD_EVENT)
            and not corruptions
        ):
            return History(key, found, self._horizons)
        found.sort(key=lambda each: (each[0].order, each[1].is_committed), reverse=True)
        return History(
            key,
            [each for each in found if each[0].kind != METADATA_UPDATE and not each[0].event],
            self._horizons,
            [each for each in found if each[0].kind == METADATA_UPDATE],
            [
                corruption
                for corruption in corruptions
                if corruption.hides(key, "") and self.counts(corruption)
            ],
            uploads_in(found),
        )


def _key_of(found: Found) -> str:
    return found[0].key
