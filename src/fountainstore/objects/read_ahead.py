"""Prefetch many small objects, reading each range of a pack once and in order."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from blake3 import blake3

from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.index.entry import Entry
from fountainstore.index.extent import Extent, ExtentKind
from fountainstore.objects.extents import (
    Piece,
    Range,
    Span,
    near,
    pieces_of,
    read_ranges,
    unpack_all,
)
from fountainstore.objects.open_blobs import report_damage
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

Fetched = tuple[Listed, Data | None]


class _Stored(NamedTuple):
    """An object, with the stored bytes of each of its extents if they were all read."""

    listed: Listed
    entry: Entry | None = None
    extents: list[Data] = []  # noqa: RUF012


def read_ahead(cluster: Cluster, listed: Iterable[Listed]) -> Iterator[Fetched]:
    """Yield each object with its bytes, or with None if it is large or could not be read.

    The caller then reads that object alone, which recovers it or explains the failure.
    """
    windows = in_groups(listed, _small_size, WINDOW_BYTES, WINDOW_OBJECTS)
    stored = chain.from_iterable(map_ahead(partial(_read_window, cluster), windows, DEPTH))
    groups = in_groups(stored, lambda each: _small_size(each[0]), _UNPACKED_BYTES, WINDOW_OBJECTS)
    for group in map_ahead(_unpacked, groups, DEPTH):
        yield from group


def _small_size(listed: Listed) -> int:
    return listed.info.size if listed.info.size <= _SMALL_BYTES else 0


def _entry_to_fetch(listed: Listed) -> Entry | None:
    entry = listed.entry
    if not isinstance(entry, Entry) or entry.size > _SMALL_BYTES:
        return None
    size = 0
    for extent in entry.extents:
        is_plain = extent.kind != ExtentKind.LIST and (
            len(entry.extents) == 1 or not extent.has_frames
        )
        if not is_plain or extent.end - extent.start > 2 * extent.size + 16:
            return None
        size += extent.size
    return entry if size == entry.size else None


def _read_window(cluster: Cluster, window: list[Listed]) -> list[_Stored]:
    entries = list(map(_entry_to_fetch, window))
    wanted: dict[str, tuple[Entry, Extent, list[Range]]] = {}  # By blob.
    for entry in filter(None, entries):
        for each in entry.extents:
            if each.blob:
                wanted.setdefault(each.blob, (entry, each, []))[2].append((each.start, each.end))

    def read(blob: tuple[Entry, Extent, list[Range]]) -> dict[Range, Data]:
        return _read_blob(cluster, blob[0].folder_of(blob[1]), blob[0].key, blob[2])

    blobs = (
        map_ahead(read, wanted.values(), DEPTH) if len(wanted) > 2 else map(read, wanted.values())
    )
    found = dict(zip(wanted, blobs, strict=True))

    def stored(listed: Listed, entry: Entry | None) -> _Stored:
        with suppress(KeyError):
            if entry:
                extents = [
                    found[each.blob][each.start, each.end]
                    if each.blob
                    else entry.inline[each.start : each.end]
                    for each in entry.extents
                ]
                return _Stored(listed, entry, extents)
        return _Stored(listed)

    return list(map(stored, window, entries))


def _read_blob(cluster: Cluster, name: str, key: str, ranges: list[Range]) -> dict[Range, Data]:
    """Return those of a blob's ranges that can be read."""
    found: dict[Range, Data] = {}
    with (
        suppress(Unrecoverable, Unsupported),
        BlobReader(*find_named(cluster, list_blob(cluster, name), key), key) as reader,
    ):
        for group in near(ranges):
            with suppress(Unrecoverable):
                found.update(read_ranges(reader.stored_bytes, group))
        report_damage(cluster, reader)
    return found


def _unpacked(group: list[_Stored]) -> list[Fetched]:
    framed, chunked = list[tuple[int, Entry]](), list[tuple[int, Entry, list[Piece]]]()
    for number, (_, entry, extents) in enumerate(group):
        if entry and entry.extents[0].has_frames:
            framed.append((number, entry))
        elif entry:
            with suppress(Unrecoverable):
                chunked.append((number, entry, _pieces(entry, extents)))
    unframed = unframe_all([(group[n].extents[0], entry.contents) for n, entry in framed])
    found = dict(zip((number for number, _ in framed), unframed, strict=True))
    with suppress(Unrecoverable):
        unpacked = iter(unpack_all([piece for _, _, pieces in chunked for piece in pieces]))
        for number, entry, pieces in chunked:
            data = next(unpacked) if len(pieces) == 1 else b"".join(islice(unpacked, len(pieces)))
            if blake3(data).digest() == entry.blake3:
                found[number] = data
    return [(each.listed, found.get(number)) for number, each in enumerate(group)]


def _pieces(entry: Entry, stored: list[Data]) -> list[Piece]:
    pieces: list[Piece] = []
    for extent, data in zip(entry.extents, stored, strict=True):
        if extent.kind == ExtentKind.ZEROS:
            pieces.append(Piece.plain(bytes(extent.size)))
        elif extent.chunks:
            pieces += pieces_of([Span.of(extent, 0, extent.size)], iter([data]))
        else:
            pieces.append(Piece(data, extent.size, 0, extent.size))
    return pieces
