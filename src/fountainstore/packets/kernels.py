"""The compiled loops over packets. One call from Python for each would cost more than its coding.

They work on packets where they lie, as the items of a tuple of `bytes`, whose `id` they are given.
They write only to `bytes` that `blank_packets` has just made, as a C extension would.
"""

from array import array
from itertools import repeat
from typing import NamedTuple

from fountainstore.coding.ring.hashing import any_xxh3
from fountainstore.coding.ring.jit import helper, inlined, jit_of_ints
from fountainstore.coding.ring.planes import call, copy, load_word, store_word, take
from fountainstore.coding.ring.program import Words
from fountainstore.coding.solver import cauchy
from fountainstore.coding.solver.arena import OUT_OF_MEMORY, has_run_out, open_arena, take_addresses
from fountainstore.packets import cyclone
from fountainstore.packets.cyclone import Code
from fountainstore.packets.header import HASH_BYTES, HEADER_BYTES, NUMBER_AT, OBJECT_AT

INVALID = -1  # As a packet's number.

# Where CPython keeps a tuple's items, and the length and the contents of `bytes`.
_ITEMS, _LENGTH, _CONTENTS = tuple.__basicsize__, object.__basicsize__, bytes.__basicsize__ - 1
_LOW_HALF = 0xFFFFFFFF
_ONE_NUMBER = array("q", [INVALID])


def address_of_bytes(data: bytes) -> int:
    return id(data) + _CONTENTS


def blank_packets(count: int, symbol_size: int) -> tuple[bytes, ...]:
    return tuple(map(bytes, repeat(HEADER_BYTES + symbol_size, count)))


def numbers_of(packets: tuple[bytes, ...], symbol_size: int) -> "array[int]":
    """Return each packet's number, or `INVALID` if it is damaged or of another size."""
    numbers = _ONE_NUMBER * len(packets)
    _read_numbers(id(packets), symbol_size, any_xxh3(), numbers.buffer_info()[0])
    return numbers


@jit_of_ints
def _read_numbers(packets: int, size: int, xxh3: int, numbers: int) -> None:
    for i in range(_length_of(packets)):
        packet, number = _packet_at(packets, i), INVALID
        fits = _length_of(packet - _CONTENTS) == HEADER_BYTES + size
        if fits and _checksum(packet, size, xxh3) == load_word(packet) & _LOW_HALF:
            number = _number_of(packet)
        store_word(numbers + 8 * i, number)


@jit_of_ints
def wrap_symbols(
    symbols: int, packets: int, size: int, number: int, step: int, header: int, xxh3: int
) -> None:
    """Fill packets from symbols in a row. Without `symbols`, those are in place."""
    for i in range(_length_of(packets)):
        packet = _packet_at(packets, i)
        if symbols:
            copy(packet + HEADER_BYTES, symbols + i * size, size)
        _write_header(packet, size, number + i * step, header, xxh3)


@jit_of_ints
def find_columns(
    count: int, root: int, table: int, source: int, size: int, columns: int, memory: int
) -> int:
    """Fill `columns`, of `cyclone.column_bytes`, from source symbols that lie in a row."""
    [arena] = open_arena(memory)
    ids, addresses = take(arena, count), take_addresses(arena, count)
    if has_run_out(arena):
        return OUT_OF_MEMORY
    for i in range(count):
        ids[i] = i
        store_word(addresses + 8 * i, source + i * size)
    return cyclone.find_columns(Code(count, root, table), ids, addresses, size, columns, arena)


@jit_of_ints
def write_repair_symbols(
    count: int,
    root: int,
    table: int,
    columns: int,
    size: int,
    first: int,
    packets: int,
    memory: int,
) -> int:
    """Write the symbols from the id `first` on into packets."""
    [arena] = open_arena(memory)
    ids, addresses = take(arena, _length_of(packets)), take_addresses(arena, _length_of(packets))
    if has_run_out(arena):
        return OUT_OF_MEMORY
    for i in range(len(ids)):
        ids[i] = first + i
        store_word(addresses + 8 * i, _packet_at(packets, i) + HEADER_BYTES)
    return cyclone.generate(Code(count, root, table), ids, addresses, size, columns, arena)


@jit_of_ints
def recover_block(
    count: int, root: int, table: int, packets: int, blocks: int, size: int, out: int, memory: int
) -> int:
    """Write a block's source symbols in a row, from its distinct packets. Negative is a failure."""
    [arena] = open_arena(memory)
    ids, addresses = _copy_source(packets, blocks, count, size, out, arena)
    if has_run_out(arena):
        return OUT_OF_MEMORY
    given = _length_of(packets)
    if len(ids) == given:
        return 0
    return cyclone.recover(Code(count, root, table), ids, given, addresses, size, arena)


