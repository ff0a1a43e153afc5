import pickle
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import fsspec
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import zarr

from fountainstore import FileError
from fountainstore.errors import InvalidValue
from helpers import MIB, files, keys, noise, places, write_tree

LARGE = noise(5 * MIB)
BEFORE = {"d/old": noise(9000, 1), "d/in/x": b"x", "kept": noise(9000, 2), "moved": noise(9000, 3)}


class Midway(Exception):
    pass


def contents(store):
    return {key: store.get(key) for key in keys(store)}


def change_everything(fs, tree):
    """Make each kind of change, some on top of others, and return what should be there."""
    fs.rm("d", recursive=True)
    assert not fs.exists("d")
    fs.put(str(tree), "d", recursive=True)  # Not into d/tree, since d is gone.
    with fs.open("large.tmp", "wb") as file:
        file.write(LARGE)
    fs.mv("large.tmp", "large")
    fs.pipe({"small.tmp": noise(300_000, 4), "gone": b""})
    fs.mv("small.tmp", "small")
    fs.rm_file("gone")
    fs.copy("kept", "copy")
    fs.mv("moved", "e/moved")
    fs.write_text("log", "one ")
    with fs.open("log", "a") as file:
        file.write("two")
    with pytest.raises(FileExistsError):
        fs.open("log", "xb")
    fs.mkdir("empty")
    after = {"d/new": b"new", "large": LARGE, "small": noise(300_000, 4), "log": b"one two"}
    after |= {"kept": BEFORE["kept"], "copy": BEFORE["kept"], "e/moved": BEFORE["moved"]}
    assert fs.cat(fs.find("")) == after
    assert fs.ls("", detail=False) == "copy d e empty kept large log small".split()  # noqa: SIM905
    return after


@pytest.mark.formats("plain", "encrypted")
def test_a_transaction_sees_its_changes_and_others_see_them_all_at_its_end(fs, pair, tmp_path):
    fs.pipe(BEFORE)
    with fs.transaction:
        after = change_everything(fs, write_tree(tmp_path / "tree", {"new": b"new"}))
        assert contents(pair) == BEFORE
    assert len({info.version for info in pair.list() if info.key != "kept"}) == 1
    pair.gc()
    assert contents(pair) == after and fs.isdir("empty") and not pair.scrub().faults


def test_a_transaction_that_fails_leaves_nothing_behind(fs, pair, tmp_path):
    fs.pipe(BEFORE)
    stored = list(map(files, places(pair)))
    with pytest.raises(Midway), fs.transaction:
        change_everything(fs, write_tree(tmp_path / "tree", {"new": b"new"}))
        raise Midway
    assert fs.cat(fs.find("")) == BEFORE and not fs.exists("empty")
    assert list(map(files, places(pair))) == stored
    fs.pipe("later", b"")
    assert "later" in keys(pair)


def test_a_directory_stays_listed_when_a_transaction_deletes_its_first_file(fs):
    fs.pipe({"d/a": b"", "d/b": b""})
    with fs.transaction:
        fs.rm("d/a")
        assert fs.ls("", detail=False) == ["d"] and fs.isdir("d")


def test_a_transaction_can_be_started_and_ended_by_calls(fs, pair):
    fs.start_transaction()
    fs.pipe("a", b"")
    with fs.transaction:
        fs.pipe("b", b"")
    assert keys(pair) == []
    fs.end_transaction()
    with fs.start_transaction():
        fs.pipe("c", b"")
    fs.start_transaction()
    fs.rm("a")
    fs.transaction.complete(commit=False)
    assert keys(pair) == ["a", "b", "c"]
    with pytest.raises(InvalidValue, match="no transaction"):
        fs.end_transaction()


def test_half_a_transaction_is_never_committed(fs, pair):
    with pytest.raises(FileError, match="b is still open"), fs.transaction:
        fs.pipe("a", b"")
        file = fs.open("b", "wb")
    with pytest.raises(InvalidValue, match="has ended"):
        file.close()
    never_closed = pytest.warns(RuntimeWarning, match="never closed")
    with never_closed, pytest.raises(FileError, match="b was never closed"), fs.transaction:
        fs.pipe("a", b"")
        fs.open("b", "wb").write(b"half")
    with pytest.raises(FileError, match="a block inside"), fs.transaction:  # noqa: SIM117
        with suppress(Midway), fs.transaction:
            fs.pipe("a", b"")
            raise Midway
    assert keys(pair) == []


