"""The checksum that follows each symbol: the XOR of its XXH3, its version's salt and its address.

A record is a symbol and its checksum. Arrays of them have the shape (stripes, symbols, bytes).
An address is stripe << 32 | id. The loops are compiled, as a Python call costs more than a hash.
"""

import struct
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from fountainstore.coding.ring.hashing import library_xxh3
from fountainstore.coding.ring.jit import inlined, jit
from fountainstore.coding.ring.planes import call
from fountainstore.coding.ring.program import Indexes, Symbols
from fountainstore.shards.description import Run
from fountainstore.system.buffers import empty, empty_spans

CHECKSUM_BYTES = 8
Checksums = NDArray[np.uint64]
Marks = NDArray[np.bool_]

# Loading compiled code costs as much as this many calls, so a short read never does it.
_calls_left = 50_000
_xxh3_for_reading: int | None = None


class Origin(NamedTuple):
    """The salt of an array of records, and the stripe and id of its first record."""

    salt: int
    stripe: int
    id: int


def make_records(
    plain: Symbols,
    coded: Symbols,
    runs: Sequence[Run],
    salt: int,
    stripe: int,
    offsets: Sequence[int] = (),
) -> list[Symbols]:
    """Return each run's records, for the stripes from `stripe` on.

    Symbol i is `plain[:, i]` if `plain` has that many. The others come from `coded`, in order.
    Given their `offsets` in their files, the records are aligned for a direct write.
    """
    count, held, size = plain.shape
    wanted = sum(max(0, run.first + run.count - max(run.first, held)) for run in runs)
    if coded.shape != (count, wanted, size):
        raise ValueError("these symbols do not fit the runs")
    if not (xxh3 := library_xxh3()):
        return make_records_plainly(plain, coded, runs, salt, stripe)
    record_size = size + CHECKSUM_BYTES
    flat, spans = empty_spans([count * run.count * record_size for run in runs], offsets)
    rows = [(run.first, run.count, span.start) for run, span in zip(runs, spans, strict=True)]
    table = np.array(rows, np.int64).reshape(-1, 3)
    _copy_and_checksum((plain, coded), table, flat, _signed(salt), stripe, xxh3)
    return [flat[span].reshape(count, -1, record_size) for span in spans]


def make_records_plainly(
    plain: Symbols, coded: Symbols, runs: Sequence[Run], salt: int, stripe: int
) -> list[Symbols]:
    shards = []
    for run in runs:
        own = plain[:, run.first : run.ids.stop]
        its, coded = np.split(coded, [run.count - own.shape[1]], axis=1)
        records = empty(len(plain), run.count, plain.shape[2] + CHECKSUM_BYTES)
        np.concatenate([own, its], axis=1, out=records[:, :, :-CHECKSUM_BYTES])
        expected = _expected(records, Origin(salt, stripe, run.first))
        _stored(records)[:] = _hashes(records, salt) ^ expected
        shards.append(records)
    return shards


def prepare_to_verify(symbols: int) -> None:
    """Load the compiled loop once it pays off. Loading in a read would make a target look slow."""
    global _calls_left, _xxh3_for_reading
    _calls_left -= symbols
    if _calls_left <= 0 and not _xxh3_for_reading and (xxh3 := library_xxh3()):
        _verify(np.empty((0, 0, 0), np.uint8), 0, 0, 0, xxh3, np.empty((0, 0), np.bool_))
        _xxh3_for_reading = xxh3


def verify(records: Symbols, origin: Origin) -> Marks:
    """Return which records have the right checksum for their position."""
    if not _xxh3_for_reading:
        good: Marks = addresses(records, origin.salt) == _expected(records, origin)
        return good
    good = np.empty(records.shape[:2], np.bool_)
    _verify(records, _signed(origin.salt), origin.stripe, origin.id, _xxh3_for_reading, good)
    return good


def symbols_if_good(records: memoryview, symbol_size: int, origin: Origin) -> bytes | None:
    """Return the symbols of one stripe's records, end to end, or None if any fails its checksum.

    This keeps the GIL. For a few records, getting it back would take longer than the work.
    """
    step, digest = symbol_size + CHECKSUM_BYTES, xxhash.xxh3_64_intdigest
    symbols = [records[at : at + symbol_size] for at in range(0, len(records), step)]
    stored = struct.iter_unpack(f"<{symbol_size}xQ", records)
    first, salt = origin.stripe << 32 | origin.id, origin.salt
    found = [digest(each) ^ salt ^ sum_ for each, (sum_,) in zip(symbols, stored, strict=True)]
    return b"".join(symbols) if found == list(range(first, first + len(found))) else None


def addresses(records: Symbols, salt: int) -> Checksums:
    """Return the address that each record's checksum implies. A damaged record gives noise."""
    return _hashes(records, salt) ^ _stored(records)


def _hashes(records: Symbols, salt: int) -> Checksums:
    symbols = chain.from_iterable(records[:, :, :-CHECKSUM_BYTES])
    hashes = np.fromiter(map(xxhash.xxh3_64_intdigest, symbols), np.uint64)
    return hashes.reshape(records.shape[:2]) ^ np.uint64(salt)


def _stored(records: Symbols) -> Checksums:
    return records[:, :, -CHECKSUM_BYTES:].view("<u8")[:, :, 0]


def _expected(records: Symbols, origin: Origin) -> Checksums:
    # Built from ranges: `np.arange` releases the GIL, and taking it back costs far more.
    stripes, ids = (
        np.fromiter(range(first, first + count), np.uint64)
        for first, count in zip(origin[1:], records.shape, strict=False)
    )
    return stripes[:, None] << np.uint64(32) | ids


def _signed(word: int) -> int:
    return word - (word >> 63 << 64)


@inlined
def _checksum(record: Symbols, salt: int, stripe: int, symbol: int, xxh3: int) -> int:
    size = len(record) - CHECKSUM_BYTES
    return call(xxh3, record.ctypes.data, size) ^ salt ^ (stripe << 32 | symbol)


@jit
def _verify(records: Symbols, salt: int, stripe: int, first: int, xxh3: int, good: Marks) -> None:
    for i in range(records.shape[0]):
        for row in range(records.shape[1]):
            record, stored = records[i, row], 0
            for byte in range(CHECKSUM_BYTES):
                stored = stored << 8 | record[-1 - byte]
            good[i, row] = stored == _checksum(record, salt, stripe + i, first + row, xxh3)


@jit
def _copy_and_checksum(
    symbols: tuple[Symbols, Symbols],
    runs: Indexes,
    flat: Symbols,
    salt: int,
    stripe: int,
    xxh3: int,
) -> None:
    """Copy symbols into records, and checksum each while its copy is still in the cache."""
    plain, coded = symbols
    size, taken = plain.shape[2], 0
    for run in range(len(runs)):
        first, stop, start = runs[run, 0], runs[run, 0] + runs[run, 1], runs[run, 2]
        lowest_coded = max(first, plain.shape[1])
        for i in range(len(plain)):
            for symbol in range(first, stop):
                given = (
                    plain[i, symbol]
                    if symbol < lowest_coded
                    else coded[i, taken + symbol - lowest_coded]
                )
                record = flat[start : start + size + CHECKSUM_BYTES]
                start += len(record)
                for at in range(np.uint64(size)):
                    record[at] = given[at]
                checksum = _checksum(record, salt, stripe + i, symbol, xxh3)
                for byte in range(CHECKSUM_BYTES):
                    record[size + byte] = checksum >> 8 * byte & 255
        taken += max(0, stop - lowest_coded)