@jit_of_ints
def write_shards(
    data: int,
    length: int,
    digest: int,
    shards: int,
    prime: int,
    count: int,
    first: int,
    header: int,
    xxh3: int,
    memory: int,
) -> int:
    """Fill the `count` source shards, and after them the coded ones from the id `first` on."""
    [arena] = open_arena(memory)
    ids, addresses = take(arena, _length_of(shards)), take_addresses(arena, _length_of(shards))
    if has_run_out(arena):
        return OUT_OF_MEMORY
    size = _length_of(_packet_at(shards, 0) - _CONTENTS) - HEADER_BYTES
    for i in range(len(ids)):
        symbol = _packet_at(shards, i) + HEADER_BYTES
        ids[i] = i if i < count else first + i - count
        store_word(addresses + 8 * i, symbol)
        if i < count:
            _copy_overlap(symbol, i * size, size, data, 0, length)
            _copy_overlap(symbol, i * size, size, digest, length, HASH_BYTES)
            _write_header(symbol - HEADER_BYTES, size, i, header, xxh3)
    if cauchy.code_symbols(prime, count, ids, addresses, size, arena):
        return OUT_OF_MEMORY
    for i in range(count, len(ids)):
        _write_header(_packet_at(shards, i), size, ids[i], header, xxh3)
    return 0


@jit_of_ints
def recover_shards(shards: int, prime: int, size: int, out: int, memory: int) -> int:
    """Write the source symbols in a row, from just as many shards, whose numbers ascend."""
    [arena] = open_arena(memory)
    count = _length_of(shards)
    ids, addresses = _copy_source(shards, 1, count, size, out, arena)
    if has_run_out(arena):
        return OUT_OF_MEMORY
    return cauchy.code_symbols(prime, count, ids, addresses, size, arena)


class _Symbols(NamedTuple):
    ids: Words
    addresses: int  # Points to the address of each.


@helper
def _copy_source(
    packets: int, blocks: int, count: int, size: int, out: int, arena: Words
) -> _Symbols:
    """Copy the source symbols that are here to `out`. List all packets, and then the others."""
    end = _length_of(packets)
    ids, addresses = take(arena, end + count), take_addresses(arena, end + count)
    is_here = take(arena, count)
    if has_run_out(arena):
        return _Symbols(ids, addresses)
    is_here[:] = 0
    for i in range(end):
        packet = _packet_at(packets, i)
        id = _number_of(packet) // blocks
        ids[i] = id
        store_word(addresses + 8 * i, packet + HEADER_BYTES)
        if id < count:
            is_here[id] = 1
            copy(out + id * size, packet + HEADER_BYTES, size)
    for id in range(count):
        if not is_here[id]:
            ids[end] = id
            store_word(addresses + 8 * end, out + id * size)
            end += 1
    return _Symbols(ids[:end], addresses)


@inlined
def _copy_overlap(to: int, start: int, size: int, source: int, offset: int, length: int) -> None:
    """Copy what two ranges of the coded bytes, from `start` and from `offset`, have in common."""
    low, high = max(start, offset), min(start + size, offset + length)
    if low < high:
        copy(to + low - start, source + low - offset, high - low)


@inlined
def _write_header(packet: int, size: int, number: int, header: int, xxh3: int) -> None:
    """Complete a packet whose symbol is in place. `header` points to what `Header.pack` gives."""
    store_word(packet, number << 32)
    copy(packet + OBJECT_AT, header, HEADER_BYTES - OBJECT_AT)
    store_word(packet, number << 32 | _checksum(packet, size, xxh3))


@inlined
def _checksum(packet: int, size: int, xxh3: int) -> int:
    return call(xxh3, packet + NUMBER_AT, HEADER_BYTES - NUMBER_AT + size) & _LOW_HALF


@inlined
def _number_of(packet: int) -> int:
    return load_word(packet) >> 32 & _LOW_HALF


@inlined
def _packet_at(packets: int, i: int) -> int:
    """Return the address of an item's contents."""
    return load_word(packets + _ITEMS + 8 * i) + _CONTENTS


@inlined
def _length_of(tuple_or_bytes: int) -> int:
    return load_word(tuple_or_bytes + _LENGTH)
