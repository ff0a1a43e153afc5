"""An object as stored bytes: frames that are compressed one by one, so that ranges stay cheap.

Each frame holds 1 MiB of the object, behind four bytes that give its length and say whether it is
compressed. If any is, the frames are followed by the offset of each.
"""

import struct
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain

from blake3 import blake3

from fountainstore.errors import Damaged, Unrecoverable, Unsupported
from fountainstore.shards.compression import (
    compress,
    decompress,
    decompress_all,
    shrinks,
)
from fountainstore.shards.description import Attributes, Contents
from fountainstore.system.buffers import Scratch
from fountainstore.system.files import Data
from fountainstore.system.threads import CORES, Pipeline, map_ahead

FRAME_BYTES = 1 << 20
ZSTD = "zstd"
PACK = "pack"  # The frames are the table of contents of the objects before them.
HEADER = struct.Struct("<I")
OFFSET = struct.Struct("<Q")
COMPRESSED = 1 << 31
_SAMPLES, _SAMPLE_BYTES = 64, 512

# Yields the stored bytes from one offset to another.
StoredBytes = Callable[[int, int], Iterator[Data]]


def stored_in(data: Data, base: int = 0) -> StoredBytes:
    """Return a reader of stored bytes that are in memory, and begin at the offset `base`."""
    return lambda start, end: iter([data[start - base : end - base]])


class FrameWriter:
    """Hash, compress and frame an object, and pass the stored bytes on in order."""

    def __init__(self, emit: Callable[[Data], None], compresses: bool = True) -> None:
        self._emit, self._compresses = emit, compresses
        self._partial = bytearray()
        self._hasher = blake3()
        self._packing: Pipeline[tuple[Data, bool]] = Pipeline(CORES)
        self._offsets = Scratch(1 << 20)
        self._size = self._stored_size = 0
        self._any_compressed = False

    def write(self, data: Data) -> None:
        """Take the next bytes, which must not change afterwards."""
        rest = memoryview(data)
        while rest:
            room = FRAME_BYTES - len(self._partial)
            piece, rest = rest[:room], rest[room:]
            if len(piece) == FRAME_BYTES:
                self._add(piece)
                continue
            self._partial += piece
            if len(self._partial) == FRAME_BYTES:
                self._add(self._partial)
                self._partial = bytearray()

    def finish(self, attributes: Attributes) -> Contents:
        """Emit the last frame and the offsets, and return the object's `Contents`."""
        if self._partial:
            self._add(self._partial, is_last=True)
        for packed in self._packing.drain():
            self._append(*packed)
        with self._offsets:
            self._offsets.seek(0)
            while self._any_compressed and (offsets := self._offsets.read(FRAME_BYTES)):
                self._emit(offsets)
                self._stored_size += len(offsets)
        return Contents(
            size=self._size,
            blake3=self._hasher.hexdigest(),
            stored_size=self._stored_size,
            transforms=(ZSTD,) if self._any_compressed else (),
            written_ns=time.time_ns(),
            attributes=attributes,
        )

    def _add(self, frame: Data, is_last: bool = False) -> None:
        self._size += len(frame)
        self._hasher.update(frame)
        ready: Iterable[tuple[Data, bool]]
        if not (self._compresses and may_shrink(frame)):
            ready = [*self._packing.drain(), (frame, False)]
        elif is_last:  # Nothing is left to do meanwhile, so a thread would only cost time.
            ready = [*self._packing.drain(), _pack(frame)]
        else:
            ready = self._packing.push(_pack, frame)
        for packed in ready:
            self._append(*packed)

    def _append(self, body: Data, compressed: bool) -> None:
        self._offsets.write(OFFSET.pack(self._stored_size))
        self._emit(HEADER.pack(len(body) | (COMPRESSED if compressed else 0)))
        self._emit(body)
        self._stored_size += HEADER.size + len(body)
        self._any_compressed |= compressed


def may_shrink(frame: Data) -> bool:
    """Guess whether a frame is worth compressing, by compressing samples from all over it."""
    if len(frame) <= 4 * _SAMPLES * _SAMPLE_BYTES:
        return True
    view = memoryview(frame)
    return shrinks(b"".join(map(view.__getitem__, _samples(len(frame)))))


@lru_cache(maxsize=2)
def _samples(size: int) -> list[slice]:
    """Choose the slices to sample. Half are unevenly spaced, so that repeats in the data show."""
    stride = size // _SAMPLES
    starts = (i * stride + i % 2 * i**3 * 7919 % stride for i in range(_SAMPLES))
    return [slice(start, start + _SAMPLE_BYTES) for start in starts]


def _pack(frame: Data) -> tuple[Data, bool]:
    packed = compress(frame)
    return (packed, True) if _is_smaller(packed, frame) else (frame, False)


def _is_smaller(packed: Data, frame: Data) -> bool:
    return len(packed) + OFFSET.size < len(frame)


