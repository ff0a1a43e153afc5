"""Copies and moves share their bytes, keep all that an object has, and lose nothing."""

import os
import sqlite3
import subprocess
from collections import Counter
from contextlib import closing

import pytest

from fixtures.released import extract, sha256
from fountainstore import InvalidValue, ObjectNotFound, Store, Unrecoverable
from fountainstore.backends.directory import Directory
from fountainstore.objects.changes import Changes
from fountainstore.objects.transaction import Transaction
from fountainstore.trees import copier
from helpers import (
    MIB,
    before,
    counting_reads,
    files,
    keys,
    make_store,
    noise,
    places,
    segments,
    unmounted,
    write_tree,
)
from index.stored import held, objects, put_all, space
from index.test_kills import kill
from trees.exact import whole_picture

TREE = {"a/x": b"1", "a/in/y": b"2", "ab": b"3", "b/z": b"4"}


@pytest.fixture
def store(tmp_path):
    """It keeps no history."""
    return make_store(tmp_path, 3, 1, codec="cauchy")


@pytest.mark.formats("plain", "encrypted")
def test_no_data_is_read_or_written_and_a_copy_outlives_its_original(store, monkeypatch):
    store.put("a", data := noise(6 * MIB), metadata={"by": "me"})
    taken = space(store)
    with counting_reads(monkeypatch) as reads:
        report = store.copy("a", "b")
        store.move("b", "c")
    assert (report.objects, report.size, report.exit_code) == (1, len(data), 0)
    assert sum(reads) < MIB // 8 and space(store) - taken < MIB // 8
    store.delete("a")
    store.gc()
    assert held(store) == {"c": data} and store.stat("c").metadata == {"by": "me"}


def test_a_tree_keeps_everything_and_its_links_are_not_the_originals(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"in/x": noise(9000), "run": b"#!"})
    (tree / "run").chmod(0o2751)
    (tree / "empty").mkdir(0o710)
    (tree / "link").symlink_to("in/x")
    (tree / "twin").hardlink_to(tree / "in/x")
    os.mkfifo(tree / "pipe")
    store.sync(tree, "a")
    assert store.copy("a", "b", recursive=True).objects == 5
    assert store.move("b", "c/", recursive=True).objects == 5
    store.get_tree(".", out := tmp_path / "out")
    assert sorted(os.listdir(out)) == ["a", "c"]
    assert whole_picture(out / "c/b") == whole_picture(tree)
    assert (out / "c/b/twin").stat().st_nlink == 2


@pytest.mark.parametrize(
    ("key", "new", "added"),
    [
        ("ab", "n", "n"),
        ("ab", "n/", "n/ab"),
        ("ab", "b", "b/ab"),
        ("a/x", ".", "x"),
        ("a", "n", "n/in/y n/x"),
        ("a", "n/", "n/a/in/y n/a/x"),
        ("a/", "n/", "n/in/y n/x"),
        ("a", "b", "b/in/y b/x"),
        ("a/in", ".", "in/y"),
        ("a/", ".", "in/y x"),
        ("a/in", "a", "a/y"),
    ],
)
def test_where_things_go(store, key, new, added):
    put_all(store, TREE)
    store.move(key, new, recursive=True)
    stay = [each for each in TREE if not f"{each}/".startswith(key.rstrip("/") + "/")]
    assert keys(store) == sorted(stay + added.split())


def test_what_makes_no_sense_is_refused_and_changes_nothing(store):
    contents = put_all(store, TREE | {"a/in/in/y": b"5"})
    written = segments(places(store)[0])
    for key, new, why in [
        ("ab", "ab", "onto itself"),
        ("a/x", "a", "onto itself"),
        ("a", ".", "onto itself"),
        ("a/", "a", "onto itself"),
        ("a", "a/in/deeper", "into itself"),
        ("a", "a/", "into itself"),
        (".", "n", "into itself"),
        ("a/in", "a", "would take its place"),
        ("a", "ab", "is an object"),
        ("", "n", "empty"),
        ("a", "", "new key"),
        ("ab", "n" * 1023 + "/", "1,?024"),
    ]:
        for act in (store.copy, store.move):
            with pytest.raises(InvalidValue, match=why):
                act(key, new, recursive=True)
    for key, recursive, why in [("a", False, "directory"), ("./", True, "none"), ("c", True, "no")]:
        with pytest.raises(ObjectNotFound, match=why):
            store.move(key, "n", recursive)
    assert held(store) == contents and segments(places(store)[0]) == written


