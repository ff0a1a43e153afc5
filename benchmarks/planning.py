"""Time the store's work that needs a new plan, beside the second release.

    python benchmarks/planning.py

Each figure is from a new process, whose kernels are loaded and whose plans are not.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from fountainstore import Store, get_codec
from timing import SECOND_RELEASE, arguments_and_scratch, heading, release_in, row, seconds_of

CODES = ("cauchy", 10), ("cyclone", 250), ("cyclone", 1000), ("cyclone", 10_000)


def new_plan(name, k):
    """Return the seconds to rebuild a stripe of one block from symbols that were never seen."""
    codec, chance = get_codec(name, k), np.random.default_rng()
    symbols, times = np.zeros((k, codec.block_size), np.uint8), []
    for _ in range(7):
        ids = np.sort(chance.choice(k + k * 2 // 5, k, replace=False))
        times.append(seconds_of(codec.reconstruct, symbols, ids, np.setdiff1d(range(k), ids)))
    return statistics.median(times)


def lose_shards(targets):
    for target in targets:
        for shard in target.rglob("*.shard"):
            shard.unlink()


def measure(directory):
    times = {f"a new plan for `{c}`, K = {k:,}": new_plan(c, k) for c, k in CODES}
    for data, parity in (4, 2), (10, 4):
        shape, targets = f"{data} + {parity}", [directory / str(n) for n in range(data + parity)]
        began = time.perf_counter()
        store = Store.create(directory / "store", targets, parity)
        times[f"`Store.create` at {shape}, with its layout's proof"] = time.perf_counter() - began
        store.put("a", os.urandom(4 << 20))
        lose_shards(targets[:parity])
        times[f"the first `repair` of 4 MiB at {shape}"] = seconds_of(store.repair)
        lose_shards(targets[1 : 1 + parity])
        times[f"the first degraded `get` of 4 MiB at {shape}"] = seconds_of(store.get, "a")
        shutil.rmtree(directory)
    return times


def measure_in_a_process(source, directory):
    env = os.environ | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(directory)}
    return json.loads(
        subprocess.check_output([sys.executable, __file__, "--in", directory], env=env)
    )


def main():
    if sys.argv[1:2] == ["--in"]:
        print(json.dumps(measure(Path(sys.argv[2]))))
        return
    with arguments_and_scratch(__doc__, rounds=15) as (options, scratch):
        sources = os.environ.get("PYTHONPATH", ""), release_in(scratch, SECOND_RELEASE)
        rounds = [
            [measure_in_a_process(source, scratch / "work") for source in sources]
            for _ in range(1 + options.rounds)
        ][1:]  # The first compiles.
    heading("work", "time", "compared with", "its time", "ratio")
    for work in rounds[0][0]:
        ours, theirs = (1000 * statistics.median(r[i][work] for r in rounds) for i in range(2))
        row(work, ours, "the second release", theirs, "ms")


if __name__ == "__main__":
    main()
