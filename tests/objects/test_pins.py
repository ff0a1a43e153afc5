"""Pins and marks protect a write while it runs, and do not outlast it."""

import errno
import os
import time

import pytest

from fountainstore import CannotKeepPromise, FountainstoreError, Store
from fountainstore.objects import freeing
from fountainstore.objects.transaction import Transaction
from fountainstore.packs.writer import PackWriter
from helpers import MIB, before, files, keys, noise, paused, places
from index.stored import held, without_segment
from objects.sharing import DATA, SMALL, entry_of, names, pins_and_marks, shards_in, stored

pytestmark = pytest.mark.formats("plain", "encrypted")

HOUR = 3600


def age(paths):
    for path in paths:
        os.utime(path, (0, time.time() - 48 * HOUR))


def abort_a_stream(store, patch):
    with pytest.raises(KeyError), store.open("b", "wb") as file:
        file.write(DATA + noise(2 * MIB))
        assert pins_and_marks(store)
        raise KeyError


def abort_a_batch(store, patch):
    with pytest.raises(KeyError), store.batch() as batch:
        batch.put("b", DATA + noise(2 * MIB))
        assert pins_and_marks(store)
        raise KeyError


def fail_to_read(store, patch):
    class Failing:
        pieces = iter([DATA, noise(2 * MIB)])

        def read(self, size):
            if piece := next(self.pieces, None):
                return piece
            assert pins_and_marks(store)
            raise OSError(errno.EIO, "the source failed")

    with pytest.raises((OSError, FountainstoreError), match="the source failed"):
        store.put("b", Failing())


def fail_to_finish_a_pack(store, patch):
    def fail(*given):
        assert pins_and_marks(store)
        raise CannotKeepPromise("no room")

    patch.setattr(PackWriter, "finish", fail)
    for data in (DATA, DATA[: len(SMALL)]):
        with pytest.raises(CannotKeepPromise):
            store.put("b", data)


@pytest.mark.parametrize(
    "fail", [abort_a_stream, abort_a_batch, fail_to_read, fail_to_finish_a_pack]
)
def test_a_clean_failure_leaves_no_pin_and_no_pack(store, monkeypatch, fail):
    store.put("a", DATA)
    packs = names(store)
    fail(store, monkeypatch)
    assert not pins_and_marks(store) and names(store) == packs and held(store) == {"a": DATA}


def test_a_pin_keeps_what_is_deleted_and_collected_meanwhile(store, monkeypatch):
    store.put("a", DATA)
    resume = paused(monkeypatch, Transaction, "_publish", lambda: store.put("b", DATA))
    other = Store(store.directory)
    other.delete("a")
    assert other.gc().bytes_freed == 0 and other.status().next_command is None
    resume()
    assert held(store) == {"b": DATA} and stored(store) == len(DATA)
    assert not pins_and_marks(store)


def test_a_write_stores_again_what_gc_has_begun_to_delete(store, monkeypatch):
    store.put("a", DATA)
    other = Store(store.directory)
    before(monkeypatch, freeing, "remove_versions", lambda: other.put("b", DATA))
    store.delete("a")
    assert not entry_of(store, "b").borrows and held(store) == {"b": DATA}
    assert stored(store) == len(DATA) and not pins_and_marks(store)


def test_a_target_that_had_no_room_for_a_mark_is_emptied_after_the_others(store, monkeypatch):
    store.put("a", SMALL)
    full, [name], write = places(store)[0], names(store), freeing._write_mark

    def write_if_room(target, path):
        if target.location == str(full) and len(shards_in(store, name)) == 3:
            raise OSError(errno.ENOSPC, "another target on this disk took the last inode")
        write(target, path)

    monkeypatch.setattr(freeing, "_write_mark", write_if_room)
    store.delete("a")
    assert not shards_in(store, name) and not pins_and_marks(store)


def test_the_pin_of_a_crashed_write_goes_after_the_grace_period(store):
    store.put("a", DATA)
    with without_segment():
        store.put("b", DATA)
    store.delete("a")
    assert store.gc().bytes_freed == 0 and pins_and_marks(store)
    age([*pins_and_marks(store), *(path for place in places(store) for path in files(place))])
    assert store.status().next_command == "fountainstore gc"
    assert store.gc().exit_code == 0 and not names(store) and not pins_and_marks(store)


def test_a_writer_that_sleeps_until_its_pin_is_aborted_fails(store, monkeypatch):
    store.put("a", SMALL)
    resume = paused(monkeypatch, Transaction, "_publish", lambda: store.put("b", SMALL))
    other = Store(store.directory)
    other.delete("a")
    assert other.gc(grace=0).exit_code == 0 and not names(store)
    with pytest.raises(CannotKeepPromise):
        resume()
    assert keys(store) == [] and store.scrub().healthy


def test_a_put_that_outlasts_the_grace_period_is_not_aborted_while_it_writes(store):
    store.put("a", DATA)
    old, data = set(names(store)), DATA + noise(4 * MIB)
    with store.open("b", "wb") as file:
        file.write(data[: 2 * MIB])
        early = set(names(store)) - old
        file.write(data[2 * MIB :])
        folders = (place / name for place in places(store) for name in early)
        age([*(path for folder in folders for path in folder.iterdir()), *pins_and_marks(store)])
        other = Store(store.directory)
        assert len(early) > 1 and other.gc().files == 0 and other.status().next_command is None
    assert store.get("b") == data and not pins_and_marks(store)
