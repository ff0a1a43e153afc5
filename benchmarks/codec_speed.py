"""Our codecs beside every peer: one thread, the same data, taking turns in one run.

    python benchmarks/codec_speed.py [--chart FILE.png] [--rounds 5]

Stripes stream from 256 MiB of random data, so the input is not in cache. Each coder first tries
several shapes, and runs at its best for encoding and its best for rebuilding; `cyclone` keeps the K
that a store uses. Every output is checked, outside the timing.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict

import llvmlite.binding
import numpy as np
from xxhash import xxh3_128

from coders import (
    Cauchy,
    Cyclone,
    FirstCauchy,
    IsaL,
    IsaLAvx2,
    Leopard,
    PyECLib,
    RaptorQ,
    Zfec,
    aligned,
)
from timing import FIRST_RELEASE, release_in

TOTAL_BYTES = 256 << 20
TRIAL_SECONDS = 0.15
PARITY = {4: 2, 10: 4, 100: 40, 1000: 400}
WORKS = ("encode", "rebuild")
AVX2_ONLY = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+bmi,+bmi2"}

# Symbol sizes to try. Those just off a power of two spare a peer conflicts in the cache.
SIZES = (256, 1024, 1088, 2048, 4096, 4160, 8256, 16384, 32832, 65536, 102400, 262720, 1049664)


def shapes_of(kind, shards):
    """Return the (K, symbol size) that a coder may take for this many data shards."""
    if kind is Cyclone:
        k = {4: 252, 10: 250, 100: 300}.get(shards, shards)
        return [(k, blocks * 4096) for blocks in (1, 3, 5, 9)]
    if kind in (Cauchy, Elsewhere):
        return [(shards, blocks * 4096) for blocks in (17, 25, 65, 129, 257, 513)]
    if kind is RaptorQ:
        counts = [shards * each for each in (1, 2, 10, 25) if shards * each <= max(250, shards)]
        sizes = (1024, 4096, 8192, 16384, 32768)
        return [(k, size) for k in counts for size in sizes if k * size <= 4 << 20]
    return [(shards, size) for size in SIZES if shards * size <= 16 << 20]


def digest(pieces):
    state = xxh3_128()
    for piece in pieces:
        state.update(piece)
    return state.digest()


def one_pass(coder, data, room, limit=np.inf):
    """Return the GB/s of encoding and of decoding, over all the data or for `limit` seconds."""
    if isinstance(coder, Elsewhere):
        return coder.one_pass(limit)
    size = coder.k * coder.size
    stripes, rooms = (
        a[: len(a) // size * size].reshape(-1, coder.k, coder.size) for a in (data, room)
    )
    sources, received, expected = [], [], []
    began = time.perf_counter()
    for stripe, place in zip(stripes, rooms, strict=True):
        sources.append(coder.prepare(stripe))
        coded = coder.encode(sources[-1])
        restored = stripe if coder.restores_all else stripe[: coder.m]
        expected.append((digest(coder.pieces(coded)), digest([restored])))
        received.append(coder.survivors(stripe, coded, place))
        if time.perf_counter() - began > limit:
            break
    rates = []
    for work, (function, inputs) in enumerate(((coder.encode, sources), (coder.decode, received))):
        seconds = 0
        for given, digests in zip(inputs, expected, strict=True):
            began = time.perf_counter()
            result = function(given)
            seconds += time.perf_counter() - began
            assert digest(coder.pieces(result)) == digests[work], f"{coder.name} is wrong"
            del result
        rates.append(size * len(inputs) / seconds / 1e9)
    return rates


class Elsewhere:
    """The first release's `cauchy`, whose passes run in a process of its own."""

    name, process = "cauchy, first release", None

    def __init__(self, k, m, size):
        self.k, self.m, self.size = k, m, size

    def one_pass(self, limit):
        print(self.k, self.m, self.size, limit, file=self.process.stdin, flush=True)
        return list(map(float, self.process.stdout.readline().split()))


def serve_passes(data, room):
    for line in sys.stdin:
        *shape, limit = line.split()
        print(*one_pass(FirstCauchy(*map(int, shape)), data, room, float(limit)), flush=True)


