"""`to_shards` and `from_shards` beside pyeclib with its checksums on.

    python benchmarks/shards.py

Each trial has new data and loses other shards. The large size goes first: once large blocks have
been freed, the allocator keeps its memory, and smaller sizes then cost neither side
any page faults.
"""

import os
import random
import statistics
import time

from pyeclib.ec_iface import ECDriver

from fountainstore import from_shards, to_shards
from timing import heading, seconds_of

SIZES = {"64 MB": 64_000_000, "1 MB": 1_000_000, "60 kB": 60_000, "1 kB": 1000}


def trial(encode, decode, data, kept):
    began = time.perf_counter()
    shards = encode(data)
    encoded = time.perf_counter()
    given = [shards[number] for number in kept]
    received = time.perf_counter()
    result = decode(given)
    decoded = time.perf_counter()
    assert result == data
    return encoded - began, decoded - received


def race(k, m, name):
    peer = ECDriver(k=k, m=m, ec_type="isa_l_rs_cauchy", chksum_type="inline_crc32")
    coders = (
        (lambda data: to_shards(data, k, m), from_shards),
        (peer.encode, lambda shards: peer.decode(shards, force_metadata_checks=True)),
    )
    times = []
    for _ in range(max(9, min(1001, 300_000_000 // SIZES[name]))):
        data, kept = os.urandom(SIZES[name]), sorted(random.sample(range(k + m), k))
        times.append([trial(*coder, data, kept) for coder in coders])
    cells = [f"{name} at {k} + {m}"]
    for work in range(2):
        ours, theirs = (statistics.median(each[coder][work] for each in times) for coder in (0, 1))
        cells.append(f"{1e6 * ours:,.1f} | {1e6 * theirs:,.1f} | {ours / theirs:.2f} x")
    print(f"| {' | '.join(cells)} |", flush=True)


def slowest_first_call():
    """Time the first calls for the extreme shapes of every count of shards, on 100 kB."""
    data = os.urandom(100_000)

    def both_ways(k, m):
        assert from_shards(to_shards(data, k, m)[m:]) == data

    shapes = [(k, n - k) for n in range(2, 258) for k in (1, n // 2, n - 1)]
    return max((seconds_of(both_ways, *shape), shape) for shape in shapes)


def main():
    from_shards(to_shards(b"It loads the kernels.", 2, 1)[1:])
    columns = "ours, µs", "pyeclib, µs", "ratio"
    heading("data", *(f"{work}: {c}" for work in ("encode", "decode") for c in columns))
    for name in SIZES:
        for k, m in ((4, 2), (10, 4)):
            race(k, m, name)
    seconds, (k, m) = slowest_first_call()
    print(f"\nThe slowest new shape, {k} + {m}, takes {seconds:.3f} s there and back.")


if __name__ == "__main__":
    main()
