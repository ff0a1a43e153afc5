"""Long lists of extents are stored in packs, as trees of pieces that versions share.

A piece ends after an extent that its address selects. So a change of one extent changes one piece
on each level, and the others are found in the chunk table like any unchanged chunk.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta
from xxhash import xxh32_intdigest

from fountainstore.errors import Damaged, Unrecoverable
from fountainstore.index.extent import Extent, ExtentKind
from fountainstore.index.segment_format import decode_with
from fountainstore.packs.failures import SIZES_DISAGREE
from fountainstore.shards.compression import decompress
from fountainstore.system.files import Data

# These count an extent as `_weight` does.
ENTRY_BYTES = 2 << 10  # A longer list does not stay in the entry.
PIECE_BYTES, _MOST_PIECE_BYTES = 8 << 10, 64 << 10
_HELD_BYTES = 256 << 10  # Pieces are stored together, so that gc reads few stripes to get them.
MOST_LEVELS = 24
_MOST_EXTENTS = 2048  # In a piece. `_MOST_PIECE_BYTES` keeps ours to about half of that.

_decoder = msgspec.msgpack.Decoder(Annotated[list[Extent], Meta(max_length=_MOST_EXTENTS)])


class Place(NamedTuple):
    """Where a chunk is stored."""

    pack: str
    start: int
    stored_size: int
    size: int


StorePieces = Callable[[Sequence[bytes]], Sequence[Place]]


class ListWriter:
    """Takes an object's extents in order, and returns the few that its entry holds."""

    def __init__(self, store: StorePieces) -> None:
        self._store, self._extents, self._weight = store, list[Extent](), 0
        self._above: ListWriter | None = None
        self.packs: set[str] = set()  # Those that the stored pieces name.

    def add(self, extent: Extent) -> None:
        self._extents.append(extent)
        self._weight += _weight(extent)
        if self._weight > _HELD_BYTES:
            *pieces, self._extents = _pieces_of(self._extents)
            self._weight = sum(map(_weight, self._extents))
            self._store_all(pieces)

    def finish(self) -> tuple[Extent, ...]:
        if self._above or (self._weight > ENTRY_BYTES and len(self._extents) > 1):
            self._store_all(list(filter(None, _pieces_of(self._extents))))
        if not self._above:
            return tuple(self._extents)
        extents = self._above.finish()
        self.packs |= self._above.packs
        return extents

    def _store_all(self, pieces: list[list[Extent]]) -> None:
        self._above = self._above or ListWriter(self._store)
        places = self._store(list(map(msgspec.msgpack.encode, pieces)))
        for piece, place in zip(pieces, places, strict=True):
            self.packs.update(extent.blob for extent in piece if extent.blob)
            self._above.add(list_extent(piece, place))


def list_extent(piece: Sequence[Extent], place: Place) -> Extent:
    """Return the extent that stands for a stored piece."""
    return Extent(
        ExtentKind.LIST,
        place.pack,
        place.start,
        place.start + place.stored_size,
        size=sum(extent.size for extent in piece),
        compressed=any(extent.compressed for extent in piece),
        chunks=(place.stored_size, place.size),
        listed=sum(extent.stored_size for extent in piece),
    )


def read_piece(extent: Extent, stored: Data, level: int) -> list[Extent]:
    """Decode the stored bytes of a list extent that lies below so many others."""
    if len(extent.chunks) != 2 or extent.chunks[0] != len(stored) or level >= MOST_LEVELS:
        raise Unrecoverable(SIZES_DISAGREE)
    try:
        size = extent.chunks[1]
        data = decompress(stored, size) if len(stored) < size else stored
        piece = decode_with(_decoder, data)
    except Damaged as error:
        raise Unrecoverable(f"a list of its extents cannot be read: {error}") from None
    is_valid = len(data) == size and all(each.size and not each.has_frames for each in piece)
    if not is_valid or sum(each.size for each in piece) != extent.size:
        raise Unrecoverable(SIZES_DISAGREE)
    return piece


def _pieces_of(extents: list[Extent]) -> Iterator[list[Extent]]:
    """Yield the whole pieces, and then what is left, which may be nothing."""
    piece, total = [], 0
    for extent in extents:
        piece.append(extent)
        total += (weight := _weight(extent))
        draw = xxh32_intdigest(extent.blob.encode(), extent.start & 0xFFFFFFFF)
        is_chosen = extent.blob and draw % PIECE_BYTES < weight
        if len(piece) > 1 and (is_chosen or total >= _MOST_PIECE_BYTES):
            yield piece
            piece, total = [], 0
    yield piece


def _weight(extent: Extent) -> int:
    """Estimate the size of an extent as it is encoded."""
    return 60 + 4 * len(extent.chunks)
