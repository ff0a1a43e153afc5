"""Scrub, repair, rebalance and bulk put on other processes."""

import json
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait

import pytest
from distributed import Client, LocalCluster

from fountainstore import FountainstoreError, Store
from fountainstore.backends.locations import open_target
from fountainstore.maintenance.check import dispatch
from helpers import COMMAND, files, flip, noise, places, run, shard, unmounted, write_tree
from servers import url

pytestmark = [pytest.mark.formats("plain", "encrypted"), pytest.mark.slow]

FILES = {f"d{n % 3}/f{n:02}": noise(3000 + n * 500, n) for n in range(24)}


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "BATCH_ITEMS", 3)
    return write_tree(tmp_path / "tree", FILES)


def test_workers_report_what_a_local_run_does(store, tree):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert store.put_tree(tree, executor=pool).objects == len(FILES)
        for key in ("alone", "apart"):
            store.put(key, noise(9000))
        flip(shard(places(store)[0], "d0/f09"))
        shard(places(store)[1], "alone").unlink()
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


def test_a_worker_that_cannot_reach_a_target_does_not_call_it_intact(store):
    store.put("a", noise(9000))

    class Blind(ThreadPoolExecutor):
        def submit(self, *call):
            with unmounted(places(store)[0]):
                (future := super().submit(*call)).exception()
            return future

    with Blind() as pool, pytest.raises(FountainstoreError, match="worker cannot reach"):
        store.scrub(executor=pool)


@pytest.mark.formats("plain")
def test_a_worker_with_another_store_at_our_path_does_not_report_on_that_one(store, tmp_path):
    store.put("a", noise(9000))
    other = Store.create(tmp_path / "other", [tmp_path / "a", tmp_path / "b"])

    class Elsewhere(ThreadPoolExecutor):
        def submit(self, *call):
            (other.directory / "fountainstore.toml").replace(store.directory / "fountainstore.toml")
            return super().submit(*call)

    with Elsewhere() as pool, pytest.raises(FountainstoreError, match="other targets than ours"):
        store.scrub(executor=pool)


@pytest.fixture
def threads_only(tmp_path):
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=False, local_directory=tmp_path, **options) as cluster:
        yield cluster


def test_dask_does_not_answer_a_scrub_with_an_earlier_result(store, threads_only):
    store.put("a", noise(9000))
    threads_only.scale(1)
    with Client(threads_only) as client:
        # Dask forgets a result some time after its last future goes. Here none goes.
        held, submit = [], client.submit
        client.submit = lambda *call: held.append(submit(*call)) or held[-1]
        assert store.scrub(executor=client.get_executor()).healthy
        flip(files(places(store)[0], pattern="*.shard")[0])
        assert not store.scrub(executor=client.get_executor()).healthy


def test_a_cluster_with_no_workers_and_then_no_scheduler_gets_a_line_each(store, threads_only):
    store.put("a", noise(9000))
    command = [*COMMAND, "-s", store.directory, "scrub", "--scheduler"]
    with subprocess.Popen(
        [*command, threads_only.scheduler_address], stderr=subprocess.PIPE
    ) as job:
        while not threads_only.scheduler.tasks and job.poll() is None:
            time.sleep(0.05)
        threads_only.close()
        waiting, lost = job.stderr.read().decode().splitlines()
    assert "no workers" in waiting and "scheduler is lost" in lost and job.returncode == 1


@pytest.mark.soak
def test_a_dask_cluster_finishes_though_a_worker_is_killed(tmp_path, tree, s3, prefix):
    store = Store.create(tmp_path / "store", [url(s3.port, f"{prefix}/{n}") for n in range(3)], 1)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        on_cluster = ["--scheduler", cluster.scheduler_address, "--json"]
        run("-s", store.directory, "put", "-r", tree, "", *on_cluster)
        bucket = open_target(store.targets()[0].location, tmp_path, 30)
        bucket.delete([entry.name for entry in bucket.list("") if "/" in entry.name])
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(key):
            while victims:
                os.kill(victims.pop(), signal.SIGKILL)

        report = store.repair(executor=client.get_executor(), progress=kill_one)
        assert report.healthy and sorted(report.repaired) == sorted(FILES) and not victims
        store.add_target(url(s3.port, f"{prefix}/3"))
        moved = json.loads(run("-s", store.directory, "repair", "--rebalance", *on_cluster).stdout)
        assert moved["repaired"] == sorted(FILES)
        assert json.loads(run("-s", store.directory, "scrub", *on_cluster).stdout)["objects"] == 24
    assert all(store.get(key) == data for key, data in FILES.items())


@pytest.mark.formats("plain")
def test_a_store_sent_to_a_worker_is_not_taken_for_another_at_the_same_path(tmp_path):
    ours = Store.create(tmp_path / "store", [tmp_path / "a", tmp_path / "b"])
    sent = pickle.dumps(ours)
    ours.directory.rename(tmp_path / "moved")
    theirs = Store.create(tmp_path / "store", [tmp_path / "c", tmp_path / "d"])
    pickle.loads(sent).put("a", b"data")
    assert not theirs.list() and Store(tmp_path / "moved").get("a") == b"data"


class Elsewhere(ThreadPoolExecutor):
    """Its workers find another directory at the tree's path."""

    def __init__(self, tree, theirs):
        super().__init__(1)
        self.tree, self.theirs = tree, theirs

    def submit(self, *call):
        self.tree.rename(ours := self.tree.with_name("ours"))
        self.theirs.rename(self.tree)
        wait([future := super().submit(*call)])
        self.tree.rename(self.theirs)
        ours.rename(self.tree)
        return future


@pytest.mark.parametrize(
    ("theirs", "seen"), [({"a": b"stale"}, "another file"), ({"b": b""}, "no file")]
)
def test_a_worker_that_sees_other_files_stores_none_of_them(store, tmp_path, theirs, seen):
    ours = write_tree(tmp_path / "tree", {"a": b"ours"})
    workers = Elsewhere(ours, write_tree(tmp_path / "theirs", theirs))
    with workers, pytest.raises(FountainstoreError, match=f"a worker sees {seen} at"):
        store.put_tree(ours, executor=workers)
    assert store.list() == []


def test_a_workers_look_alike_is_not_taken_for_the_file(store, tmp_path, caplog):
    ours = write_tree(tmp_path / "tree", {"a": b"ours"})
    time.sleep(0.02)
    theirs = write_tree(tmp_path / "theirs", {"a": b"them"})
    shutil.copystat(ours / "a", theirs / "a")
    with Elsewhere(ours, theirs) as workers:
        assert store.put_tree(ours, executor=workers).objects == 1
    assert store.get("a") == b"ours" and "copies of the files" in caplog.text
