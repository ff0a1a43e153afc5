"""Whole commands on a job, and on one ten times as large or more.

    python benchmarks/growth.py [--keys 10000000] [--copies 13] [--directory DIR]

It takes an hour or two, and 15 GB of disk. The tree is so many copies of Python's own library,
each with other bytes.
"""

import os
import shutil
import sysconfig
import time
from functools import partial
from pathlib import Path

from fountainstore import Store
from many_keys import fill, key_of
from timing import arguments_and_scratch, heading, resident_mib

BATCH = 10_000


def weigh(store, name, *arguments):
    """Return the seconds and the peak MiB of a command."""
    if name == "target replace":
        arguments = store.directory / "targets/1", store.directory / "targets/7"
        shutil.rmtree(arguments[0])
    began = time.monotonic()
    peak = resident_mib("-s", store.directory, *name.partition(",")[0].split(), *arguments)
    return time.monotonic() - began, peak


def of_keys(here, count):
    for number in range(0, count, max(1, count // BATCH)):
        (path := here / f"{key_of(number)}+").parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(os.urandom(100))
    steps = [("get", key_of(count // 2), here / "one"), ("put", here / "one", "new"), ("ls",)]
    steps += [("status",), ("scrub",), ("target replace",), ("gc",)]
    steps += [(f"put -r, {BATCH:,} scattered keys", here / "tree", "tree"), ("rm -r", "tree")]
    return count, fill(here / "store", count, at_once=BATCH), steps


def copy_shifted(source, destination, shift):
    """Add to each byte but zero. The copy compresses as well as its source, and shares no chunk."""
    table = bytes([0, *(1 + (byte + shift) % 255 for byte in range(255))])
    Path(destination).write_bytes(Path(source).read_bytes().translate(table))


def of_files(here, copies):
    tree, library = here / "tree", sysconfig.get_path("stdlib")
    for number in range(copies):
        copy = partial(copy_shifted, shift=number)
        shutil.copytree(
            library, tree / str(number), ignore=lambda *_: ["site-packages"], copy_function=copy
        )
    steps = [("sync, the first", tree, "tree"), ("sync, no change", tree, "tree"), ("ls",)]
    steps += [("scrub",), ("target replace",), ("get -r", "tree", here / "copy"), ("rm -r", "tree")]
    return sum(path.is_file() for path in tree.rglob("*")), Store.create(here / "store"), steps


def compare(what, prepare, sizes, scratch):
    """Each command runs on one store and then on the other, since a machine's pace drifts."""
    jobs = (prepare(scratch / what / str(size), size) for size in sizes)
    (few, many), stores, steps = zip(*jobs, strict=True)
    heading(f"{many / few:.0f} x the {what}", f"{few:,}", f"{many:,}", "time", "memory")
    for pair in zip(*steps, strict=True):
        small, large = (weigh(store, *step) for store, step in zip(stores, pair, strict=True))
        cells = [f"{seconds:,.1f} s, {mib:,.0f} MiB" for seconds, mib in (small, large)]
        cells += [f"{b / a:.1f} x" for a, b in zip(small, large, strict=True)]
        print(f"| `{pair[0][0]}` | {' | '.join(cells)} |", flush=True)
    shutil.rmtree(scratch / what)


def main():
    with arguments_and_scratch(__doc__, keys=10_000_000, copies=13) as (options, scratch):
        if options.copies:
            compare("files", of_files, (1, options.copies), scratch)
        if options.keys:
            compare("keys", of_keys, (options.keys // 10, options.keys), scratch)


if __name__ == "__main__":
    main()
