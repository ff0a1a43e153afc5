"""Choose a store's format. Another machine may upgrade it at any time."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TypeVar

from fountainstore.index.index import Index
from fountainstore.legacy.format_1 import KeyedObjects, needs_format_2
from fountainstore.objects.base import Changes, Description, Objects, VersionWriter
from fountainstore.objects.objects import IndexedObjects
from fountainstore.objects.reader import VersionReader
from fountainstore.objects.reclaiming import Reclaimer
from fountainstore.packs.catalog import Upgraded
from fountainstore.packs.info import Listed, ObjectInfo, OnError, ignore_error
from fountainstore.shards.layout import Layouts
from fountainstore.system.files import Data

Result = TypeVar("Result")


def objects_of(index: Index, layouts: Layouts, reclaimer: Reclaimer) -> Objects:
    indexed = IndexedObjects(index.cluster, layouts, index, reclaimer)
    if index.cluster.settings.is_indexed or index.cache.listed:
        return indexed
    return _Either(index.cluster, layouts, KeyedObjects(index.cluster, layouts), indexed)


def indexed_objects(
    index: Index, layouts: Layouts, reclaimer: Reclaimer, purpose: str
) -> IndexedObjects:
    """Return the objects for a purpose that only format 2 serves."""
    if not (index.cluster.settings.is_indexed or index.cluster.read_state().settings.is_indexed):
        raise needs_format_2(purpose)
    return IndexedObjects(index.cluster, layouts, index, reclaimer)


@dataclass(frozen=True)
class _Either(Objects):
    """Format 1 by our settings. Its own first look at the markers shows if they are behind."""

    keyed: Objects
    indexed: Objects

    def begin(self, description: Description) -> VersionWriter:
        if description.metadata:
            return self._current().begin(description)
        return self._try(lambda objects: objects.begin(description))

    def open(self, key: str, salvaging: bool = False) -> VersionReader:
        return self._try(lambda objects: objects.open(key, salvaging))

    def stat(self, key: str) -> ObjectInfo:
        return self._try(lambda objects: objects.stat(key))

    def iterate(
        self, prefix: str, on_error: OnError = ignore_error, brief: bool = False
    ) -> Iterator[Listed]:
        try:
            yield from self.keyed.iterate(prefix, on_error)
        except Upgraded:  # It comes before the first object.
            yield from self.indexed.iterate(prefix, on_error, brief)

    def delete(self, key: str) -> None:
        self._try(lambda objects: objects.delete(key))

    def batch(self) -> AbstractContextManager[Changes]:
        return self._current().batch()

    def bulk(self) -> AbstractContextManager[Changes]:
        return self._current().bulk()

    def read_ahead(self, wanted: Iterable[Listed]) -> Iterator[tuple[Listed, Data | None]]:
        return self._current().read_ahead(wanted)

    def _try(self, use: Callable[[Objects], Result]) -> Result:
        try:
            return use(self.keyed)
        except Upgraded:
            return use(self.indexed)

    def _current(self) -> Objects:
        return (
            self.indexed
            if self.cluster.read_state(skip_slow=True).settings.is_indexed
            else self.keyed
        )
