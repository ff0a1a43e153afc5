"""Look at the index, and look again whenever a merge gets in the way."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

from fountainstore.blobs.reading import TRIES
from fountainstore.errors import REINDEX, InvalidValue, Unavailable
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.links import Link
from fountainstore.fleet.settings import FILE_NAME
from fountainstore.fleet.survey import Survey, Trouble
from fountainstore.index.cache import Cache
from fountainstore.index.history import History
from fountainstore.index.latest import ROLLED_BACK, is_rolled_back, latest_seen, note_latest
from fountainstore.index.segment import Ruin, Segment, Vanished
from fountainstore.index.segment_format import NO_HORIZON
from fountainstore.index.shelf import Shelf
from fountainstore.index.view import View
from fountainstore.system.groups import in_groups
from fountainstore.system.threads import map_ahead
from fountainstore.targets.protocol import INDEX

Item = TypeVar("Item")
Result = TypeVar("Result")

_READS_AT_ONCE = 8
_KEYS_AT_ONCE = 25_000
_MOST_MISSES = 8


class Misses(Counter[Link]):
    """How often one read has met a segment that a target alone had listed, and did not have.

    As a context it counts and swallows that error.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> bool:
        if isinstance(error, Vanished) and error.holder:
            self[error.holder] += 1
        return isinstance(error, Vanished)

    def liars(self, survey: Survey) -> dict[str, Trouble]:
        """One target must not keep every read starting over."""
        caught = (t for t, link in survey.online.items() if self[link] >= _MOST_MISSES)
        why = "it lists segments that it does not have"
        return {target: Trouble(survey.where(target), why) for target in caught if survey.keyring}


class Index:
    """A store's index. Every operation lists it again, so what others write is seen at once."""

    def __init__(self, fleet: Fleet, may_be_missing: bool = False) -> None:
        """Only those who rebuild or examine the index may take a missing one for empty."""
        self.fleet, self.cache, self._may_be_missing = fleet, Cache(), may_be_missing
        self.supposed = NO_HORIZON  # A dry run takes a horizon for moved.

    def __reduce__(self) -> tuple[Any, ...]:
        return Index, (self.fleet, self._may_be_missing)

    def look(self, impatient: bool = False, misses: Misses | None = None) -> View:
        """Only a read may be `impatient`, and do without slow targets."""
        misses = Misses() if misses is None else misses
        for _ in range(TRIES - 1):
            with misses:
                return self._look(impatient, misses)
        return self._look(impatient, misses)

    def look_again(self, survey: Survey) -> View:
        """Look without reading the markers, which were read a moment ago."""
        older, seen = self.cache.listed, latest_seen(self.fleet)
        listings = survey.ask(survey.online, lambda _, place: list(place.list(INDEX)))
        # An empty mount point lists as empty, so that takes the markers after all.
        sound = {t: files for t, files in listings.items() if isinstance(files, list) and files}
        if len(sound) == len(listings):
            with suppress(Vanished):
                return self._view_of(Shelf.of(survey, sound), older, seen)
        return self.look()

    def look_firmly(self, misses: Misses | None = None) -> View:
        """Look so that even a segment which is new to us can be found firm."""
        older, view = self.cache.listed, self.look(misses=misses)
        return view if older >= view.shelf.copies.keys() else self.look(misses=misses)

    def using(
        self, use: Callable[[View], Result], view: View | None = None, impatient: bool = False
    ) -> Result:
        """Read from a view, or from a newer one if its segments are gone."""
        misses = Misses()
        for _ in range(TRIES - 1):
            with misses:
                return use(view or self.look(impatient, misses))
            view = None
        return use(self.look(impatient, misses))

    def looking_ahead(
        self, view: View, items: Iterable[Item], keys_of: Callable[[Item], Iterable[str]]
    ) -> Iterator[tuple[View, Item]]:
        """Yield each item with a view that has its keys at hand.

        The keys of a pack may lie all over the index. Those of many packs share blocks.
        """
        keyed = ((item, set(keys_of(item))) for item in items)
        for some in in_groups(keyed, lambda each: len(each[1]), _KEYS_AT_ONCE, _KEYS_AT_ONCE):
            keys = set[str]().union(*(keys for _, keys in some))
            try:
                view.recalled = view.histories(keys)
            except Vanished:
                view = self.look_firmly()  # This round is then looked up as it is needed.
            yield from ((view, item) for item, _ in some)
            view.recalled = {}

    def scan(
        self, view: View, ruins: list[Ruin], prefix: str = "", start: str = ""
    ) -> Iterator[History]:
        """Yield the keys with a prefix. If the view's segments go, the rest is from a newer one.

        In the end `ruins` has those that count. Only the view that met one can tell.
        """
        tries, misses = 0, Misses()
        while True:
            met: list[Ruin] = []
            try:
                for segment in view.segments:
                    segment.pin()
                for history in view.scan(met, prefix, start):
                    yield history
                    start, tries = history.key + "\0", 0
                ruins += filter(view.counts, met)
                return
            except Vanished as error:
                ruins += filter(view.counts, met)
                misses.update(filter(None, [error.holder]))
                if (tries := tries + 1) == TRIES:
                    raise
                sight, view = view.survey.online.keys(), self.look_firmly(misses)
                if sight - view.survey.online.keys() and not view.survey.sees_everything:
                    raise Unavailable(
                        f"too many targets went away while the index was read. "
                        f"{view.survey.offline_note()}"
                    ) from None

    def _look(self, impatient: bool, misses: Misses) -> View:
        older, seen = self.cache.listed, latest_seen(self.fleet)
        survey, listings = self.fleet.look(INDEX, impatient)
        survey = survey.without(misses.liars(survey))
        return self._view_of(Shelf.of(survey, {t: listings[t] for t in survey.online}), older, seen)

    def _view_of(self, shelf: Shelf, older: frozenset[str], seen: str) -> View:
        self._require_format_2(shelf)
        survey, members = shelf.survey, shelf.survey.members
        in_turn = sorted(survey.online, key=lambda target: members[target].read_last)
        segments = [
            Segment(
                name,
                {survey.online[target]: sizes[target] for target in in_turn if target in sizes},
                survey.settings.timeout,
                self.cache,
                survey.keyring,
            )
            for name, sizes in sorted(shelf.copies.items())
        ]
        if unknown := [segment for segment in segments if not segment.outline]:
            deque(map_ahead(Segment.load, unknown, _READS_AT_ONCE), maxlen=0)
        for segment in segments:
            if segment.is_write and not shelf.may_be_settled(segment.name):
                segment.load_whole_or_not()
        self.cache.listed = frozenset(shelf.copies)
        view = View(shelf, segments, older, self.supposed)
        if view.is_missing and not self._may_be_missing:
            raise Unavailable(f"the store's index is missing on every target. {REINDEX}")
        view.is_rolled_back = is_rolled_back(view, seen) and not view.is_missing
        if view.is_rolled_back and not self._may_be_missing:
            note = survey.offline_note()
            way_out = f"{note} Reconnect them and try again." if note else REINDEX
            if not self.fleet.allows_stale:
                raise Unavailable(f"the store's index {ROLLED_BACK} {way_out}")
            self.fleet.warn(f"The store's index {ROLLED_BACK}")
        note_latest(self.fleet, view, seen)
        return view

    def _require_format_2(self, shelf: Shelf) -> None:
        if shelf.survey.settings.format == 1:
            raise InvalidValue(
                f"{self.fleet.directory / FILE_NAME} says format 2, but the targets are in format "
                f"1. Take that line out. To change the format, run `fountainstore upgrade`."
            )
