"""Look at the index, and look again whenever a merge gets in the way.

Notice when the newest write is gone from every target, as after a rollback or a clean-up.

What is left was once true, so only a machine that has seen the later state can tell.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, ClassVar, TypeVar

from fountainstore.backends.protocol import INDEX
from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.handles import TargetHandle
from fountainstore.cluster.notes import LATEST, read_note, write_note
from fountainstore.cluster.settings import FILE_NAME
from fountainstore.cluster.state import ClusterState, TargetProblem
from fountainstore.errors import REINDEX, InvalidValue, Unavailable, naming
from fountainstore.index.history import History
from fountainstore.index.listing import IndexListing
from fountainstore.index.segment import Cache, CorruptRange, Segment, StaleListing
from fountainstore.index.segment_format import NO_HORIZON
from fountainstore.index.view import View
from fountainstore.objects.reader import TRIES
from fountainstore.shards.description import VersionId
from fountainstore.shards.records import Record
from fountainstore.system.threads import in_groups, map_ahead

ROLLED_BACK = (
    "is older on every target in reach than this machine has seen it, or incomplete, so later "
    "writes are missing. Find out why before you accept that."
)
Item = TypeVar("Item")
Result = TypeVar("Result")

_READS_AT_ONCE = 8
_KEYS_AT_ONCE = 25_000
_MOST_MISSES = 8


class _Latest(Record, frozen=True):
    KIND: ClassVar[bytes] = b"ltst"

    name: VersionId  # Of a committed segment, which gives way only to one with a higher name.
    store: str = ""  # The id of a plain store. In an encrypted one the MAC says whose it is.


def latest_seen(cluster: Cluster) -> str:
    note = read_note(cluster.directory / LATEST, _Latest, cluster.keyring)
    return note.name if note and note.store == _store_id(cluster) else ""


def _store_id(cluster: Cluster) -> str:
    return "" if cluster.keyring else cluster.settings.id


def is_rolled_back(view: View, seen: str) -> bool:
    """Say whether a view is older than what was `seen` before its listing.

    Where targets may lie, a name alone is no proof that its segment is there.
    """
    names = [each.name for each in view.all if each.directory]
    if not view.state.keyring:  # A corrupt segment that counts is an error for its own keys.
        names += filter(view.listing.may_be_replicated, view.listing.copies)
    return max(names, default="") < seen


def note_latest(cluster: Cluster, view: View, seen: str) -> None:
    """To lose this file, or to lose a race for it, costs no more than the check."""
    latest = max((segment.name for segment in view.segments if segment.is_committed), default="")
    if latest > seen and cluster.has_own_directory:
        write_note(cluster.directory / LATEST, _Latest(latest, _store_id(cluster)), cluster.keyring)


def forget_latest(cluster: Cluster) -> None:
    with naming(f"{cluster.directory / LATEST} cannot be removed"):
        (cluster.directory / LATEST).unlink(missing_ok=True)


class Misses(Counter[TargetHandle]):
    """How often one read has met a segment that a target alone had listed, and did not have.

    As a context it counts and swallows that error.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> bool:
        if isinstance(error, StaleListing) and error.holder:
            self[error.holder] += 1
        return isinstance(error, StaleListing)

    def liars(self, state: ClusterState) -> dict[str, TargetProblem]:
        """One target must not keep every read starting over."""
        caught = (t for t, handle in state.online.items() if self[handle] >= _MOST_MISSES)
        why = "it lists segments that it does not have"
        return {
            target: TargetProblem(state.where(target), why) for target in caught if state.keyring
        }


