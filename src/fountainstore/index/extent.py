"""Extents say where an object's bytes are stored."""

from enum import IntEnum
from typing import Annotated

import msgspec
from msgspec import Meta

from fountainstore.shards.description import MAX_KEY_BYTES, Size

MAX_CHUNK_BYTES = 1 << 20
MAX_CHUNKS = 256  # Whose sizes one extent may list.

IdOrNone = Annotated[str, Meta(pattern=r"^(?:[0-9a-f]{40})?\Z")]
_ChunkSize = Annotated[int, Meta(ge=1, le=MAX_CHUNK_BYTES)]


class ExtentKind(IntEnum):
    """What an extent holds, and where. The first five hold the frames of formats 1 and 2."""

    INLINE = 0
    SHARED_PACK = 1
    OWN_PACK = 2
    FORMAT_1 = 3  # A blob in its key's folder.
    PART = 4  # A pack of an upload.
    CHUNKS = 5  # Neighbouring chunks of a pack, or with no `blob` of the entry itself.
    LIST = 6  # One chunk of a pack, which holds further extents.
    ZEROS = 7  # Nothing is stored.


class Extent(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """`size` bytes of an object, stored from `start` to `end` of a blob or an entry."""

    kind: ExtentKind
    blob: IdOrNone  # The version of the pack or blob.
    start: Size
    end: Size
    size: Size
    compressed: bool
    blake3: bytes = b""  # Of a part.
    is_lost: bool = False  # Whether the operator has accepted that its version cannot be read.
    # Each chunk's stored size and then its size. It is compressed if they differ. Chunks that are
    # not compressed need no sizes, and nor does the only chunk of an extent of `CHUNKS`.
    chunks: Annotated[tuple[_ChunkSize, ...], Meta(max_length=2 * MAX_CHUNKS)] = ()
    listed: Size = 0  # Of a list: the stored size of all the extents in it.
    key: Annotated[str, Meta(max_length=MAX_KEY_BYTES)] = ""  # Of a copied format 1 object.

    def __post_init__(self) -> None:
        has_no_blob = self.kind in (ExtentKind.INLINE, ExtentKind.ZEROS)
        is_placed = self.kind == ExtentKind.CHUNKS or bool(self.blob) != has_no_blob
        if self.start > self.end or not is_placed:
            raise ValueError("an extent contradicts itself")

    @classmethod
    def zeros(cls, size: int) -> "Extent":
        return cls(ExtentKind.ZEROS, "", 0, 0, size, False)

    @property
    def has_frames(self) -> bool:
        return self.kind < ExtentKind.CHUNKS

    @property
    def stored_size(self) -> int:
        return self.listed if self.kind == ExtentKind.LIST else self.end - self.start

    @property
    def is_empty_part(self) -> bool:
        """Whether it is the extent with which format 2 begins an object of several parts."""
        return self.kind == ExtentKind.PART and not (self.size or self.blake3)
