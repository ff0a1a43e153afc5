"""Time a key with 100,000 versions beside a key with one.

    python benchmarks/many_versions.py

There are three stores, each 4 + 2 on six directories with history on: one whose key has all the
versions, one whose key has a single version, and one that has as many keys with a version each.
The last shows what any index of that size costs. The versions are a few bytes each, so that only
the index is timed. They are written as the segments that so many puts and their merges would leave.
"""

import sys
from contextlib import ExitStack, closing
from functools import partial
from statistics import mean

from fountainstore import Store
from timing import ROOT, arguments_and_scratch, command, heading, seconds_of, take_turns

sys.path.insert(0, str(ROOT / "tests"))
from gateway.serving import BUCKET, in_this_process
from index.versions import put_many

NAME, DATA = "key", b"a new version"
KEY = f"{BUCKET}/{NAME}"
CALLS = 16  # In a round. The mean of so many puts includes two merges.


def make_store(directory, keys):
    store = Store.create(directory, keep="30d")
    store.gc()  # Or the first command that writes would run the daily one.
    put_many(store, keys)
    return store


def run(store, *arguments):
    return seconds_of(command, "fountainstore", "--store", store.directory, *arguments)


def delete(store, _):
    seconds = seconds_of(store.delete, KEY)
    store.put(KEY, DATA)
    return seconds


def gateway_get(_, client):
    return seconds_of(lambda: client.get_object(Bucket=BUCKET, Key=NAME)["Body"].read())


def gateway_put(_, client):
    return seconds_of(lambda: client.put_object(Bucket=BUCKET, Key=NAME, Body=DATA))


def works(source):
    """Return each work's name, its calls in a round, and its timer. Reads come before any write."""
    return [
        ("get", CALLS, lambda store, _: seconds_of(store.get, KEY)),
        ("stat", CALLS, lambda store, _: seconds_of(store.stat, KEY)),
        ("list", CALLS, lambda store, _: seconds_of(store.list, KEY)),
        ("open and get", CALLS, lambda s, _: seconds_of(lambda: Store(s.directory).get(KEY))),
        ("gateway get", CALLS, gateway_get),
        ("`cat` in a new process", 1, lambda store, _: run(store, "cat", KEY)),
        ("put", CALLS, lambda store, _: seconds_of(store.put, KEY, DATA)),
        ("open and put", CALLS, lambda s, _: seconds_of(lambda: Store(s.directory).put(KEY, DATA))),
        ("delete", CALLS, delete),
        ("gateway put", CALLS, gateway_put),
        ("`put` in a new process", 1, lambda store, _: run(store, "put", source, KEY)),
    ]


def mean_of(calls, work, store, client):
    return mean(work(store, client) for _ in range(calls))


def main():
    with (
        arguments_and_scratch(__doc__, versions=100_000, rounds=5) as (options, scratch),
        ExitStack() as stack,
    ):
        others = [f"{BUCKET}/{n:06}" for n in range(options.versions - 1)]
        keys = [KEY] * options.versions, [KEY], [KEY, *others]
        stores = [make_store(scratch / str(n), each) for n, each in enumerate(keys)]
        print("Segments:", *(len(store._index.load_view().segments) for store in stores))
        gateways = [stack.enter_context(in_this_process(store)) for store in stores]
        clients = [stack.enter_context(closing(gateway.client())) for gateway in gateways]
        (source := scratch / "source").write_bytes(DATA)
        count = f"{options.versions:,}"
        heading("", f"{count} versions", "one version", "ratio", f"one of {count} keys", "ratio")
        for name, calls, work in works(source):
            turns = (partial(mean_of, calls, work, *p) for p in zip(stores, clients, strict=True))
            many, *beside = take_turns(options.rounds, *turns)
            cells = (f"{each * 1000:.2f} ms | {many / each:.2f} x" for each in beside)
            print(f"| {name} | {many * 1000:.2f} ms | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
