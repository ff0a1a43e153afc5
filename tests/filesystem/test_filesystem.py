import gc
import gzip
import os
import pickle
import tarfile
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pytest
from fsspec.tests import abstract

import helpers
from fountainstore import Conflict, FileError, ObjectChanged, Store, Unavailable, Unrecoverable
from fountainstore.errors import InvalidValue
from fountainstore.objects.objects import Objects
from helpers import (
    counting_reads,
    destroy,
    files,
    keys,
    noise,
    places,
    record_of,
    status_of,
    write_tree,
)

pytestmark = pytest.mark.formats("plain", "encrypted")


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, tmp_path_factory):
        directory = tmp_path_factory.mktemp("fs")
        Store.create(directory, [directory / "a", directory / "b"])
        return fsspec.filesystem("fountain", store=directory)

    @pytest.fixture
    def fs_path(self):
        return "top"


@pytest.mark.slow
class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


@pytest.mark.slow
class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


@pytest.mark.slow
class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


@pytest.mark.slow
def test_pandas_reads_one_column_with_a_target_missing(store, monkeypatch):
    frame = pd.DataFrame(np.random.default_rng(0).random((400_000, 16))).rename(columns=str)
    options = {"storage_options": {"store": store.directory}}
    frame.to_parquet("fountain://tables/t.parquet", **options)
    destroy(places(store)[0])
    with counting_reads(monkeypatch) as reads:
        column = pd.read_parquet("fountain://tables/t.parquet", columns=["7"], **options)
    assert column.equals(frame[["7"]])
    assert 0 < sum(reads) < store.stat("tables/t.parquet").size / 4


@pytest.mark.parametrize("mode", ["wb", "w"])
def test_a_write_that_fails_stores_nothing(store, mode):
    store.put("a", b"old")
    with pytest.raises(KeyError), fsspec.open("fountain://a", mode, store=store) as file:
        file.write(b"half" if mode == "wb" else "half")
        raise KeyError
    assert store.get("a") == b"old"


def test_ranges_moves_and_outages(store):
    fs = fsspec.filesystem("fountain", store=store)
    fs.pipe("d/a", b"0123456789")
    assert [fs.cat_file("d/a", *span) for span in [(2, 4), (-3,), (0, -8)]] == [
        b"23",
        b"789",
        b"01",
    ]
    fs.mv("d", "e", recursive=True)
    assert fs.find("") == ["e/a"]
    destroy(*places(store)[:3])
    for ask in (fs.exists, fs.isfile, fs.isdir, fs.find, fs.get_mapper().__contains__):
        with pytest.raises(Unavailable):
            ask("d/a")


@pytest.fixture
def fountain(store):
    return fsspec.filesystem("fountain", store=store)


@pytest.mark.parametrize(
    ("source", "destination", "options", "after"),
    [
        ("d/a", "fountain://d/a", {}, ["d/a", "d/e/b"]),
        ("d/a", "d/", {}, ["d/a", "d/e/b"]),
        ("d", "d/new", {"recursive": True}, ["d/new/a", "d/new/e/b"]),
        ("d/*", "new/", {"recursive": True, "maxdepth": 1}, ["new/a", "d/e/b"]),
    ],
)
def test_a_move_loses_nothing(fountain, store, source, destination, options, after):
    fountain.pipe({"d/a": b"0", "d/e/b": b"1"})
    fountain.mv(source, destination, **options)
    assert fountain.find("") == sorted(after) and list(map(store.get, after)) == [b"0", b"1"]


def test_a_move_onto_its_own_files_or_of_a_directory_without_recursion_is_refused(fountain):
    fountain.pipe(before := {"d/a": b"0", "d/b": b"1", "e/a": b"2"})
    for sources, destination in [(["d/a", "d/b"], ["d/b", "d/a"]), (["d/a", "e/a"], "new/")]:
        with pytest.raises(InvalidValue):
            fountain.mv(sources, destination)
    for act in (lambda: fountain.rm("d"), lambda: fountain.mv("d", "new")):
        with pytest.raises(IsADirectoryError):
            act()
    assert fountain.cat(fountain.find("")) == before


