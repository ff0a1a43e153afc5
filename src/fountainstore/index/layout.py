"""The bytes of a segment: blocks of entries, a table of their last keys, and a trailer."""

import struct
import threading
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Annotated, ClassVar, NamedTuple, TypeVar

import msgspec
from msgspec import Meta
from xxhash import xxh3_64_intdigest

from fountainstore.errors import Damaged
from fountainstore.index.entry import CLOCK_KEY, Entry, IdOrNone
from fountainstore.shards.compression import compress, decompress
from fountainstore.shards.description import Nanoseconds, Size, VersionId
from fountainstore.shards.records import Fields, Record, unseal_at
from fountainstore.system.files import Data, Readable
from fountainstore.system.scratch import Scratch

Decoded = TypeVar("Decoded")

BLOCK_BYTES = 32 << 10  # Before compression. A look-up decodes one block of each segment.
_MOST_BYTES = 256 << 20  # Of a piece or a trailer.
_TOMBSTONE_BYTES = 10  # What one takes beside its key, compressed.
_TAIL_BYTES = 64 << 10
_CHUNK_BYTES, _IN_MEMORY_BYTES = 512 << 10, 8 << 20  # Each target holds a chunk.
_LENGTH = struct.Struct("<I")
_ARRAY = struct.Struct(">BI")  # How MessagePack begins a list: 0xdd, and its length.


class _Key(msgspec.Struct, array_like=True, gc=False):
    key: str


_keys = msgspec.msgpack.Decoder(_Key)
_entries = msgspec.msgpack.Decoder(Entry)
_undecoded = msgspec.msgpack.Decoder(list[msgspec.Raw])
_blocks = msgspec.msgpack.Decoder(list[Entry])
_tables = msgspec.msgpack.Decoder(list[str])


class Piece(Fields, frozen=True, array_like=True):
    """A block or the table, as it is stored. The checksum needs no key, and no decoding."""

    size: Annotated[int, Meta(ge=1, le=_MOST_BYTES)]
    checksum: Annotated[int, Meta(ge=0)]

    def matches(self, data: Data) -> bool:
        return len(data) == self.size and xxh3_64_intdigest(data) == self.checksum


class Horizon(Fields, frozen=True, array_like=True, order=True):
    """What was superseded by a write up to `version` has expired. Later times are known."""

    version: IdOrNone
    since_ns: Nanoseconds


NO_HORIZON = Horizon("", 0)


class Trailer(Record, frozen=True):
    KIND: ClassVar[bytes] = b"sgmt"
    NEWEST_FORMAT: ClassVar[int] = 2

    name: VersionId
    pieces: Annotated[tuple[Piece, ...], Meta(min_length=1)]  # The blocks, then the table.
    packs: tuple[VersionId, ...] = ()  # The segment counts only while none of these is void.
    void: tuple[VersionId, ...] = ()  # Packs that gc gave up before any segment named them.
    cost_to_delete: Size = 0  # About the bytes of a segment of tombstones for all its objects.
    is_merge: bool = False  # Whether it only repeats firm segments.
    horizon: Horizon = NO_HORIZON

    def ending(self) -> bytes:
        sealed = self.seal()
        return sealed + _LENGTH.pack(len(sealed))

    @property
    def offsets(self) -> list[int]:
        """Where each piece begins, and then the trailer."""
        return list(accumulate((piece.size for piece in self.pieces), initial=0))


class Outline(NamedTuple):
    """All of a segment that it takes to find a key's block."""

    trailer: Trailer
    offsets: list[int]
    last_keys: list[str]
    size: int
    whole: bytes | None  # A small segment is read in one go.


def read_tail(file: Readable, size: int) -> bytes:
    return bytes(file.read(max(0, size - _TAIL_BYTES), min(size, _TAIL_BYTES)))


def parse_trailer(file: Readable, size: int, tail: bytes, name: str) -> Trailer:
    """Return the trailer of one copy, given its last bytes."""
    if len(tail) < max(_LENGTH.size, min(size, _TAIL_BYTES)):
        raise Damaged("it is cut short")
    length = _LENGTH.unpack(tail[-_LENGTH.size :])[0] + _LENGTH.size
    if length > min(size, _MOST_BYTES):
        raise Damaged("its trailer fails its checksum")
    ending = tail[-length:] if length <= len(tail) else bytes(file.read(size - length, length))
    if not (trailer := unseal_at(Trailer, ending, 0)):
        raise Damaged("its trailer fails its checksum")
    if trailer.name != name:
        raise Damaged("it belongs elsewhere")
    return trailer


def are_sound(trailer: Trailer, offsets: list[int], first: int, data: Data) -> bool:
    """Check the pieces from `first` up to the last of the offsets, which `data` begins with."""
    view, base = memoryview(data), offsets[first]
    return all(
        trailer.pieces[n].matches(view[offsets[n] - base : offsets[n + 1] - base])
        for n in range(first, len(offsets) - 1)
    )


