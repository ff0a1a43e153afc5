"""A synced tree comes back exactly, now and as it was, and never outside its destination."""

import itertools
import os
import random
import shutil
import threading
from pathlib import Path

import pytest

import mounts
from fountainstore import ObjectNotFound
from fountainstore.local.metadata import FileMetadata
from fountainstore.packs.info import Description
from fountainstore.shards.description import FileStatus
from fountainstore.system.progress import Meter
from helpers import (
    MIB,
    counting_reads,
    flip,
    keys,
    make_store,
    noise,
    places,
    unmounted,
    write_tree,
)
from trees.exact import counts, everything_in, picture

NAMES = ["a", "a.b", "a0", "B", " ", "é", "\n", os.fsdecode(b"\xe9"), "\ufffdE9", "\U0001f600"]


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 4, 2, keep="30d")


def edit(root, chance):
    """Make one change of any kind."""
    paths = sorted(everything_in(root))
    real = [path for path in (root, *paths) if not path.is_symlink()]
    files = [path for path in real if path.is_file()]
    new = chance.choice([path for path in real if path.is_dir()]) / chance.choice(NAMES)
    old, kind = chance.choice(paths or [new]), chance.randrange(10)
    if kind < 6 and os.path.lexists(new):
        kind, old = 9, new
    if kind < 2:
        new.write_bytes(chance.randbytes(chance.choice([0, 10, 3000, 3000, 40_000])))
    elif kind == 2:
        new.mkdir()
    elif kind == 3:
        new.symlink_to(chance.choice(["..", "/etc", *NAMES]))
    elif kind == 4 and files:
        new.hardlink_to(chance.choice(files))
    elif kind == 5 and paths and old not in (new, *new.parents):
        old.rename(new)
    elif kind == 6 and files:
        (file := chance.choice(files)).write_bytes(chance.randbytes(file.stat().st_size))
    elif kind == 7:
        (path := chance.choice(real)).chmod(0o700 | chance.randrange(0o100))
        path.chmod(path.stat().st_mode | chance.choice([0, 0o1000, 0o2000]) * path.is_dir())
    elif kind == 8 and paths:
        os.utime(old, ns=(0, chance.randrange(-(10**18), 2 * 10**18)), follow_symlinks=False)
    elif kind == 9 and paths:
        shutil.rmtree(old) if old in real and old.is_dir() else old.unlink()


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.soak) for n in range(4, 150))]
)
@pytest.mark.formats("plain", "encrypted")
def test_random_edits_come_back_at_each_past_time(store, tmp_path, clock, seed):
    chance, past = random.Random(seed), {}
    (root := tmp_path / "tree").mkdir()
    for night in range(8):
        for _ in range(chance.randint(1, 12) if night else 40):
            edit(root, chance)
        with unmounted(*chance.sample(places(store), chance.randint(0, 1))):
            assert not store.sync(root, "t", delete=True, force=True).skipped
        past[clock.now()] = picture(root)
        if chance.random() < 0.3:
            store.revert("t", when := chance.choice(list(past)), recursive=True)
            past[clock.now()] = past[when]
        assert store.repair().healthy and store.gc().exit_code == 0
        clock.days += 1
    for number, (when, wanted) in enumerate(past.items()):
        with unmounted(*chance.sample(places(store), 2)):
            assert not store.at(when).get_tree("t", out := tmp_path / str(number)).skipped
        assert picture(out) == wanted


def test_holes_come_back_and_take_no_room_in_the_store(store, tmp_path):
    (tree := tmp_path / "tree").mkdir()
    for name, size, spots in (
        ("large", 64 * MIB, (0, 5000, 30 * MIB - 1)),
        ("small", 99_999, [99_998]),
    ):
        with open(tree / name, "wb") as file:
            file.truncate(size)
            for spot in spots:
                os.pwrite(file.fileno(), b"xy", spot)
    store.sync(tree, "t")
    store.get_tree("t", tmp_path / "out")
    store.get_file("t/large", tmp_path / "alone")
    assert picture(tmp_path / "out") == picture(tree) and store.stat("t/large").space < MIB
    for path in (tmp_path / "out/large", tmp_path / "out/small", tmp_path / "alone"):
        assert path.stat().st_blocks <= 40


def test_many_names_of_one_file_are_one_file_again(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {f"a/{n}": noise(100, n) for n in range(50)})
    shutil.copytree(tree / "a", tree / "b", copy_function=os.link)
    store.sync(tree, "t")
    for _ in range(2):
        assert store.get_tree("t", tmp_path / "out").objects == 100
        assert picture(tmp_path / "out") == picture(tree)
    store.get_tree("t/b", tmp_path / "part")
    assert picture(tmp_path / "part") == picture(tree / "b")


def test_a_restore_changes_no_file_through_another_of_its_names(store, tmp_path):
    tree, out = write_tree(tmp_path / "tree", {"a": b"same"}), tmp_path / "out"
    for name in "bcd":
        (tree / name).hardlink_to(tree / "a")
    store.sync(tree, "t")
    store.get_tree("t", out)
    (outside := tmp_path / "outside").hardlink_to(out / "a")
    for name in "cd":
        (tree / name).unlink()
    (tree / "d").hardlink_to(shutil.copy2(tree / "a", tree / "c"))
    for mode in (kept := outside.stat().st_mode, 0o666):
        (tree / "a").chmod(mode)
        store.sync(tree, "t")
        store.get_tree("t", out)
        assert picture(out) == picture(tree) and outside.stat().st_mode == kept


