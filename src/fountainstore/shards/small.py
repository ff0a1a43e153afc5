"""Frame and unframe many small objects at once, with one call to zstd for them all."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from blake3 import blake3
from msgspec.structs import replace

from fountainstore.errors import Damaged, Unrecoverable
from fountainstore.shards.compression import compress_all, decompress_all
from fountainstore.shards.description import Attributes, Contents
from fountainstore.shards.frames import (
    COMPRESSED,
    FRAME_BYTES,
    HEADER,
    OFFSET,
    ZSTD,
    FrameReader,
    may_shrink,
    smaller,
    stored_in,
)
from fountainstore.system.files import Data


class Small(NamedTuple):
    """An object of one frame at most, hashed but not yet compressed."""

    data: Data
    contents: Contents

    @classmethod
    def of(cls, data: Data, attributes: Attributes) -> "Small":
        return cls(
            data, Contents(len(data), blake3(data).hexdigest(), 0, (), time.time_ns(), attributes)
        )


def frame_all(objects: Sequence[Small]) -> list[tuple[bytes, Contents]]:
    """Return what a `FrameWriter` makes of each, in far less time."""
    tries = [bool(data) and may_shrink(data) for data, _ in objects]
    packed = iter(
        compress_all([each.data for each, tried in zip(objects, tries, strict=True) if tried])
    )
    framed = []
    for (data, contents), is_tried in zip(objects, tries, strict=True):
        body, compressed = smaller(next(packed), data) if is_tried else (data, False)
        header = HEADER.pack(len(body) | COMPRESSED * compressed) if data else b""
        stored = b"".join((header, body, OFFSET.pack(0) * compressed))
        transforms = (ZSTD,) * compressed
        framed.append((stored, replace(contents, stored_size=len(stored), transforms=transforms)))
    return framed


def unframe_all(objects: Sequence[tuple[Data, Contents]]) -> list[Data | None]:
    """Return what a `FrameReader` makes of each object's stored bytes, or None where it fails."""
    single = [n for n, (_, c) in enumerate(objects) if c.transforms and 0 < c.size <= FRAME_BYTES]
    found: dict[int, Data] = {}
    with suppress(Damaged):
        bodies = [objects[n][0][HEADER.size : -OFFSET.size] for n in single]
        sizes = [objects[n][1].size for n in single]
        for n, data in zip(single, decompress_all(bodies, sizes), strict=True):
            if blake3(data).hexdigest() == objects[n][1].blake3:
                found[n] = data
    return [found.get(n) or _unframe(*each) for n, each in enumerate(objects)]


def _unframe(stored: Data, contents: Contents) -> bytes | None:
    with suppress(Unrecoverable):
        frames = FrameReader(contents, stored_in(stored, contents.start))
        return b"".join(frames.read(0, contents.size))
    return None
