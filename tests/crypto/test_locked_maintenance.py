"""Maintenance needs no password, and all that does says so."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from fountainstore import Locked, Store
from fountainstore.local import passwords
from helpers import (
    MIB,
    PASSWORD,
    assert_survives,
    destroy,
    files,
    flip,
    noise,
    places,
    python,
    segments,
    snapshot,
    write_tree,
)
from index.stored import corruption, objects, packs, put_all

CONTENTS = objects(5) | {"large": noise(5 * MIB)}


@pytest.fixture
def unlocked(tmp_path, monkeypatch):
    monkeypatch.setattr(passwords, "_has_terminal", lambda: False)
    store = Store.create(tmp_path / "store", password=PASSWORD)
    put_all(store, CONTENTS)
    return store


@pytest.fixture
def store(unlocked):
    return Store(unlocked.directory)


@pytest.mark.parametrize(
    "line",
    [
        *("ls", "get large", "stat large", "cat large", "rm large", "put --run true x", "gc"),
        *("sync . t", "history large", "purge large", "revert large --at 1h", "keep 1d"),
        *("scrub d/", "repair d/", "repair --reindex", "repair --recode", "password remove 0"),
    ],
)
def test_what_needs_the_password_says_so_and_changes_nothing(store, command, line):
    before = snapshot(store.directory)
    assert "no password was given" in command(line, code=1).err
    assert snapshot(store.directory) == before


def test_the_index_never_looks_empty_without_the_password(store):
    view = store._index.load_view()
    for read in (lambda: view.history("large"), lambda: list(view.scan([]))):
        with pytest.raises(Locked):
            read()


def test_damage_is_found_and_repaired_in_the_name_of_packs(store, unlocked, command):
    where = places(store)
    assert "2 packs" in command("status").out and unlocked.status().objects == len(CONTENTS)
    flip(shard := files(where[0], pattern="*.shard")[0])
    files(where[1], pattern="*.manifest")[0].unlink()
    flip(segments(where[2])[-1], 20)
    segments(where[3])[-1].unlink()
    report = json.loads(command("scrub --json", code=3).out)
    assert report["locked"] and len(report["faults"]) == 4
    assert {fault["key"] for fault in report["faults"]} == {
        f"{shard.parent.relative_to(where[0])}/",
        None,
    }
    assert {fault.key for fault in unlocked.scrub().faults} <= {*CONTENTS, None}
    command("repair")
    assert unlocked.scrub().healthy


def test_targets_are_replaced_added_and_removed(store, unlocked, tmp_path):
    unlocked.put("tiny", b"tiny")
    dead, alive, *_ = places(store)
    destroy(dead)
    assert store.replace_target(dead, tmp_path / "new").healthy
    assert store.add_target(tmp_path / "more").healthy
    assert store.repair(parity=3, rebalance=True).healthy
    assert store.remove_target(alive).healthy and unlocked.scrub().healthy
    assert_survives(unlocked, 3, {"d/0000": CONTENTS["d/0000"], "tiny": b"tiny"})


def test_a_lost_pack_and_a_corrupt_index_are_reported(store):
    for place in places(store)[:3]:
        destroy(packs(place)[0])
    assert len(store.scrub().lost) == 1 and "FOUNTAINSTORE_PASSWORD" in store.status().next_command
    corruption(store)
    assert not store.scrub().complete


def test_what_a_restored_target_has_of_a_freed_pack_is_not_called_lost(store, unlocked):
    old = snapshot(places(store)[0] / "packs")
    unlocked.delete("large")
    for path, (*_, data) in old.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    [fault] = (report := store.status()).faults
    assert not report.lost and "may only be the rest of what was deleted" in fault.problem
    assert report.next_command.endswith("fountainstore gc")
    assert unlocked.gc().exit_code == 0 and store.status().healthy


class Wire(ThreadPoolExecutor):
    """Its tasks are pickled, as on their way to another process."""

    def __init__(self):
        super().__init__(1)
        self.sent = []

    def submit(self, function, *arguments):
        self.sent.append(pickle.dumps(arguments))
        return super().submit(function, *pickle.loads(self.sent[-1]))


def test_workers_repair_and_are_sent_no_key(unlocked):
    flip(files(places(unlocked)[0], pattern="*.shard")[0])
    with Wire() as executor:
        assert unlocked.scrub(executor=executor).exit_code == 3
        assert set(unlocked.repair(executor=executor).repaired) <= CONTENTS.keys()
    assert unlocked.scrub().healthy
    keyring, sent = unlocked._cluster.keyring, b"".join(executor.sent)
    assert sent and keyring.master not in sent and keyring.maintenance not in sent


def test_a_worker_that_needs_the_password_takes_its_own_or_says_so(unlocked, tmp_path, monkeypatch):
    tree = write_tree(tmp_path / "tree", {"new": b"data"})
    (unlocked.directory / "upkeep.key").unlink()
    with Wire() as executor:
        for work in (unlocked.scrub, partial(unlocked.put_tree, tree)):
            with pytest.raises(Locked, match="each worker's environment"):
                work(executor=executor)
        monkeypatch.setenv("FOUNTAINSTORE_PASSWORD", PASSWORD)
        assert unlocked.scrub(executor=executor).healthy
        assert unlocked.put_tree(tree, executor=executor).objects == 1
    assert unlocked.get("new") == b"data"


def test_maintenance_runs_without_cryptography_and_the_rest_names_the_extra(store):
    flip(files(places(store)[0], pattern="*.shard")[0])
    program = """
import sys
sys.modules["cryptography"] = None
from fountainstore import Store, Unsupported
report = Store(sys.argv[1]).repair()
print(len(report.repaired), report.healthy)
try:
    Store(sys.argv[1], password="any")
except Unsupported as error:
    print(error)
"""
    said = python(program, store.directory)
    assert said.startswith("1 True") and "pip install 'fountainstore[crypto]'" in said
