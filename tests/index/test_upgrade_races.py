"""Writes of format 1 that an upgrade overtakes. None may cost an acknowledged version."""

import errno

import pytest

from fountainstore import CannotKeepPromise, Store
from fountainstore.legacy import format_1 as keyed_delete
from fountainstore.legacy import migration
from fountainstore.maintenance.gc.sweeper import Sweeper
from fountainstore.objects.put import Put
from fountainstore.packs import writer
from helpers import before, keys, make_store, noise, paused

OLD, NEW = noise(9000, 1), noise(9000, 2)


@pytest.fixture
def store(tmp_path):
    store = make_store(tmp_path, 4, 1, format=1)
    store.put("a", OLD)
    return store


@pytest.fixture
def finish_put(store, monkeypatch):
    """A put has written its shards, and waits to write its manifests and to fail."""

    def put():
        with pytest.raises(CannotKeepPromise):
            Store(store.directory).put("a", NEW)

    return paused(monkeypatch, Put, "_publish", put)


def test_a_delete_that_sleeps_through_an_upgrade_still_deletes(store, monkeypatch):
    before(monkeypatch, keyed_delete, "write_everywhere", Store(store.directory).upgrade)
    store.delete("a")
    assert keys(store) == [] and store.scrub().healthy


def test_a_put_that_sleeps_through_an_upgrade_frees_nothing(store):
    with pytest.raises(CannotKeepPromise, match="upgraded"), store.open("a", "wb") as stream:
        stream.write(b"tiny")
        store.upgrade()
    assert store.get("a") == OLD


def test_a_failed_put_does_not_take_back_what_the_upgrade_has_adopted(store, monkeypatch):
    real = writer.write_everywhere

    def one_disk_has_room(folder, name, data, targets):
        real(folder, name, data, targets[:1])
        return dict.fromkeys(targets[1:], OSError(errno.ENOSPC, "No space left on device"))

    monkeypatch.setattr(writer, "write_everywhere", one_disk_has_room)
    before(monkeypatch, Put, "abort", Store(store.directory).upgrade)
    with pytest.raises(CannotKeepPromise):
        store.put("a", NEW)
    assert store.get("a") == NEW


def test_the_upgrade_does_not_adopt_what_gc_has_gutted(store, monkeypatch, finish_put):
    store.gc(grace=0)
    before(monkeypatch, migration, "_adopt", finish_put)
    store.upgrade()
    assert store.get("a") == OLD


def test_gc_does_not_remove_what_repair_adopts_meanwhile(store, monkeypatch, finish_put):
    store.upgrade()
    before(monkeypatch, Sweeper, "free", lambda: (finish_put(), Store(store.directory).repair()))
    store.gc(grace=0)
    assert store.get("a") == NEW