def best_shapes(kind, shards, data, room):
    """Return a coder at each of the two best shapes for encoding, and for decoding."""
    coders = [kind(k, k * PARITY[shards] // shards, size) for k, size in shapes_of(kind, shards)]
    rates = np.array([one_pass(coder, data, room, TRIAL_SECONDS) for coder in coders])
    finalists = 1 if rates.max() < 0.2 else 2
    return [coders[i] for i in np.unique(np.argsort(-rates, axis=0)[:finalists])]


def best_of(coders, data, room, rounds):
    """A busy host only ever slows a pass, and ISA-L's by far the most."""
    return np.max([[one_pass(c, data, room) for c in coders] for _ in range(rounds)], axis=0)


def race(shards, kinds, data, room, rounds):
    """Print a table, and return each coder's rates."""
    coders = [coder for kind in kinds for coder in best_shapes(kind, shards, data, room)]
    rates = best_of(coders, data, room, rounds)
    best = defaultdict(lambda: [(0, None), (0, None)])
    for coder, pair in zip(coders, rates, strict=True):
        for work, rate in enumerate(pair):
            if rate > best[coder.name][work][0]:
                best[coder.name][work] = rate, f"{coder.k:,} x {coder.size:,}"
    ours = [kind.name for kind in kinds if issubclass(kind, Cyclone)]
    heads = [*WORKS, *(f"{name} / it" for name in ours), "K x bytes"]
    print(f"\n| {shards:,} + {PARITY[shards]:,}, GB/s | {' | '.join(heads)} |")
    print("|---" * (1 + len(heads)) + "|")
    pairs = {name: np.array([rate for rate, _ in found]) for name, found in best.items()}
    for name, pair in pairs.items():
        ratios = ["" if name in ours else "{:.2f}, {:.2f}".format(*pairs[o] / pair) for o in ours]
        shapes = "; ".join(dict.fromkeys(shape for _, shape in best[name]))
        cells = [name, *(f"{rate:.2f}" for rate in pair), *ratios, shapes]
        print(f"| {' | '.join(cells)} |", flush=True)
    return pairs


def report_scaling(data, room, rounds):
    """Print the steady rate and the cost of a first plan, as K grows."""
    shapes = [(Cauchy, 10, 102400), *((Cyclone, k, 4096) for k in (250, 1000, 10000))]
    coders = [kind(k, k * 4 // 10, size) for kind, k, size in shapes]
    rates = best_of(coders, data, room, rounds)
    print("\n| K | encode, GB/s | rebuild, GB/s | first plan to encode, ms | to rebuild, ms |")
    print("|---|---|---|---|---|")
    for (kind, k, size), steady in zip(shapes, rates, strict=True):
        one = data[: k * size]
        plans = np.median([first_plans(kind(k, k * 4 // 10, size), one) for _ in range(3)], axis=0)
        print(
            "| {}, {:,} | {:.2f} | {:.2f} | {:.1f} | {:.1f} |".format(kind.name, k, *steady, *plans)
        )
    print(
        "\nCost a byte, K = 10,000 / 1,000: encode {:.1f} x, rebuild {:.1f} x".format(
            *rates[2] / rates[3]
        )
    )


def first_plans(coder, stripe):
    """Return the milliseconds by which a new codec's first calls exceed its second."""
    source, extra = stripe.reshape(coder.k, coder.size), []
    for function in (coder.encode, coder.decode):  # Any K symbols take the same time.
        times = []
        for _ in range(2):
            began = time.perf_counter()
            function(source)
            times.append(time.perf_counter() - began)
        extra.append(1000 * (times[0] - times[1]))
    return extra


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 3.8), layout="constrained")
    for axes, (shards, rates) in zip(
        figure.subplots(1, len(results)), results.items(), strict=True
    ):
        places = np.arange(len(rates))
        for work, name in enumerate(WORKS):
            widths = [pair[work] for pair in rates.values()]
            bars = axes.barh(places + 0.4 * work - 0.2, widths, 0.38, label=name)
            axes.bar_label(bars, fmt="%.2f", padding=2, fontsize=8)
        axes.set_yticks(places, list(rates))
        axes.set(title=f"{shards:,} + {PARITY[shards]:,}", xlabel="GB/s, one thread")
        axes.set_ylim(max(map(len, results.values())) - 0.4, -0.6)
        axes.margins(x=0.15)
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chart", metavar="FILE")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--avx2", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    data, room = aligned(TOTAL_BYTES), aligned(TOTAL_BYTES)
    data[:] = np.frombuffer(np.random.default_rng(0).bytes(TOTAL_BYTES), np.uint8)
    if options.serve:
        serve_passes(data, room)
        return
    if options.avx2:
        race(10, [Cyclone, Cauchy, IsaLAvx2, Leopard], data, room, options.rounds)
        return
    fields = {
        4: [Cyclone, Cauchy, IsaL, Leopard],
        10: [Cyclone, Cauchy, Elsewhere, IsaL, PyECLib, Leopard, RaptorQ, Zfec],
        100: [Cyclone, IsaL, PyECLib, Leopard, RaptorQ, Zfec],
        1000: [Cyclone, Leopard, RaptorQ],
    }
    with tempfile.TemporaryDirectory() as scratch:
        env, pipe = (
            os.environ | {"PYTHONPATH": str(release_in(scratch, FIRST_RELEASE))},
            subprocess.PIPE,
        )
        command = [sys.executable, __file__, "--serve"]
        with subprocess.Popen(command, env=env, stdin=pipe, stdout=pipe, text=True) as process:
            Elsewhere.process = process
            results = {n: race(n, kinds, data, room, options.rounds) for n, kinds in fields.items()}
    report_scaling(data, room, options.rounds)
    from kernel_rate import report_kernel_rate  # The first release could not import it.

    report_kernel_rate(data)
    if options.chart:
        draw(results, options.chart)
    if llvmlite.binding.get_host_cpu_features().get("avx512f"):
        print("\nCompiled for AVX2 only:", flush=True)
        command = [sys.executable, __file__, "--avx2", "--rounds", str(options.rounds)]
        subprocess.run(command, env=os.environ | AVX2_ONLY, check=True)


if __name__ == "__main__":
    main()
