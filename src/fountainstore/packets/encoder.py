"""Turn data into an endless stream of packets."""

import os
import threading
from collections.abc import Iterator
from itertools import chain
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import xxhash

from fountainstore.coding.ring.hashing import any_xxh3
from fountainstore.coding.ring.jit import address_of
from fountainstore.coding.ring.program import LANE
from fountainstore.errors import (
    FileError,
    InvalidValue,
    naming,
    printable,
    require_int,
)
from fountainstore.packets import kernels
from fountainstore.packets.codes import DEFAULT_CODEC, BlockCode, code_for, describe_codec
from fountainstore.packets.header import (
    FOUNTAIN,
    HASH_BYTES,
    HEADER_BYTES,
    ID_BYTES,
    MAX_LENGTH,
    NUMBERS,
    Blocks,
    Header,
)
from fountainstore.packets.spool import Spool
from fountainstore.system.buffers import as_bytes
from fountainstore.system.files import Data

MIN_PACKET, MAX_PACKET = 64, 65_507  # The largest that UDP carries.
_CACHED_BYTES = 256 << 10  # So many packets are made at a time.
_BATCH_BYTES = 8 << 20  # Of an object with several blocks, so that each gets a share worth a call.
_READ_BYTES = 1 << 20


class _Memory(NamedTuple):
    owner: object  # The address is valid for as long as this is kept.
    address: int


class _Spooled(NamedTuple):
    spool: Spool
    offset: int


def _mapped(spool: Spool, offset: int, size: int) -> _Memory:
    return _Memory(array := spool.map(offset, size), address_of(array))


