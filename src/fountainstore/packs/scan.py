"""Go through the folders of many keys or packs, on all the targets at once."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby, islice
from typing import TypeVar

from fountainstore.backends.protocol import OBJECTS, PACKS, StoredFile, Target
from fountainstore.cluster.markers import read_marker
from fountainstore.cluster.state import ClusterState, TargetProblem
from fountainstore.errors import reason
from fountainstore.packs.listing import BlobListing, hides_files
from fountainstore.packs.names import (
    folder_prefix,
    key_in_folder_name,
    may_hold_keys,
    pack_folder,
    version_in_name,
)
from fountainstore.system.threads import map_ahead

Item = TypeVar("Item")
Result = TypeVar("Result")

_PAGE_ENTRIES = 1000
_CALLS_AT_ONCE = 32


class Scan:
    """The folders of all keys with a prefix, in order. Memory does not grow with their number."""

    def __init__(self, state: ClusterState, prefix: str, skip_slow: bool = False) -> None:
        """Only a read may `skip_slow` targets, which are slow to begin their listing."""
        self.state = state  # A target that fails midway counts as offline from there on.
        self.unreadable: dict[str, StoredFile] = {}  # The first such place on each target.
        self._prefixes, self._skip_slow = [folder_prefix(prefix)], skip_slow
        self._listings: dict[str, Iterator[StoredFile]] = {}
        self._failed_together: set[frozenset[str]] = set()  # Targets that failed at one place.

    @property
    def problems(self) -> dict[str, TargetProblem]:
        """The targets that were offline, or that could not be listed in full."""
        where = self.state.where
        partly = {t: TargetProblem.of_listing(where(t), e) for t, e in self.unreadable.items()}
        return {**partly, **self.state.offline}

    @property
    def had_read_quorum(self) -> bool:
        problems = self.problems
        return all(
            self.state.without({target: problems[target] for target in failed}).has_read_quorum
            for failed in (frozenset(), *self._failed_together)
        )

    def __iter__(self) -> Iterator[BlobListing]:
        state = self.state
        self._listings = {
            target: chain.from_iterable(map(handle.target.list, self._prefixes))
            for target, handle in state.online.items()
        }
        spare = max(0, state.settings.parity - len(state.offline)) if self._skip_slow else 0
        first = state.ask(state.online, self._next_page, spare)
        merged = heapq.merge(*map(self._entries, first, first.values()), key=lambda e: e[0].name)
        hidden: list[tuple[StoredFile, str]] = []  # What cannot be read, here or further up.
        for name, found in groupby(merged, lambda item: _directory_of(item[0])):
            here = list(found)
            hidden = [item for item in hidden if name.startswith(_directory_of(item[0]))]
            listings: dict[str, list[StoredFile]] = {}
            for entry, target in hidden + here:
                if target in self.state.online:
                    listings.setdefault(target, []).append(entry)
            folder = BlobListing.of(name, self.state, listings)
            for entry, target in here:
                if hides_files(entry) and may_hold_keys(name):
                    hidden.append((entry, target))
                    self.unreadable.setdefault(target, entry)
                    self._failed_together.add(frozenset(target for _, target in hidden))
            yield from self._blobs_in(folder)

    def _blobs_in(self, folder: BlobListing) -> Iterator[BlobListing]:
        if key_in_folder_name(folder.name) and folder.files:
            yield folder

    def _next_page(self, target_id: str, target: Target) -> list[StoredFile]:
        page = list(islice(self._listings[target_id], _PAGE_ENTRIES))
        if target.may_be_unmounted:
            # A disk that was unmounted midway would seem to have ended.
            read_marker(target, self.state.keyring)
        return page

    def _entries(
        self, target: str, page: list[StoredFile] | OSError
    ) -> Iterator[tuple[StoredFile, str]]:
        while not isinstance(page, OSError):
            yield from ((entry, target) for entry in page if not _is_below_a_pack(entry))
            if len(page) < _PAGE_ENTRIES:
                return
            page = self.state.ask([target], self._next_page)[target]
        problem = TargetProblem(self.state.where(target), reason(page))
        self.state = self.state.without({target: problem})


class BlobScan(Scan):
    """Each pack, and each version that is left from format 1, whether an entry names it or not."""

    def __init__(self, state: ClusterState, roots: Sequence[str] = (OBJECTS, PACKS)) -> None:
        super().__init__(state, "")
        # An encrypted store was never in format 1, whatever a target says.
        self._prefixes = [root for root in roots if root == PACKS or not state.keyring]

    def _blobs_in(self, folder: BlobListing) -> Iterator[BlobListing]:
        if pack := version_in_name(folder.name):
            if folder.name == pack_folder(pack) and (files := folder.files_of(pack)):
                yield BlobListing(folder.name, folder.state, files)
        elif key_in_folder_name(folder.name):
            yield from map(folder.only, sorted({file.name.version for file in folder.files}))


def map_in_parallel(call: Callable[[Item], Result], folders: Iterable[Item]) -> Iterator[Result]:
    """Map a short, latency-bound call over folders in parallel, and yield results in order."""
    return map_ahead(call, folders, _CALLS_AT_ONCE)


def _is_below_a_pack(entry: StoredFile) -> bool:
    """Return True for a foreign file in a pack's subdirectory, which would split its listing."""
    return entry.name.startswith(PACKS) and entry.name.count("/") > 3


def _directory_of(entry: StoredFile) -> str:
    return entry.name.rpartition("/")[0] + "/"
