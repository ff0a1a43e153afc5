"""Count what small reads fetch through each interface, and their round trips on buckets.

    python benchmarks/small_reads.py

The stores are 4 + 2. Bytes are counted as they are read from the targets, those of packs apart from
those of markers and the index. Each row begins with a `Store` that has read nothing.
The buckets lie on one SeaweedFS server on loopback, behind a proxy that delays each request.
"""

import io
import os
import random
import sys
import time
from collections import Counter
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import islice, pairwise
from unittest.mock import patch

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq

from fountainstore import Store
from fountainstore.backends.directory import Directory
from fountainstore.system.files import LocalFile
from timing import ROOT, arguments_and_scratch, heading, seconds_of
from workload import _blocks_of_programs

sys.path.insert(0, str(ROOT / "tests"))
from gateway.serving import BUCKET, REGION, in_this_process
from servers import CREDENTIALS, KEY, SECRET, Proxy, SeaweedFS, url

PASSWORD, READ_BYTES, LATENCY = "benchmark", 4096, 0.05
COLUMNS, ROW_GROUPS, ROWS = 20, 4, 200_000


@contextmanager
def counting():
    """Yield the bytes that are read from directories, as "packs" and "others"."""
    counts, read_range, read_file = Counter(), LocalFile.read, Directory.read

    def count(path, data):
        counts["packs" if "packs/" in path else "others"] += len(data)
        return data

    with (
        patch.object(LocalFile, "read", lambda file, *at: count(file._path, read_range(file, *at))),
        patch.object(Directory, "read", lambda at, name, n: count(name, read_file(at, name, n))),
    ):
        yield counts


def reopened(store):
    (fresh := Store(store.directory)).unlock(os.environ.get("FOUNTAINSTORE_PASSWORD"))
    return fresh


def filesystem(store):
    return fsspec.filesystem("fountain", store=store, skip_instance_cache=True)


@contextmanager
def seeking_in(opened):
    with opened as file:
        yield lambda start, end: (file.seek(start), file.read(end - start))[1]


@contextmanager
def over_s3(store, key):
    with in_this_process(store) as gateway:
        get = partial(gateway.client().get_object, Bucket=BUCKET, Key=key.partition("/")[2])
        yield lambda start, end: get(Range=f"bytes={start}-{end - 1}")["Body"].read()


RANGE_READERS = {
    "`Store.get`": lambda store, key: nullcontext(partial(store.get, key)),
    "`Store.open`": lambda store, key: seeking_in(store.open(key)),
    "fsspec, `cat_file`": lambda store, key: nullcontext(partial(filesystem(store).cat_file, key)),
    "fsspec, `open`": lambda store, key: seeking_in(filesystem(store).open(key)),
    "S3": over_s3,
}


def random_reads(store, kind, objects, reads):
    for name, data in objects.items():
        store.put(key := f"{BUCKET}/{name}", data)
        starts = random.Random(0).sample(range(len(data) - READ_BYTES), reads)
        for interface, reader in RANGE_READERS.items():
            with reader(reopened(store), key) as read, counting() as counts:
                sizes, began = [], time.perf_counter()
                for start in starts:
                    before = counts["packs"]
                    assert read(start, start + READ_BYTES) == data[start : start + READ_BYTES]
                    sizes.append(counts["packs"] - before)
                each = (time.perf_counter() - began) / reads
            figures = np.mean(sizes), max(sizes), counts["others"] / reads
            cells = " | ".join(f"{figure / 1024:.1f} KiB" for figure in figures)
            print(f"| {kind}, {name} | {interface} | {cells} | {1000 * each:.2f} ms |", flush=True)


