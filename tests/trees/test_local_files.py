"""A restore destroys nothing of which the store has no copy, and a backup changes nothing."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import fsspec
import pytest

from fountainstore import FileError
from helpers import MIB, files, keys, make_store, noise, places, read_tree, write_tree
from trees.exact import picture
from users import as_user, give, needs_root


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 2, 1, keep="30d", codec="cauchy")


@contextmanager
def deep_directory(top):
    try:
        for level in range(1200):
            os.mkdir(f"{top}{'/d' * level}")
        yield
    finally:
        subprocess.run(["rm", "-rf", top], check=True)


@pytest.mark.parametrize("others", [0, 40])
def test_a_restore_replaces_only_what_the_store_can_give_back(store, tmp_path, others):
    contents = {f"z{n}": b"" for n in range(others)} | {"edited": b"1", "synced": b"1"}
    tree = write_tree(tmp_path / "tree", contents)
    for name in ("file now", "moved link"):
        (tree / name).symlink_to("edited")
    store.sync(tree, "t")
    then, old = store.history("t/synced")[0].version, picture(tree)
    store.sync(write_tree(tree, {"synced": b"2"}), "t")
    for name in ("file now", "moved link"):
        (tree / name).unlink()
    write_tree(tree, {"edited": b"work", "file now": b"more work"})
    (tree / "moved link").symlink_to("synced")
    report = store.at(then).get_tree("t", tree)
    assert {each.name for each in report.skipped} == {"t/edited", "t/file now", "t/moved link"}
    assert report.exit_code == 1 and os.readlink(tree / "moved link") == "synced"
    kept = {"edited": b"work", "file now": b"more work", "moved link": b"1"}
    assert read_tree(tree) == contents | kept
    assert not store.at(then).get_tree("t", tree, overwrite=True).skipped
    assert picture(tree) == old


def test_a_version_that_is_lost_is_no_copy(store, tmp_path):
    store.put("t/a", only_copy := noise(9000))
    store.put("t/a", b"new")
    for place in places(store):
        files(place, "t/a", "*.shard")[0].unlink()
    assert store.get_tree("t", write_tree(tmp_path / "out", {"a": only_copy})).exit_code == 1
    assert read_tree(tmp_path / "out") == {"a": only_copy}


def test_work_that_is_saved_during_a_download_stays(store, tmp_path):
    store.put("t/a", noise(5 * MIB))
    out = tmp_path / "out"
    report = store.get_tree("t", out, progress=lambda _: write_tree(out, {"a": b"work"}))
    assert report.exit_code == 1 and read_tree(out) == {"a": b"work"}


def test_a_stored_link_comes_back_as_one_and_nothing_is_written_through_it(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"thesis": b"work"})
    (tree / "latest").symlink_to("thesis")
    (tree / "up").symlink_to(tree)
    store.sync(tree, "t")
    store.get_file("t/latest", tree / "latest")
    assert os.readlink(tree / "latest") == "thesis"
    with pytest.raises(FileError, match="exists"):
        store.get_file("t/latest", tree / "thesis", overwrite=False)
    store.salvage("t/latest", tree / "latest")
    store.put("t/up/thesis", b"ruin")
    system, out = fsspec.filesystem("fountain", store=store), tmp_path / "out"
    with pytest.raises(FileError, match="through a stored link"):
        system.get(["t/up", "t/up/thesis"], [f"{out}/up", f"{out}/up/thesis"])
    assert (tree / "thesis").read_bytes() == b"work"


def test_put_of_a_tree_keeps_all_that_a_sync_does(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"d/a": b"a", os.fsdecode(b"caf\xe9"): b""})
    (tree / "empty").mkdir()
    (tree / "empty").chmod(0o1777)
    (tree / "link").symlink_to("nowhere")
    (tree / "twin").hardlink_to(tree / "d/a")
    report = store.put_tree(tree, "t")
    assert (report.objects, report.skipped) == (4, [])
    store.get_tree("t", tmp_path / "out")
    assert picture(tmp_path / "out") == picture(tree)


@pytest.mark.parametrize("way", ["sync", "put_tree"])
def test_only_the_stores_own_files_are_left_out(store, tmp_path, way):
    marker = (places(store)[0] / "fountainstore.marker").read_bytes()
    others = {"copy/fountainstore.marker": marker, "copy/fountainstore.toml": b"", "copy/a": b""}
    others |= {"store/my notes": b"", "store/targets/1/my photo": b""}
    report = getattr(store, way)(write_tree(tmp_path, others), "t")
    assert report.exit_code == 0 and keys(store) == sorted(f"t/{name}" for name in others)


@pytest.mark.parametrize("way", ["sync", "put_tree", "put"])
def test_reading_leaves_the_access_times(store, tmp_path, way):
    tree = write_tree(tmp_path / "tree", {"d/a": noise(512)})
    for path in (paths := [tree, tree / "d", tree / "d/a"]):
        os.utime(path, (1, 10**9))
    if way == "put":
        store.put("a", tree / "d/a")
    else:
        getattr(store, way)(tree, "t")
    assert [path.stat().st_atime for path in paths] == [1, 1, 1]


@needs_root
def test_the_files_of_another_user_are_read_all_the_same(home):
    store = make_store(home, 2, 1)
    give(home)
    tree = write_tree(home / "tree", {"d/a": b"a"})
    assert as_user(lambda: store.sync(tree, "t")).added == 1


def test_each_time_that_is_not_kept_is_named(store, tmp_path, caplog):
    tree = write_tree(tmp_path / "tree", {"plain": b"", "late": b""})
    os.utime(tree / "late", (0, 10**10))
    store.sync(tree, "t")
    assert "plain" not in caplog.text
    assert f"The time of {tree}/late" in caplog.text or (tree / "late").stat().st_mtime < 10**10


def test_each_time_that_the_destination_cannot_hold_is_named(store, tmp_path, caplog, monkeypatch):
    tree, utime = write_tree(tmp_path / "tree", {f"{n:02}": b"" for n in range(40)}), os.utime
    for name in ("20", "30"):
        os.utime(tree / name, (0, 0))
    store.sync(tree, "t")
    monkeypatch.setattr(os, "utime", lambda file, ns: utime(file, ns=(0, max(ns[1], 10**18))))
    store.get_tree("t", tmp_path / "out")
    assert [Path(record.args[0]).name for record in caplog.records] == ["20", "30"]


def test_a_very_deep_directory_is_no_obstacle(command, store):
    store.put("t/a", b"a")
    os.mkdir("out")
    with deep_directory("out/a"):
        command("get -r t out")
        assert Path("out/a").read_bytes() == b"a"
    write_tree(".", {"file": b"data"})
    command("encode file --data 1 --parity 1 --codec cauchy -o shards")
    with deep_directory("shards/deep"):
        assert command("decode shards -o -").out == "data"
        command("repair --loose shards")