def outline_of(trailer: Trailer, table: Data, whole: bytes | None) -> Outline:
    last_keys, offsets = _decode(_tables, unpack_piece(table)), trailer.offsets
    if len(last_keys) != len(trailer.pieces) - 1 or any(a >= b for a, b in pairwise(last_keys)):
        raise Damaged("its table does not fit its blocks")
    return Outline(trailer, offsets, last_keys, offsets[-1] + len(trailer.ending()), whole)


def decode_block(outline: Outline, number: int, data: Data) -> list[Entry]:
    """Return the entries of a block that is unpacked."""
    entries, name = _decode(_blocks, data), outline.trailer.name
    keys = [entry.key for entry in entries]
    if not (
        keys
        and keys == sorted(keys)
        and (keys[0] != CLOCK_KEY or entries[0].is_deleted)
        and keys[-1] == outline.last_keys[number]
        and (not number or keys[0] > outline.last_keys[number - 1])
        and all("" < entry.version <= name >= entry.revision for entry in entries)
    ):
        raise Damaged("a block's entries are out of order")
    return entries


def pick_from_block(data: bytes, keys: Sequence[str]) -> Iterator[tuple[str, list[Entry]]]:
    """Yield the entries of those of these keys that a block has, and decode no others."""
    if not (keys := [key for key in keys if key.encode() in data]):
        return
    undecoded = _decode(_undecoded, data)

    def key_of(entry: msgspec.Raw) -> str:
        return _decode(_keys, entry).key

    for key in keys:
        first = last = bisect_left(undecoded, key, key=key_of)
        while last < len(undecoded) and key_of(undecoded[last]) == key:
            last += 1
        if first < last:
            yield key, [_decode(_entries, entry) for entry in undecoded[first:last]]


def decode_entries(data: Data) -> list[Entry]:
    """Read a list of entries that is not compressed."""
    return _decode(_blocks, data)


def unpack_piece(data: Data) -> bytes:
    try:
        return decompress(data, _MOST_BYTES)
    except Damaged as error:
        raise Damaged(f"a block {error}") from error


def _decode(decoder: msgspec.msgpack.Decoder[Decoded], data: Data | msgspec.Raw) -> Decoded:
    try:
        return decoder.decode(data)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Damaged(f"its entries are not valid: {error}") from error


class Draft:
    """A segment's file, before it is on the targets. Threads may read it at once."""

    def __init__(self, name: str) -> None:
        self.name, self.size = name, 0
        self.outline: Outline | None = None
        self._file, self._lock = Scratch(_IN_MEMORY_BYTES), threading.Lock()

    @classmethod
    def of(
        cls,
        name: str,
        entries: Iterable[Entry],
        packs: Iterable[str] = (),
        void: Iterable[str] = (),
        is_merge: bool = False,
        horizon: Horizon = NO_HORIZON,
    ) -> "Draft":
        """Lay out entries that come in the order of their keys."""
        draft, pieces, last_keys = cls(name), [], []
        cost = 0
        for last_key, block, keys in _blocks_of(entries):
            pieces.append(draft.append(compress(block)))
            last_keys.append(last_key)
            cost += len(compress("".join(keys).encode())) + _TOMBSTONE_BYTES * len(keys)
        pieces.append(draft.append(table := compress(msgspec.msgpack.encode(last_keys))))
        named = tuple(sorted(packs)), tuple(sorted(void))
        trailer = Trailer(name, tuple(pieces), *named, cost, is_merge, horizon)
        draft.append(trailer.ending())
        whole = b"".join(draft.chunks()) if draft.size <= _TAIL_BYTES else None
        draft.outline = outline_of(trailer, table, whole)
        return draft

    def append(self, data: Data) -> Piece:
        self.size += self._file.write(data)
        return Piece(len(data), xxh3_64_intdigest(data))

    def chunks(self) -> Iterator[bytes]:
        for offset in range(0, self.size, _CHUNK_BYTES):
            with self._lock:
                self._file.seek(offset)
                chunk = self._file.read(_CHUNK_BYTES)
            yield chunk

    def __del__(self) -> None:
        self._file.close()  # Not earlier: a write that timed out may still be reading it.


def _blocks_of(entries: Iterable[Entry]) -> Iterator[tuple[str, bytes, list[str]]]:
    """Yield each block's last key, bytes and live keys. The entries of one key stay together."""
    encode = msgspec.msgpack.Encoder().encode_into
    block, count, key, live = bytearray(), 0, "", list[str]()
    for entry in entries:
        if len(block) >= BLOCK_BYTES and entry.key != key:
            yield key, _ARRAY.pack(0xDD, count) + block, live
            block, count, live = bytearray(), 0, []
        encode(entry, block, -1)
        count, key = count + 1, entry.key
        if not entry.is_deleted:
            live.append(key)
    if count:
        yield key, _ARRAY.pack(0xDD, count) + block, live