def test_a_lost_object_is_listed_and_spoils_no_local_file(fountain, store, tmp_path):
    for key in ("d/a", "d/b"):
        fountain.pipe(key, noise(50_000))
    for path in (path for place in places(store) for path in files(place, "d/b")):
        path.write_bytes(b"rot")
    for place in places(store)[:3]:
        files(place, "d/a", "*.shard")[0].unlink()
    assert fountain.glob("d/*") == ["d/a", "d/b"]
    (local := tmp_path / "local").write_bytes(b"old")
    with pytest.raises(Unrecoverable):
        fountain.get("d/a", str(local))
    assert local.read_bytes() == b"old"


def test_a_lost_tiny_object_never_shortens_a_listing_unsaid(fountain, store):
    fountain.pipe({"d/a": b"tiny", "d/b": b"tiny"})
    for place in places(store):
        record_of(place, "d/b").write_bytes(b"rot")
    fresh = fsspec.filesystem("fountain", store=store.directory)
    with pytest.raises(Unavailable, match="incomplete"):  # The index held its very name.
        fresh.glob("d/*")


@pytest.mark.parametrize("compression", ["gzip", "xz", "zip", "zstd"])
def test_a_compressed_file_is_stored_by_a_clean_close_only(fountain, compression):
    fountain.write_text("a", "whole", compression=compression)
    with pytest.raises(KeyError), fountain.open("a", "wb", compression=compression) as file:
        file.write(b"half")
        raise KeyError
    assert fountain.read_text("a", compression=compression) == "whole"


def test_blocks_and_the_longest_key(fountain):
    fountain.pipe_file(key := "k" * 1024, b"one\ntwo\nthree\n", mode="create")
    assert fountain.read_block(key, 1, 4, delimiter=b"\n") == b"two\n"


def test_a_pickled_file_system_keeps_its_store(store, monkeypatch):
    store.put("a", b"data")
    monkeypatch.chdir(store.directory)
    pickled = pickle.dumps(fsspec.open("fountain://a", store="."))
    monkeypatch.chdir("..")
    with pickle.loads(pickled) as file:
        assert file.read() == b"data"


def test_a_name_that_exists_is_no_pattern(fountain, store, tmp_path):
    fountain.pipe({name: name.encode() for name in ("a[1]", "a1", "d[1]/x*", "d1/xy", "d[1]/xy")})
    assert fountain.cat("a[1]") == fountain.get_mapper()["a[1]"] == b"a[1]"
    fountain.get("a[1]", str(local := tmp_path / "l[1]"))
    (tmp_path / "l1").write_bytes(b"decoy")
    fountain.put(str(local), "put")
    fountain.copy("a[1]", "copied")
    fountain.mv("a[1]", "moved")
    assert [store.get(key) for key in ("put", "copied", "moved")] == [b"a[1]"] * 3
    fountain.rm(["d[1]/x*", "put", "copied", "moved"])
    fountain.mv("d[1]", "e", recursive=True)
    assert keys(store) == ["a1", "d1/xy", "e/xy"]
    fountain.rm("[de]*", recursive=True)
    assert keys(store) == ["a1"]


def test_a_tree_keeps_its_modes_and_times_through_copies_and_moves(fountain, store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"run": b"#!", "in/x": noise(9000)})
    (tree / "run").chmod(0o751)
    (tree / "in").chmod(0o700)
    store.put_tree(tree, "a")
    fountain.copy("a", "b", recursive=True)
    fountain.mv(["b"], ["c"], recursive=True)
    store.get_tree("c", tmp_path / "back")
    assert status_of(tmp_path / "back") == status_of(tree)


def test_a_name_that_is_a_file_and_a_directory_moves_whole(fountain, store):
    fountain.pipe({"d/n": b"file", "d/n/x": b"inside", "d//odd": b"odd"})
    fountain.mv("d", "e", recursive=True)
    assert {key: store.get(key) for key in keys(store)} == {
        "e//odd": b"odd",
        "e/n": b"file",
        "e/n/x": b"inside",
    }
    fountain.rm("e/n/", recursive=True)
    assert keys(store) == ["e//odd", "e/n"]


