"""Collect the packets of one object, and decode each block once it has enough."""

from array import array
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np
import xxhash

from fountainstore.coding.ring.program import Indexes
from fountainstore.packets import kernels
from fountainstore.packets.coded import CodedBytes, matches
from fountainstore.packets.codes import code_for
from fountainstore.packets.header import HASH_BYTES, Blocks, Header
from fountainstore.packets.spool import Spool

_Numbers: TypeAlias = "array[int] | Indexes"
_PIECE_BYTES = 4 << 20
_HELD_BYTES = 1 << 20  # A few stray packets of a large object need no temporary file.
_SPARE_PACKETS = 64  # A block keeps at most twice its symbols, and so many more.
_EARLY_TRIES = 16  # After so many failures, a try must wait until it is due.


class _Block:
    """The distinct packets of one block, in memory."""

    def __init__(self, symbols: int) -> None:
        self.symbols = self.due = symbols  # The next try is due at so many packets.
        self.count = self.failures = self.tried = 0  # The last try had `tried` packets.
        self._packets: dict[int, bytes] = {}

    def add(self, numbers: _Numbers, packets: tuple[bytes, ...]) -> None:
        self._packets.update(zip(numbers, packets))  # noqa: B905  A keyword would slow it down.
        self._packets.pop(kernels.INVALID, None)
        self.count = len(self._packets)

    def packets(self) -> tuple[bytes, ...]:
        return tuple(self._packets.values())


class _SpooledBlock(_Block):
    """The same in a temporary file. Only their numbers stay in memory."""

    def __init__(self, symbols: int, spool: Spool) -> None:
        super().__init__(symbols)
        self._spool = spool
        self._numbers = np.empty(0, np.uint32)  # In order.
        self._runs = array("q")  # The offset and the length of each run of packets.
        self._packet_size = 0

    def add(self, numbers: _Numbers, packets: tuple[bytes, ...]) -> None:
        distinct, firsts = np.unique(np.asarray(numbers, np.uint32), return_index=True)
        places = self._numbers.searchsorted(distinct)
        is_new = places == self._numbers.searchsorted(distinct, "right")
        if new := [packets[i] for i in firsts[is_new].tolist()]:
            self._packet_size = len(new[0])
            self._runs.extend((self._spool.append(run := b"".join(new)), len(run)))
            self._numbers = np.insert(self._numbers, places[is_new], distinct[is_new])
            self.count = len(self._numbers)

    def packets(self) -> tuple[bytes, ...]:
        packets: list[bytes] = []
        for run in map(self._spool.read, self._runs[::2], self._runs[1::2]):
            packets += np.frombuffer(run, f"V{self._packet_size}").tolist()
        return tuple(packets)


class Reception:
    """One object that is arriving. Memory follows the packets that came, not what they claim.

    An object of several blocks waits in a temporary file, so one block at a time is in memory.
    """

    head_start = 0  # Counts like packets received, when a decoder must forget some object.

    def __init__(self, header: Header) -> None:
        """Raise `Unsupported` or `InvalidValue` if the header names a code that we lack."""
        self.header, self._code = header, code_for(header)
        self._layout = Blocks.of(header.length, header.shape)
        self.received = 0  # Distinct, intact packets.
        self.missing = self._layout.symbols  # So many more are needed at least.
        self._blocks: dict[int, _Block] = {}
        self._decoded: dict[int, CodedBytes | int] = {}  # Each block's bytes, or their offset.
        self._spool = Spool(_HELD_BYTES) if self._layout.count > 1 else None
        self._ready: set[int] = set()  # Blocks with at least as many packets as symbols.

    def add(self, packets: tuple[bytes, ...]) -> None:
        """Check and file packets that claim to be this object's."""
        found = kernels.numbers_of(packets, self._layout.size)
        if not self._spool:
            self._add_to(0, found, packets)
            return
        numbers = np.array(found)
        [valid] = np.nonzero(numbers != kernels.INVALID)
        blocks = numbers[valid] % self._layout.count
        order = blocks.argsort(kind="stable")
        present, starts = np.unique(blocks[order], return_index=True)
        for block, own in zip(present.tolist(), np.split(valid[order], starts[1:]), strict=False):
            self._add_to(block, numbers[own], tuple(map(packets.__getitem__, own.tolist())))

    def _add_to(self, number: int, numbers: _Numbers, packets: tuple[bytes, ...]) -> None:
        if number in self._decoded:
            return
        if (block := self._blocks.get(number)) is None:
            symbols = self._layout.symbols_in(number)
            block = _SpooledBlock(symbols, self._spool) if self._spool else _Block(symbols)
            self._blocks[number] = block
        before = block.count
        block.add(numbers, packets)
        self.received += block.count - before
        if block.count < block.symbols:
            self.missing -= block.count - before
        elif before < block.symbols:
            self.missing -= block.symbols - before
            self._ready.add(number)

    def decode(self, even_if_not_due: bool) -> bool:
        """Try the blocks that have enough packets. Return True once all are decoded."""
        for number in tuple(self._ready):
            block = self._blocks[number]
            if block.count >= block.due or (
                even_if_not_due and block.count > block.tried and block.failures < _EARLY_TRIES
            ):
                self._decode(number, block)
        return len(self._decoded) == self._layout.count

    def _decode(self, number: int, block: _Block) -> None:
        out = CodedBytes(block.symbols * self._layout.size)
        code = self._code(block.symbols, self._layout.size)
        if code.recover(block.packets(), self._layout.count, out.address):
            self._decoded[number] = self._spool.append(out.getbuffer()) if self._spool else out
            self._ready.remove(number)
            del self._blocks[number]
            return
        # Wait for twice as many spare packets, so that no stream of useless packets takes more
        # than a few tries. If there are very many, make room for better ones.
        block.tried, most = block.count, 2 * block.symbols + _SPARE_PACKETS
        block.due = min(block.tried + max(1, block.tried - block.symbols), most)
        block.failures += 1
        if block.tried >= most:
            self._ready.remove(number)
            del self._blocks[number]
            self.missing += block.symbols

    def verify(self) -> bool:
        """Once it is decoded, return True if the data has the hash that was coded with it."""
        if isinstance(whole := self._decoded[0], CodedBytes):
            return whole.checked(self.header) is not None
        hasher, length = xxhash.xxh3_128(), self.header.length
        for piece in self.pieces():
            hasher.update(piece)
        recorded = b"".join(self._read(length, length + HASH_BYTES))
        return matches(self.header, hasher.digest(), recorded)

    def pieces(self) -> Iterable[bytes]:
        """Return the data, once it is verified."""
        if isinstance(whole := self._decoded[0], CodedBytes):
            return [whole.getvalue()]
        return self._read(0, self.header.length)

    def _read(self, start: int, end: int) -> Iterator[bytes]:
        for number, offset in sorted(self._decoded.items()):
            assert self._spool and isinstance(offset, int)
            base = self._layout.symbols_before(number) * self._layout.size
            stop = min(end, base + self._layout.symbols_in(number) * self._layout.size)
            for at in range(max(start, base), stop, _PIECE_BYTES):
                yield self._spool.read(offset + at - base, min(_PIECE_BYTES, stop - at))
