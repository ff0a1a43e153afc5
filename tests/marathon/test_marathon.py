"""Syncs, a gateway, maintenance and replacements race on disks and buckets, and are killed.

MARATHON_SECONDS=60 pytest --soak -s tests/marathon
"""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from pathlib import Path

import pytest

from fountainstore import Store
from helpers import independent, unmounted
from marathon.ledger import Ledger
from marathon.runners import Client, Gateway, Janitor, Replacer, Syncer, held_by
from servers import url

SECONDS = float(os.environ.get("MARATHON_SECONDS", 1800))


def race(runners):
    """The first failure ends them all."""
    end, has_failed = time.monotonic() + SECONDS, threading.Event()

    def run(runner):
        try:
            while time.monotonic() < end and not has_failed.is_set():
                runner.lap()
        except BaseException:
            has_failed.set()
            raise

    with ThreadPoolExecutor(len(runners)) as threads:
        list(threads.map(run, runners))


@pytest.mark.soak
@pytest.mark.formats("plain", "encrypted")
def test_nothing_that_was_acknowledged_is_lost(tmp_path, s3, prefix):
    def bucket_url(name):
        return url(s3.port, f"{prefix}/{name}")

    targets = independent(*(tmp_path / name for name in "abcd"), *map(bucket_url, "ef"))
    store, ledger = Store.create(tmp_path / "store", targets), Ledger(tmp_path / "ledger")
    store.set_keep("1min" if store.encrypted else "0")
    on = store.directory, ledger
    (gateway := Gateway(*on, 0)).start()
    try:
        gateway.running[1].create_bucket()
        clients = [Client(*on, seed, gateway) for seed in (1, 2)]
        race([gateway, *clients, Syncer(*on, 3), Janitor(*on, 4), Replacer(*on, 5, bucket_url)])
    finally:
        gateway.stop()
        print(dict(ledger.counts))

    for tool in (store.repair, lambda: store.gc(grace=0), lambda: store.scrub(deep=True)):
        assert (report := tool()).exit_code == 0, report
    assert {info.key for info in store.list() if info.kind == "file"} <= {*ledger.written()}
    disks = [Path(each.location) for each in store.targets() if "://" not in each.location]
    for lost in combinations(disks, 2):
        with unmounted(*lost):
            for key in ledger.written():
                ledger.check(key, held_by(store, key))
    assert all(ledger.counts[each] for each in ("targets replaced", "commands killed", "sync"))