def test_a_listing_shows_links_and_only_the_empty_directories(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"d/a": b"a", os.fsdecode(b"caf\xe9"): b""})
    (tree / "e/f").mkdir(parents=True)
    (tree / "link").symlink_to("d/a")
    assert counts(store.sync(tree, "t")) == (3, 0, 0, 0) and store.status().objects == 3
    kinds = {"t/caf\ufffdE9": "file", "t/d/a": "file", "t/e/f/": "directory", "t/link": "link"}
    assert {info.key: info.kind for info in store.list()} == kinds
    assert store.get("t/link") == b"d/a"
    for call in (store.get, store.delete):
        with pytest.raises(ObjectNotFound, match="only a directory"):
            call("t/d/")
    store.delete("t/e/f/")
    assert store.delete_tree("t").objects == 3 and keys(store) == []


@pytest.mark.parametrize("key", ["t/link/x", "t/link/", "t/link/d/x", "t/link"])
def test_no_stored_link_leads_a_restore_outside(store, tmp_path, key):
    (outside := tmp_path / "outside").mkdir()
    (tree := tmp_path / "tree").mkdir()
    (tree / "link").symlink_to(outside)
    store.sync(tree, "t")
    untouched = picture(outside)
    store.get_tree("t", tmp_path / "earlier")
    with store._objects.bulk() as changes:
        file_metadata = FileMetadata("directory" if key.endswith("/") else "file")
        changes.put(Description(key, (FileStatus(0o777, 0),) * 3, {}, file_metadata), iter([b""]))
    store.get_tree("t", tmp_path / "earlier")
    (tmp_path / "foreign").mkdir()
    (tmp_path / "foreign/link").symlink_to("../outside")
    assert store.get_tree("t", tmp_path / "foreign").exit_code == 1
    store.get_tree("t", tmp_path / "fresh")
    assert picture(outside) == untouched


def test_a_restore_in_place_undoes_every_change_of_kind(store, tmp_path, clock):
    makers = {
        "file": lambda path: path.write_bytes(b"file"),
        "link": lambda path: path.symlink_to("elsewhere"),
        "tree": lambda path: (write_tree(path, {"x": b"x"}) / "link").symlink_to("x"),
    }
    tree, past = tmp_path / "tree", {}
    for state in (0, 1):
        shutil.rmtree(tree, ignore_errors=True)
        tree.mkdir()
        for kinds in itertools.permutations(makers, 2):
            makers[kinds[state]](tree / " to ".join(kinds))
        store.sync(tree, "t", delete=True)
        past[clock.now()] = picture(tree)
    for when, wanted in past.items():
        assert not store.at(when).get_tree("t", tree).skipped and picture(tree) == wanted


def test_a_forged_escape_or_link_makes_no_other_path(store, tmp_path):
    with store._objects.bulk() as changes:
        changes.put(
            Description("t/\ufffd2E\ufffd2E/x", file_metadata=FileMetadata(is_escaped=True)),
            iter([b""]),
        )
        for name, target in (("empty", b""), ("nul", b"a\0b"), ("long", bytes(5 * MIB))):
            changes.put(
                Description(f"t/{name}", file_metadata=FileMetadata("link")), iter([target])
            )
    report = store.get_tree("t", tmp_path / "in/out")
    assert (report.objects, len(report.skipped)) == (1, 3) and os.listdir(tmp_path / "in") == [
        "out"
    ]


def test_where_there_are_no_links_the_bytes_still_arrive(store, tmp_path, caplog):
    tree = write_tree(tmp_path / "tree", {"a": b"a"})
    (tree / "b").hardlink_to(tree / "a")
    (tree / "link").symlink_to("a")
    store.sync(tree, "t")
    with mounts.exfat(tmp_path / "card") as card:
        report = store.get_tree("t", card)
        assert sorted(os.listdir(card)) == ["a", "b"] and (card / "b").read_bytes() == b"a"
    assert [each.name for each in report.skipped] == ["t/link"] and "as copies" in caplog.text


def test_a_restore_goes_on_where_it_stopped_and_trusts_no_time(store, tmp_path, monkeypatch):
    tree = write_tree(tmp_path / "tree", {name: noise(5 * MIB, name) for name in "abcd"})
    store.sync(tree, "t")
    store.get_tree("t", out := tmp_path / "out")
    with counting_reads(monkeypatch) as sizes:
        store.get_tree("t", out)
    assert not sizes
    (out / "d").unlink()
    (out / "b").chmod(0o600)
    flip(out / "a")
    shutil.copystat(tree / "a", out / "a")
    with counting_reads(monkeypatch) as sizes:
        assert store.get_tree("t", out, overwrite=True).objects == 4
    assert picture(out) == picture(tree) and 10 * MIB < sum(sizes) < 11 * MIB


class Tally(Meter):
    def __init__(self):
        self.done, self.expected, self._counted = [0, 0], None, threading.Event()

    def __call__(self, amount):
        self._counted.wait(30)
        self.done[1] += amount

    def file_done(self):
        self.done[0] += 1

    def expect(self, files, size):
        self.expected = [files, size]
        self._counted.set()


def test_progress_knows_how_much_is_left(store, tmp_path):
    tree = write_tree(tmp_path / "tree", {"a": noise(100), "d/b": noise(20)})
    store.sync(tree, "t")
    write_tree(tree, {"a": noise(100, 1), "d/c": noise(3)})
    store.sync(tree, "t", progress=(syncing := Tally()))
    store.get_tree("t", Path(tmp_path, "out"), progress=(getting := Tally()))
    assert syncing.done == syncing.expected == [2, 103]
    assert getting.done == getting.expected == [3, 123]
