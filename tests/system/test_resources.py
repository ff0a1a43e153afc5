"""What the process runs out of is named, and never blamed on a target or the data."""

import errno
import itertools
import os
import resource
import tempfile
import threading

import pytest

from fountainstore import OutOfResources, Store, repair_shards
from fountainstore.shards.description import _load
from fountainstore.system.buffers import Scratch
from helpers import MIB, make_store, noise, places, shard, write_tree
from users import in_child

DATA = noise(20_000)


def checked(report):
    assert report.exit_code == 0, report


def get(store, tmp_path):
    assert store.get("t/a") == DATA


WORK = {
    "get": get,
    "put": lambda store, _: store.put("t/a", DATA),
    "status": lambda store, _: checked(store.status()),
    "scrub": lambda store, _: checked(store.scrub()),
    "repair": lambda store, _: checked(store.repair()),
    "gc": lambda store, _: checked(store.gc(grace=0)),
    "get -r": lambda store, tmp_path: checked(store.get_tree("t", tmp_path / "out")),
    "put -r": lambda store, tmp_path: checked(store.put_tree(tmp_path / "tree", "t")),
    "attach": lambda store, tmp_path: Store.attach(tmp_path / "again", places(store)),
}


@pytest.mark.parametrize("work", WORK)
def test_running_out_of_descriptors_at_any_point_is_named(tmp_path, monkeypatch, caplog, work):
    store = make_store(tmp_path, 3, 1)
    store.put_tree(write_tree(tmp_path / "tree", {"a": DATA}), "t")
    for spare in itertools.count():
        calls = itertools.count()

        def scarce(real, spare=spare, calls=calls):
            def call(*arguments, **options):
                if next(calls) >= spare:
                    raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
                return real(*arguments, **options)

            return call

        if work == "repair":
            store.repair()
            shard(places(store)[0], "t/a").unlink()
        with monkeypatch.context() as patch:
            for name in ("open", "scandir"):
                patch.setattr(os, name, scarce(getattr(os, name)))
            try:
                WORK[work](store, tmp_path)
                break
            except OutOfResources as error:
                assert "ulimit -n" in str(error)
    assert spare > 3 and store.get("t/a") == DATA and "offline" not in caplog.text


def test_standalone_shards_are_not_blamed_either(command, monkeypatch):
    write_tree(".", {"a": DATA})
    command("encode a --data 2 --parity 1 --codec cauchy -o shards")

    def no_memory(*arguments):
        raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM))

    monkeypatch.setattr(os, "preadv", no_memory)
    assert "out of memory" in command("decode shards -o out", code=1).err
    with pytest.raises(OutOfResources):
        repair_shards("shards")


def test_the_file_size_limit_is_named(store):
    def put():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
        with pytest.raises(OutOfResources, match="ulimit -f"):
            store.put("a", noise(MIB))
        return True

    assert in_child(put) and store.status().garbage == 0


def test_a_shortage_of_threads_is_named(store):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    def scrub():
        threading.Thread.start = refuse
        with pytest.raises(OutOfResources, match="another thread"):
            store.scrub()
        return True

    assert in_child(scrub)


def test_a_shortage_of_memory_is_not_mistaken_for_a_broken_codec(command, monkeypatch):
    def no_memory(*arguments, **options):
        raise MemoryError

    command("put --run 'head -c 9000 /dev/urandom' a")
    monkeypatch.setattr("fountainstore.shards.description.make_codec", no_memory)
    monkeypatch.setattr("fountainstore.shards.description._load", _load.__wrapped__)
    assert command("get a", code=1).err.startswith("error: this process is out of memory")


def test_a_temporary_directory_that_fails_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(OutOfResources, match="TMPDIR"), Scratch(1) as file:
        file.write(b"too much")
