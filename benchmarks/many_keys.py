"""A store of very many keys beside one of few, and each command's memory.

    python benchmarks/many_keys.py [--keys 1000000] [--directory DIR]

The keys are put in batches of a thousand, so the index is as writers leave it: gc has not run.
"""

import os
import random
import shutil
import statistics
import time

import fsspec

from fountainstore import Store
from timing import (
    arguments_and_scratch,
    command,
    heading,
    resident_mib,
    row,
    seconds_of,
    write_new_bytes,
)

FEW = BATCH = 1000


def key_of(number):
    return f"tree/{number // 1000:04}/file-{number:07}"


def fill(directory, count, at_once=BATCH):
    store, chance = Store.create(directory), random.Random(0)
    numbers = list(range(count))
    chance.shuffle(numbers)  # So every segment has keys from all over, which is the worst case.
    for first in range(0, count, at_once):
        with store.batch() as batch:
            for number in numbers[first : first + at_once]:
                batch.put(key_of(number), chance.randbytes(100))
    return store


def race_growth(stores, scratch):
    chance = random.Random(1)

    def small():
        return write_new_bytes(scratch / "small", 30_000)

    def fresh(size):
        return f"{key_of(chance.randrange(size))}+"

    def run(store, *arguments):
        return command("fountainstore", "-s", store.directory, *arguments)

    def ten(size):
        return key_of(chance.randrange(size))[:-1]

    works = {
        "`Store.put`": (100, lambda store, size: store.put(fresh(size), os.urandom(30_000))),
        "`Store.get`": (100, lambda store, size: store.get(key_of(chance.randrange(size)))),
        "`Store.list` of 10 keys": (30, lambda store, size: store.list(ten(size))[9]),
        "`put`": (9, lambda store, size: run(store, "put", small(), fresh(size))),
        "`get`": (9, lambda store, size: run(store, "get", key_of(size // 2), scratch / "copy")),
        "`ls` of 10 keys": (9, lambda store, size: run(store, "ls", ten(size)).splitlines()[9]),
    }
    heading("4 + 2", "time", "beside", "its time", "ours / it")
    for work, (rounds, function) in works.items():
        times = [
            [seconds_of(function, s, size) for size, s in stores.items()] for _ in range(rounds)
        ]
        many, few = (1000 * statistics.median(column) for column in zip(*times, strict=True))
        row(f"{work} among {max(stores):,}", many, f"among {FEW:,}", few, "ms")


def race_listings(store, count):
    """List directories, each time with a store that has read nothing yet."""

    def median(method, path):
        systems = (fsspec.filesystem("fountain", store=store.directory) for _ in range(3))
        return 1000 * statistics.median(seconds_of(getattr(fs, method), path) for fs in systems)

    everything = 1000 * seconds_of(lambda: sum(1 for _ in Store(store.directory).iterate()))
    heading(f"fsspec among {count:,} keys", "time", "beside", "its time", "ours / it")
    for work, method, path in [
        ("`ls` of the root, with one directory", "ls", ""),
        ("`ls` of 1,000 files", "ls", "tree/0000"),
        (f"`ls` of {count // 1000:,} directories", "ls", "tree"),
        ("`isdir`", "isdir", "tree"),
        ("`glob` of 10 directories", "glob", "tree/000*"),
    ]:
        row(work, median(method, path), "listing every key", everything, "ms")


def weigh(store, count, scratch):
    heading(f"{count:,} keys", "peak resident", "time")
    targets = store.directory / "targets"

    def report(name, *arguments, note=""):
        began = time.monotonic()
        peak = resident_mib("-s", store.directory, *name.split(), *arguments)
        print(f"| `{name}`{note} | {peak:.0f} MiB | {time.monotonic() - began:.0f} s |", flush=True)

    for name in ("ls", "status", "scrub", "gc", "repair --reindex"):
        report(name)
    shutil.rmtree(targets / "1")
    report("target replace", targets / "1", targets / "7")
    report("get -r", "tree", scratch / "tree")
    report("put -r", scratch / "tree", "tree")
    report("rm -r", "tree")
    report("gc --forget")
    assert not store.list()
    store.set_keep("30d")
    report("sync", scratch / "tree", "tree", note=", the first")
    report("sync", scratch / "tree", "tree", note=", with no change")
    (scratch / "empty").mkdir()
    report("sync --delete", "--force", scratch / "empty", "tree", note=" of everything")
    report("status", note=", with all that as history")


def main():
    with arguments_and_scratch(__doc__, keys=1_000_000) as (options, scratch):
        stores = {size: fill(scratch / f"of {size}", size) for size in (options.keys, FEW)}
        os.sync()
        race_growth(stores, scratch)
        race_listings(stores[options.keys], options.keys)
        weigh(stores[options.keys], options.keys, scratch)


if __name__ == "__main__":
    main()