def test_without_history_only_what_is_named_is_replaced(store):
    put_all(store, {"a/same": b"s", "a/x": b"new", "a/y": b"y", "b/same": b"s", "b/x": b"only"})
    with pytest.raises(InvalidValue, match="b/x is in the way"):
        store.move("a/x", "b/")
    report = store.move("a", "b", recursive=True)
    assert ([each.name for each in report.skipped], report.exit_code) == (["a/x"], 1)
    assert held(store) == {"a/x": b"new", "b/same": b"s", "b/x": b"only", "b/y": b"y"}
    store.copy("a", "b", recursive=True, overwrite=True)
    store.move("b/y", "a/x")
    assert held(store) == {"a/x": b"y", "b/same": b"s", "b/x": b"new"}


def test_with_history_a_move_can_be_seen_past_and_a_copy_can_come_from_there(store, clock):
    store.set_keep("30d")
    put_all(store, contents := {"a/x": noise(9000), "b/x": b"old"})
    then = clock.now()
    store.move("a", "b", recursive=True)
    assert {key: store.at(then).get(key) for key in keys(store.at(then))} == contents
    store.copy("b/x", "b/x", at=then)
    store.copy(".", "past", recursive=True, at=then)
    assert held(store) == {"b/x": b"old"} | {f"past/{k}": data for k, data in contents.items()}


def test_a_directory_that_is_there_keeps_its_mode(store, tmp_path):
    for name, mode in (("open", 0o755), ("private", 0o700)):
        write_tree(tmp_path / name, {name: b""}).chmod(mode)
        store.sync(tmp_path / name, name)
    store.move("open", "private", recursive=True)
    store.get_tree(".", out := tmp_path / "out")
    assert os.listdir(out) == ["private"] and (out / "private").stat().st_mode & 0o777 == 0o700


def test_moving_one_object_is_one_commit(store):
    store.put("a", data := noise(9000))
    written = len(segments(places(store)[0]))
    store.move("a", "b")
    assert len(segments(places(store)[0])) == written + 1 and held(store) == {"b": data}


@pytest.mark.parametrize(
    ("step", "moved"), [((Changes, "prepare_to_share"), 1), ((Transaction, "_commit"), 0)]
)
def test_a_put_that_races_with_a_move_survives(store, monkeypatch, step, moved):
    """If it frees the old bytes before they are pinned, it is the one that is moved."""
    versions = noise(9000), noise(9000, 1)
    store.put("a", versions[0])
    before(monkeypatch, *step, lambda: store.put("a", versions[1]))
    store.move("a", "b")
    assert held(store) == {"b": versions[moved]} | ({} if moved else {"a": versions[1]})


@pytest.mark.parametrize("point", ["replace .manifest 1", "replace .segment 1"])
def test_a_killed_move_leaves_each_object_under_one_name_and_can_be_run_again(store, point):
    contents = put_all(store, objects(25))
    moved = {f"e{key[1:]}": data for key, data in contents.items()}
    kill(store, point, "mv", "-r", "d", "e")
    assert held(store) in (contents, moved)
    store.gc()
    if held(store) == contents:
        store.move("d", "e", recursive=True)
    assert held(store) == moved


def test_a_tree_costs_a_few_requests_for_each_thousand_objects(store, monkeypatch):
    contents, requests = put_all(store, objects(3000, size=100)), Counter()

    def counting(name, real):
        def counted(*arguments):
            requests["pins" if name == "create" and arguments[1].endswith(".pin") else name] += 1
            return real(*arguments)

        return counted

    for name in ("read", "open", "create", "list", "delete", "touch"):
        monkeypatch.setattr(Directory, name, counting(name, getattr(Directory, name)))
    monkeypatch.setattr(copier, "_AT_ONCE", 1000)
    assert store.move("d", "e", recursive=True).objects == 3000
    assert requests["pins"] == 3 * 3 and requests.total() < 3 * 3 * 80  # Groups times targets.
    assert keys(store) == sorted(f"e{key[1:]}" for key in contents)


