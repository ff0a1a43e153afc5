"""Whole commands on a job, and on one ten times as large or more.

    python benchmarks/growth.py [--keys 10000000] [--copies 13] [--directory DIR]

It takes hours, and 40 GB of disk. The tree is so many copies of Python's own library.
"""

import shutil
import sysconfig
import time

from fountainstore import Store
from many_keys import fill, key_of
from timing import arguments_and_scratch, heading, resident_mib


def weigh(store, steps):
    """Return the seconds and the peak MiB of each command."""
    found, targets = {}, store.directory / "targets"
    for name, *arguments in steps:
        if name == "target replace":
            shutil.rmtree(targets / "1")
            arguments = targets / "1", targets / "7"
        began = time.monotonic()
        peak = resident_mib("-s", store.directory, *name.partition(",")[0].split(), *arguments)
        found[name] = time.monotonic() - began, peak
    return found


def of_keys(here, count):
    one = key_of(count // 2)
    steps = [("get", one, here / "one"), ("put", here / "one", "new"), ("ls",), ("status",)]
    steps += [("scrub",), ("target replace",), ("gc",), ("rm -r", "tree")]
    return count, weigh(fill(here / "store", count, at_once=10_000), steps)


def of_files(here, copies):
    tree, library = here / "tree", sysconfig.get_path("stdlib")
    for number in range(copies):
        shutil.copytree(library, tree / str(number), ignore=lambda *_: ["site-packages"])
    steps = [("sync, the first", tree, "tree"), ("sync, no change", tree, "tree"), ("ls",)]
    steps += [("scrub",), ("target replace",), ("get -r", "tree", here / "copy"), ("rm -r", "tree")]
    count = sum(path.is_file() for path in tree.rglob("*"))
    return count, weigh(Store.create(here / "store"), steps)


def compare(what, measure, sizes, scratch):
    results = []
    for size in sizes:
        (here := scratch / f"{size} {what}").mkdir()
        results.append(measure(here, size))
        shutil.rmtree(here)
    (few, small), (many, large) = results
    heading(f"{many / few:.0f} x the {what}", f"{few:,}", f"{many:,}", "time", "memory")
    for name in small:
        cells = [f"{seconds:,.1f} s, {mib:,.0f} MiB" for seconds, mib in (small[name], large[name])]
        cells += [f"{b / a:.1f} x" for a, b in zip(small[name], large[name], strict=True)]
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


def main():
    with arguments_and_scratch(__doc__, keys=10_000_000, copies=13) as (options, scratch):
        if options.copies:
            compare("files", of_files, (1, options.copies), scratch)
        if options.keys:
            compare("keys", of_keys, (options.keys // 10, options.keys), scratch)


if __name__ == "__main__":
    main()
