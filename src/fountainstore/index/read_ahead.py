"""Read many small objects, each stretch of a pack once and in order."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

from fountainstore.blobs.catalog import look_up
from fountainstore.blobs.info import Listed
from fountainstore.blobs.stored import StoredObject
from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.fleet.fleet import Fleet
from fountainstore.index.entry import Entry
from fountainstore.index.get import find_blob, read_inline
from fountainstore.shards.small import unframe_all
from fountainstore.system.groups import in_groups
from fountainstore.system.threads import DEPTH, map_ahead

WINDOW_BYTES = 16 << 20
WINDOW_OBJECTS = 2000
_SMALL_BYTES = 4 << 20
_GAP_BYTES = 1 << 20  # A stripe: to skip less would save no read.


def read_ahead(fleet: Fleet, listed: Iterable[Listed]) -> Iterator[tuple[Listed, bytes | None]]:
    """Whatever goes wrong with an object here, a read of it alone will mend or explain."""
    windows = in_groups(listed, _small_size, WINDOW_BYTES, WINDOW_OBJECTS)
    for window in map_ahead(partial(_read_window, fleet), windows, DEPTH):
        yield from window


def _small_size(listed: Listed) -> int:
    return listed.info.size * (listed.info.size <= _SMALL_BYTES)


def _read_window(fleet: Fleet, window: list[Listed]) -> list[tuple[Listed, bytes | None]]:
    found: dict[str, bytes] = {}
    by_blob: dict[str, list[Entry]] = {}
    for entry in (each.place for each in window if each.place and each.info.size <= _SMALL_BYTES):
        assert isinstance(entry, Entry)
        if entry.extent.blob:
            by_blob.setdefault(entry.folder_of(entry.extent), []).append(entry)
            continue
        with suppress(Unrecoverable):
            found[entry.key] = b"".join(read_inline(entry, 0, entry.size))
    for name, entries in by_blob.items():
        with suppress(Unrecoverable, Unsupported):
            key = entries[0].key
            with StoredObject(*find_blob(fleet, look_up(fleet, name), key), key) as stored:
                found |= _unframed(list(_stored_bytes(stored, entries)))
                for warning in stored.warnings():
                    fleet.warn(warning)
    return [(each, found.get(each.info.key)) for each in window]


def _unframed(stored: list[tuple[Entry, memoryview]]) -> dict[str, bytes]:
    found = unframe_all([(data, entry.contents) for entry, data in stored])
    return {e.key: data for (e, _), data in zip(stored, found, strict=True) if data is not None}


def _stored_bytes(
    stored: StoredObject, entries: Iterable[Entry]
) -> Iterator[tuple[Entry, memoryview]]:
    """Yield the stored bytes of those entries whose stretch of the pack can be read."""
    for run in _runs(entries):
        start, end = run[0].extent.start, max(entry.extent.end for entry in run)
        try:
            data = memoryview(b"".join(stored.stored_bytes(start, end)))
        except Unrecoverable:
            continue
        for entry in run:
            yield entry, data[entry.extent.start - start : entry.extent.end - start]


def _runs(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    run: list[Entry] = []
    for entry in sorted(entries, key=lambda entry: entry.extent.start):
        if run and entry.extent.start - run[-1].extent.end > _GAP_BYTES:
            yield run
            run = []
        run.append(entry)
    if run:
        yield run
