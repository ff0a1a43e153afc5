"""Time the S3 gateway beside SeaweedFS through boto3, and see what a crowd makes of its memory.

    python benchmarks/s3_gateway.py

Both servers run on loopback and share the cores with the client, which has its default settings.
Ours keeps 4 + 2 on six directories and syncs before it answers. SeaweedFS keeps one copy.
"""

import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from filecmp import cmp
from functools import partial
from itertools import count
from pathlib import Path
from statistics import median
from zlib import crc32

from fountainstore import Store
from timing import ROOT, arguments_and_scratch, heading, row, seconds_of, write_new_bytes

sys.path.insert(0, str(ROOT / "tests"))
from gateway.serving import Endpoint, Process
from servers import BUCKET, LOOPBACK, SeaweedFS

LARGE, SMALL, PUTS, THREADS, CLIENTS = 256_000_000, 8000, 400, 16, 64
_numbers = count()


def one_round(client, source):
    write_new_bytes(source, LARGE)
    data = os.urandom(PUTS * SMALL)
    key, out = f"large/{next(_numbers)}", source.with_name("out")
    out.unlink(missing_ok=True)

    def put(number):
        client.put_object(Bucket=BUCKET, Key=f"{key}-{number}", Body=data[number * SMALL :][:SMALL])

    def put_small():
        with ThreadPoolExecutor(THREADS) as threads:
            list(threads.map(put, range(PUTS)))

    works = [
        partial(client.upload_file, source, BUCKET, key),
        partial(client.download_file, BUCKET, key, out),
        put_small,
    ]
    # Neither server is charged for what the other, or the client, has left to be written.
    times = [os.sync() or seconds_of(work) for work in works]
    assert cmp(source, out, shallow=False)
    # Nothing is deleted. Only ours would free its memory at once, and just in time for the other.
    return times


def race(ours, theirs, source, rounds):
    clients = [each.client(tries=None) for each in (ours, theirs)]
    times = [[one_round(client, source) for client in clients] for _ in range(rounds + 1)]
    heading("through boto3", "time", "beside", "its time", "ours / it")
    names = "upload of 256 MB", "download of it", f"{PUTS} puts of 8 kB, {THREADS} threads"
    for number, name in enumerate(names):
        mine, other = (median(each[side][number] for each in times[1:]) for side in (0, 1))
        row(name, mine, "SeaweedFS", other)


def in_one_request(client, source, key):
    with source.open("rb") as file:
        client.put_object(Bucket=BUCKET, Key=key, Body=file)


def in_parts(client, source, key):
    client.upload_file(source, BUCKET, key)


def crowd(directory, name, put):
    """No request is tried twice, so any that fails ends the run."""
    sources = [write_new_bytes(directory.with_name(str(n)), 100_000_000) for n in range(CLIENTS)]
    right = [crc32(source.read_bytes()) for source in sources]

    def move(client, number):
        put(client, sources[number], key := f"crowd/{number}")
        found = 0
        for piece in client.get_object(Bucket=BUCKET, Key=key)["Body"].iter_chunks(1 << 20):
            found = crc32(piece, found)
        assert found == right[number]

    with Process(directory) as gateway, ThreadPoolExecutor(CLIENTS) as threads:
        clients = [gateway.client() for _ in range(CLIENTS)]
        seconds = seconds_of(lambda: list(threads.map(move, clients, count())))
        statuses = [Path(f"/proc/{id}/status").read_text() for id in gateway.ids]
    peak = sum(int(re.search(r"VmHWM:\s*(\d+)", status)[1]) for status in statuses) / 1024
    print(f"| {name} | {peak:.0f} MiB | {seconds:.0f} s |", flush=True)


def main():
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with arguments_and_scratch(__doc__, rounds=7) as (options, scratch):
        source, store = scratch / "source", Store.create(scratch / "store")
        with Process(store.directory) as ours, SeaweedFS(scratch) as weed:
            ours.client().create_bucket(Bucket=BUCKET)
            race(ours, Endpoint(f"http://{LOOPBACK}:{weed.port}"), source, options.rounds)
        heading(f"{CLIENTS} clients each put 100 MB and get it", "the two processes' peaks", "time")
        crowd(store.directory, "in one request", in_one_request)
        crowd(store.directory, "in parts, ten at once", in_parts)


if __name__ == "__main__":
    main()