@pytest.mark.parametrize(("mode", "data"), [("wb", b"data"), ("w", "data")])
def test_a_file_without_autocommit_waits_for_commit_or_discard(fs, pair, mode, data):
    kept, dropped, failed = (fs.open(key, mode, autocommit=False) for key in "abc")
    for file in (kept, dropped):
        with file:
            file.write(data)
    with suppress(Midway), failed:
        raise Midway
    assert keys(pair) == []
    kept.commit()
    dropped.discard()
    for file in (dropped, failed):
        with pytest.raises(FileError, match="not stored"):
            file.commit()
    assert contents(pair) == {"a": b"data"}


def test_a_file_in_a_transaction_is_not_held_in_memory(fs):
    with fs.transaction, fs.open("a", "wb") as file:
        file.write(LARGE)
        tracemalloc.start()
        for number in range(64):
            file.write(noise(MIB, number + 1))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 40 * MIB and fs.size("a") == 69 * MIB


def test_another_thread_neither_loses_a_write_nor_escapes_a_transaction(fs, pair):
    def write_in(transaction, key):
        with transaction or fs.transaction:
            fs.pipe(key, b"")

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(Midway), fs.transaction as shared:
            fs.pipe("ours", b"")
            assert not pool.submit(fs.exists, "ours").result()
            with pytest.raises(InvalidValue, match="not part of"):
                pool.submit(fs.pipe, "unclear", b"").result()
            pool.submit(write_in, shared, "joined").result()
            pool.submit(write_in, None, "separate").result()
            assert fs.find("") == ["joined", "ours", "separate"]
            with pytest.raises(InvalidValue, match="other processes"):
                pickle.loads(pickle.dumps(fs)).pipe("sent", b"")
            raise Midway
        with pytest.raises(InvalidValue, match="has ended"):
            pool.submit(write_in, shared, "late").result()
    assert keys(pair) == ["separate"]


def test_a_transaction_does_not_commit_under_a_thread_that_is_still_inside(fs, pair):
    with pytest.raises(FileError, match="still inside"), fs.transaction as shared:
        fs.pipe("a", b"")
        (thread := threading.Thread(target=shared.start)).start()
        thread.join()
    assert keys(pair) == []


def test_the_threads_of_pyarrow_and_zarr_are_part_of_a_transaction(fs, pair):
    table = pa.table({"n": range(4), "part": list("abab")})
    with fs.transaction:
        ds.write_dataset(table, "t", format="parquet", partitioning=["part"], filesystem=fs)
        zarr.create_array(fs.get_mapper("z"), shape=(4,), chunks=(2,), dtype="i8")[:] = 7
        assert keys(pair) == []
    assert ds.dataset("t", filesystem=fs).count_rows() == 4
    assert zarr.open_array(fs.get_mapper("z"), mode="r")[:].tolist() == [7] * 4


@pytest.mark.parametrize("layer", ["blockcache", "filecache", "simplecache"])
def test_a_transaction_holds_back_what_is_written_through_a_cache(fs, pair, layer):
    fs.pipe("a", b"old")
    cached = fsspec.filesystem(layer, fs=fs, skip_instance_cache=True)
    with pytest.raises(Midway), cached.fs.transaction:
        cached.pipe("a", b"new")
        cached.rm("a")
        raise Midway
    assert cached.cat("a") == pair.get("a") == b"old"


@pytest.mark.parametrize(("layer", "commits"), [("blockcache", 2), ("simplecache", 1)])
def test_a_caches_own_transaction_stores_its_files_at_the_end(fs, pair, layer, commits):
    cached = fsspec.filesystem(layer, fs=fs, skip_instance_cache=True)
    with cached.transaction:
        cached.pipe({"a": b"1", "b": b"2"})
        assert keys(pair) == []
    assert contents(pair) == {"a": b"1", "b": b"2"}
    assert len({info.version for info in pair.list()}) == commits
