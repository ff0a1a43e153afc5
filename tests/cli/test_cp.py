"""`cp` and `mv` as a user types them, and what `stat` says is shared."""

import json
from pathlib import Path

import pytest

from helpers import MIB, files, keys, make_store, noise, places, write_tree
from index.stored import held, put_all, space


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 3, 1, codec="cauchy", keep="30d")


def test_objects_and_trees_are_copied_and_moved(command, store):
    put_all(store, {"a": b"one", "d/b": b"two"})
    then = store.stat("a").version
    assert command("cp ./a d/").out == "Copied 1 object (3 B).\n"
    assert json.loads(command("mv -r d e --json").out) == {"objects": 2, "size": 6, "skipped": []}
    command(f"cp -r d old --at {then}")
    assert held(store) == {"a": b"one", "e/a": b"one", "e/b": b"two", "old/b": b"two"}


def test_mistakes_are_named_and_change_nothing(command, store):
    contents = put_all(store, {"a": b"1", "b": b"2", "d/c": b"3"})
    write_tree(".", {"a": b"", "b": b""})
    for line, code, said in [
        ("d e", 1, "-r d e"),
        (". e", 1, "whole store"),
        ("-r . e", 1, "into itself"),
        ("a .", 1, "onto itself"),
        ("'' e", 2, "empty"),
        ("a ''", 2, "empty"),
        ("a /e", 1, "no relative path"),
        ("a /", 1, "no relative path"),
        ("-r ./ e", 1, "there is no object"),
        ("a '$DEST/a'", 1, "variable"),
        ("'d/*' e/", 1, "not patterns"),
        ("a b", 1, "as if a pattern"),
        ("a b d/", 2, "extra argument"),
    ]:
        for name in ("cp", "mv"):
            assert said in command(f"{name} {line}", code).err, line
    assert "mv" in command("rename a e", 2).err and held(store) == contents
    command("mv a b --overwrite")
    assert store.get("b") == b"1" and Path("a").exists()


def test_a_merge_is_announced_and_without_history_it_spares_what_is_there(command, store):
    store.set_keep("0")
    put_all(store, {"d/a": b"new", "d/b": b"b", "e/a": b"only"})
    said = command("mv -r d e", 1)
    assert "merged" in said.err and "--overwrite" in said.err and "skipped 1" in said.out
    assert not command("mv -r d/ e/ --overwrite").err and keys(store) == ["e/a", "e/b"]


def figures(store, key):
    info = store.stat(key, sharing=True)
    return info.shared, info.would_free


@pytest.mark.formats("plain", "encrypted")
def test_stat_says_what_is_shared_and_what_deleting_frees(command, store):
    store.put("a", data := noise(5 * MIB))
    whole = pytest.approx(space(store), rel=0.05)
    assert figures(store, "a") == (0, whole) and store.stat("a").shared is None
    store.copy("a", "b")
    assert figures(store, "a") == figures(store, "b") == (len(data), 0)
    assert "shared   5.0 MiB" in command("stat b").out
    store.delete("a")  # Its old version holds the bytes, but expires first.
    described = json.loads(command("stat b --json").out)
    assert (described["shared"], described["would_free"]) == (len(data), whole)
    store.put("c", data[: 4 * MIB] + noise(MIB, 1))
    shared, would_free = figures(store, "c")
    assert shared == pytest.approx(4 * MIB, rel=0.07)
    taken = space(store)
    store.set_keep("0")
    store.delete("c")
    store.gc()
    assert would_free == pytest.approx(taken - space(store), rel=0.15)


def test_neighbours_in_a_pack_share_only_the_same_bytes(store, tmp_path):
    same, own = noise(9000), noise(9000, 1)
    store.sync(tree := write_tree(tmp_path / "tree", {"a": same, "b": same, "c": own}), "t")
    (tree / "c").chmod(0o600)
    store.sync(tree, "t")
    store.put("tiny", b"tiny")
    assert figures(store, "t/a") == (9000, 0) and figures(store, "tiny") == (0, 3 * 4)
    assert figures(store, "t/c") == (0, pytest.approx(13_500, rel=0.01))


def test_stat_describes_a_lost_object_without_the_figures(command, store):
    store.put("a", noise(9000))
    for place in places(store):
        files(place, "a", "*.shard")[0].unlink()
    said = command("stat a")
    assert "not known" in said.err and "9,000" in said.out and "frees" not in said.out
