"""A sync is not fooled by absent disks, by writes through mmap or by objects that are lost."""

import mmap
import os
import shutil
from contextlib import nullcontext, suppress

import pytest

import mounts
from fountainstore import InvalidValue, Store, Unrecoverable
from helpers import files, keys, make_store, noise, places, shard, unmounted, write_tree
from trees.exact import counts

DISKS = {
    "another device": lambda path: mounts.tmpfs(path, "size=1m"),
    "a bind mount": lambda path: mounts.bound(path, path.parents[2] / "elsewhere"),
}


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 2, 1, codec="cauchy")


@pytest.mark.parametrize("mount", DISKS.values(), ids=DISKS)
@pytest.mark.parametrize("removed", [None, "media/my disk", "media"])
def test_delete_spares_an_absent_disk(store, tmp_path, mount, removed):
    tree = write_tree(tmp_path / "tree", {"a": b"", "gone": b"", "media/my disk/hidden": b""})
    with mount(tree / "media/my disk") as disk:
        write_tree(disk, {"photo": b""})
        store.sync(tree, "t")
    (tree / "gone").unlink()
    if removed:
        shutil.rmtree(tree / removed)
    for _ in range(2):
        report = store.sync(tree, "t", delete=True)
        assert report.exit_code == 1 and report.skipped[0].name == str(disk)
        assert keys(store) == ["t/a", "t/media/my disk/photo"]
    assert store.sync(tree, "t", delete=True, force=True).deleted == 1


@pytest.mark.parametrize(("source", "prefix"), [("disk", "."), ("disk/photos", "t")])
def test_delete_is_refused_without_the_disk_that_held_the_source(store, tmp_path, source, prefix):
    with mounts.tmpfs(tmp_path / "disk", "size=1m"):
        store.sync(write_tree(tmp_path / source, {"photo": b""}), prefix)
    tree = write_tree(tmp_path / source, {"stray": b""})
    with pytest.raises(InvalidValue, match="was mounted there"):
        store.sync(tree, prefix, delete=True)
    assert store.sync(tree, prefix, delete=True, force=True).deleted == 1
    assert store.sync(tree, prefix, delete=True).exit_code == 0


def test_delete_spares_a_disk_in_whose_place_an_empty_one_is_mounted(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"a": b""})
    for contents, code in (({"photo": b""}, 0), ({}, 1)):
        with mounts.tmpfs(tree / "disk", "size=1m") as disk:
            write_tree(disk, contents)
            assert store.sync(tree, "t", delete=True).exit_code == code
    assert keys(store) == ["t/a", "t/disk/photo"]


def test_a_file_whose_bind_mount_is_absent_is_neither_replaced_nor_deleted(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"a": b"", "point": b""})
    (real := tmp_path / "real").write_bytes(b"data")
    with mounts.bound(tree / "point", real):
        assert store.sync(tree, "t").added == 2 == store.sync(tree, "t").unchanged
    reports = [store.sync(tree, "t")]
    (tree / "point").unlink()
    reports.append(store.sync(tree, "t", delete=True))
    for report in reports:
        assert report.exit_code == 1 and report.skipped[0].name == str(tree / "point")
    assert store.get("t/point") == b"data"
    (tree / "point").write_bytes(b"new")
    assert store.sync(tree, "t", force=True).changed == 1 and not store.sync(tree, "t").skipped


@pytest.mark.parametrize("place", [None, "tmpfs", "overlay"])
def test_every_write_through_mmap_is_seen(store, tmp_path, place):
    tree = tmp_path / "tree"
    ways = {
        None: nullcontext(),
        "tmpfs": mounts.tmpfs(tree, "size=1m"),
        "overlay": mounts.overlay(tree),
    }
    with ways[place]:
        write_tree(tree, {"table": bytes(4096)})
        with open(tree / "table", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
            for number in (1, 2, 2, 3):
                mapped[0] = number
                store.sync(tree, "t")
                assert store.get("t/table")[0] == number


def read(store):
    with pytest.raises(Unrecoverable):
        store.get("t/a")


@pytest.mark.formats("plain", "encrypted")
@pytest.mark.parametrize("find_out", [Store.scrub, Store.repair, read])
def test_what_was_found_lost_is_stored_again(store, tmp_path, monkeypatch, find_out):
    tree = write_tree(tmp_path / "tree", {"a": noise(9000)})
    store.sync(tree, "t")
    for path in (shard(place, "t/a") for place in places(store)):
        path.write_bytes(noise(path.stat().st_size))
    with monkeypatch.context() as patch:
        if find_out is not read:
            patch.delenv("FOUNTAINSTORE_PASSWORD", raising=False)
        find_out(Store(store.directory))
    assert counts(store.sync(tree, "t")) == (0, 1, 0, 0) and store.get("t/a") == noise(9000)
    assert counts(store.sync(tree, "t")) == (0, 0, 0, 1)


def test_missing_shards_are_noticed_but_an_offline_target_is_no_loss(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"a": noise(9000)})
    store.sync(tree, "t")
    with unmounted(*places(store)), suppress(Unrecoverable):
        store.scrub()
    assert not (store.directory / "lost").exists()
    for place, changed in zip(places(store), (0, 1), strict=True):
        os.unlink(files(place, "t/a", "*.shard")[0])
        assert store.sync(tree, "t").changed == changed
    assert store.get("t/a") == noise(9000)


def test_a_lost_pack_costs_no_directory(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"full/a": noise(9000)})
    (tree / "empty").mkdir()
    store.sync(tree, "t")
    for place in places(store)[:3]:
        shard(place, "t/full/a").unlink()
    assert store.scrub().lost == ["t/full/a"]
    report = store.get_tree("t", tmp_path / "out")
    assert [each.name for each in report.skipped] == ["t/full/a"]
    assert (tmp_path / "out/empty").is_dir()
