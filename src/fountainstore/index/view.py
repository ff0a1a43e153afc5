"""The index at one moment: the union of the segments that one listing found."""

import heapq
from collections.abc import Iterable, Iterator, Set
from copy import copy
from itertools import groupby, repeat

from fountainstore.index.cache import Recent
from fountainstore.index.entry import RETOUCH, STEP, Entry
from fountainstore.index.history import History, Horizons
from fountainstore.index.moment import Moment
from fountainstore.index.segment import Ruin, Segment, floor_of, void_of
from fountainstore.index.segment_format import Horizon
from fountainstore.index.shelf import Shelf
from fountainstore.index.steps import Found, Upload, uploads_in
from fountainstore.system.tags import is_far_ahead, next_version

# Maintenance looks a key up once for each of its packs, so long histories are remembered.
_LONG_HISTORY, _MOST_LONG_HISTORIES = 32, 256


class View:
    """What the segments say. Reading it raises `Vanished` if one was merged away meanwhile."""

    def __init__(
        self, shelf: Shelf, segments: list[Segment], older: frozenset[str], supposed: Horizon
    ) -> None:
        """`older` names the segments that were there before the listing began.

        The horizon is at least the `supposed` one.
        """
        self.shelf, self.survey, self.all = shelf, shelf.survey, segments
        self.recalled: dict[str, History] = {}  # What was looked up ahead of need.
        self._long: Recent[History] = Recent(_MOST_LONG_HISTORIES)
        self.is_rolled_back, self._older = False, older
        self.void, self.floor = void_of(segments), floor_of(segments)
        self.segments = [segment for segment in segments if not self.is_dead(segment)]
        for segment in self.segments:
            # gc marks a pack before it looks for the segment, so the marks are looked for after it.
            packs = segment.trailer.packs if segment.outline else ()
            is_confirmed = not packs or (
                segment.name in older and shelf.marks.keys().isdisjoint(packs)
            )
            segment.is_firm = is_confirmed and shelf.is_settled(segment.name)
        horizons = [(each.trailer.horizon, each.is_firm) for each in self.segments if each.outline]
        self.horizon = max([supposed, *(horizon for horizon, _ in horizons)])
        self.firm_horizon = max([supposed, *(horizon for horizon, is_firm in horizons if is_firm)])
        self._horizons = Horizons(self.horizon.version, self.firm_horizon.version)

    def is_dead(self, segment: Segment) -> bool:
        """Say whether it names a void pack, or is an old copy that could undo a deletion."""
        if segment.name < self.floor and not self.shelf.may_be_settled(segment.name):
            return True
        return bool(segment.outline) and not self.void.isdisjoint(segment.trailer.packs)

    @property
    def names(self) -> list[str]:
        """Those of the segments. Where targets may lie, a stray file's could be anything."""
        if not self.survey.keyring:
            return list(self.shelf.copies)
        doubtful = (s.name for s in self.all if not s.outline and self.shelf.may_be_settled(s.name))
        return [*(s.name for s in self.all if s.outline), *filter(self.is_credible, doubtful)]

    def is_credible(self, version: str) -> bool:
        """Say whether we may outrank an id that a target could have made up, to use up all ids."""
        is_known = any(segment.outline and segment.name >= version for segment in self.all)
        return not self.survey.keyring or is_known or not is_far_ahead(version)

    def horizon_after(self, name: str, now_ns: int) -> Horizon:
        """What a new segment is to say. Where no past is kept, each lets all of it expire."""
        return self.firm_horizon if self.survey.settings.keep_seconds else Horizon(name, now_ns)

    def require_known(self, moment: Moment) -> None:
        moment.require_known(self.horizon, bool(self.survey.settings.keep_seconds))

    @property
    def is_missing(self) -> bool:
        """The index always has a segment, so none at all does not mean an empty store."""
        is_there = any(s.outline or self.shelf.may_be_settled(s.name) for s in self.all)
        return not is_there and self.survey.sees_everything

    def next_name(self, above: Iterable[str] = ()) -> str:
        """Return an id that outranks every version here, since a name outranks its entries."""
        return next_version([*self.names, *above])

    def since(self, name: str) -> "View":
        """Return only what a write of this version says, and whatever has come after it."""
        later = copy(self)
        later.segments, later.recalled = [s for s in self.segments if s.name >= name], {}
        later._long = Recent(_MOST_LONG_HISTORIES)
        return later

    def history(self, key: str) -> History:
        if recalled := self.recalled.get(key) or self._long.get(key):
            return recalled
        found: list[Found] = []
        ruins = []
        for segment in self.segments:
            if isinstance(entries := segment.find(key), Ruin):
                ruins.append(entries)
            elif entries:
                found += zip(entries, repeat(segment))
        history = self.history_from(key, found, ruins)
        return self._long.put(key, history) if len(found) > _LONG_HISTORY else history

    def histories(self, keys: Set[str]) -> dict[str, History]:
        """Look many keys up at once, which takes one pass over each segment."""
        if len(keys) == 1 or keys <= self.recalled.keys():
            return {key: self.history(key) for key in keys}
        wanted, ruins = sorted(keys), set[Ruin]()
        found: dict[str, list[Found]] = {key: [] for key in wanted}
        for segment in self.segments:
            for key, entries in segment.find_all(wanted):
                if isinstance(entries, Ruin):
                    ruins.add(entries)
                else:
                    found[key] += zip(entries, repeat(segment))
        return {key: self.history_from(key, found[key], list(ruins)) for key in wanted}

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
            yield self.history_from(key, list(found), ruins)

    def uploading(self, ruins: list[Ruin], prefix: str = "") -> Iterator[History]:
        """Yield in order the keys with a prefix that may have an unfinished upload."""
        keys = {key for segment in self.segments for key in segment.uploading(ruins)}
        return map(self.history, sorted(key for key in keys if key.startswith(prefix)))

    def parts_held(self, in_part: History) -> list[Entry]:
        """Return the parts that some segments would let go, though a pin may lie in another."""
        ended = [each for each in in_part.uploads.values() if each.is_finished and each.parts]
        if not ended:
            return []
        whole = self.history(in_part.key)
        is_blind = whole.ruins or not self.survey.sees_everything

        def is_held(upload: Upload) -> bool:
            # Only a listing that begins after an upload's end shows every pin.
            is_early = self._older.isdisjoint(segment.name for _, segment in upload.ends)
            return bool(is_blind or is_early or whole.uploads.get(upload.id, upload).pins)

        return [part for upload in filter(is_held, ended) for part, _ in upload.parts]

    def counts(self, ruin: Ruin) -> bool:
        """A segment that was never settled was never acknowledged, and may be done without.

        But a write that has rotted since this view took it in must not be seen in part.
        """
        if ruin.segment not in self.shelf.copies or self.shelf.may_be_settled(ruin.segment):
            return True
        return any(each.name == ruin.segment and each.is_write for each in self.segments)

    def history_from(self, key: str, found: list[Found], ruins: list[Ruin]) -> History:
        if len(found) == 1 and found[0][0].kind not in (RETOUCH, STEP) and not ruins:
            return History(key, found, self._horizons)
        found.sort(key=lambda each: (each[0].order, each[1].is_firm), reverse=True)
        return History(
            key,
            [each for each in found if each[0].kind != RETOUCH and not each[0].step],
            self._horizons,
            [each for each in found if each[0].kind == RETOUCH],
            [ruin for ruin in ruins if ruin.hides(key, "") and self.counts(ruin)],
            uploads_in(found),
        )


def _key_of(found: Found) -> str:
    return found[0].key