def test_a_copy_that_would_lose_something_is_refused(fountain, tmp_path):
    fountain.pipe(before := {"d/a": b"0", "e/a": b"1", "d/../x": b"2"})
    for act, sources, destinations in [
        (fountain.copy, ["d/a", "e/a"], "new/"),
        (fountain.copy, ["d/a", "e/a"], ["e/a", "d/a"]),
        (fountain.copy, ["d/a", "e/a"], ["one"]),
        (fountain.get, ["d/a", "e/a"], f"{tmp_path}/out/"),
        (fountain.get, "d", f"{tmp_path}/out"),
    ]:
        with pytest.raises(InvalidValue):
            act(sources, destinations, recursive=True)
    with pytest.raises(FileNotFoundError):
        fountain.copy("none", "new", recursive=True)
    assert fountain.cat(fountain.find("")) == before and os.listdir(tmp_path) == ["store"]


def test_a_move_spares_a_source_that_was_overwritten_meanwhile(fountain, store, monkeypatch):
    store.put("a", b"old")
    helpers.before(monkeypatch, Objects, "copy_entry", lambda: store.put("a", b"new"))
    fountain.mv("a", "b")
    assert (store.get("a"), store.get("b")) == (b"new", b"old")


@pytest.mark.parametrize(("mode", "data"), [("wb", b"report"), ("w", "report")])
def test_a_file_closed_while_an_error_is_handled_is_stored_or_says_that_it_is_not(
    fountain, store, mode, data
):
    written_inside, entered_inside, written_before = (fountain.open(key, mode) for key in "abc")
    for file in (entered_inside, written_before):
        file.write(data)
    try:
        raise KeyError("unrelated")
    except KeyError:
        written_inside.write(data)
        written_inside.close()
        with entered_inside, fsspec.open("fountain://d", mode, store=store) as opened_inside:
            opened_inside.write(data)
        with pytest.raises(FileError, match="is not stored"):
            written_before.close()
    assert {key: store.get(key) for key in keys(store)} == dict.fromkeys("abd", b"report")


def test_half_a_text_that_is_flushed_by_a_finally_is_not_stored(store):
    opened = fsspec.open("fountain://a", "w", store=store)
    with pytest.raises(FileError):
        try:
            (file := opened.open()).write("half")
            raise KeyError
        finally:
            file.close()
    assert keys(store) == []


def test_a_failure_in_pandas_keeps_its_type_and_the_old_table(store):
    store.put("t", b"old")
    with pytest.raises(Exception, match="compression") as caught:
        pd.DataFrame({"a": [1]}).to_parquet(
            "fountain://t", compression="none such", storage_options={"store": store}
        )
    assert not isinstance(caught.value, FileError) and store.get("t") == b"old"


def test_a_closed_gzip_is_stored_and_a_file_that_is_dropped_says_that_it_is_not(fountain, store):
    with fsspec.open("fountain://a", "wb", compression="gzip", store=store).open() as file:
        file.write(b"whole")
    del file
    gc.collect()
    with pytest.warns(RuntimeWarning, match="never closed") as said:
        fountain.open("b", "wb").write(b"half")
        gzip.GzipFile(mode="wb", fileobj=fountain.open("c", "wb")).write(b"half")
        zipfile.ZipFile(fountain.open("d", "wb"), "w").writestr("one of two", b"half")
        tarfile.open(mode="w|", fileobj=fountain.open("e", "wb")).addfile(tarfile.TarInfo("one"))  # noqa: SIM115
        gc.collect()
    assert sum("never closed" in str(each.message) for each in said) == 4
    assert keys(store) == ["a"] and gzip.decompress(store.get("a")) == b"whole"


