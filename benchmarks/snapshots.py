"""Time `snapshots` and `diff` on a million keys with 1,000 snapshots.

    python benchmarks/snapshots.py

The store is 4 + 2 on six directories. Each sync after the first has changed ten keys that lie
anywhere in the tree. The index is written as the one segment that a gc would leave, which is the
worst case for a diff. Each time is that of a whole command, with the targets out of the page cache.
"""

import sys

from fountainstore import Store
from timing import ROOT, arguments_and_scratch, cache, command, heading, seconds_of

sys.path.insert(0, str(ROOT / "tests"))
from index.versions import sync_many


def main():
    with arguments_and_scratch(__doc__, keys=10**6, snapshots=1000) as (options, scratch):
        store = Store.create(scratch / "store", keep="30d")
        keys = [f"home/{n // 10_000}/{n // 100 % 100}/file {n}" for n in range(options.keys)]
        versions = [version for version, _ in sync_many(store, keys, options.snapshots, "home/")]
        times, middle = (
            [s.finished.isoformat() for s in store.snapshots()][::-1],
            len(versions) // 2,
        )
        works = {
            "stat of one key": ["stat", keys[0]],
            "snapshots": ["snapshots"],
            "diff of the last sync": ["diff", "home", "--from", versions[-2]],
            "diff of the second sync": ["diff", "home", "--from", versions[0], "--to", versions[1]],
            "diff of two times": ["diff", ".", "--from", times[middle - 1], "--to", times[middle]],
            "diff of the last 30 syncs": ["diff", "home", "--from", versions[-31]],
        }
        heading("command", "time")
        for name, words in works.items():
            cache(*(path for path in store.directory.rglob("*") if path.is_file()), keep=False)
            seconds = seconds_of(command, "fountainstore", "--store", store.directory, *words)
            print(f"| {name} | {seconds:.2f} s |", flush=True)


if __name__ == "__main__":
    main()
