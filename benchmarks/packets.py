"""Time `Encoder` and `Decoder` beside raptorq, with new data and new losses in every trial."""

import os
import pickle
import random
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import compress, islice
from pathlib import Path

import raptorq

from fountainstore import Decoder, Encoder
from timing import heading

SHAPES = [(count, size) for count in (10, 100, 1000, 10_000, 50_000) for size in (500, 1400)]
_FIRST_DECODE = """
import pickle, sys, time
packets = pickle.load(open(sys.argv[1], "rb"))
began = time.perf_counter()
from fountainstore import Decoder
decoder = Decoder()
assert decoder.add_all(packets) and decoder.result()
print(time.perf_counter() - began)
"""


class Ours:
    @staticmethod
    def encode(data, size, count):
        return Encoder(data, size).packets(0, count)

    @staticmethod
    def decode(packets, length, size):
        decoder = Decoder()
        for packet in packets:
            if decoder.add(packet):
                break
        return decoder.result()


class OursOneByOne(Ours):
    @staticmethod
    def encode(data, size, count):
        stream = iter(Encoder(data, size))
        return [next(stream) for _ in range(count)]


class Raptorq:
    """Its header has 4 bytes, so its packets hold more data than ours do."""

    @staticmethod
    def encode(data, size, count):
        repair = count - len(data) // (size - 4)
        return raptorq.Encoder.with_defaults(data, size - 4).get_encoded_packets(repair)

    @staticmethod
    def decode(packets, length, size):
        decoder = raptorq.Decoder.with_defaults(length, size - 4)
        for packet in packets:
            if (data := decoder.decode(packet)) is not None:
                break
        return data


def scattered(rng, loss):
    while True:
        yield rng.random() >= loss


def in_bursts(rng, loss):
    """Lose runs of 50 packets on average."""
    is_up = rng.random() >= loss
    while True:
        yield is_up
        is_up ^= rng.random() < (loss / (1 - loss) if is_up else 1) / 50


def up_to(count, arrivals):
    """Yield whether each packet arrives, until so many have."""
    while count:
        yield (arrives := next(arrivals))
        count -= arrives


def trial(rng, coders, count, size, loss, pattern):
    """Return each coder's seconds to encode and to decode. All meet the same losses."""
    data = os.urandom(int(count * size * rng.uniform(0.85, 1.0)))
    enough = int(len(data) / (size - 42) + 4)  # For any of them, whatever its header and padding.
    arrives = list(up_to(enough, pattern(rng, loss)))
    times = {}
    for coder in rng.sample(coders, len(coders)):
        began = time.perf_counter()
        packets = coder.encode(data, size, len(arrives))
        encoded = time.perf_counter()
        packets = list(compress(packets, arrives))
        received = time.perf_counter()
        result = coder.decode(packets, len(data), size)
        times[coder] = encoded - began, time.perf_counter() - received
        assert result == data
    return [times[coder] for coder in coders]


def row(rng, name, count, size, loss=0.3, pattern=scattered, ours=Ours):
    trials = max(5, min(201, 100_000 // count))
    times = [trial(rng, [ours, Raptorq], count, size, loss, pattern) for _ in range(trials)]
    cells = [name, f"{count:,} x {size:,}"]
    for work in range(2):
        own, peers = (statistics.median(each[coder][work] for each in times) for coder in range(2))
        cells.append(f"{1000 * own:.3g} | {1000 * peers:.3g} | {peers / own:.1f} x")
    print(f"| {' | '.join(cells)} |", flush=True)


def first_decode():
    """Return the seconds that a new process takes to import and decode, with cached kernels."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "packets")
        path.write_bytes(pickle.dumps(list(islice(Encoder(os.urandom(1 << 20)), 300, 1200))))
        command = [sys.executable, "-c", _FIRST_DECODE, path]
        return statistics.median(float(subprocess.check_output(command)) for _ in range(9))


def main():
    rng = random.Random()
    Ours.decode(Ours.encode(bytes(9000), 500, 30)[5:], 9000, 500)  # It loads the kernels.
    columns = "ours, ms", "raptorq, ms", "our speed"
    heading(
        "losses", "packets", *(f"{work}: {c}" for work in ("encode", "decode") for c in columns)
    )
    for count, size in SHAPES:
        row(rng, "30%", count, size)
    if "--short" in sys.argv:
        return
    for count in (100, 10_000):
        for loss in (0, 0.05, 0.9):
            row(rng, f"{loss:.0%}", count, 1280, loss)
        row(rng, "30% in bursts", count, 1280, pattern=in_bursts)
        row(rng, "30%, one `next` a packet", count, 1280, ours=OursOneByOne)
    print(f"\nA new process imports the package and decodes 1 MiB in {first_decode():.2f} s.")


if __name__ == "__main__":
    main()
