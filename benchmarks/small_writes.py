"""Time small and conditional writes through `Store`, fsspec and the gateway.

    python benchmarks/small_writes.py

Each store is 4 + 2 on six directories of one disk, with its default history, or on six buckets of
a SeaweedFS behind a proxy that delays each request. The gateway is a process of its own.
"""

import os
import sys
import time
from contextlib import ExitStack, closing, nullcontext
from functools import partial
from itertools import count
from statistics import mean, median

import fsspec
import numpy as np
import zarr
from zarr.storage import FsspecStore

from fountainstore import Store
from timing import ROOT, arguments_and_scratch, heading, seconds_of

sys.path.insert(0, str(ROOT / "tests"))
from gateway.serving import BUCKET, KEY, SECRET, Process
from servers import BUCKET as PEER_BUCKET
from servers import CREDENTIALS, Proxy, SeaweedFS, url
from store.counter import count as count_with_kills

PASSWORD = "for the benchmark"
SMALL_BYTES, LATENCY_SECONDS = 32_000, 0.05
CHUNK, SHAPE = (64, 64), (2048, 2048)  # 1,024 chunks of 32 kB.
IN_A_TRANSACTION = "fsspec, in a transaction"
numbers = count()


class Interfaces(ExitStack):
    """One new store, and each way to use it."""

    def __init__(self, scratch, is_encrypted, targets=None):
        super().__init__()
        os.environ.pop("FOUNTAINSTORE_PASSWORD", None)
        password = PASSWORD if is_encrypted else None
        self.store = Store.create(scratch / f"store{next(numbers)}", targets, password=password)
        if password:
            os.environ["FOUNTAINSTORE_PASSWORD"] = password
        self.store.put(f"{BUCKET}/first", os.urandom(1 << 20))  # It compiles the kernels.
        self.fs = fsspec.filesystem("fountain", store=str(self.store.directory))
        self.gateway = self.enter_context(Process(self.store.directory))
        self.client = self.enter_context(closing(self.gateway.client()))

    def puts(self):
        return {
            "`Store`": lambda key, data: self.store.put(f"{BUCKET}/{key}", data),
            "fsspec": lambda key, data: self.fs.pipe_file(f"{BUCKET}/{key}", data),
            "S3": lambda key, data: self.client.put_object(Bucket=BUCKET, Key=key, Body=data),
        }

    def gets(self):
        return {
            "`Store`": lambda key: self.store.get(f"{BUCKET}/{key}"),
            "fsspec": lambda key: self.fs.cat_file(f"{BUCKET}/{key}"),
            "S3": lambda key: self.client.get_object(Bucket=BUCKET, Key=key)["Body"].read(),
        }

    def zarr_store(self, interface):
        if interface == IN_A_TRANSACTION:  # A URL would make a filesystem that is outside it.
            return FsspecStore.from_mapper(self.fs.get_mapper(f"{BUCKET}/array"))
        if interface != "S3":
            options = {"store": str(self.store.directory)}
            return FsspecStore.from_url(f"fountain://{BUCKET}/array", storage_options=options)
        options = {"key": KEY, "secret": SECRET, "endpoint_url": self.gateway.url}
        return FsspecStore.from_url(f"s3://{BUCKET}/array", storage_options=options)

    def usage(self):
        """Return the files and directories on the targets, and the bytes in them."""
        paths = list((self.store.directory / "targets").glob("*/**/*"))
        return np.array([len(paths), sum(p.stat().st_size for p in paths if p.is_file())])


def write_six_files(scratch, data):
    for _ in range(6):
        with (scratch / f"plain{next(numbers)}").open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())


def lone_puts(scratch, kinds, calls):
    heading("a lone put of 32 kB", "median", "over six plain files", "mean", "over theirs")
    for kind, is_encrypted in kinds.items():
        with Interfaces(scratch, is_encrypted) as interfaces:
            for name, put in interfaces.puts().items():
                ours, plain = [], []
                for data in (os.urandom(SMALL_BYTES) for _ in range(calls)):
                    ours.append(seconds_of(put, str(next(numbers)), data))
                    plain.append(seconds_of(write_six_files, scratch, data))
                cells = (
                    f"{f(ours) * 1000:.1f} ms | {f(ours) / f(plain):.2f} x" for f in (median, mean)
                )
                print(f"| {name}, {kind} | {' | '.join(cells)} |", flush=True)


def write_array(store, values):
    zarr.create_array(store, shape=SHAPE, chunks=CHUNK, dtype=values.dtype)[:] = values


