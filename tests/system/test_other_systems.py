"""The rules of macOS and SMB, imposed on a local directory."""

import errno
import fcntl
import os
from contextlib import suppress

import pytest

from fountainstore import repair_shards
from fountainstore.system.files import AtomicFile, write_whole
from helpers import MIB, flip, noise, path_of, places, shard, write_tree


@pytest.mark.parametrize(("error", "plain"), [(None, 0), (errno.ENOTSUP, 2), (errno.EIO, None)])
def test_where_there_is_a_full_sync_it_is_used(tmp_path, monkeypatch, error, plain):
    full, fsyncs = [], []

    def control(descriptor, command):
        full.append((command, os.path.isdir(path_of(descriptor))))
        if error:
            raise OSError(error, os.strerror(error))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", fsyncs.append)
    if plain is None:
        with pytest.raises(OSError, match="Input/output"):
            write_whole(AtomicFile(tmp_path / "a"), b"data")
        assert os.listdir(tmp_path) == []
    else:
        write_whole(AtomicFile(tmp_path / "a"), b"data")
        assert full == [(51, False), (51, True)] and len(fsyncs) == plain


@pytest.fixture
def refusals(monkeypatch):
    """As on SMB, no file is renamed or replaced while it is open."""
    replace, refused = os.replace, []

    def strict(old, new):
        for descriptor in os.listdir("/proc/self/fd"):
            with suppress(FileNotFoundError):
                if path_of(descriptor) in (str(old), str(new)):
                    refused.append(new)
                    raise PermissionError(errno.EACCES, "Permission denied")
        replace(old, new)

    monkeypatch.setattr(os, "replace", strict)
    return refused


def test_repair_closes_a_shard_before_it_replaces_it(store, command, refusals):
    store.put("a", noise(3 * MIB))
    flip(shard(places(store)[0], "a"))
    assert store.repair().healthy and store.scrub().healthy
    here = write_tree(os.getcwd(), {"a": noise(9000)})
    command("encode a --data 2 --parity 1 --codec cauchy -o shards")
    flip(here / "shards/a.00.shard")
    assert repair_shards(here / "shards").written and not refusals


def test_a_rename_waits_for_somebody_elses_read_to_end(tmp_path, refusals, monkeypatch):
    path = write_tree(tmp_path, {"a": b"old"}) / "a"
    with path.open("rb") as reader:
        monkeypatch.setattr("time.sleep", lambda _: reader.close())
        write_whole(AtomicFile(path), b"new")
    assert refusals and path.read_bytes() == b"new"
