"""Measure a tree: its size, the space that it takes, and the space that only it needs.

Memory follows the number of packs and of gaps in them, and not the number of keys.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain

from fountainstore.errors import NotKept, Unrecoverable, Unsupported
from fountainstore.index.entry import Entry
from fountainstore.index.segment import CorruptRange
from fountainstore.index.view import View
from fountainstore.objects.objects import Objects
from fountainstore.objects.open_blobs import OpenBlobs
from fountainstore.objects.ranges import Ranges, RangeWalker
from fountainstore.objects.sharing import KEYS_AT_ONCE, READS_AT_ONCE, Held, describe_blob
from fountainstore.packs.info import Listed, OnError
from fountainstore.system.threads import in_batches, map_ahead

_BLOBS_AT_ONCE = 32
_TRIES = 3


@dataclass(frozen=True)
class Usage:
    """What a tree takes. The last two are None if a pack that it needs cannot be read."""

    prefix: str
    objects: int
    size: int
    space: int | None  # On all the targets. Bytes that its objects share count once.
    exclusive: int | None  # The part of `space` that no object outside the tree needs.


def usage_of(objects: Objects, prefix: str, on_error: OnError) -> Usage:
    """Measure the object `prefix` and those under `prefix/`. The empty prefix is the whole store.

    gc may move a pack after its entries were listed, so a failure counts only if it is repeated.
    """
    for _ in range(_TRIES):
        tree = _Tree(objects, prefix)
        tree.read(on_error)
        try:
            return Usage(prefix, tree.count, tree.size, *tree.spaces())
        except (Unrecoverable, Unsupported) as error:
            why = str(error)
    objects.cluster.warn(f"The space is not known: {why}")
    return Usage(prefix, tree.count, tree.size, None, None)


class _Tree:
    def __init__(self, objects: Objects, prefix: str) -> None:
        self._objects, self._prefix = objects, prefix
        self._below = prefix.removesuffix("/") + "/" if prefix else ""
        self._state = objects.cluster.read_state(skip_slow=True)
        self._ranges: dict[str, Ranges] = defaultdict(Ranges)  # By blob.
        self._unshared = 0  # The space of inline objects, and of those of a format 1 store.
        self._are_lists_read = True
        self.count = self.size = 0

    def read(self, on_error: OnError) -> None:
        targets, is_indexed = len(self._state.members), self._state.settings.is_indexed
        with OpenBlobs(self._objects.cluster, self._state) as blobs:
            walker = RangeWalker(blobs, lambda name, *range: self._ranges[name].add(*range))
            for each in self._listing(on_error, brief=is_indexed):
                if (info := each.info).kind == "directory":
                    continue
                self.count += 1
                self.size += info.size
                if not is_indexed:
                    self._unshared += info.space if info.codec else info.space * targets
                elif isinstance(entry := each.entry, Entry):
                    self._unshared += len(entry.inline) * targets
                    self._are_lists_read &= walker.walk(entry)

    def _listing(self, on_error: OnError, brief: bool) -> Iterator[Listed]:
        below = self._objects.iterate(self._below, on_error, brief)
        if self._prefix == self._below:
            return below
        return chain(self._objects.only(self._prefix, on_error), below)

    def spaces(self) -> tuple[int, int]:
        """Return the space of the tree, and the part of it that no other object needs."""
        if not self._are_lists_read:
            raise Unrecoverable("a list of extents cannot be read")
        space = exclusive = float(self._unshared)
        cluster, has_outside = self._objects.cluster, bool(self._prefix)
        describe = partial(describe_blob, cluster, with_members=has_outside)
        for names in in_batches(self._ranges, _BLOBS_AT_ONCE):
            factors, keys = {}, set[str]()
            for blob in map_ahead(describe, names, READS_AT_ONCE):
                factors[blob.name] = blob.real_factor
                keys.update(filter(self._is_outside, blob.members))
            with OpenBlobs(cluster, self._state) as blobs:
                outside = Held(blobs, set(names))
                for entry in self._other_users(names, keys) if has_outside else ():
                    outside.add(entry)
            for name, factor in factors.items():
                for start, end in self._ranges[name]:
                    space += factor * (end - start)
                    exclusive += factor * (end - start - outside.within(name, start, end))
        return round(space), round(exclusive)

    def _other_users(self, names: list[str], members: set[str]) -> Iterator[Entry]:
        """Yield the objects outside the tree that need these blobs."""

        def borrowers(view: View) -> set[str]:
            corruptions: list[CorruptRange] = []
            found = view.borrowers(wanted, corruptions)
            if any(map(view.may_hide_a_write, corruptions)):
                raise Unrecoverable("a part of the index cannot be read")
            return {key for keys in found.values() for key in keys if self._is_outside(key)}

        wanted = set(names)
        keys = members | self._objects.index.with_view(borrowers, skip_slow=True)
        for some in in_batches(sorted(keys), KEYS_AT_ONCE):
            for lookup in self._objects.look_up(set(some), skip_slow=True).values():
                entry = None
                with suppress(NotKept):  # What is no longer kept holds nothing.
                    entry = lookup.entry
                if entry and not wanted.isdisjoint(entry.data_folders):
                    yield entry

    def _is_outside(self, key: str) -> bool:
        return key != self._prefix and not key.startswith(self._below)
