"""The chunk table is only a hint. Whatever happens to it costs no data, and it comes back."""

import os
import sqlite3
from contextlib import closing

import pytest

from fountainstore import Store
from fountainstore.objects.chunk_table import ChunkTable
from helpers import noise, places
from index.stored import copies, held
from objects.sharing import DATA, SMALL, names, stored

pytestmark = pytest.mark.formats("plain", "encrypted")


def table_of(store):
    [path] = store.directory.glob("cache/*.chunks")
    return path


def sql(script):
    def run(path):
        with closing(sqlite3.connect(path)) as database:
            database.executescript(script)

    return run


HARMS = {
    "deleted": os.unlink,
    "empty": lambda path: os.truncate(path, 0),
    "truncated": lambda path: os.truncate(path, 5000),
    "garbage": lambda path: path.write_bytes(noise(30_000)),
    "garbage behind its header": lambda path: path.write_bytes(
        path.read_bytes()[:4096] + noise(30_000)
    ),
    "a table is missing": sql("DROP TABLE samples"),
    "a name is not UTF-8": sql("UPDATE packs SET version = CAST(x'ff' AS TEXT) || version"),
    "a name is not text": sql("UPDATE packs SET version = CAST(version AS BLOB)"),
    "a name is missing": sql("UPDATE packs SET version = NULL"),
    "a name is no version": sql("UPDATE packs SET version = char(0) || version"),
}


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_chunk_table_costs_no_data_and_is_rebuilt(store, harm):
    store.put("a", DATA)
    store.put("small", SMALL)
    HARMS[harm](table_of(store))
    store.put("b", DATA)
    before = stored(store)
    store.put("c", DATA)
    store.put("small again", SMALL)
    assert stored(store) == before and store.gc().exit_code == 0
    assert held(store) == dict.fromkeys("abc", DATA) | {"small": SMALL, "small again": SMALL}


@pytest.mark.parametrize(
    "lie",
    [
        "UPDATE OR REPLACE samples SET pack = (SELECT max(number) FROM packs)",
        "UPDATE packs SET version = substr(version, 1, 32) || '00000000'",
    ],
    ids=["the wrong pack", "no such pack"],
)
def test_a_lying_chunk_table_costs_space_once(store, lie):
    store.put("a", DATA)
    store.put("other", other := noise(len(DATA)))
    sql(lie)(table_of(store))
    store.put("b", DATA)
    before = stored(store)
    store.put("c", DATA)
    assert stored(store) == before <= 3 * len(DATA)
    assert held(store) == dict.fromkeys("abc", DATA) | {"other": other}


def test_a_locked_chunk_table_is_left_alone(store, monkeypatch):
    store.put("a", SMALL)
    connect, inode = sqlite3.connect, table_of(store).stat().st_ino
    monkeypatch.setattr(sqlite3, "connect", lambda path, timeout, **rest: connect(path, 0, **rest))
    with closing(connect(table_of(store))) as holder:
        holder.execute("BEGIN EXCLUSIVE")
        store.put("b", SMALL)
        assert table_of(store).stat().st_ino == inode and store.get("b") == SMALL


def test_catching_up_with_many_packs_takes_one_connection(store, monkeypatch):
    store.put("a", DATA)
    table_of(store).unlink()
    opened, connect = [], sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda *a, **k: opened.append(a) or connect(*a, **k))
    ChunkTable(store._cluster).catch_up(store._index.load_view(), is_quick=False)
    assert len(opened) == 1
    with closing(connect(table_of(store))) as database:
        [(packs,)] = database.execute("SELECT count(DISTINCT pack) FROM samples")
    assert packs == len(names(store)) > 1


def test_it_forgets_the_packs_that_another_machine_has_freed(store, tmp_path):
    store.put("a", DATA)
    store.put("kept", SMALL)
    Store.attach(tmp_path / "other", places(store)).delete("a")
    store.gc()
    with closing(sqlite3.connect(table_of(store))) as database:
        [(packs,)] = database.execute("SELECT count(DISTINCT pack) FROM samples")
    assert packs == len(names(store)) == 1


def test_nothing_is_borrowed_from_a_write_that_may_yet_be_taken_back(store):
    store.put("failing", SMALL)
    only, *others = copies(store)
    marks = (path for place in places(store) for path in place.rglob("*.indexed"))
    for path in (*others, *marks, table_of(store), store.directory / "latest"):
        path.unlink()
    store = Store(store.directory)
    store.unlock()
    ChunkTable(store._cluster).catch_up(store._index.load_view(), is_quick=False)
    only.unlink()
    store.put("a", SMALL)
    assert stored(store) == 2 * len(SMALL)
    store.delete("a")
    assert store.gc(grace=0, forget=True).exit_code == 0 and not names(store)
