"""A copy through S3 keeps what S3 cannot see."""

import os

import pytest

from helpers import noise, status_of, write_tree

DATA = noise(9000)


@pytest.fixture
def tree(store, bucket, tmp_path):
    tree = write_tree(tmp_path / "tree", {"script": DATA})
    (tree / "script").chmod(0o700)
    os.utime(tree / "script", (1e9, 1e9))
    (tree / "link").symlink_to("script")
    (tree / "empty").mkdir(0o710)
    store.sync(tree, "bucket/old")
    return tree


@pytest.mark.parametrize("directive", ["COPY", "REPLACE"])
def test_a_copy_keeps_the_mode_the_time_and_the_kind(store, bucket, tree, tmp_path, directive):
    for name in ("script", "link", "empty/", ""):
        source = f"bucket/old/{name}"
        bucket.copy_object(f"new/{name}", CopySource=source, MetadataDirective=directive)
    changes = {"MetadataDirective": "REPLACE", "Metadata": {"a": "b"}}
    bucket.copy_object("new/script", CopySource="bucket/new/script", **changes)
    store.get_tree("bucket/new", back := tmp_path / "back")
    assert status_of(back) == status_of(tree) and os.readlink(back / "link") == "script"
    assert store.stat("bucket/new/script").metadata == {"a": "b"}


def test_a_copy_in_parts_keeps_all_if_it_is_of_the_whole_object(store, bucket, tree, tiny_parts):
    changes = {"MetadataDirective": "REPLACE", "Metadata": {"a": "b"}, "ContentType": "text/x-sh"}
    bucket.copy_object("source", CopySource="bucket/old/script", **changes)
    for key, ranges in {"whole": ["0-4999", "5000-8999"], "start": ["0-4999"]}.items():
        upload = bucket.upload(key)
        for number, span in enumerate(ranges, 1):
            source = {"CopySource": "bucket/source", "CopySourceRange": f"bytes={span}"}
            result = upload.upload_part_copy(PartNumber=number, **source)["CopyPartResult"]
            upload.parts[number] = {"ETag": result["ETag"]}
        upload.complete()
    whole, start = store.stat("bucket/whole"), store.stat("bucket/start")
    assert (whole.mode, whole.mtime_ns, whole.metadata) == (0o700, 10**18, {"a": "b"})
    assert bucket.head_object("whole")["ContentType"] == "text/x-sh"
    assert (start.mode, start.metadata) == (None, {})
    assert bucket.get("whole") == DATA and store.scrub().healthy
