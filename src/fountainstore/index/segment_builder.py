"""Encode sorted entries as a segment."""

import struct
import threading
from collections.abc import Iterable, Iterator

import msgspec

from fountainstore.crypto.keyring import Keyring
from fountainstore.index.entry import Entry
from fountainstore.index.segment_format import (
    NO_HORIZON,
    BlockIndex,
    Horizon,
    Packing,
    Piece,
    Trailer,
    block_index_of,
    is_small,
)
from fountainstore.shards.compression import compress
from fountainstore.system.buffers import Scratch
from fountainstore.system.files import Data

BLOCK_BYTES = 32 << 10  # Before compression. A look-up decodes one block of each segment.
_TOMBSTONE_BYTES = 10  # The compressed size of a tombstone, apart from its key.
_CHUNK_BYTES, _IN_MEMORY_BYTES = 512 << 10, 8 << 20  # Each target holds a chunk.
_ARRAY = struct.Struct(">BI")  # How MessagePack begins a list: 0xdd, and its length.


class SegmentBuilder:
    """A segment's file, before it is on the targets. Threads may read it at once."""

    def __init__(self, name: str) -> None:
        self.name, self.size = name, 0
        self.block_index: BlockIndex | None = None
        self._file, self._lock = Scratch(_IN_MEMORY_BYTES), threading.Lock()

    @classmethod
    def of(
        cls,
        name: str,
        keyring: Keyring,
        entries: Iterable[Entry],
        packs: Iterable[str] = (),
        aborted: Iterable[str] = (),
        is_merge: bool = False,
        horizon: Horizon = NO_HORIZON,
        floor: str = "",
    ) -> "SegmentBuilder":
        """Encode entries, which must come in the order of their keys."""
        builder, packing = cls(name), Packing(name, keyring, keyring.newest_key)
        pieces, last_keys = list[Piece](), []

        def add(data: Data) -> bytes:
            builder.append(piece := packing.pack(len(pieces), data))
            pieces.append(Piece.of(piece, keyring))
            return piece

        cost, uploading = 0, []
        for last_key, block, stored in _blocks_of(entries):
            if any(entry.continues_upload for entry in stored if entry.event):
                uploading.append(len(pieces))
            add(block)
            last_keys.append(last_key)
            keys = [entry.key for entry in stored]
            cost += len(compress("".join(keys).encode())) + _TOMBSTONE_BYTES * len(keys)
        table = add(msgspec.msgpack.encode(last_keys))
        packs, aborted = tuple(sorted(packs)), tuple(sorted(aborted))
        trailer = Trailer(
            name,
            tuple(pieces),
            packs,
            aborted,
            cost,
            is_merge,
            horizon,
            floor,
            tuple(uploading),
            key=keyring.newest_key,
            is_format_3=True,
        )
        builder.append(trailer.ending(keyring))
        whole = b"".join(builder.chunks()) if is_small(builder.size) else None
        builder.block_index = block_index_of(trailer, table, whole, packing)
        return builder

    def append(self, data: Data) -> None:
        self.size += self._file.write(data)

    def chunks(self) -> Iterator[bytes]:
        for offset in range(0, self.size, _CHUNK_BYTES):
            with self._lock:
                self._file.seek(offset)
                chunk = self._file.read(_CHUNK_BYTES)
            yield chunk

    def __del__(self) -> None:
        self._file.close()  # Not earlier: a write that timed out may still be reading it.


def _blocks_of(entries: Iterable[Entry]) -> Iterator[tuple[str, bytes, list[Entry]]]:
    """Yield each block's last key, bytes and live entries. Those of one key stay together."""
    encode = msgspec.msgpack.Encoder().encode_into
    block, count, key, live = bytearray(), 0, "", list[Entry]()
    for entry in entries:
        if len(block) >= BLOCK_BYTES and entry.key != key:
            yield key, _ARRAY.pack(0xDD, count) + block, live
            block, count, live = bytearray(), 0, []
        encode(entry, block, -1)
        count, key = count + 1, entry.key
        if not entry.is_deleted:
            live.append(entry)
    if count:
        yield key, _ARRAY.pack(0xDD, count) + block, live