def arrays(scratch, kinds, rounds):
    heading("a zarr array", "time", "over a directory's", "space over its", "files and directories")
    for kind, is_encrypted in kinds.items():
        for name in ("fsspec", "S3", IN_A_TRANSACTION):
            results = []
            for _ in range(rounds):
                values, directory = (
                    np.random.default_rng().random(SHAPE),
                    scratch / str(next(numbers)),
                )
                plain = seconds_of(write_array, str(directory), values)
                size = sum(p.stat().st_size for p in directory.rglob("*") if p.is_file())
                with Interfaces(scratch, is_encrypted) as interfaces:
                    before, store = interfaces.usage(), interfaces.zarr_store(name)
                    block = interfaces.fs.transaction if name == IN_A_TRANSACTION else nullcontext()
                    began = time.perf_counter()
                    with block:
                        write_array(store, values)
                    ours = time.perf_counter() - began
                    files, space = interfaces.usage() - before
                    assert (zarr.open_array(store)[:] == values).all()
                results.append((ours, ours / plain, space / 1.5 / size, files))
            ours, ratio, space, files = np.median(results, axis=0)
            print(
                f"| {name}, {kind} | {ours:.2f} s | {ratio:.1f} x | {space:.2f} x | {files:,.0f} |"
            )
    array_on_seaweedfs(scratch, rounds)


def array_on_seaweedfs(scratch, rounds):
    """What the S3 client costs shows beside a server that keeps one copy and does not sync."""
    os.environ |= CREDENTIALS
    (home := scratch / "peer").mkdir()
    with SeaweedFS(home) as server:
        options, results = {"endpoint_url": f"http://127.0.0.1:{server.port}"}, []
        for number in range(rounds):
            values = np.random.default_rng().random(SHAPE)
            plain = seconds_of(write_array, str(scratch / str(next(numbers))), values)
            store = FsspecStore.from_url(f"s3://{PEER_BUCKET}/{number}", storage_options=options)
            results.append((theirs := seconds_of(write_array, store, values), theirs / plain))
    seconds, ratio = np.median(results, axis=0)
    print(f"| S3, to SeaweedFS instead | {seconds:.2f} s | {ratio:.1f} x | | |")


def round_trips(scratch, kinds, calls):
    """The time without the delay is taken off, since the servers share our two cores."""
    heading("round trips in turn", "put: median", "mean", "get: median", "mean")
    os.environ |= CREDENTIALS
    (home := scratch / "seaweed").mkdir()
    with SeaweedFS(home) as server, Proxy(server.port) as proxy:

        def trips(call, arguments):
            times = {0.0: [], LATENCY_SECONDS: []}
            for delay, seconds in times.items():
                proxy.fault = lambda *_, delay=delay: delay
                seconds += [seconds_of(call, *arguments(delay, n)) for n in range(calls)]
            proxy.fault = lambda *_: None
            quick, slow = times.values()
            return " | ".join(
                f"{(f(slow) - f(quick)) / LATENCY_SECONDS:.1f}" for f in (median, mean)
            )

        for kind, is_encrypted in kinds.items():
            targets = [url(proxy.port, f"{kind}/{n}") for n in range(6)]
            with Interfaces(scratch, is_encrypted, targets) as interfaces:
                for (name, put), get in zip(
                    interfaces.puts().items(), interfaces.gets().values(), strict=True
                ):
                    key = partial("{}-{}-{}".format, next(numbers))
                    puts = trips(put, lambda *n, key=key: (key(*n), os.urandom(SMALL_BYTES)))
                    gets = trips(get, lambda *n, key=key: (key(*n),))
                    print(f"| {name}, {kind} | {puts} | {gets} |", flush=True)


def counter(scratch, seconds):
    os.environ.pop("FOUNTAINSTORE_PASSWORD", None)
    began = time.monotonic()
    counted = count_with_kills(Store.create(scratch / "counter"), seconds)
    rate = len(counted.acknowledged) / (time.monotonic() - began)
    heading("four processes and a counter", "updates a second", "kills and outages", "lost")
    print(f"| for {seconds} s | {rate:.0f} | {counted.kills} | {len(counted.problems)} |")


def main():
    defaults = {"calls": 100, "rounds": 3, "seconds": 30, "only": ""}
    with arguments_and_scratch(__doc__, **defaults) as (options, scratch):
        kinds = {"plain": False, "encrypted": True}
        works = {
            "puts": partial(lone_puts, scratch, kinds, options.calls),
            "arrays": partial(arrays, scratch, kinds, options.rounds),
            "trips": partial(round_trips, scratch, kinds, options.calls // 3),
            "counter": partial(counter, scratch, options.seconds),
        }
        for name in options.only.split() or works:
            works[name]()


if __name__ == "__main__":
    main()
