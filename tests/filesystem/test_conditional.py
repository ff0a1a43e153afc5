"""Creating and appending are atomic beside other writers."""

import fsspec
import pytest

from fountainstore import Conflict, InvalidValue, Store
from fountainstore.index.claims import Claim
from helpers import before, keys, noise

pytestmark = pytest.mark.defers_packing


@pytest.fixture
def fs(store):
    return fsspec.filesystem("fountain", store=str(store.directory), skip_instance_cache=True)


def through_a_file(fs, path):
    with fs.open("t/a", "xb") as file:
        file.write(path.read_bytes())


def in_a_transaction(fs, path):
    with fs.transaction:
        fs.pipe_file("t/b", b"goes with it")
        through_a_file(fs, path)


CREATIONS = {
    "open": through_a_file,
    "transaction": in_a_transaction,
    "pipe_file": lambda fs, path: fs.pipe_file("t/a", path.read_bytes(), mode="create"),
    "pipe": lambda fs, path: fs.pipe({"t/a": path.read_bytes()}, mode="create"),
    "put_file": lambda fs, path: fs.put_file(str(path), "t/a", mode="create"),
    "put": lambda fs, path: fs.put(f"{path.parent}/", "t", recursive=True, mode="create"),
}


@pytest.mark.parametrize("create", CREATIONS.values(), ids=CREATIONS)
def test_a_key_that_another_creates_at_the_last_moment_stays(
    store, fs, tmp_path, monkeypatch, create
):
    (tmp_path / "tree").mkdir()
    (path := tmp_path / "tree/a").write_bytes(noise(200_000))
    before(monkeypatch, Claim, "acquire", lambda: Store(store.directory).put("t/a", b"theirs"))
    with pytest.raises(FileExistsError):
        create(fs, path)
    assert keys(store) == ["t/a"] and store.get("t/a") == b"theirs"
    store.delete("t/a")
    create(fs, path)
    assert store.get("t/a") == noise(200_000)


@pytest.mark.parametrize("old", [None, b"old"])
def test_an_append_beside_another_write_is_refused(store, fs, monkeypatch, old):
    if old:
        store.put("log", old)
    before(monkeypatch, Claim, "acquire", lambda: Store(store.directory).put("log", b"theirs"))
    with pytest.raises(Conflict), fs.open("log", "ab") as file:
        file.write(b"ours")
    assert store.get("log") == b"theirs"


def test_appends_in_a_transaction_build_on_each_other_and_on_the_stored_version(store, fs):
    def append_twice(meanwhile):
        with fs.transaction:
            for line in (b"1", b"2"):
                with fs.open("log", "ab") as file:
                    file.write(line)
            meanwhile()

    store.put("log", b"0")
    append_twice(lambda: None)
    assert store.get("log") == b"012"
    with pytest.raises(Conflict):
        append_twice(lambda: store.put("log", b"theirs"))
    assert store.get("log") == b"theirs"


IGNORABLE = {
    "open": lambda fs, _: fs.open("x", "wb", if_absent=True),
    "pipe_file": lambda fs, _: fs.pipe_file("x", b"new", if_version="0" * 40),
    "a mistyped mode": lambda fs, _: fs.pipe_file("x", b"new", mode="creat"),
    "pipe": lambda fs, _: fs.pipe({"x": b"new"}, mode="x"),
    "put": lambda fs, path: fs.put(path, "x", if_absent=True),
    "put_file": lambda fs, path: fs.put_file(path, "x", mode="xb"),
    "cp_file": lambda fs, _: fs.cp_file("y", "x", mode="create"),
    "mv": lambda fs, _: fs.mv("y", "x", if_absent=True),
}


@pytest.mark.parametrize("call", IGNORABLE)
def test_a_condition_that_would_be_ignored_is_refused(fs, call):
    fs.pipe({"x": b"old", "y": b"other"})
    with pytest.raises(InvalidValue, match="'create'"):
        IGNORABLE[call](fs, __file__)
    assert fs.cat(["x", "y"]) == {"x": b"old", "y": b"other"}
