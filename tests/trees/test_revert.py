"""A revert writes new versions, so it can be undone, and it touches nothing that it cannot know."""

import json
import os
import pickle
import shlex

import fsspec
import pytest

from fountainstore import Change, InvalidValue, NotKept, ObjectNotFound, Store
from helpers import MIB, destroy, keys, make_store, noise, places, snapshot, write_tree
from index.stored import held, put_all
from trees.exact import counts

THEN = {"d": b"d", "d/gone": noise(9000), "d/large": noise(5 * MIB), "d/same": b"", "d2": b"1"}


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 3, 1, keep="30d")


@pytest.fixture
def then(store, clock):
    put_all(store, THEN)
    store.put("d", b"d", metadata={"a": "b"})
    when = clock.now()
    put_all(store, dict.fromkeys(["d", "d/large", "d/new", "d2"], b"later"))
    store.delete("d/gone")
    return when


def test_a_tree_becomes_what_it_was_and_that_can_be_undone(store, then, clock):
    untouched, later, now = snapshot(*places(store)), held(store), clock.now()
    dry = store.revert("d", then, recursive=True, dry_run=True)
    assert snapshot(*places(store)) == untouched and Change("deleted", "d/new") in dry.changes
    assert counts(store.revert("d", then, recursive=True)) == counts(dry) == (1, 2, 1, 1)
    assert held(store) == THEN | {"d2": b"later"} and store.stat("d").metadata == {"a": "b"}
    assert (
        counts(store.revert("d", then, recursive=True)) == (0, 0, 0, 4)
        and len(store.history("d/large")) == 3
    )
    store.revert("d", now, recursive=True)
    assert held(store) == later


def test_a_wrong_clock_is_told_and_does_not_spoil_the_undoing(store, clock, caplog):
    then = store.put("a", b"one").written
    for clock.days, data in ((1, b"two"), (0, b"three")):
        store.put("a", data)
    report = store.revert("a", then)
    assert store.get("a") == b"one" and "a clock was wrong" in caplog.text
    store.revert("a", report.before)
    assert store.get("a") == b"three"
    with pytest.raises(InvalidValue, match="yet to come"):
        store.at("2200-01-01")


def test_what_was_reverted_outlasts_the_versions_that_it_came_from(store, then):
    store.revert(".", then, recursive=True)
    store.set_keep("0")
    assert store.gc().expired and held(store) == THEN and store.scrub().healthy


def test_one_key_can_be_reverted_alone(store, then):
    assert counts(store.revert("d", then)) == (0, 1, 0, 0)
    with pytest.raises(ObjectNotFound):
        store.revert("never", then)
    with pytest.raises(NotKept):
        store.revert("d", "1h", recursive=True)
    assert keys(store) == ["d", "d/large", "d/new", "d/same", "d2"]


def test_a_key_whose_past_is_purged_or_lost_stays_as_it_is(store, then):
    store.purge("d")
    folder = store.at(then).stat("d/large").folder
    destroy(*(place / folder for place in places(store)[:2]))
    report = store.revert("d", then, recursive=True)
    assert {each.name: each.exit_code for each in report.skipped} == {"d": 1, "d/large": 4}
    assert store.get("d") == store.get("d/large") == b"later" and store.get("d/gone")


def test_the_commands_undo_a_mistake(store, command, clock):
    write_tree("home", {"notes": b"good", "d/a": b"a"})
    assert (
        command("sync home home").out == "2 added, 0 changed, 0 deleted, 0 unchanged. Stored 5 B.\n"
    )
    clock.days += 1
    os.unlink("home/notes")
    assert "would delete home/notes" in command("sync home home --delete --dry-run").out
    command("sync home home --delete")
    assert "history home/notes" in command("get home/notes", code=1).err
    _, deletion, first = map(str.split, command("history home/notes").out.splitlines())
    assert deletion[1] == "deleted"
    for when in ("2h", first[0], first[-1]):
        assert command(f"cat home/notes --at {when}").out == "good"
        assert json.loads(command(f"stat home/notes --at {when} --json").out)["size"] == 4
        assert "home/notes" in command(f"ls --at {when}").out
    assert "2min" in command("ls --at 2m", code=2).err
    assert "get -r home --at" in command("get home --at 2h", code=1).err
    assert "revert -r home" in command("revert home --at 2h", code=1).err
    undo = command("revert -r . --at 2h").out.partition("To undo it: ")[2]
    assert store.get("home/notes") == b"good"
    command(shlex.join(shlex.split(undo)[1:]))
    assert keys(store) == ["home/d/a"]
    assert "2 old versions" in command("status").out
    assert "Purged 2 old versions" in command("purge -r home").out


def test_the_commands_guard_against_an_unset_variable_and_a_short_keep(command):
    write_tree("home", {"a": b""})
    command("sync home '' --delete", code=2)
    command("purge -r ''", code=2)
    command("revert -r '' --at 0s", code=2)
    assert "go for good" in command("keep 1d").err
    assert command("keep").out == "Old versions are kept for 1d.\n"


def test_fsspec_reads_the_past_and_cannot_write_it(store, then, tmp_path):
    past = fsspec.filesystem("fountain", store=store.directory, at=then)
    now = fsspec.filesystem("fountain", store=store.directory)
    assert past.cat("d/*") == {key: data for key, data in THEN.items() if "/" in key}
    assert past.info("d2")["size"] == 1 and not past.exists("d/new")
    assert past._fs_token != now._fs_token
    with past.open("d2") as file:
        copies = pickle.loads(pickle.dumps(file)), past.from_json(past.to_json()).open("d2")
        assert [copy.read() for copy in copies] == [b"1"] * 2
    untouched = snapshot(*places(store))
    for write in (
        lambda: past.pipe("x", b""),
        lambda: past.rm("d2"),
        lambda: past.rm_file("d2"),
        lambda: past.mv("d2", "x"),
        lambda: past.mkdir("x"),
    ):
        with pytest.raises(OSError, match="only be read"):
            write()
    assert snapshot(*places(store)) == untouched


def test_fsspec_moves_and_removes_the_directories_of_a_sync(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"d/e/a": b"a", "f/b": b"b"})
    (tree / "empty").mkdir()
    (tree / "f/link").symlink_to("b")
    store.sync(tree, "")
    fs = fsspec.filesystem("fountain", store=Store(store.directory))
    assert fs.ls("", detail=False) == ["d", "empty", "f"]
    fs.rm("d", recursive=True)
    fs.rmdir("empty")
    fs.mv("f", "g", recursive=True)
    assert {info.key: info.kind for info in store.list()} == {"g/b": "file", "g/link": "link"}
