"""The objects of a store whose settings name an older format."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial

from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import ObjectNotFound, StoreFull
from fountainstore.index.entry import Entry
from fountainstore.legacy import format_1
from fountainstore.legacy.format_1 import Migrated
from fountainstore.legacy.migration import migrate_for_write
from fountainstore.local.metadata import Kind
from fountainstore.objects.changes import require_object
from fountainstore.objects.conditions import Condition
from fountainstore.objects.locating import Located
from fountainstore.objects.objects import Deleter, Objects
from fountainstore.objects.put import VersionWriter
from fountainstore.objects.sharing import Sharing
from fountainstore.packs.info import Description, Listed, ObjectInfo, OnError, ignore_error
from fountainstore.packs.names import as_key


def objects_of(objects: Objects) -> Objects:
    """Return a store's objects, in whichever format it is."""
    if objects.cluster.settings.is_indexed:
        return indexed_objects_of(objects)
    return Format1Objects(**vars(objects))


def indexed_objects_of(objects: Objects) -> Objects:
    is_newest = objects.cluster.settings.is_in_newest_format
    return objects if is_newest else Format2Objects(**vars(objects))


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

    def _begin(self, description: Description, condition: Condition | None) -> VersionWriter:
        if condition:
            self._refuse_early(condition)
        return super()._begin(description, condition)

    def delete(self, key: str, condition: Condition | None = None) -> None:
        if condition:
            self._refuse_early(condition)
        else:  # A mistyped key migrates nothing.
            self.index.with_view(partial(require_object, as_key(key)))
        migrate_for_write(self.cluster)
        super().delete(key, condition)

    def _refuse_early(self, condition: Condition) -> None:
        """A write whose condition is sure to fail migrates nothing."""
        if not self.cluster.read_state().offline:
            version = None
            with suppress(ObjectNotFound):
                version = self.locate(condition.key, skip_slow=False).entry.version
            condition.require_version(version)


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

    def browse(self, prefix: str, depth: int, on_error: OnError) -> Iterator[Listed]:
        return self.iterate(prefix, on_error, brief=True)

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

    def delete(self, key: str, condition: Condition | None = None) -> None:
        if condition:
            super().delete(key, condition)
            return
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
