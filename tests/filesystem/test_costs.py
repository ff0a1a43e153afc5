"""A listing reads what it shows, and reads of many objects share their look-up and overlap."""

import os
import random
import threading
import time

import pytest

from fountainstore import Unrecoverable
from fountainstore.index import segment, segment_builder
from fountainstore.index.index import Index
from fountainstore.objects import fetching, walk
from helpers import MIB, before, files, noise, path_of, places, read_tree, write_tree


def counted(patch, owner, name):
    """Return a list that grows with each call of a function."""
    calls, real = [], getattr(owner, name)
    patch.setattr(owner, name, lambda *given, **named: calls.append(1) or real(*given, **named))
    return calls


@pytest.fixture
def blocks(pair, monkeypatch):
    """Fill the store with 6,000 keys in over 500 blocks, and count the blocks that are decoded."""
    monkeypatch.setattr(segment_builder, "BLOCK_BYTES", 1024)
    with pair.batch() as batch:
        for number in range(6000):
            batch.put(f"top/{number // 2000}/{number:04}", b"")
    pair.put("top/file", b"")
    return counted(monkeypatch, segment, "decode_block")


def test_a_listing_skips_what_lies_below_it(fs, blocks):
    names = ["top/0", "top/1", "top/2", "top/file"]
    for ask, answer in [
        (lambda: fs.ls("", detail=False), ["top"]),
        (lambda: fs.ls("top", detail=False), names),
        (lambda: fs.glob("top/*"), names),
        (lambda: fs.glob("top/1/300?"), [f"top/1/300{n}" for n in range(10)]),
        (lambda: next(fs.walk("top")), ("top", ["0", "1", "2"], ["file"])),
        (lambda: (fs.isdir("top"), fs.exists("top/1"), fs.exists("top/3")), (True, True, False)),
    ]:
        blocks.clear()
        assert ask() == answer and len(blocks) < 60
    assert len(fs.find("top")) == 6001 and len(blocks) > 500


def test_many_deleted_keys_are_read_through_once(fs, pair, blocks):
    pair.set_keep("1d")
    pair.delete_tree("top/1")
    assert fs.ls("top", detail=False) == ["top/0", "top/2", "top/file"]
    pair.put("unrelated", b"")
    blocks.clear()
    assert fs.ls("top", detail=False) == ["top/0", "top/2", "top/file"] and len(blocks) < 90
    pair.put("top/1/3000", b"back")
    assert "top/1" in fs.ls("top", detail=False) and fs.find("top/1", 1) == ["top/1/3000"]


def test_skipping_shows_what_a_whole_listing_does(fs, pair, monkeypatch):
    monkeypatch.setattr(walk, "_SKIPS_BEFORE_SEEK", 0)
    monkeypatch.setattr(walk, "_LONG_RUN", 2)
    chance, there = random.Random(0), set()
    for _ in range(8):
        parts = (
            chance.choices(["a", "a.b", "b", "\U0010ffff"], k=chance.randint(1, 4))
            for _ in range(25)
        )
        new, gone = set(map("/".join, parts)), chance.sample(sorted(there), len(there) * 2 // 3)
        with pair.batch() as batch:
            for key in gone:
                batch.delete(key)
            for key in new:
                batch.put(key, b"")
        there = there - set(gone) | new
        for depth in (1, 2, 1, 3):
            ways = (key.split("/") for key in there)
            shown = {"/".join(way[:n]) for way in ways for n in range(1, depth + 1)}
            assert fs.find("", depth, withdirs=True) == sorted(shown)


@pytest.fixture
def in_flight(monkeypatch):
    """Make shards slow to read, and return the counts of the packs that were read at once."""
    counts, reading, lock, preadv = [], [], threading.Lock(), os.preadv

    def slow(descriptor, *arguments):
        if (path := path_of(descriptor)).endswith(".shard"):
            with lock:
                reading.append(pack := os.path.dirname(path).rpartition("packs/")[2])
                counts.append(len(set(reading)))
            time.sleep(0.02)
            with lock:
                reading.remove(pack)
        return preadv(descriptor, *arguments)

    monkeypatch.setattr(os, "preadv", slow)
    return counts


@pytest.mark.parametrize("are_large", [False, True])
def test_many_objects_share_their_look_ups_and_overlap(
    fs, pair, tmp_path, monkeypatch, in_flight, are_large
):
    if are_large:
        monkeypatch.setattr("fountainstore.objects.read_ahead._SMALL_BYTES", 0)
        monkeypatch.setattr(fetching, "_GROUP_BYTES", 1)
    objects = {f"d/{n}/a{n}": noise(200_000, n) for n in range(8)}
    for key, data in objects.items():
        pair.put(key, data)
    names, views = list(objects), counted(monkeypatch, Index, "_load_view")

    def got(*arguments, **options):
        fs.get(*arguments, out := f"{tmp_path}/{time.monotonic_ns()}/", **options)
        return sorted(read_tree(out).values()) == sorted(objects.values())

    for is_right, most_views in [
        (lambda: fs.cat(names) == objects, 1),
        (lambda: fs.cat_ranges(names, 5, -5) == [each[5:-5] for each in objects.values()], 1),
        (lambda: fs.cat("d/*/a*") == objects, 4),
        (lambda: got(names), 2),
        (lambda: got("d", recursive=True), 10),
    ]:
        views.clear(), in_flight.clear()
        assert is_right() and len(views) <= most_views and max(in_flight) > 1


def test_each_of_many_objects_fails_alone(fs, pair):
    pair.put("lost", noise(MIB))
    fs.pipe({"a": b"a", "empty": b""})
    for path in (path for place in places(pair) for path in files(place, "lost", "*.shard")):
        path.unlink()
    names = ["a", "empty", "lost", "none"]
    found = fs.cat(names, on_error="return")
    assert list(map(type, found.values())) == [bytes, bytes, Unrecoverable, FileNotFoundError]
    assert fs.cat(names, on_error="omit") == {"a": b"a", "empty": b""}
    with pytest.raises(FileNotFoundError):
        fs.cat(["a", "none"])


def test_the_ranges_of_one_call_are_of_one_version(fs, pair, monkeypatch):
    pair.put("a", noise(MIB))
    monkeypatch.setattr(fetching, "_RANGES_AT_ONCE", 1)

    def overwrite_before_the_next_range():
        before(monkeypatch, fetching.Fetcher, "_open", lambda: pair.put("a", noise(MIB, 1)))

    before(monkeypatch, fetching.Part, "read", overwrite_before_the_next_range)
    assert b"".join(fs.cat_ranges(["a", "a"], [0, 9], [9, 20])) == noise(MIB, 1)[:20]


@pytest.mark.parametrize("source", ["t/", "t/*"])
def test_get_brings_back_hard_links_and_names_that_are_not_text(fs, pair, tmp_path, source):
    odd = os.fsdecode(b"caf\xe9/\xff")
    tree = write_tree(tmp_path / "tree", {"d/a": noise(9000), "copy": noise(9000), odd: b"odd"})
    (tree / "twin").hardlink_to(tree / "d/a")
    pair.put_tree(tree, "t")
    for _ in range(2):
        fs.get(source, f"{tmp_path}/out/", recursive=True)
        assert read_tree(out := tmp_path / "out") == read_tree(tree)
        assert (out / "twin").samefile(out / "d/a") and (out / "twin").stat().st_nlink == 2
        assert sorted(os.listdir(out)) == sorted(os.listdir(tree))
