"""Other writers, readers and release 0.1 itself, beside a migration."""

import os
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from fixtures.released import sha256
from fountainstore import CannotKeepPromise, Store
from fountainstore.legacy import format_1, migration
from fountainstore.maintenance.membership import Membership
from helpers import COMMAND, MIB, before, files, noise, paused, places, snapshot, unmounted
from legacy.releases import OldStore, Refused
from legacy.stored import (
    NOTICE,
    TINY,
    assert_tidies_up,
    blobs,
    digests,
    gc_that_gathers,
    less,
    stop_a_migration,
)
from users import in_child

NEW = noise(9000)


def test_threads_write_first_at_once(store, expected, caplog):
    start = threading.Barrier(4)

    def write(n):
        own = store if n % 2 else Store(store.directory)
        start.wait(60)
        own.put(str(n), noise(9000, n))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    assert caplog.text.count(NOTICE) == 1
    assert_tidies_up(store, expected | {str(n): sha256(noise(9000, n)) for n in range(4)})


@pytest.mark.parametrize("rounds", [1, pytest.param(20, marks=pytest.mark.soak)])
def test_processes_write_first_at_once(archive, expected, tmp_path, rounds):
    for number in range(rounds):
        store = Store(shutil.copytree(archive[0], tmp_path / str(number)))
        second = Store.attach(tmp_path / f"{number} again", places(store))
        deletions = {"plain": store, TINY: store, "empty": second}
        commands = ([*COMMAND, "-s", s.directory, "rm", key] for key, s in deletions.items())
        assert [each.wait() for each in list(map(subprocess.Popen, commands))] == [0, 0, 0]
        assert_tidies_up(store, less(expected, *deletions))


@pytest.mark.parametrize(
    "step", ["_require_room", "write_markers", "record", "adopt", "_require_complete"]
)
def test_a_migration_that_another_machine_overtakes_undoes_nothing(
    store, expected, tmp_path, monkeypatch, step
):
    other = Store.attach(tmp_path / "other", places(store))

    def overtake():
        other.delete("plain")
        other.put(TINY, NEW)
        gc_that_gathers(other)

    before(monkeypatch, migration, step, overtake)
    store.put("new", NEW)
    assert_tidies_up(store, less(expected, "plain") | dict.fromkeys([TINY, "new"], sha256(NEW)))


def test_a_migration_does_not_drop_a_target_that_another_machine_adds(
    store, expected, tmp_path, monkeypatch
):
    other = Store.attach(tmp_path / "other", places(store))

    def add():
        with monkeypatch.context() as patch:  # Its repair has yet to begin.
            patch.setattr(Membership, "_repair", lambda self: None)
            patch.setattr(Membership, "_confirmed", lambda self, report, place: None)
            other.add_target(tmp_path / "added")

    before(monkeypatch, migration, "write_markers", add)
    with pytest.raises(CannotKeepPromise, match="try again"):
        store.put("new", NEW)
    store.put("new", NEW)
    assert len(store.targets()) == 7
    assert_tidies_up(store, expected | {"new": sha256(NEW)})


def test_a_child_that_is_forked_during_a_migration_can_write(store, monkeypatch):
    in_child(int)  # It warms up, which must not happen during the pause.
    finish = paused(monkeypatch, migration, "adopt", lambda: store.put("parent", b""))
    in_child(lambda: store.put("child", b"child").key)
    finish()
    assert store.get("child") == b"child"


def test_an_open_reader_outlasts_the_migration_and_a_gc(store, expected, monkeypatch):
    monkeypatch.setattr("fountainstore.maintenance.gc.repacking.SMALL_BYTES", 900 * MIB)
    readers = {key: store.open(key) for key in expected}
    beginnings = {key: reader.read(1) for key, reader in readers.items()}
    assert gc_that_gathers(store).exit_code == 0 and not blobs(store)
    for key, reader in readers.items():
        with reader:
            assert sha256(beginnings[key] + reader.read()) == expected[key]


def test_a_listing_outlasts_the_migration_and_a_gc(store, expected):
    listing = store.iterate()
    first = next(listing)
    gc_that_gathers(store)
    assert [info.key for info in (first, *listing)] == sorted(expected)


def test_a_get_outlasts_the_migration_and_a_gc(store, expected, monkeypatch):
    before(monkeypatch, format_1, "find", lambda: gc_that_gathers(store))
    assert sha256(store.get("plain")) == expected["plain"]


@pytest.mark.parametrize("step", [Store.upgrade, stop_a_migration])
@pytest.mark.parametrize("sees_only_old_markers", [False, True])
def test_release_0_1_can_neither_write_nor_free_afterwards(
    store, first_release, tmp_path, step, sees_only_old_markers
):
    targets = places(store)
    olds = first_release.attach(tmp_path / "old", targets), OldStore(first_release, store.directory)
    with unmounted(*targets[4:]):
        step(store)
    stored = snapshot(*targets)
    with unmounted(*targets[:4] if sees_only_old_markers else ()):
        for old in olds:
            for write in (("put", "new", NEW), ("put", TINY, b"tiny"), ("delete", TINY)):
                with pytest.raises(Refused):
                    getattr(old, write[0])(*write[1:])
            with suppress(Refused):
                assert old.gc(grace=0) != 0
            with suppress(Refused):
                assert old.repair() != 0
    now = snapshot(*targets)
    assert stored.items() <= now.items()
    # Its repair may still copy a tombstone or a manifest to a target that has missed it.
    assert {path.name for path in now} == {path.name for path in stored}


@pytest.fixture
def finish_put(store, first_release):
    """A put of release 0.1 has written its shards. Return what lets it write its manifests."""
    first_release.run(
        "from fountainstore.store.put import Put\n"
        "old = Store(directory)\n"
        "put = Put(old._fleet, old._layouts, 'plain', ())\n"
        "put.write(data)\n"
        "manifest = put._write_shards(put._frames.finish(()))\n"
        "put._write_shards, put._frames.finish = (lambda contents: manifest), len",
        directory=store.directory,
        data=NEW,
    )

    def finish():
        with suppress(Refused):
            first_release.run("try: put.commit()\nexcept FountainstoreError: put.abort()")

    return finish


@pytest.mark.parametrize("tend", [Store.upgrade, Store.repair, Store.gc])
def test_an_old_put_that_ends_after_the_migration_is_adopted(store, expected, finish_put, tend):
    store.upgrade()
    finish_put()
    assert digests(store) == expected, "it has freed nothing"
    tend(store)
    assert_tidies_up(store, expected | {"plain": sha256(NEW)})


def test_an_old_put_outranks_a_conditional_one_that_did_not_see_it(store, expected, finish_put):
    store.put("plain", b"unaware", if_version=store.stat("plain").version)
    finish_put()
    store.repair()
    assert_tidies_up(store, expected | {"plain": sha256(NEW)})


def test_an_old_put_does_not_undo_a_later_deletion(store, expected, finish_put):
    store.delete("plain")
    finish_put()
    assert_tidies_up(store, less(expected, "plain"))


def test_an_old_put_whose_shards_gc_has_freed_is_not_adopted(store, expected, finish_put):
    def age():
        for path in (path for place in places(store) for path in files(place, "plain")):
            os.utime(path, (0, 0))

    age()
    store.gc()
    finish_put()  # It leaves manifests that name no shards.
    age()
    assert_tidies_up(store, expected)


def test_gc_leaves_an_old_put_alone_that_may_still_be_running(store, expected, finish_put):
    store.gc(grace=0)
    finish_put()
    store.repair()
    assert_tidies_up(store, expected | {"plain": sha256(NEW)})
