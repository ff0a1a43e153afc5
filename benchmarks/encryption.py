"""An encrypted store beside a plain one.

python benchmarks/encryption.py [--gib 1] [--rounds 7] [--directory DIR]
"""

import os
import shutil
import statistics
import sysconfig
from collections import defaultdict

from fountainstore import Store
from real_tree import assert_same
from timing import arguments_and_scratch, cache, command, heading, row, seconds_of, write_new_bytes

PASSWORD = "benchmark"


def large_file(store, large, here):
    store.put("first", os.urandom(3 << 20))  # This loads the kernel.
    yield "`Store.put`", lambda: store.put("a", large)
    cache(*store.directory.rglob("*.shard"), keep=True)
    yield "reading it, cached", lambda: store.get_file("a", os.devnull)
    yield "getting it to a file", lambda: store.get_file("a", here / "copy")
    yield "`Store.scrub`", store.scrub
    store.delete("a")
    (here / "copy").unlink()


def tree(store, source, here):
    ours = "fountainstore", "-s", store.directory
    yield "`put -r`", lambda: command(*ours, "put", "-r", source, "lib")
    yield "`get -r`", lambda: command(*ours, "get", "-r", "lib", here / "back")
    assert_same(source, here / "back")


def race(job, source, scratch, rounds):
    """Return the median times of each work, encrypted and plain. They go first alternately."""
    times = defaultdict(lambda: {PASSWORD: [], None: []})
    for number in range(rounds):
        for password in (PASSWORD, None)[:: -1 if number % 2 else 1]:
            here = scratch / f"{job.__name__} {number} {password}"
            os.environ.pop("FOUNTAINSTORE_PASSWORD", None)
            os.environ |= {"FOUNTAINSTORE_PASSWORD": password} if password else {}
            store = Store.create(here / "store", password=password, keep="0")
            for name, work in job(store, source, here):
                os.sync()
                times[name][password].append(seconds_of(work))
    return {name: map(statistics.median, both.values()) for name, both in times.items()}


def main():
    with arguments_and_scratch(__doc__, gib=1.0, rounds=7) as (options, scratch):
        large = write_new_bytes(scratch / "large", int(options.gib * 2**30))
        library = scratch / "lib"
        shutil.copytree(sysconfig.get_path("stdlib"), library, ignore=lambda *_: ["site-packages"])
        store = Store.create(scratch / "store", password=PASSWORD)
        unlocking = statistics.median(seconds_of(store.unlock, PASSWORD) for _ in range(9))
        heading("4 + 2, encrypted", "time", "beside", "its time", "ours / it")
        for name, (ours, plain) in race(large_file, large, scratch, options.rounds).items():
            row(name, ours, "plain", plain)
        for name, (ours, plain) in race(tree, library, scratch, options.rounds).items():
            row(name, ours, "plain", plain)
            row(f"that, less {unlocking:.2f} s to derive the key", ours - unlocking, "plain", plain)


if __name__ == "__main__":
    main()