def test_what_is_damaged_is_stored_again_and_what_is_lost_stays(store):
    contents = {"a/damaged": noise(9000), "a/lost": noise(9000, 1), "a/whole": noise(9000, 2)}
    for key, data in contents.items():
        store.put(key, data)
    for key, harmed in (("a/damaged", places(store)[:1]), ("a/lost", places(store))):
        for place in harmed:
            files(place, key, "*.shard")[0].unlink()
    with pytest.raises(Unrecoverable):
        store.move("a/lost", "found")
    assert store.move("a", "b", recursive=True).exit_code == 4
    assert keys(store) == ["a/lost", "b/damaged", "b/whole"]
    with unmounted(places(store)[1]):
        assert store.get("b/damaged") == contents["a/damaged"]


@pytest.fixture
def database(store, tmp_path):
    """It is stored as t/app, and its one row is only in its log."""
    (tmp_path / "home").mkdir()
    with closing(sqlite3.connect(tmp_path / "home/app", isolation_level=None)) as db:
        db.executescript("pragma journal_mode = wal; create table t as select randomblob(9000)")
        store.sync(tmp_path / "home", "t")


def test_a_database_and_its_logs_move_in_one_commit(store, database, monkeypatch):
    monkeypatch.setattr(copier, "_AT_ONCE", 1)
    seen = []
    report = store.move("t", "u", recursive=True, progress=lambda key: seen.append(keys(store)))
    assert (report.objects, report.skipped) == (3, [])
    assert seen == [["u/app", "u/app-shm", "u/app-wal"]] * 3
    store.put("plain.db", b"no log")
    store.copy("plain.db", "u/app")
    assert keys(store) == ["plain.db", "u/app"]


def test_a_database_whose_log_is_lost_stays_whole_where_it_is(store, database):
    store.put("t/app-wal", noise(9000))
    for place in places(store):
        for path in (place / store.stat("t/app-wal").folder).glob("*.shard"):
            path.unlink()
    assert store.move("t", "u", recursive=True).exit_code == 4
    assert keys(store) == ["t/app", "t/app-shm", "t/app-wal", "u/"]


def test_a_database_can_take_the_name_of_its_own_log(store):
    put_all(store, {"a.db": b"database", "a.db-wal": b"log"})
    store.move("a.db", "a.db-wal")
    assert held(store) == {"a.db-wal": b"database", "a.db-wal-wal": b"log"}


@pytest.mark.parametrize("archive", ["format-1/cauchy", "format-2/plain"])
def test_objects_of_older_formats_move_without_their_bytes(tmp_path, archive):
    extract(archive, tmp_path / "old")
    store = Store(tmp_path / "old/store")
    old_format, largest = store.format, max(store.list(), key=lambda info: info.size)
    digest, described = sha256(store.get(largest.key)), store.stat(largest.key, sharing=True)
    with pytest.raises(ObjectNotFound):
        store.move("mistyped", "new")
    assert store.format == old_format and described.shared == 0 < described.would_free
    store._auto_gc.note_run()  # On a nearly full disk, the first write would gather the packs.
    store.copy(largest.key, "copied")
    store.move("copied", "moved")
    assert store.stat("moved").folder == largest.folder
    assert store.stat("moved", sharing=True).shared == largest.size
    store.delete(largest.key)
    store.gc()
    assert sha256(store.get("moved")) == digest


def test_hard_links_are_unchanged_for_a_sync_after_their_tree_was_moved(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"d/a": b"data"})
    (tree / "d/b").hardlink_to(tree / "d/a")
    store.sync(tree, "old")
    store.move("old", "new", recursive=True)
    assert store.sync(tree, "new").changes == []

    # An equal pair that takes the place of a moved one stays another file.
    store.sync(tree, "again")
    store.move("again/d", "again/e", recursive=True)
    (tree / "d").rename(tree / "e")
    subprocess.run(["cp", "-a", tree / "e", tree / "d"], check=True)
    store.sync(tree, "again")
    store.get_tree("again", out := tmp_path / "out")
    assert [path.stat().st_nlink for path in out.glob("*/*")] == [2] * 4
