"""`to_shards` and `from_shards` beside pyeclib with its checksums on.

    python benchmarks/shards.py

Decoding loses data shards only. The large size goes first: once large blocks have been freed, the
allocator keeps its memory, and the small size is then measured without page faults for either side.
"""

import os
import statistics
from functools import partial

from pyeclib.ec_iface import ECDriver

from fountainstore import from_shards, to_shards
from timing import heading, row, seconds_of


def race(k, m, mib, rounds):
    data = os.urandom(mib << 20)
    peer = ECDriver(k=k, m=m, ec_type="isa_l_rs_cauchy", chksum_type="inline_crc32")
    encoders = partial(to_shards, data, k, m), partial(peer.encode, data)
    decoders = (
        partial(from_shards, to_shards(data, k, m)[m:]),
        partial(peer.decode, peer.encode(data)[m:], force_metadata_checks=True),
    )
    assert all(decode() == data for decode in decoders)
    for name, pair in (("to_shards", encoders), ("from_shards", decoders)):
        times = [[1000 * seconds_of(work) for work in pair] for _ in range(rounds)]
        ours, theirs = map(statistics.median, zip(*times, strict=True))
        row(f"`{name}`, {mib} MiB at {k} + {m}", ours, "pyeclib", theirs, "ms")


def main():
    heading("bytes in memory", "time", "beside", "its time", "ours / it")
    for mib, rounds in ((64, 11), (1, 501)):
        for k, m in ((4, 2), (10, 4)):
            race(k, m, mib, rounds)


if __name__ == "__main__":
    main()