def test_an_exclusive_write_that_is_overtaken_fails(fountain, store):
    with pytest.raises(FileExistsError), fountain.open("a", "xb") as file:
        file.write(b"second")
        store.put("a", b"first")
    assert store.get("a") == b"first"


def test_a_file_that_is_sent_away_is_never_read_as_another_version(fountain, store):
    store.put("a", b"old")
    sent = pickle.dumps(fountain.open("a"))
    store.put("a", b"new")
    with pytest.raises(ObjectChanged):
        pickle.loads(sent)


def test_file_systems_are_equal_only_on_one_store_and_survive_json(tmp_path, monkeypatch):
    found = []
    for name in "ab":
        monkeypatch.chdir(Store.create(tmp_path / name).directory)
        found.append(fsspec.filesystem("fountain", store="."))
    assert (
        found[0] != found[1] and fsspec.AbstractFileSystem.from_json(found[0].to_json()) == found[0]
    )


def test_an_empty_directory_can_be_removed_and_a_full_one_cannot(fountain):
    fountain.makedirs("a/b")
    assert fountain.ls("a", detail=False) == ["a/b"]
    with pytest.raises(OSError, match="not empty"):
        fountain.rmdir("a")
    fountain.rmdir("a/b")
    assert fountain.ls("a") == []


def test_appends_add_up_and_one_that_is_overtaken_fails(fountain, store):
    for mode, data in (("ab", b"one "), ("a", "two")):
        with fountain.open("log", mode) as file:
            file.write(data)
    assert store.get("log") == b"one two"
    with pytest.raises(Conflict), fountain.open("log", "ab") as file:
        file.write(b" three")
        store.put("log", b"another's")
    assert store.get("log") == b"another's"


def test_an_append_keeps_a_private_file_private(fountain, store, tmp_path):
    (source := tmp_path / "private").write_bytes(b"one ")
    source.chmod(0o4750)
    os.utime(source, (1, 1))
    store.put("log", source)
    with fountain.open("log", "ab") as file:
        file.write(b"two")
    store.get_file("log", back := tmp_path / "back")
    assert back.read_bytes() == b"one two"
    assert back.stat().st_mode & 0o7777 == 0o750 and back.stat().st_mtime > 1


def test_a_users_own_close_that_fails_midway_stores_nothing(fountain, store):
    def close():
        fountain.open("a", "wb").write(b"half")

    with pytest.warns(RuntimeWarning, match="never closed"):
        close()
    assert keys(store) == []


def test_a_dot_means_the_directorys_contents(fountain, store, tmp_path, monkeypatch):
    monkeypatch.chdir(write_tree(tmp_path / "project", {"f": b""}))
    for source in (".", ".", "../project/."):
        fountain.put(source, "backup", recursive=True)
    assert keys(store) == ["backup/f"]
    with pytest.raises(IsADirectoryError):
        fountain.mv("b*", "new/")


def test_an_empty_path_means_neither_the_whole_store_nor_the_working_directory(fountain, store):
    store.put("d/a", b"data")
    for root in ("", "/", "fountain://", ["d", ""]):
        with pytest.raises(InvalidValue, match="empty or the root"):
            fountain.rm(root, recursive=True)
        with pytest.raises(InvalidValue, match="empty or the root"):
            fountain.mv(root, "new", recursive=True)
    for act, paths in [
        (fountain.mv, ("d/a", "")),
        (fountain.get, ("d", "")),
        (fountain.put, ("", "d")),
    ]:
        with pytest.raises(InvalidValue, match="empty"):
            act(*paths, recursive=True)
    assert keys(store) == ["d/a"]
    fountain.rm("*", recursive=True)
    assert keys(store) == []


def test_nothing_is_created_under_a_name_that_is_taken(fountain, store):
    fountain.pipe({"file": b"", "directory/a": b""})
    for create in (
        lambda: fountain.mkdir("file"),
        lambda: fountain.makedirs("file", exist_ok=True),
        lambda: fountain.pipe("directory", b"", mode="create"),
        lambda: fountain.pipe({"directory": b""}, mode="create"),
        lambda: fountain.open("directory", "xb"),
    ):
        with pytest.raises(FileExistsError):
            create()
    with pytest.raises(NotADirectoryError):
        fountain.makedirs("file/inside")
    assert keys(store) == ["directory/a", "file"] and not fountain.isdir("file/")


