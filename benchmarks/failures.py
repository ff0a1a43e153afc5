"""Count how often exactly K symbols, or one or two more, fail to decode.

    python benchmarks/failures.py [--scale 0.01]

The full run takes about half an hour on one core. Both codes face the same losses.
"""

import argparse
import itertools
import random

import numpy as np
import raptorq

from fountainstore import get_codec

SHARDS, LOST = 14, 4
TRIALS_A_SEED = 250


def shards_lost(k, spare, chance):
    """Ten of the 14 shards of a 10 + 4 layout, and spare symbols from beyond them."""
    run = k // (SHARDS - LOST)
    kept = np.array(chance.sample(range(SHARDS), SHARDS - LOST))
    ids = (kept[:, None] * run + np.arange(run)).ravel()
    return np.append(ids, SHARDS * run + np.arange(spare))


def half_lost(k, spare, chance):
    return np.array(chance.sample(range(2 * k), k + spare))


def any_ids(k, spare, chance):
    return np.array(chance.sample(range(1 << 24), k + spare))


def few_lost(k, spare, chance):
    return np.array(chance.sample(range(k + spare + chance.randint(1, 8)), k + spare))


def count_cyclone(k, pattern, spare, trials):
    chance, failures = random.Random(1), 0
    for trial in range(trials):
        if trial % TRIALS_A_SEED == 0:
            codec = get_codec("cyclone", k, seed=trial // TRIALS_A_SEED)
        failures += not codec.can_decode(pattern(k, spare, chance))
    return failures


def count_raptorq(k, spare, trials):
    """RaptorQ has no seed, so the shards are cut from another stretch of repair ids instead."""
    size, run = 8, k // (SHARDS - LOST)
    data = random.Random(0).randbytes(k * size)
    stretch = LOST * run + spare
    stretches = -(-trials // TRIALS_A_SEED)
    packets = raptorq.Encoder.with_defaults(data, size).get_encoded_packets(stretches * stretch)
    chance, failures = random.Random(1), 0
    for trial in range(trials):
        ids = shards_lost(k, spare, chance)
        ids[ids >= k] += trial // TRIALS_A_SEED * stretch
        decoder = raptorq.Decoder.with_defaults(len(data), size)
        failures += not any(decoder.decode(packets[i]) == data for i in ids.tolist())
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="the share of the trials to run")
    scale = parser.parse_args().scale

    def report(code, k, pattern, spare, trials, count):
        trials = max(1, int(trials * scale))
        row = f"| {code} | {k:,} | {pattern.__name__} | {spare} | {count(trials):,} | {trials:,} |"
        print(row, flush=True)

    print("| code | K | ids | spare | failures | trials |\n|---|---|---|---|---|---|")
    cyclone = [
        *((k, p, 0, 40_000) for k in (250, 1000) for p in (any_ids, half_lost, few_lost)),
        (250, shards_lost, 0, 500_000),
        (1000, shards_lost, 0, 320_000),
        *((k, shards_lost, spare, 5_000) for k in (250, 1000) for spare in (1, 2)),
    ]
    for k, pattern, spare, trials in cyclone:
        report(
            "cyclone",
            k,
            pattern,
            spare,
            trials,
            lambda n, a=(k, pattern, spare): count_cyclone(*a, n),
        )
    for k, spare in itertools.product((250, 1000), (0, 1, 2)):
        report(
            "raptorq", k, shards_lost, spare, 5_000, lambda n, a=(k, spare): count_raptorq(*a, n)
        )


if __name__ == "__main__":
    main()
