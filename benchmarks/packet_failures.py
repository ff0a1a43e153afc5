"""Count how often exactly as many packets as the data is long fail to decode, beside raptorq.

    python benchmarks/packet_failures.py [--scale 0.1]

Each trial takes a length within a tenth of the row's, and loses packets of the stream at random.
"""

import argparse
import os
from functools import cache

import numpy as np
import raptorq

from fountainstore import Decoder, Encoder
from timing import heading

SIZE, LOSSES = 36, (0.05, 0.3, 0.9)
TRIALS = {10: 300_000, 100: 100_000, 1000: 15_000, 10_000: 3000, 50_000: 600}
WORST = 140, 0.6, 300_000  # The length and loss that fail most, just before the checks step up.


@cache
def streams(count):
    data = os.urandom(count * SIZE - 16)  # Our hash takes the rest.
    ours = Encoder(data, 64)
    assert ours.source_packets == count
    theirs = raptorq.Encoder.with_defaults(bytes(count * 8), 8).get_encoded_packets(
        12 * count + 300
    )
    return ours.packets(0, len(theirs)), theirs


def arrivals(chance, count, loss):
    while (numbers := chance.geometric(1 - loss, count).cumsum() - 1)[-1] >= 13 * count + 300:
        pass
    return numbers.tolist()


def ours_fails(count, numbers):
    return not Decoder().add_all(map(streams(count)[0].__getitem__, numbers))


def raptorq_fails(count, numbers):
    decoder, packets = raptorq.Decoder.with_defaults(count * 8, 8), streams(count)[1]
    return not any(decoder.decode(packets[number]) for number in numbers)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="the share of the trials to run")
    scale, chance = parser.parse_args().scale, np.random.default_rng()
    heading("packets", "code", *(f"{loss:.0%} lost" for loss in LOSSES))
    for about, most in TRIALS.items():
        counts = chance.integers(about * 9 // 10, about * 11 // 10 + 1, 20)
        for name, fails, share in ("ours", ours_fails, 1), ("`raptorq`", raptorq_fails, 0.1):
            trials, cells = max(1, int(most * scale * share)), []
            for loss in LOSSES:
                tried = chance.choice(counts, trials).tolist()
                failures = sum(fails(count, arrivals(chance, count, loss)) for count in tried)
                cells.append(f"{failures:,} in {trials:,}")
            print(f"| {about:,} | {name} | {' | '.join(cells)} |", flush=True)
        streams.cache_clear()
    count, loss, most = WORST
    trials = max(1, int(most * scale))
    failures = sum(ours_fails(count, arrivals(chance, count, loss)) for _ in range(trials))
    print(f"\nOurs at {count} packets, {loss:.0%} lost: {failures:,} in {trials:,}")


if __name__ == "__main__":
    main()
