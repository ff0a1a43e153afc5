"""Prefetch many small objects, reading each range of a pack once and in order."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import cast

from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.index.entry import Entry
from fountainstore.packs.catalog import find_named, list_blob
from fountainstore.packs.info import Listed
from fountainstore.packs.reader import BlobReader
from fountainstore.shards.frames import unframe_all
from fountainstore.system.files import Data
from fountainstore.system.threads import DEPTH, in_groups, map_ahead

WINDOW_BYTES = 16 << 20
WINDOW_OBJECTS = 2000
_SMALL_BYTES = 4 << 20
_UNPACKED_BYTES = 2 << 20  # Decompressed at once: few enough to stay in the CPU's cache.
_GAP_BYTES = 1 << 20  # About one stripe. Skipping a smaller gap would save no read.

Fetched = tuple[Listed, Data | None]


def read_ahead(cluster: Cluster, listed: Iterable[Listed]) -> Iterator[Fetched]:
    """Yield each object with its bytes, or with None if it is large or could not be read.

    The caller then reads that object alone, which recovers it or explains the failure.
    """
    windows = in_groups(listed, _small_size, WINDOW_BYTES, WINDOW_OBJECTS)
    stored = chain.from_iterable(map_ahead(partial(_read_window, cluster), windows, DEPTH))
    groups = in_groups(stored, lambda each: _small_size(each[0]), _UNPACKED_BYTES, WINDOW_OBJECTS)
    for group in map_ahead(_unframed, groups, DEPTH):
        yield from group


def _small_size(listed: Listed) -> int:
    return listed.info.size if listed.info.size <= _SMALL_BYTES else 0


def _read_window(cluster: Cluster, window: list[Listed]) -> list[Fetched]:
    """Return each small object with its stored bytes."""
    found: dict[str, Data] = {}
    by_blob: dict[str, list[Entry]] = {}
    for entry in (each.entry for each in window if each.entry and each.info.size <= _SMALL_BYTES):
        assert isinstance(entry, Entry)
        if entry.is_multipart:
            continue
        if entry.extent.blob:
            by_blob.setdefault(entry.folder_of(entry.extent), []).append(entry)
        elif entry.extent.end == len(entry.inline):
            found[entry.key] = entry.inline
    for name, entries in by_blob.items():
        with suppress(Unrecoverable, Unsupported):
            key = entries[0].key
            with BlobReader(*find_named(cluster, list_blob(cluster, name), key), key) as stored:
                found.update(_stored_bytes(stored, entries))
                for warning in stored.warnings():
                    cluster.warn(warning)
    return [(each, found.get(each.info.key)) for each in window]


def _unframed(group: list[Fetched]) -> list[Fetched]:
    stored = [(data, cast(Entry, each.entry).contents) for each, data in group if data is not None]
    found = iter(unframe_all(stored))
    return [(each, data if data is None else next(found)) for each, data in group]


def _stored_bytes(stored: BlobReader, entries: Iterable[Entry]) -> Iterator[tuple[str, Data]]:
    """Yield the stored bytes of those entries whose range of the pack can be read."""
    for run in _runs(entries):
        start, end = run[0].extent.start, max(entry.extent.end for entry in run)
        try:
            data = memoryview(b"".join(stored.stored_bytes(start, end)))
        except Unrecoverable:
            continue
        for entry in run:
            yield entry.key, data[entry.extent.start - start : entry.extent.end - start]


def _runs(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    run: list[Entry] = []
    for entry in sorted(entries, key=lambda entry: entry.extent.start):
        if run and entry.extent.start - run[-1].extent.end > _GAP_BYTES:
            yield run
            run = []
        run.append(entry)
    if run:
        yield run
