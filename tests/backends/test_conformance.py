"""What every kind of target must do."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from fountainstore.backends.locations import open_target
from fountainstore.backends.protocol import MARKER
from fountainstore.system.files import write_whole
from helpers import MIB, noise
from servers import url


@pytest.fixture(params=["directory", "untrusted", "bucket"])
def target(request, tmp_path, prefix):
    location = url(request.getfixturevalue("s3").port, prefix) if request.param == "bucket" else "t"
    target = open_target(location, tmp_path, 30, is_trusted=request.param != "untrusted")
    target.prepare()
    assert target.claimed_at() is None and names(target, "") == []
    write_whole(target.create(MARKER), b"marker")
    assert target.claimed_at() == target.location
    return target


def names(target, prefix):
    return [entry.name for entry in target.list(prefix)]


def test_a_file_has_its_name_only_once_committed(target):
    file = target.create("o/a/b")
    file.write(b"hello ")
    file.write(b"world")
    assert "o/a/b" not in names(target, "o/")
    file.commit()
    assert target.read("o/a/b", 100) == b"hello world"
    assert target.open("o/a/b").read(6, 100) == b"world"
    assert target.open("o/a/b").read(11, 5) == target.open("o/a/b").read(99, 5) == b""
    assert target.open("o/a/b").read(3, 0) == b""


def test_listing_is_in_the_order_of_whole_names(target):
    written = ["o/9-/x", "o/a-/x", "o/a0", "o/a2f/-/x", "o/ab/x", "o/b"]
    for name in reversed(written):
        write_whole(target.create(name), b"")
    assert names(target, "o/") == written == sorted(written)
    assert names(target, "o/a") == written[1:5] and names(target, "p/") == []


def test_an_aborted_file_leaves_nothing_and_a_missing_one_says_so(target):
    file = target.create("o/a")
    file.write(noise(MIB))
    file.abort()
    assert names(target, "o/") == []
    with pytest.raises(FileNotFoundError):
        target.read("o/a", 10)


def test_files_may_be_empty_or_large_and_are_replaced_whole(target):
    for data in (b"", noise(40 * MIB), b"small"):
        write_whole(target.create("o/a"), data)
        assert [entry.size for entry in target.list("o/")] == [len(data)]
        assert target.read("o/a", 50 * MIB) == data


def test_listings_past_1000_entries_are_whole_and_deleting_twice_is_no_error(target):
    written = [f"o/{n // 100:02}/{n:04}" for n in range(1100)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: write_whole(target.create(name), b""), written))
    assert names(target, "o/") == written and names(target, "o/1") == written[1000:]
    target.delete(written[1:])
    target.delete(written[1:3])
    assert names(target, "o/") == written[:1]