class FrameReader:
    """Read any range of an object out of its stored bytes."""

    def __init__(self, contents: Contents, stored: StoredBytes) -> None:
        if unknown := set(contents.transforms) - {ZSTD, PACK}:
            raise Unsupported(f"it needs the transform {min(unknown)!r}. Upgrade fountainstore.")
        self.compressed = ZSTD in contents.transforms
        self._contents, self._all_stored = contents, stored
        self.frames = -(-contents.size // FRAME_BYTES)
        offsets = self.frames * OFFSET.size if self.compressed else 0
        self._frames_end = contents.stored_size - contents.start - offsets
        plain_end = contents.size + self.frames * HEADER.size
        least_end = self.frames * HEADER.size if self.compressed else plain_end
        if not least_end <= self._frames_end <= plain_end:
            raise Unrecoverable("its recorded sizes contradict each other")

    def _stored(self, start: int, end: int) -> Iterator[Data]:
        return self._all_stored(self._contents.start + start, self._contents.start + end)

    def read(self, start: int, end: int) -> Iterator[Data]:
        """Yield a range of the object. A read of all of it is checked against its BLAKE3 digest."""
        pieces = self.read_unchecked(start, end) if start < end else iter(())
        return checked(pieces, self._contents) if end - start == self._contents.size else pieces

    def read_unchecked(self, start: int, end: int) -> Iterator[Data]:
        frames = range(start // FRAME_BYTES, (end - 1) // FRAME_BYTES + 1)
        if not self.compressed:
            return self._read_plain(frames, start, end)
        cursor = Cursor(self._stored(self.offset(frames.start), self.offset(frames.stop)))
        packed = ((frame, *self._next_frame(cursor, frame)) for frame in frames)

        def unpack(item: tuple[int, bytes, bool]) -> Data:
            base = item[0] * FRAME_BYTES
            return memoryview(self.unpack(*item))[max(0, start - base) : end - base]

        return map_ahead(unpack, packed, CORES) if len(frames) > 1 else map(unpack, packed)

    def _read_plain(self, frames: range, start: int, end: int) -> Iterator[Data]:
        cursor = Cursor(self._stored(plain_offset(start), plain_offset(end - 1) + 1))
        for frame in frames:
            if frame > frames.start:
                cursor.read(HEADER.size)
            base = frame * FRAME_BYTES
            yield from cursor.take(min(end, base + FRAME_BYTES) - max(start, base))

    def offset(self, frame: int) -> int:
        """Return where a frame's header lies in the stored bytes."""
        if frame in (0, self.frames):
            return self._frames_end if frame else 0
        if not self.compressed:
            return frame * (HEADER.size + FRAME_BYTES)
        entry = self._frames_end + frame * OFFSET.size
        [offset] = OFFSET.unpack(b"".join(self._stored(entry, entry + OFFSET.size)))
        return min(int(offset), self._frames_end)

    def header_at(self, offset: int, frame: int) -> tuple[int, int, bool]:
        """Return where a frame's body begins, its length, and whether it is compressed."""
        cursor = Cursor(self._stored(offset, min(offset + HEADER.size, self._frames_end)))
        return offset + HEADER.size, *self._header(cursor, frame)

    def frame_size(self, frame: int) -> int:
        return min(FRAME_BYTES, self._contents.size - frame * FRAME_BYTES)

    def unpack(self, frame: int, body: bytes, compressed: bool) -> bytes:
        """Return a frame's bytes, decompressed if need be."""
        size = self.frame_size(frame)
        try:
            data = decompress(body, size) if compressed else body
        except Damaged as error:
            raise Unrecoverable(f"frame {frame} {error}") from error
        if len(data) != size:
            raise Unrecoverable(f"frame {frame} has the wrong size")
        return data

    def _header(self, cursor: "Cursor", frame: int) -> tuple[int, bool]:
        compressed, length = divmod(HEADER.unpack(cursor.read(HEADER.size))[0], COMPRESSED)
        if length > self.frame_size(frame):
            raise Unrecoverable(f"frame {frame} has the wrong size")
        return length, bool(compressed)

    def _next_frame(self, cursor: "Cursor", frame: int) -> tuple[bytes, bool]:
        length, compressed = self._header(cursor, frame)
        return cursor.read(length), compressed


def checked(pieces: Iterable[Data], contents: Contents, lead: str = "") -> Iterator[Data]:
    """Yield a whole object, and raise if its digest is wrong. `lead` begins the error message."""
    hasher = blake3()
    last: Data = b""
    for piece in pieces:
        hasher.update(piece)
        # The last piece is held back, so that a corrupt object is never delivered in full.
        if last:
            yield last
        last = piece
    if hasher.hexdigest() != contents.blake3:
        raise Unrecoverable(f"{lead}its bytes do not match its BLAKE3 digest")
    if last:
        yield last


def plain_offset(position: int) -> int:
    """Return where a byte of an object with no compressed frame lies in the stored bytes."""
    return position + (position // FRAME_BYTES + 1) * HEADER.size


class Cursor:
    """Takes exact amounts from a stream of pieces."""

    def __init__(self, pieces: Iterator[Data]) -> None:
        self._pieces = chain(filter(len, pieces), [b""])
        self._rest = memoryview(b"")

    def take(self, size: int) -> Iterator[Data]:
        while size:
            if not (rest := self._rest or memoryview(next(self._pieces))):
                raise Unrecoverable("its frames run past the end of its stored bytes")
            piece, self._rest = rest[:size], rest[size:]
            size -= len(piece)
            yield piece

    def read(self, size: int) -> bytes:
        return b"".join(self.take(size))

    def view(self, size: int) -> Data:
        """Like `read`, but copy nothing if the bytes are in one piece."""
        pieces = list(self.take(size))
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)


def unframe_all(objects: Sequence[tuple[Data, Contents]]) -> list[Data | None]:
    """Read many small objects as `FrameReader` would. A damaged one gives None."""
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