class Encoder:
    """An endless stream of packets, of which any `source_packets` give the data back.

    >>> from fountainstore import Decoder
    >>> encoder, decoder = Encoder(b"hello" * 1000, packet_size=500), Decoder()
    >>> decoder.add_all(encoder.packets(7, encoder.source_packets))
    True
    >>> decoder.result() == b"hello" * 1000
    True

    The data is read or copied at once, so it may change afterwards. Threads may share an encoder.
    """

    _states: Spool | None = None  # What `_prepare` has found, if the data is in a spool too.

    def __init__(
        self,
        data: Data | os.PathLike[str] | BinaryIO,
        packet_size: int = 1280,
        *,
        codec: str = DEFAULT_CODEC,
    ) -> None:
        """`data` is bytes, a `Path` or a binary file. No packet is longer than `packet_size`."""
        room = require_int("packet_size", packet_size, MIN_PACKET, MAX_PACKET) - HEADER_BYTES
        tag, version, alignment = describe_codec(codec)
        if alignment > room:
            raise InvalidValue(
                f"with {codec}, packet_size must be {HEADER_BYTES + alignment} or more"
            )
        largest = room - room % alignment
        self._spool: Spool | None = None
        if hasattr(data, "__fspath__") or hasattr(data, "readinto"):
            length, digest = self._read_file(data, largest)
        else:
            length, digest = self._copy(as_bytes(data), largest)

        # Share the padding out, so that the packets are no longer than they need to be.
        symbols = -(-(length + HASH_BYTES) // largest)
        size = -(-(length + HASH_BYTES) // (symbols * alignment)) * alignment
        self._blocks = Blocks.of(length, size)
        self._header = Header(length, FOUNTAIN, tag, version, size, digest[:ID_BYTES])
        self._packed_header = self._header.pack()
        self._prepared: dict[int, tuple[BlockCode, _Memory | _Spooled]] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_prepared": {}, "_lock": None}  # Addresses do not travel.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @property
    def source_packets(self) -> int:
        """How many packets are needed at least. So many come first, and hold the data itself."""
        return self._blocks.symbols

    @property
    def packet_size(self) -> int:
        """The length of every packet. It may be less than was allowed."""
        return HEADER_BYTES + self._blocks.size

    @property
    def id(self) -> str:
        """Names the data. Give it to a `Decoder` that must accept no other."""
        return self._header.id.hex()

    def __iter__(self) -> Iterator[bytes]:
        return chain.from_iterable(self._batches())

    def packets(self, start: int, count: int) -> list[bytes]:
        """Return the packets with these numbers. They are the same on every machine."""
        number = require_int("start", start, 0, 2**63) % NUMBERS
        count, blocks = require_int("count", count, 0, NUMBERS), self._blocks.count
        if number + count > NUMBERS:
            return self.packets(number, NUMBERS - number) + self.packets(
                0, number + count - NUMBERS
            )
        if blocks == 1:
            return self._packets_of(0, number, count)
        packets = [b""] * count
        for i in range(min(blocks, count)):
            first, block = divmod(number + i, blocks)
            packets[i::blocks] = self._packets_of(block, first, (count - i - 1) // blocks + 1)
        return packets

    def _batches(self) -> Iterator[list[bytes]]:
        """Begin small, so that a short object does not pay for packets that nobody takes."""
        most = (_CACHED_BYTES if self._blocks.count == 1 else _BATCH_BYTES) // self.packet_size + 1
        number, source = 0, self.source_packets
        while True:
            count = min(most, source - number if number < source else number // 4 + 8)
            if 0 in self._prepared:
                count = max(count, self._prepared[0][0].least_batch)
            yield self.packets(number, count)
            number += count

    def _packets_of(self, block: int, first: int, count: int) -> list[bytes]:
        """Return the packets of one block, from the symbol id `first` on."""
        size, _, blocks = self._blocks
        own, end = self._blocks.symbols_in(block), first + count
        source, header = self._source_of(block), kernels.address_of_bytes(self._packed_header)
        at_once, packets = _CACHED_BYTES // size + 1, list[bytes]()
        if end > own:
            code, state = self._prepare(block, source.address)
            at_once = max(at_once, code.least_batch)
        while first < end:
            stop = min(first + at_once, end, own if first < own else end)
            made, symbols = kernels.blank_packets(stop - first, size), 0
            if first < own:
                symbols = source.address + first * size
            else:
                code.write_repair_symbols(source.address, state.address, first, made)
            number = first * blocks + block
            kernels.wrap_symbols(symbols, id(made), size, number, blocks, header, any_xxh3())
            packets += made
            first = stop
        return packets

    def _source_of(self, block: int) -> _Memory:
        size = self._blocks.size
        start = self._blocks.symbols_before(block) * size
        if self._spool:
            return _mapped(self._spool, start, self._blocks.symbols_in(block) * size)
        return _Memory(self._data, kernels.address_of_bytes(self._data) + start)

    def _prepare(self, block: int, source: int) -> tuple[BlockCode, _Memory]:
        """Return a block's code and the state for its repair symbols, made at first need."""
        with self._lock:
            if block not in self._prepared:
                code = code_for(self._header)(self._blocks.symbols_in(block), self._blocks.size)
                room = np.empty(code.state_bytes() + LANE, np.uint8)
                skipped = -(address := address_of(room)) % LANE
                code.prepare(source, address + skipped)
                if self._spool:
                    self._prepared[block] = code, self._set_aside(room[skipped:].data)
                else:
                    self._prepared[block] = code, _Memory(room, address + skipped)
        code, state = self._prepared[block]
        if isinstance(state, _Spooled):
            return code, _mapped(*state, code.state_bytes() + 1)
        return code, state

    def _set_aside(self, state: Data) -> _Spooled:
        if not self._states or self._states.process != os.getpid():
            self._states = Spool()
        self._states.append(bytes(-self._states.size % LANE))
        return _Spooled(self._states, self._states.append(state))

    def _copy(self, data: Data, largest: int) -> tuple[int, bytes]:
        """Keep the data, its hash and enough zeros to fill the last symbol."""
        length, digest = len(data), xxhash.xxh3_128_digest(data)
        _require_length(length, largest)
        self._data = b"".join((data, digest, bytes(largest)))
        return length, digest

    def _read_file(self, file: os.PathLike[str] | BinaryIO, largest: int) -> tuple[int, bytes]:
        """Like `_copy`. A file of more than `_BATCH_BYTES` goes to the spool."""
        if isinstance(file, os.PathLike):
            with (
                naming(f"{printable(os.fsdecode(file))} cannot be read"),
                open(file, "rb") as opened,
            ):
                _require_length(os.fstat(opened.fileno()).st_size, largest)
                return self._read_file(opened, largest)
        if getattr(file, "closed", False):
            raise InvalidValue("the file is closed")
        hasher, held, length = xxhash.xxh3_128(), list[bytes](), 0
        with naming("the file cannot be read"):
            while (piece := file.read(_READ_BYTES)) != b"":
                if piece is None:
                    raise FileError("the file is non-blocking, and has no data yet")
                held.append(piece)
                _require_length(length := length + len(piece), largest)
                if length > _BATCH_BYTES:
                    self._spool = self._spool or Spool()
                    hasher.update(piece := b"".join(held))
                    self._spool.append(piece)
                    held.clear()
        if not self._spool:
            return self._copy(b"".join(held), largest)
        self._spool.append(hasher.digest() + bytes(largest))
        return length, hasher.digest()


def _require_length(length: int, symbol_size: int) -> None:
    """Half of the packet numbers stay for repair packets."""
    most = min(MAX_LENGTH, NUMBERS // 2 * symbol_size - HASH_BYTES)
    if length > most:
        raise InvalidValue(
            f"the data is too long: with packets of this size, the limit is {most:,} bytes"
        )
