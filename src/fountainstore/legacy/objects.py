"""The objects of a store whose settings name an older format."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property

from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import StoreFull
from fountainstore.index.entry import Entry
from fountainstore.index.index import Index
from fountainstore.legacy import format_1
from fountainstore.legacy.format_1 import Migrated
from fountainstore.legacy.migration import migrate_for_write
from fountainstore.local.metadata import Kind
from fountainstore.objects.changes import require_object
from fountainstore.objects.locating import Located
from fountainstore.objects.objects import Deleter, Objects
from fountainstore.objects.reclaiming import Reclaimer
from fountainstore.objects.sharing import Sharing
from fountainstore.packs.info import Listed, ObjectInfo, OnError, ignore_error
from fountainstore.packs.names import as_key
from fountainstore.shards.layout import Layouts


def objects_of(index: Index, layouts: Layouts, reclaimer: Reclaimer) -> Objects:
    """Return a store's objects, in whichever format it is."""
    if index.cluster.settings.is_indexed:
        return indexed_objects_of(index, layouts, reclaimer)
    return Format1Objects(index.cluster, layouts, index, reclaimer)


def indexed_objects_of(index: Index, layouts: Layouts, reclaimer: Reclaimer) -> Objects:
    kind = Objects if index.cluster.settings.is_in_newest_format else Format2Objects
    return kind(index.cluster, layouts, index, reclaimer)


@dataclass(frozen=True)
class Format2Objects(Objects):
    """Migrates the store at the first write."""

    def before_write(self) -> None:
        migrate_for_write(self.cluster)
        super().before_write()

    def begin_comparing(self, dry_run: bool) -> str:
        if not dry_run:  # Even with nothing to store, it may replicate another's write.
            migrate_for_write(self.cluster)
        return super().begin_comparing(dry_run)

    def delete(self, key: str) -> None:
        require_object(self.index, None, as_key(key))  # A mistyped key migrates nothing.
        migrate_for_write(self.cluster)
        super().delete(key)


@dataclass(frozen=True)
class Format1Objects(Format2Objects):
    """Reads in place, without an index.

    Another machine may migrate it at any time. A read then gets `Migrated`, and uses the index.
    """

    def locate(self, key: str, skip_slow: bool = True, lazy: bool = False) -> Located:
        if not self.index.cache.listed:  # Otherwise an earlier call has found the index.
            with suppress(Migrated):
                return format_1.locate(self.cluster, key, skip_slow)
        return super().locate(key, skip_slow, lazy)

    def iterate(
        self, prefix: str, on_error: OnError = ignore_error, brief: bool = False
    ) -> Iterator[Listed]:
        last_key = ""
        try:
            for each in format_1.iterate(self.cluster, prefix, on_error):
                yield each
                last_key = each.info.key
        except Migrated:
            everything = super().iterate(prefix, on_error, brief)
            yield from (each for each in everything if each.info.key > last_key)

    def can_give_back(self, key: str, blake3: str, kind: Kind) -> bool:
        if self.cluster.read_state(skip_slow=True).settings.is_indexed:
            return super().can_give_back(key, blake3, kind)
        return self._has(key, blake3, kind)

    def _sharing(self, entry: Entry, info: ObjectInfo) -> Sharing:
        if self.cluster.read_state(skip_slow=True).settings.is_indexed:
            return super()._sharing(entry, info)
        return Sharing(0, info.space)

    def begin_comparing(self, dry_run: bool) -> str:
        return "" if dry_run else super().begin_comparing(dry_run)

    def delete(self, key: str) -> None:
        with suppress(Migrated):
            format_1.require_object(self.cluster, key)  # A mistyped key migrates nothing.
        if _migrate_unless_full(self.cluster):
            super().delete(key)
        else:
            format_1.delete(self.cluster, key)

    @contextmanager
    def deleting(self) -> Iterator[Deleter]:
        with self.bulk() as changes:
            yield _Deletions(self.cluster, changes)


@dataclass
class _Deletions:
    """Migrates at the first deletion. If the disks are too full for that, deletes in format 1."""

    cluster: Cluster
    indexed: Deleter

    @cached_property
    def _has_index(self) -> bool:
        return _migrate_unless_full(self.cluster)

    def delete(self, key: str) -> None:
        if self._has_index:
            self.indexed.delete(key)
        else:
            format_1.delete(self.cluster, key)


def _migrate_unless_full(cluster: Cluster) -> bool:
    try:
        migrate_for_write(cluster)
    except StoreFull:
        return False
    return True