@pytest.mark.formats("plain")
def test_a_synced_tree_keeps_its_links_and_empty_directories(fountain, store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"top/in/x": b"data", "other": b""})
    (tree / "top/empty").mkdir(0o710)
    (tree / "top/empty").chmod(0o1710)
    (tree / "top/link").symlink_to("in/x")
    (tree / "top/twin").hardlink_to(tree / "top/in/x")
    store.sync(tree, "a")
    fountain.copy("a", "b", recursive=True)
    fountain.mv("b/*", "c/", recursive=True)
    store.get_tree("", back := tmp_path / "back")
    copy = back / "c/top"
    assert sorted(os.listdir(back)) == ["a", "b", "c"] and not os.listdir(back / "b")
    assert status_of(copy) == status_of(tree / "top")
    assert (copy / "empty").stat().st_mode == (tree / "top/empty").stat().st_mode
    assert os.readlink(copy / "link") == "in/x"
    assert (copy / "twin").samefile(copy / "in/x") and (copy / "twin").stat().st_nlink == 2


def test_get_spares_local_files_that_are_neither_named_nor_stored(fountain, tmp_path, monkeypatch):
    fountain.store.set_keep("30d")
    monkeypatch.chdir(tmp_path)
    fountain.pipe("p/known", b"old")
    fountain.pipe({f"p/{name}": b"new" for name in ("a", "b", "known", "link", "z")})
    mine = {"a": b"mine", "b": b"mine", "known": b"old"}
    out = write_tree(tmp_path / "o/p", mine)
    (out / "link").symlink_to("a")
    for source, place in [("p/a", "o/p/"), ("p/[a]", "o/p"), (["p/a"], "o/p")]:
        with pytest.raises(FileError, match="o/p/a is in the way"):
            fountain.get(source, place)
    with pytest.raises(FileError, match=r"(?s)p/a is .*p/b is .*p/link is "):
        fountain.get("p", "o", recursive=True)
    found = [(out / name).read_bytes() for name in ("a", "b", "known", "z")]
    assert found == [b"mine", b"mine", b"new", b"new"]
    fountain.get("p/link", "o/p/", overwrite=True)
    assert (out / "a").read_bytes() == b"mine" and not (out / "link").is_symlink()
    fountain.get("p/a", "o/p/a")
    fountain.get("p/b*", "o/p", overwrite=True)
    assert (out / "a").read_bytes() == (out / "b").read_bytes() == b"new"


def test_put_of_a_tree_stores_what_put_tree_does(fountain, store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"in/x": b"data"})
    (tree / "empty").mkdir()
    (tree / "link").symlink_to("in")
    (tree / "dangling").symlink_to("nowhere")
    os.mkfifo(tree / "pipe")

    def stored(top):
        return [(i.key[2:], i.kind, i.blake3, i.mode) for i in store.list(f"{top}/")]

    store.put_tree(tree, "a")
    fountain.put(str(tree), "b", recursive=True, metadata={"by": "me"})
    fountain.put(f"{tree}/*", "c/", recursive=True)
    fountain.put(str(tree), "d", recursive=True, maxdepth=1)
    assert stored("a") == stored("b") == stored("c") and len(stored("a")) == 5
    assert stored("d") == [each for each in stored("a") if each[1] in ("link", "pipe")]
    assert store.stat("b/in/x").metadata == {"by": "me"}


def test_a_dot_is_the_whole_store(fountain, store):
    fountain.pipe({"a": b"", "d/b": b"", "./odd": b""})
    assert fountain.ls(".", detail=False) == ["a", "d"] and fountain.isdir("./")
    assert fountain.find(".") == fountain.find("") and len(list(fountain.walk("."))) == 2
    fountain.rm(".", recursive=True)
    assert keys(store) == []