def one_column(store, kind):
    chance, key, wanted = np.random.default_rng(0), f"{BUCKET}/t.parquet", ["c7"]
    table = pa.table({f"c{n}": chance.random(ROWS) for n in range(COLUMNS)})
    pq.write_table(table, file := io.BytesIO(), row_group_size=ROWS // ROW_GROUPS)
    store.put(key, file.getvalue())
    groups = map(pq.read_metadata(file).row_group, range(ROW_GROUPS))
    size = sum(group.column(7).total_compressed_size for group in groups)

    def with_open(store):
        with store.open(key) as file:
            return pq.read_table(file, columns=wanted)

    def with_s3(store):
        with in_this_process(store) as gateway:
            options = {"access_key": KEY, "secret_key": SECRET, "region": REGION}
            s3 = pyarrow.fs.S3FileSystem(endpoint_override=gateway.url, **options)
            return pq.read_table(key, columns=wanted, filesystem=s3)

    readers = {
        "pyarrow, `Store.open`": with_open,
        "pyarrow, fsspec": lambda s: pq.read_table(key, columns=wanted, filesystem=filesystem(s)),
        "pandas, fsspec": lambda store: pd.read_parquet(
            f"fountain://{key}", columns=wanted, storage_options={"store": store}
        ),
        "pyarrow, S3": with_s3,
    }
    for name, read in readers.items():
        fresh = reopened(store)
        with counting() as counts:
            assert np.array_equal(read(fresh)["c7"], table["c7"])
        ratio = counts["packs"] / size
        print(f"| {kind} | {name} | {size / 1e6:.2f} MB | {ratio:.2f} x |", flush=True)


def round_trips(store, kind, proxy, scratch):
    """Requests that reach the proxy less than most of a delay apart count as one round."""
    objects = {f"tree/{n:02}": os.urandom(200_000) for n in range(32)}
    proxy.fault = lambda method, path: None
    for key, data in objects.items():
        store.put(key, data)
    arrivals, store = [], reopened(store)
    store.list()
    proxy.fault = lambda method, path: arrivals.append((time.monotonic(), path)) or LATENCY

    def report(name, work):
        arrivals.clear()
        seconds = seconds_of(work)
        times = sorted(when for when, path in arrivals if "packs" in path)
        rounds = 1 + sum(b - a > 0.8 * LATENCY for a, b in pairwise(times))
        print(
            f"| {kind} | {name} | {len(times)} | {rounds} | {seconds / LATENCY:.1f} |", flush=True
        )

    report("the first get of 200 kB", lambda: store.get("tree/00"))
    report("the same again", lambda: store.get("tree/00"))
    report("a get from another pack", lambda: store.get("tree/01"))
    arrivals.clear()
    seconds = seconds_of(reopened(store).get_tree, "tree", scratch / f"tree {kind}")
    requests = sum("packs" in path for _, path in arrivals)
    print(f"| {kind} | `get_tree` of 32 packs | {requests} | | {seconds / LATENCY:.1f} |")


def each_kind(make):
    for kind, password in (("plain", None), ("encrypted", PASSWORD)):
        os.environ.pop("FOUNTAINSTORE_PASSWORD", None)
        os.environ |= {"FOUNTAINSTORE_PASSWORD": password} if password else {}
        yield make(kind, password), kind


def main():
    os.environ |= CREDENTIALS | {"AWS_EC2_METADATA_DISABLED": "true"}
    with arguments_and_scratch(__doc__, mib=64, reads=200) as (options, scratch):
        programs = b"".join(islice(_blocks_of_programs(0), options.mib))
        objects = {"random bytes": os.urandom(options.mib << 20), "programs": programs}

        def on_disks(kind, password):
            return Store.create(scratch / kind, password=password)

        heading("a random 4 KiB read", "through", "of packs", "at most", "of the rest", "time")
        for store, kind in each_kind(on_disks):
            random_reads(store, kind, objects, options.reads)
        heading(f"one Parquet column of {COLUMNS}", "through", "its size", "fetched / it")
        for store, kind in each_kind(lambda kind, _: Store(scratch / kind)):
            one_column(store, kind)

        with SeaweedFS(scratch) as server, Proxy(server.port) as proxy:

            def on_buckets(kind, password):
                proxy.fault = lambda method, path: None
                targets = [url(proxy.port, f"{kind}/t{n}") for n in range(6)]
                return Store.create(scratch / f"{kind} buckets", targets, password=password)

            heading("on buckets", "work", "requests to packs", "their rounds", "whole time / delay")
            for store, kind in each_kind(on_buckets):
                round_trips(store, kind, proxy, scratch)


if __name__ == "__main__":
    main()
