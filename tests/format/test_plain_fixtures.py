"""The format's pages are enough to read what the second release stored, with two targets gone."""

import os
import re
import stat
from datetime import UTC, datetime, timedelta
from functools import cache

import pytest

from fixtures.released import PASSWORDS, extract, sha256
from format.plain_reader import Lost, Reader

KINDS = "plain", "encrypted", "history", "upgraded"
FILE_TYPES = {"file": stat.S_IFREG, "link": stat.S_IFLNK, "directory": stat.S_IFDIR}


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """Give a reader that lacks two neighbouring targets, and what it should find."""

    @cache
    def unpacked(kind):
        directory = tmp_path_factory.mktemp(kind)
        return extract(f"format-2/{kind}", directory), directory / "store" / "targets"

    @cache
    def open_without(kind, first=1):
        expected, root = unpacked(kind)
        targets = [root / str(n) for n in range(1, 7) if n not in (first, first + 1)]
        return Reader(targets, PASSWORDS[first > 1] if kind == "encrypted" else None), expected

    return open_without


def digests_in(reader, at_ns=None):
    return {
        key: sha256(reader.read(key, at_ns))
        for key in reader.listing(at_ns)
        if reader.describe(key, at_ns).file_metadata.kind != "directory"
    }


@pytest.mark.parametrize("first", [1, 3, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_it_lists_and_reads_every_object(opened, kind, first):
    reader, expected = opened(kind, first)
    assert digests_in(reader) == expected["objects"]
    for key in expected["deleted"]:
        assert reader.read(key) is None and reader.describe(key) is None
    for key, metadata in expected["metadata"].items():
        assert reader.describe(key).metadata == metadata


@pytest.mark.parametrize("kind", KINDS[:3])
def test_it_knows_the_etags_and_takes_no_upload_for_an_object(opened, kind):
    reader, expected = opened(kind)
    headers = {key: reader.describe(f"bucket/{key}").headers for key in expected["etags"]}
    assert {key: f'"{each["etag"]}"' for key, each in headers.items()} == expected["etags"]
    assert headers["simple"]["content-type"] == "text/plain"
    assert reader.read("bucket/open") is None


def name_in_tree(entry):
    name = entry.key.removeprefix("tree/").rstrip("/").encode() or b"."
    if entry.file_metadata.is_escaped:
        escape = "\ufffd([89A-F][0-9A-F])".encode()
        name = re.sub(escape, lambda match: bytes([int(match[1], 16)]), name)
    return os.fsdecode(name)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_it_describes_a_tree_exactly(opened, kind):
    reader, expected = opened(kind)
    tree, first_names = {}, {}
    for entry in (reader.describe(key) for key in reader.listing() if key.startswith("tree/")):
        name, file_metadata, data = name_in_tree(entry), entry.file_metadata, reader.read(entry.key)
        mode = stat.filemode(
            FILE_TYPES[file_metadata.kind] | file_metadata.special_bits | entry.mode
        )
        content = {"file": sha256(data), "link": os.fsdecode(data), "directory": False}
        file = (file_metadata.hard_link or name, entry.blake3, entry.mode, entry.mtime_ns)
        tree[name] = [
            mode,
            entry.mtime_ns,
            content[file_metadata.kind],
            first_names.setdefault(file, name),
        ]
    assert tree == expected["tree"]
    assert reader.describe("tree/holes").file_metadata.has_holes


def nanoseconds(time):
    since_1970 = datetime.fromisoformat(time) - datetime.fromtimestamp(0, UTC)
    return since_1970 // timedelta(microseconds=1) * 1000


def test_it_reads_each_point_of_the_past(opened):
    reader, expected = opened("history")
    assert len(expected["past"]) == 4
    for then in expected["past"]:
        assert digests_in(reader, nanoseconds(then["time"])) == then["objects"]


def test_it_refuses_the_past_that_was_purged_or_never_kept(opened):
    for kind, key in (("history", "purged"), ("plain", "overwritten")):
        reader, _ = opened(kind)
        with pytest.raises(Lost):
            reader.read(key, reader.describe(key).written_ns - 1)
