import os

import pytest

from fountainstore.files import write_whole
from fountainstore.targets.directory import Directory
from fountainstore.targets.protocol import MARKER


@pytest.fixture
def target(tmp_path):
    target = Directory(str(tmp_path))
    write_whole(target.create(MARKER), b"marker")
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


def test_listing_is_in_the_order_of_whole_names(target):
    written = ["o/a-/x", "o/a/x", "o/a0", "o/ab/x", "o/b"]
    for name in reversed(written):
        write_whole(target.create(name), b"")
    assert names(target, "o/") == written == sorted(written)
    assert names(target, "o/a") == written[:4] and names(target, "p/") == []


def test_deleting_takes_empty_directories_along_and_they_come_back(target, tmp_path):
    write_whole(target.create("o/a/b/c"), b"1")
    Directory(target.location).delete(["o/a/b/c", "o/never"])
    assert os.listdir(tmp_path / "o") == []
    write_whole(target.create("o/a/b/c"), b"2")
    assert target.read("o/a/b/c", 9) == b"2"


def test_nothing_is_written_where_the_marker_is_gone(target, tmp_path):
    target.delete([MARKER])
    with pytest.raises(OSError, match="mounted"):
        target.create("o/a")
    assert os.listdir(tmp_path) == []