class Index:
    """A store's index. Every operation lists it again, so what others write is seen at once."""

    def __init__(self, cluster: Cluster, may_be_missing: bool = False) -> None:
        """Only those who rebuild or examine the index may take a missing one for empty."""
        self.cluster, self.cache, self._may_be_missing = cluster, Cache(), may_be_missing
        self.supposed = NO_HORIZON  # A dry run takes a horizon for moved.

    def __reduce__(self) -> tuple[Any, ...]:
        return Index, (self.cluster, self._may_be_missing)

    def load_view(self, skip_slow: bool = False, misses: Misses | None = None) -> View:
        """Only a read may be `impatient`, and do without slow targets."""
        misses = Misses() if misses is None else misses
        for _ in range(TRIES - 1):
            with misses:
                return self._load_view(skip_slow, misses)
        return self._load_view(skip_slow, misses)

    def reload_view(self, state: ClusterState) -> View:
        """Look without reading the markers, which were read a moment ago."""
        older, seen = self.cache.listed, latest_seen(self.cluster)
        listings = state.ask(state.online, lambda _, place: list(place.list(INDEX)))
        # An empty mount point lists as empty, so that takes the markers after all.
        intact = {t: files for t, files in listings.items() if isinstance(files, list) and files}
        if len(intact) == len(listings):
            with suppress(StaleListing):
                return self._view_of(IndexListing.of(state, intact), older, seen)
        return self.load_view()

    def load_committed_view(self, misses: Misses | None = None) -> View:
        """Look so that even a segment which is new to us can be found committed."""
        older, view = self.cache.listed, self.load_view(misses=misses)
        return view if older >= view.listing.copies.keys() else self.load_view(misses=misses)

    def with_view(
        self, use: Callable[[View], Result], view: View | None = None, skip_slow: bool = False
    ) -> Result:
        """Read from a view, or from a newer one if its segments are gone."""
        misses = Misses()
        for _ in range(TRIES - 1):
            with misses:
                return use(view or self.load_view(skip_slow, misses))
            view = None
        return use(self.load_view(skip_slow, misses))

    def prefetching(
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
            except StaleListing:
                view = self.load_committed_view()  # This round is then looked up as it is needed.
            yield from ((view, item) for item, _ in some)
            view.recalled = {}

    def scan(
        self, view: View, corruptions: list[CorruptRange], prefix: str = "", start: str = ""
    ) -> Iterator[History]:
        """Yield the keys with a prefix. If the view's segments go, the rest is from a newer one.

        In the end `ruins` has those that count. Only the view that met one can tell.
        """
        tries, misses = 0, Misses()
        while True:
            met: list[CorruptRange] = []
            try:
                for segment in view.segments:
                    segment.pin()
                for history in view.scan(met, prefix, start):
                    yield history
                    start, tries = history.key + "\0", 0
                corruptions += filter(view.counts, met)
                return
            except StaleListing as error:
                corruptions += filter(view.counts, met)
                misses.update(filter(None, [error.holder]))
                if (tries := tries + 1) == TRIES:
                    raise
                sight, view = view.state.online.keys(), self.load_committed_view(misses)
                if sight - view.state.online.keys() and not view.state.has_read_quorum:
                    raise Unavailable(
                        f"too many targets went away while the index was read. "
                        f"{view.state.offline_note()}"
                    ) from None

    def _load_view(self, skip_slow: bool, misses: Misses) -> View:
        older, seen = self.cache.listed, latest_seen(self.cluster)
        state, listings = self.cluster.list_folder(INDEX, skip_slow)
        state = state.without(misses.liars(state))
        return self._view_of(
            IndexListing.of(state, {t: listings[t] for t in state.online}), older, seen
        )

    def _view_of(self, listing: IndexListing, older: frozenset[str], seen: str) -> View:
        self._require_format_2(listing)
        state, members = listing.state, listing.state.members
        in_turn = sorted(state.online, key=lambda target: members[target].read_last)
        segments = [
            Segment(
                name,
                {state.online[target]: sizes[target] for target in in_turn if target in sizes},
                state.settings.timeout,
                self.cache,
                state.keyring,
            )
            for name, sizes in sorted(listing.copies.items())
        ]
        if unknown := [segment for segment in segments if not segment.directory]:
            deque(map_ahead(Segment.load, unknown, _READS_AT_ONCE), maxlen=0)
        for segment in segments:
            if segment.is_write and not listing.may_be_replicated(segment.name):
                segment.load_whole_or_not()
        self.cache.listed = frozenset(listing.copies)
        view = View(listing, segments, older, self.supposed)
        if view.is_missing and not self._may_be_missing:
            raise Unavailable(f"the store's index is missing on every target. {REINDEX}")
        view.is_rolled_back = is_rolled_back(view, seen) and not view.is_missing
        if view.is_rolled_back and not self._may_be_missing:
            note = state.offline_note()
            way_out = f"{note} Reconnect them and try again." if note else REINDEX
            if not self.cluster.allows_stale:
                raise Unavailable(f"the store's index {ROLLED_BACK} {way_out}")
            self.cluster.warn(f"The store's index {ROLLED_BACK}")
        note_latest(self.cluster, view, seen)
        return view

    def _require_format_2(self, listing: IndexListing) -> None:
        if listing.state.settings.format == 1:
            raise InvalidValue(
                f"{self.cluster.directory / FILE_NAME} says format 2, but the targets are in format "
                f"1. Take that line out. To change the format, run `fountainstore upgrade`."
            )
