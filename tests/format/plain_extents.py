"""Extents, chunks and lists, from docs/format-chunks.md alone."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import zstandard

from format.plain_blobs import checked, unframe
from format.plain_errors import Lost

INLINE, SHARED_PACK, OWN_PACK, FORMAT_1, UPLOAD, CHUNKS, LIST, ZEROS = EXTENT_KINDS = range(8)
MAX_DEPTH, MAX_LISTED = 24, 2048


class Extent(NamedTuple):
    kind: int
    blob: str
    start: int
    end: int
    size: int
    compressed: bool
    blake3: bytes = b""
    is_lost: bool = False
    chunks: Sequence = ()
    listed: int = 0
    key: str = ""


def extents_in(arrays):
    return [Extent(*fields[: len(Extent._fields)]) for fields in arrays]


def walk(extents, stored, depth=0):
    """Yield each extent with its depth, and after a list the extents in it.

    `stored` gives the bytes from an extent's `start` to its `end`.
    """
    for extent in extents:
        yield extent, depth
        if extent.kind == LIST:
            if depth == MAX_DEPTH:
                raise Lost("lists that nest too deep")
            yield from walk(listed_in(extent, stored(extent)), stored, depth + 1)


def listed_in(extent, stored):
    extents = extents_in(msgspec.msgpack.decode(chunk(stored, extent.chunks[1])))
    if any(each.kind not in (CHUNKS, LIST, ZEROS) or not each.size for each in extents):
        raise Lost("an extent that no list may hold")
    if len(extents) > MAX_LISTED or sum(each.size for each in extents) != extent.size:
        raise Lost("the size of a list")
    return extents


def bytes_of(extent, stored):
    """Return what an extent other than a list holds."""
    if extent.kind == ZEROS or not extent.size:
        return bytes(extent.size)
    if extent.kind != CHUNKS:
        data = unframe(stored(extent), extent.size, extent.compressed)
    elif extent.compressed:
        data = b"".join(chunks_of(extent, stored(extent)))
    else:
        data = stored(extent)
    if len(data) != extent.size:
        raise Lost("the size of an extent")
    return checked(data, extent.blake3.hex()) if extent.blake3 else data


def chunks_of(extent, stored):
    sizes, at = extent.chunks or [len(stored), extent.size], 0
    for stored_size, size in zip(sizes[::2], sizes[1::2], strict=True):
        yield chunk(stored[at : at + stored_size], size)
        at += stored_size


def chunk(stored, size):
    if len(stored) == size:
        return stored
    if len(stored) > size or zstandard.frame_content_size(stored) != size:
        raise Lost("the size of a chunk")
    return zstandard.decompress(stored)
