import errno
import os

import pytest

from fountainstore.backends.directory import Directory
from fountainstore.backends.protocol import MARKER
from fountainstore.index.listing import is_ours, mark_path
from fountainstore.system.files import aborting, write_whole
from fountainstore.system.tags import new_tag, next_version
from helpers import KEYRING


@pytest.fixture
def target(tmp_path):
    target = Directory(str(tmp_path))
    write_whole(target.create(MARKER), b"marker")
    return target


def test_deleting_takes_empty_directories_along_and_they_come_back(target, tmp_path):
    write_whole(target.create("o/a/b/c"), b"1")
    Directory(target.location).delete(["o/a/b/c", "o/never"])
    assert os.listdir(tmp_path / "o") == []
    write_whole(target.create("o/a/b/c"), b"2")
    assert target.read("o/a/b/c", 9) == b"2"


def test_the_longest_name_is_still_known_while_its_file_is_half_written(target):
    target.create(mark_path(next_version(), new_tag(), KEYRING)).close()
    [half_written] = target.list("index/")
    assert is_ours(half_written.name) and half_written.name.endswith(".tmp")


def test_nothing_is_written_where_the_marker_is_gone(target, tmp_path):
    target.delete([MARKER])
    with pytest.raises(OSError, match="mounted"):
        target.create("o/a")
    assert os.listdir(tmp_path) == []


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="nothing is synced on the way here")
@pytest.mark.parametrize("pieces", [1, 3])
def test_a_write_that_fails_on_its_way_to_the_disk_is_never_committed(target, monkeypatch, pieces):
    def fail_once(descriptor):
        monkeypatch.undo()
        raise OSError(errno.EIO, "the disk failed")

    monkeypatch.setattr(os, "fdatasync", fail_once)
    with pytest.raises(OSError, match="the disk failed"), aborting(file := target.create("o/a")):
        for _ in range(pieces):
            file.write(bytes(9 << 20))
        file.commit()
    assert list(target.list("o/")) == []
