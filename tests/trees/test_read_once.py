"""Renamed files and further hard links are not read, and a changed file is read only once."""

import os
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from msgspec.structs import replace

import mounts
from fountainstore.index.entry import Entry
from fountainstore.index.extent import Extent, ExtentKind
from fountainstore.local import inputs
from fountainstore.objects.ingest import PendingEntry
from fountainstore.objects.tables import finish_pack
from fountainstore.objects.transaction import Transaction
from fountainstore.shards.frames import FrameWriter
from fountainstore.trees import compare, twins
from helpers import MIB, before, files, make_store, noise, overwrite, places, write_tree
from index.stored import held, packs, space
from trees.exact import counts, picture

FILES = {"d/large": noise(5 * MIB), "d/in/medium": noise(300_000, 1), "d/small": b"small"}
WAYS = {
    "sync": lambda store, tree: store.sync(tree, "t"),
    "put -r": lambda store, tree: store.put_tree(tree, "t"),
    "workers": lambda store, tree: store.put_tree(tree, "t", executor=ThreadPoolExecutor(1)),
}
each_way = pytest.mark.parametrize("back_up", WAYS.values(), ids=WAYS)


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 3, 1, codec="cauchy")


@pytest.fixture
def tree(tmp_path, store):
    store.sync(tree := write_tree(tmp_path / "tree", FILES), "t")
    return tree


@pytest.fixture
def opened(monkeypatch):
    """The names of the user's files that are read."""
    names, real = [], inputs._open_plain
    monkeypatch.setattr(compare, "is_in_memory", lambda path: False)
    monkeypatch.setattr(
        inputs, "_open_plain", lambda path, how: names.append(Path(path).name) or real(path, how)
    )
    return names


def assert_restores(store, tree):
    store.gc()
    store.get_tree("t", out := tree.with_name("out"))
    assert picture(out) == picture(tree)


def as_format_2_stored_it(store, key):
    """Store an object again as frames, which have no chunks, and with no owner."""
    objects, data = store._objects, store.get(key)
    entry = objects.locate(key).entry
    store.delete(key)
    with Transaction(objects.index, objects.layouts) as transaction:
        pack = transaction.begin_pack(key)
        (frames := FrameWriter(pack.write)).write(data)
        assert not frames.finish(()).transforms
        extent = Extent(ExtentKind.OWN_PACK, pack.version, 0, pack.size, len(data), False)
        old = replace(entry.file_metadata, owner=None)
        described = Entry(key, "", "", 0, entry.kind, entry.size, entry.blake3, entry.attributes)
        entry = replace(described, extents=(extent,), file_metadata=old)
        finish_pack(pack, [entry], [])
        transaction.add(PendingEntry(entry, packs=[pack]))


@each_way
def test_the_large_files_of_a_renamed_folder_are_not_read(store, tree, opened, back_up):
    taken = space(store)
    (tree / "d").rename(tree / "e")
    back_up(store, tree)
    assert opened == ["small"] and space(store) - taken < 100_000
    assert counts(store.sync(tree, "t", delete=True)) == (0, 0, 3, 3)
    assert_restores(store, tree)


@each_way
def test_a_hard_link_is_read_once_and_not_at_all_after_a_rename(
    store, tmp_path, opened, back_up, monkeypatch
):
    monkeypatch.setattr(twins, "_MOST_WAITING", 3)
    tree = write_tree(tmp_path / "tree", FILES)
    for number, name in enumerate(2 * ["d/large", "d/in/medium"]):
        (tree / f"d/z{number}").hardlink_to(tree / name)
    back_up(store, tree)
    assert sorted(opened) == ["large", "medium", "small"]
    (tree / "d").rename(tree / "e")
    assert counts(store.sync(tree, "t", delete=True)) == (7, 0, 7, 0)
    assert opened[3:] == ["small"]
    overwrite(tree / "e/z1", 0, b"changed")
    assert counts(store.sync(tree, "t")) == (0, 3, 0, 4) and opened[4:] == ["medium"]
    assert_restores(store, tree)


def test_folders_that_change_places_are_not_read(store, tree, opened):
    store.sync(write_tree(tree, {"e/large": noise(MIB, 2)}), "t")
    opened.clear()
    for old, new in ("dx", "ed", "xe"):
        (tree / old).rename(tree / new)
    store.sync(tree, "t", delete=True)
    assert opened == ["small"]
    assert_restores(store, tree)


def test_an_object_of_format_2_is_neither_stored_again_nor_read_after_a_rename(store, tree, opened):
    as_format_2_stored_it(store, "t/d/large")
    (tree / "d").rename(tree / "e")
    taken = space(store)
    store.sync(tree, "t", delete=True)
    assert opened == ["small"]
    os.utime(tree / "e/large")
    assert store.sync(tree, "t").size == 0 and space(store) - taken < 100_000
    assert_restores(store, tree)


