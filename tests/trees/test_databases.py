"""A database and its logs are stored, dropped and restored as one state."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import fsspec
import pytest

from helpers import keys, make_store, read_tree, write_tree

WAYS = {
    "sync": lambda store, **options: store.sync("home", "t", **options),
    "put -r": lambda store, **options: store.put_tree("home", "t", **options),
    "put": lambda store, **options: store.put("t/app", Path("home/app"), **options),
}
each_way = pytest.mark.parametrize("back_up", WAYS.values(), ids=WAYS)


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 2, 1, keep="30d", codec="cauchy")


@pytest.fixture
def database(command):
    """It is held open, so its ten rows are only in the log. Its name gives nothing away."""
    os.mkdir("home")
    with closing(sqlite3.connect("home/app", isolation_level=None, check_same_thread=False)) as db:
        db.executescript("pragma synchronous = off; pragma journal_mode = wal")
        db.executescript("create table rows (data); pragma wal_checkpoint(truncate)")
        add_rows(db)
        yield db


@pytest.fixture
def fs(store):
    return fsspec.filesystem("fountain", store=store)


def add_rows(database):
    database.execute("insert into rows values " + ", ".join(["(randomblob(3000))"] * 10))


def rows_in(path):
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
        return database.execute("select count(*) from rows").fetchone()[0]


@each_way
def test_a_checkpoint_between_the_reads_loses_no_commit(store, database, back_up):
    pending = ["pragma wal_checkpoint(truncate)"]

    def checkpoint(amount):
        if amount == os.path.getsize("home/app-shm") and pending:
            database.execute(pending.pop())

    back_up(store, progress=checkpoint)
    store.get_tree("t", "out")
    assert not pending and rows_in("out/app") == 10


def test_a_database_that_never_rests_fails_and_the_old_state_stands(store, database):
    store.sync("home", "t")
    add_rows(database)

    def touch_the_database(amount):
        if amount == os.path.getsize("home/app-wal"):
            os.utime("home/app")

    report = store.sync("home", "t", progress=touch_the_database)
    assert report.exit_code == 1 and "database" in report.skipped[0].why
    store.get_tree("t", "out")
    assert rows_in("out/app") == 10


@each_way
def test_the_log_of_an_earlier_state_is_not_restored(store, database, back_up):
    back_up(store)
    add_rows(database)
    database.close()
    back_up(store)
    assert store.get_tree("t", "out").exit_code == 0
    store.get_file("t/app", "alone")
    assert rows_in("out/app") == rows_in("alone") == 20


def test_a_sync_counts_each_file_once_and_drops_a_log_that_is_gone(store, database):
    assert store.sync("home", "t").added == 3 == store.sync("home", "t").unchanged
    database.close()
    for dry_run in (True, False):
        report = store.sync("home", "t", dry_run=dry_run)
        assert (report.changed, report.deleted, report.unchanged) == (1, 2, 0)
    assert keys(store) == ["t/app"]


def test_an_ordinary_file_with_such_a_name_is_no_log(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"travel": b"plans", "travel-journal": b"day 1"})
    store.sync(tree, "t")
    (tree / "travel-journal").rename(tmp_path / "kept")
    store.sync(tree, "t")
    assert keys(store) == ["t/travel", "t/travel-journal"]
    store.delete("t/travel-journal")
    (tmp_path / "kept").rename(tree / "travel-journal")
    assert store.get_tree("t", tree).exit_code == 0 and len(read_tree(tree)) == 2


def test_one_database_is_fetched_and_reverted_with_its_log(store, database):
    store.sync("home", "t")
    then = store.history("t/app")[0].version
    store.get_file("t/app", "first")
    add_rows(database)
    database.close()
    store.sync("home", "t")
    store.revert("t/app", then)
    store.get_file("t/app", "reverted")
    assert rows_in("first") == rows_in("reverted") == 10


@pytest.mark.parametrize("line", ["get -r t {}", "get t/app {}/app"])
def test_a_local_log_goes_with_its_database_but_only_if_nothing_is_lost(
    command, store, database, line
):
    store.sync("home", "t")
    shutil.copytree("home", "known")
    add_rows(database)
    shutil.copytree("home", "unknown")
    add_rows(database)
    database.close()
    store.sync("home", "t")
    before = read_tree("unknown")
    assert "app-wal has changes" in command(line.format("unknown"), code=1).err
    assert read_tree("unknown") == before
    command(line.format("unknown") + " --overwrite")
    command(line.format("known"))
    assert rows_in("known/app") == rows_in("unknown/app") == 30


def test_no_log_is_restored_beside_a_database_that_stays(store, database):
    store.sync("home", "t")
    add_rows(database)
    database.close()
    report = store.get_tree("t", "home")
    assert len(report.skipped) == 3 and os.listdir("home") == ["app"]
    assert rows_in("home/app") == 20


def test_a_transaction_that_begins_after_the_listing_is_rolled_back(store, database):
    database.executescript("pragma journal_mode = delete; pragma cache_size = 1")
    write_tree("home", {"a": b"read first"})

    def begin(_):
        if not database.in_transaction:
            database.execute("begin")
            database.execute("update rows set data = zeroblob(9000)")
            add_rows(database)

    assert store.sync("home", "t", progress=begin).exit_code == 0
    store.get_tree("t", "out")
    assert "t/app-journal" in keys(store) and rows_in("out/app") == 10


def test_an_excluded_log_is_stored_with_its_database(store, database):
    for rows in (10, 20):
        store.sync("home", "t", exclude=["*-wal", "*-shm"])
        store.get_file("t/app", f"out{rows}")
        assert rows_in(f"out{rows}") == rows and keys(store) == ["t/app", "t/app-wal"]
        add_rows(database)
    assert store.sync("home", "u", exclude=["app", "*-wal", "*-shm"]).added == 0


@pytest.mark.parametrize(
    "put",
    [
        lambda fs: fs.put("home/app", "t/app"),
        lambda fs: fs.put_file("home/app", "t/app"),
        lambda fs: fs.put("home/*", "t/"),
        lambda fs: fs.put("home", "t", recursive=True),
    ],
)
def test_fsspec_puts_copies_and_moves_a_database_with_its_log(fs, store, database, put):
    put(fs)
    fs.cp("t/app", "copied")
    fs.mv("t/app", "moved")
    fs.get(["copied", "moved"], "out/")
    assert rows_in("out/copied") == rows_in("out/moved") == 10
    assert not fs.find("t")


@pytest.mark.parametrize("way", ["bytes", "put", "put -r", "sync", "copy"])
def test_the_log_of_a_deleted_database_is_never_applied_to_the_next(fs, store, database, way):
    store.sync("home", "t")
    store.delete("t/app")
    assert keys(store) == ["t/app-shm", "t/app-wal"]
    add_rows(database)
    database.close()
    if way == "bytes":
        store.put("t/app", Path("home/app").read_bytes())
    elif way == "copy":
        store.sync("home", "other")
        fs.cp("other/app", "t/app")
    else:
        WAYS[way](store)
    then = store.history("t/app")[0].version
    store.get_tree("t", "tree")
    fs.get("t", "fetched", recursive=True)
    fs.cp("t", "u", recursive=True)
    store.get_tree("u", "copied")
    store.delete_tree("t")
    store.revert("t", then, recursive=True)
    store.get_tree("t", "reverted")
    assert [rows_in(f"{each}/app") for each in ("tree", "fetched", "copied", "reverted")] == [
        20
    ] * 4
