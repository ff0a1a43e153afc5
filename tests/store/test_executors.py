"""Scrub, repair, rebalance and bulk put on other processes."""

import json
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

from fountainstore import FountainstoreError, Store
from fountainstore.store import dispatch
from fountainstore.targets.locations import open_target
from helpers import files, flip, noise, places, run, unmounted
from servers import url

FILES = {f"d{n % 3}/f{n:02}": noise(3000 + n * 500, n) for n in range(24)}


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "BATCH_ITEMS", 3)
    for name, data in FILES.items():
        (tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "tree" / name).write_bytes(data)
    return tmp_path / "tree"


def test_workers_report_what_a_local_run_does(store, tree):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert store.put_tree(tree, executor=pool).objects == len(FILES)
        flip(files(places(store)[0], pattern="*.shard")[3])
        files(places(store)[1], pattern="*.shard")[9].unlink()
        assert store.scrub(executor=pool) == store.scrub() and not store.scrub().healthy
        planned = store.repair(dry_run=True)
        assert store.repair(dry_run=True, executor=pool) == planned
        assert store.repair(executor=pool).repaired == planned.repaired
    assert store.scrub().healthy and all(store.get(key) == data for key, data in FILES.items())


def test_tasks_in_flight_are_bounded(monkeypatch):
    monkeypatch.setattr(dispatch, "IN_FLIGHT", 2)
    taken = []
    items = ((taken.append(n), dispatch.BATCH_BYTES) for n in range(50))
    with ThreadPoolExecutor(2) as pool:
        for done, _ in enumerate(dispatch.dispatch(pool, len, items)):
            assert len(taken) <= done + 3


def test_a_worker_that_cannot_reach_a_target_does_not_call_it_sound(store):
    store.put("a", noise(9000))

    class Blind(ThreadPoolExecutor):
        def submit(self, task, batch):
            with unmounted(places(store)[0]):
                (future := super().submit(task, batch)).exception()
            return future

    with Blind() as pool, pytest.raises(FountainstoreError, match="worker cannot reach"):
        store.scrub(executor=pool)


def test_a_dask_cluster_finishes_though_a_worker_is_killed(tmp_path, tree, s3, prefix):
    store = Store.create(tmp_path / "store", [url(s3.port, f"{prefix}/{n}") for n in range(3)], 1)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        on_cluster = ["--scheduler", cluster.scheduler_address, "--json"]
        run("-s", store.directory, "put", "-r", tree, "", *on_cluster)
        bucket = open_target(store.targets()[0].location, tmp_path, 30)
        bucket.delete([entry.name for entry in bucket.list("objects/")])
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(key):
            while victims:
                os.kill(victims.pop(), signal.SIGKILL)

        report = store.repair(executor=client.get_executor(pure=False), progress=kill_one)
        assert report.healthy and not victims
        store.add_target(url(s3.port, f"{prefix}/3"))
        moved = json.loads(run("-s", store.directory, "repair", "--rebalance", *on_cluster).stdout)
        assert moved["repaired"] == sorted(FILES)
        assert json.loads(run("-s", store.directory, "scrub", *on_cluster).stdout)["objects"] == 24
    assert all(store.get(key) == data for key, data in FILES.items())
