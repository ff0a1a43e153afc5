"""Count how often exactly K symbols, or one more, fail to decode.

    python benchmarks/failures.py [--scale 0.01]

The full run takes about an hour on two cores. Each seed is another code, and meets 1,001 losses.
"""

import argparse
import math
import random
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations, product

import numpy as np
import raptorq

from fountainstore import get_codec
from timing import heading

SHARDS, LOST = 14, 4
KEPT = np.array(list(combinations(range(SHARDS), SHARDS - LOST)))


def shards_lost(k, spare, chance):
    """Every ten of the 14 shards of a 10 + 4 layout, and spare symbols from beyond them."""
    run = k // (SHARDS - LOST)
    ids = (KEPT[:, :, None] * run + np.arange(run)).reshape(len(KEPT), k)
    return np.hstack([ids, np.tile(SHARDS * run + np.arange(spare), (len(KEPT), 1))])


def half_lost(k, spare, chance):
    return (chance.choice(2 * k, k + spare, replace=False) for _ in KEPT)


def any_ids(k, spare, chance):
    return (chance.choice(1 << 24, k + spare, replace=False) for _ in KEPT)


def few_lost(k, spare, chance):
    return (chance.permutation(k + spare + chance.integers(1, 9))[: k + spare] for _ in KEPT)


def count_cyclone(k, losses, spare, seed):
    codec, chance = get_codec("cyclone", k, seed=seed), np.random.default_rng(seed)
    return sum(not codec.can_decode(ids) for ids in losses(k, spare, chance))


def count_raptorq(k, losses, spare, seed):
    """RaptorQ has no seed, so the shards are cut from another stretch of repair ids instead."""
    size, stretch = 8, LOST * k // (SHARDS - LOST) + spare
    data, failures = random.Random(0).randbytes(k * size), 0
    packets = raptorq.Encoder.with_defaults(data, size).get_encoded_packets((seed + 1) * stretch)
    for ids in losses(k, spare, None):
        ids[ids >= k] += seed * stretch
        decoder = raptorq.Decoder.with_defaults(len(data), size)
        failures += not any(decoder.decode(packets[i]) == data for i in ids.tolist())
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="the share of the seeds to run")
    scale, sizes = parser.parse_args().scale, (250, 1000)
    rows = [
        (count_cyclone, 250, shards_lost, 0, 5000),
        (count_cyclone, 1000, shards_lost, 0, 100),
        *product([count_cyclone], sizes, (any_ids, half_lost, few_lost), [0], [20]),
        *product([count_raptorq], sizes, [shards_lost], (0, 1), [5]),
    ]
    heading("code", "K", "ids", "spare", "failures", "trials", "seeds that fail")
    for count, k, losses, spare, seeds in rows:
        with ProcessPoolExecutor() as cores:
            of_a_seed = partial(count, k, losses, spare)
            failures = list(cores.map(of_a_seed, range(math.ceil(seeds * scale))))
        case = count.__name__.removeprefix("count_"), k, losses.__name__, spare
        found = sum(failures), f"{len(failures) * len(KEPT):,}", sum(map(bool, failures))
        print("|", " | ".join(map(str, (*case, *found))), "|", flush=True)


if __name__ == "__main__":
    main()
