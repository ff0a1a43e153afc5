"""The cyclone codec beside the raptorq package at 10 + 4: one thread, same data, same run.

    python benchmarks/codec_speed.py

Stripes stream from 256 MiB of random data, so the input is not in cache. Decoding loses four
shards of source symbols, the most work there is. raptorq runs at our stripe shape, and at
the shapes that suit it best. Every output is checked, outside the timing.
"""

import time

import numpy as np
import raptorq
from xxhash import xxh3_128_digest

from fountainstore import get_codec

DATA_SHARDS, PARITY_SHARDS = 10, 4
TOTAL_BYTES = 256 << 20
ROUNDS = 5
RAPTORQ_SHAPES = [(250, 4096), (100, 4096), (20, 32768), (10, 32768)]  # (K, symbol size)


class Cyclone:
    def __init__(self, k, size):
        self.name, self.k, self.size = f"cyclone, K = {k} x {size} B", k, size
        self.lost = k * PARITY_SHARDS // DATA_SHARDS
        self.codec = get_codec("cyclone", k)
        self.repair_ids, self.kept_ids = np.arange(k, k + self.lost), np.arange(k) + self.lost

    def prepare(self, stripe):
        return np.frombuffer(stripe, np.uint8).reshape(self.k, self.size)

    def encode(self, source):
        return self.codec.encode(source, self.repair_ids)

    def survivors(self, source):
        return np.concatenate([source[self.lost :], self.encode(source)])

    def decode(self, symbols):
        return self.codec.decode(symbols, self.kept_ids)


class RaptorQ:
    def __init__(self, k, size):
        self.name, self.k, self.size = f"raptorq, K = {k} x {size} B", k, size
        self.lost = k * PARITY_SHARDS // DATA_SHARDS

    def prepare(self, stripe):
        return stripe

    def encode(self, source):
        return raptorq.Encoder.with_defaults(source, self.size).get_encoded_packets(self.lost)

    def survivors(self, source):
        return self.encode(source)[self.lost :]

    def decode(self, packets):
        decoder = raptorq.Decoder.with_defaults(self.k * self.size, self.size)
        for packet in packets:
            if result := decoder.decode(packet):
                return result
        raise AssertionError("raptorq needs more symbols than this pattern leaves")


def rates(coder, data):
    """Return the GB/s of one pass of encoding, and of one of decoding."""
    size = coder.k * coder.size
    stripes = [data[start : start + size] for start in range(0, len(data) - size + 1, size)]
    sources = [coder.prepare(stripe) for stripe in stripes]
    received = [coder.survivors(source) for source in sources]
    began = time.perf_counter()
    for source in sources:
        coder.encode(source)
    encoding, decoding = time.perf_counter() - began, 0
    for stripe, symbols in zip(stripes, received, strict=True):
        began = time.perf_counter()
        decoded = coder.decode(symbols)
        decoding += time.perf_counter() - began
        # Comparing digests allocates nothing, and so leaves the heap as the coder had it.
        assert xxh3_128_digest(decoded) == xxh3_128_digest(stripe)
    return np.array([size * len(stripes) / seconds / 1e9 for seconds in (encoding, decoding)])


def first_plans(data):
    """Return the milliseconds of a new codec's first encode and decode, kernels loaded."""
    coder = Cyclone(250, 4096)
    source = coder.prepare(data[: coder.k * coder.size])
    began = time.perf_counter()
    symbols = coder.survivors(source)
    encoded = time.perf_counter()
    coder.decode(symbols)
    return 1000 * (encoded - began), 1000 * (time.perf_counter() - encoded)


def main():
    data = np.random.default_rng(0).bytes(TOTAL_BYTES)
    coders = [Cyclone(250, 4096), *(RaptorQ(*shape) for shape in RAPTORQ_SHAPES)]
    measured = np.median([[rates(coder, data) for coder in coders] for _ in range(ROUNDS)], axis=0)
    print("| 10 + 4 | encode, GB/s | decode, GB/s |\n|---|---|---|")
    for coder, (encode, decode) in zip(coders, measured, strict=True):
        print(f"| {coder.name} | {encode:.2f} | {decode:.2f} |")
    for name, peer in {"same shape": measured[1], "best shape": measured[1:].max(axis=0)}.items():
        encode, decode = measured[0] / peer
        print(f"| cyclone / raptorq's {name} | {encode:.1f} x | {decode:.1f} x |")
    print("\nFirst plan: encode {:.1f} ms, decode {:.1f} ms".format(*first_plans(data)))


if __name__ == "__main__":
    main()