@pytest.mark.parametrize("doubt", ["checksum", "in memory", "coarse times", "lost"])
def test_where_the_status_or_the_object_is_in_doubt_the_file_is_read(
    store, tmp_path, opened, monkeypatch, doubt
):
    monkeypatch.setattr(compare, "is_in_memory", lambda path: doubt == "in memory")
    if doubt == "coarse times":
        monkeypatch.setattr(compare, "_COARSE_NS", 1)
    store.sync(tree := write_tree(tmp_path / "tree", {"d/a": noise(300_000)}), "t")
    for place in places(store) if doubt == "lost" else ():
        files(place, "t/d/a", "*.shard")[0].unlink()
    (tree / "d").rename(tree / "e")
    store.sync(tree, "t", delete=True, checksum=doubt == "checksum")
    assert opened == ["a", "a"] and held(store) == {"t/e/a": noise(300_000)}


def test_a_file_that_only_looks_alike_or_changes_meanwhile_is_read(store, tree, monkeypatch):
    write_tree(tree, {"other/large": noise(5 * MIB, 3)})
    shutil.copystat(tree / "d/large", tree / "other/large")
    store.put("later", b"so that every file is older than the last write")
    (tree / "d").rename(tree / "e")
    before(monkeypatch, twins.Twins, "take", lambda: overwrite(tree / "e/in/medium", 0, b"new"))
    store.sync(tree, "t", delete=True)
    assert_restores(store, tree)


def test_the_same_status_on_another_file_system_is_no_match(store, tmp_path, opened, monkeypatch):
    """Two new file systems give out the same inodes, and may be written in the same tick."""
    monkeypatch.setattr(compare, "fingerprint_of", lambda status, hard_link: 7)
    monkeypatch.setattr(twins, "fingerprint_of", compare.fingerprint_of)
    tree = write_tree(tmp_path / "tree", {"other": b""})
    with mounts.tmpfs(tree / "one", "size=1m"), mounts.tmpfs(tree / "two", "size=1m"):
        for seed, name in enumerate(["one/a", "two/a"]):
            os.utime(write_tree(tree, {name: noise(300_000, seed)}) / name, (1, 1))
        store.sync(tree, "t", exclude=["two"])
        store.sync(tree, "t")
    assert store.get("t/two/a") == noise(300_000, 1)


def test_a_renamed_database_is_read_only_if_it_has_a_log(store, tmp_path, opened):
    (tree := tmp_path / "tree").joinpath("d").mkdir(parents=True)
    with (
        closing(sqlite3.connect(tree / "d/quiet")) as quiet,
        closing(sqlite3.connect(tree / "d/busy")) as busy,
    ):
        for database in (quiet, busy):
            database.executescript("create table t as select randomblob(300000)")
        busy.executescript("pragma journal_mode = wal; delete from t")
        store.sync(tree, "t")
        opened.clear()
        (tree / "d").rename(tree / "e")
        store.sync(tree, "t")
        assert "busy" in opened and "quiet" not in opened
        assert store.get("t/e/quiet") == (tree / "e/quiet").read_bytes()


def test_a_sync_of_new_files_lists_the_store_once(store, tree, monkeypatch):
    monkeypatch.delattr(twins._StoredFiles, "twin_of")
    (tree / "new").write_bytes(noise(MIB, 4))
    os.utime(tree / "new")
    assert store.sync(tree, "t").added == 1


@pytest.mark.formats("plain", "encrypted")
@pytest.mark.parametrize("name", ["d/large", "d/in/medium"])
def test_a_changed_file_of_the_same_size_is_read_once(store, tree, opened, name):
    overwrite(tree / name, 200_000, b"changed")
    assert counts(store.sync(tree, "t")) == (0, 1, 0, 2) and len(opened) == 1
    assert store.get(f"t/{name}") == (tree / name).read_bytes()


@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_large_file_that_proves_the_same_leaves_no_version_and_no_pack(
    store, tree, opened, is_damaged
):
    """Nothing is borrowed from a damaged pack, so the put has then written one of its own."""
    store.set_keep("30d")
    first, second = places(store)[:2]
    if is_damaged:
        files(first, "t/d/large", "*.shard")[0].unlink()
    there = packs(second)
    for name in ("d/large", "d/in/medium"):
        (tree / name).chmod((tree / name).stat().st_mode)
    assert counts(store.sync(tree, "t")) == (0, 0, 0, 3) == counts(store.sync(tree, "t"))
    assert len(opened) == 2 and len(store.history("t/d/large")) == 1
    assert packs(second) == there and not list(second.glob("index/*.pin"))
