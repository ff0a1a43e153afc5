"""Lone small objects and one large file, beside the two earlier releases.

    python benchmarks/releases.py [--objects 2000] [--gib 1] [--rounds 10] [--directory DIR]

Their source is taken from this repository's history, and runs in this environment. No store keeps
old versions, and each put is of bytes that the store does not have.
"""

import os
import statistics
import subprocess
import sys
from contextlib import ExitStack

from timing import (
    FIRST_RELEASE,
    ROOT,
    SECOND_RELEASE,
    arguments_and_scratch,
    heading,
    release_in,
    row,
    write_new_bytes,
)

RELEASES = {"release 0.1": FIRST_RELEASE, "release 0.2": SECOND_RELEASE}
TURN = 50  # Small objects. The host's speed drifts, so the turns are short.

# It times each line that it is given.
PROGRAM = """
import logging, os, sys, time
from pathlib import Path
import fountainstore
from timing import cache
logging.disable(logging.WARNING)
source, directory, large = sys.argv[1:]
assert fountainstore.__file__.startswith(source)
store, data = fountainstore.Store.create(directory), os.urandom(30_000)
if hasattr(store, "set_keep"):
    store.set_keep("0")
store.put("first", os.urandom(3 << 20))  # This loads the kernel.

def put(numbers):
    for n in numbers:
        store.put(f"key {n}", b"%8d" % n + data)

def get(numbers):
    for n in numbers:
        assert store.get(f"key {n}") == b"%8d" % n + data

def cached(keep):
    cache(*Path(directory).rglob("*.shard"), keep=keep)

def move(old, new):
    Path(directory, old).rename(Path(directory, new))

for line in sys.stdin:
    os.sync()
    began = time.perf_counter()
    exec(line)
    print(time.perf_counter() - began, flush=True)
"""


def start(source, *arguments):
    command = [sys.executable, "-c", PROGRAM, source, *map(str, arguments)]
    env, pipe = {**os.environ, "PYTHONPATH": f"{source}:{ROOT}/benchmarks"}, subprocess.PIPE
    return subprocess.Popen(command, env=env, stdin=pipe, stdout=pipe, text=True, bufsize=1)


def seconds_for(process, line):
    print(line, file=process.stdin)
    return float(process.stdout.readline())


def in_turns(processes, turns):
    """Return each process's times for the lines of each turn. They go first alternately."""
    times = {process: [] for process in processes}
    for number, lines in enumerate(turns):
        for process in processes[:: -1 if number % 2 else 1]:
            times[process].append([seconds_for(process, line) for line in lines])
    return times.values()


def race_small(processes, count):
    for work, label in (("put", "`Store.put` of 30 kB"), ("get", "`Store.get` of it")):
        turns = ([f"{work}(range({n}, {min(n + TURN, count)}))"] for n in range(0, count, TURN))
        rows(
            label, [sum(map(sum, each)) * 1000 / count for each in in_turns(processes, turns)], "ms"
        )


def race_large(processes, gib, rounds):
    read = 'store.get_file("a", os.devnull)'
    steps = [
        (f"`Store.put` of {gib:g} GiB", 'store.put("a", Path(large))'),
        (None, "cached(False)"),
        ("reading it from disk", read),
        (None, "cached(True)"),
        ("reading it, cached", read),
        ("`scrub`, cached", "assert store.scrub().healthy"),
        (None, 'move("targets/2", "away")'),
        ("reading it, one target lost", read),
        (None, 'move("away", "targets/2"); store.delete("a")'),
    ]
    results = in_turns(processes, [[line for _, line in steps]] * rounds)
    for column, (label, _) in enumerate(steps):
        if label:
            rows(
                label, [statistics.median(times[column] for times in each) for each in results], "s"
            )


def rows(label, figures, unit):
    ours, *others = figures
    for name, theirs in zip(RELEASES, others, strict=True):
        row(label, ours, name, theirs, unit)


def main():
    with (
        arguments_and_scratch(__doc__, objects=2000, gib=1.0, rounds=10) as (options, scratch),
        ExitStack() as stack,
    ):
        large = write_new_bytes(scratch / "large", int(options.gib * 2**30))
        sources = {"ours": ROOT / "src"}
        for commit in RELEASES.values():
            (scratch / commit).mkdir()
            sources[f"store {commit}"] = release_in(scratch / commit, commit)
        processes = [
            stack.enter_context(start(str(source), scratch / name, large))
            for name, source in sources.items()
        ]
        heading("4 + 2", "time", "beside", "its time", "ours / it")
        race_large(processes, options.gib, options.rounds)
        race_small(processes, options.objects)


if __name__ == "__main__":
    main()
