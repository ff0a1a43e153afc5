"""What is stored is a state that the file really had."""

import os
from pathlib import Path

import fsspec
import pytest
from fsspec.callbacks import Callback

from fountainstore import FileError
from fountainstore.shards.description import CodecChoice, LooseSet
from fountainstore.standalone import sets
from fountainstore.standalone.search import find_object
from helpers import MIB, keys, noise, overwrite, write_tree

BEFORE, AFTER = noise(3 * MIB, 1), noise(3 * MIB, 2)


def rewrite_behind_its_time(path):
    before = path.stat()
    overwrite(path, 0, AFTER)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES = {
    "rewritten": lambda path: overwrite(path, 0, AFTER),
    "rewritten, and its time set back": rewrite_behind_its_time,
    "emptied": lambda path: path.write_bytes(b""),
    "appended to": lambda path: overwrite(path, 3 * MIB, b"more"),
}


def by_put(store, path, progress):
    store.put("file", path, progress=progress)
    return store.get("file")


def by_tree(store, path, progress):
    assert store.put_tree(path.parent, progress=progress).exit_code == 0
    return store.get("file")


def by_fsspec(store, path, progress):
    callback = Callback(hooks={"": lambda size, value, **_: progress(value)})
    fsspec.filesystem("fountain", store=store).put_file(str(path), "file", callback=callback)
    return store.get("file")


def by_encode(store, path, progress):
    shards = path.parent / "shards"
    sets.encode(path, "file", shards, LooseSet(2, 1), CodecChoice("cauchy", 64, {}), progress)
    return b"".join(map(bytes, sets.decode(find_object([shards], None))))


@pytest.fixture
def path(tmp_path):
    return write_tree(tmp_path / "tree", {"file": BEFORE}) / "file"


@pytest.mark.parametrize("way", [by_put, by_tree, by_fsspec, by_encode])
@pytest.mark.parametrize("change", CHANGES)
def test_a_file_that_changes_once_is_read_again(store, path, way, change):
    pending = [CHANGES[change]]
    stored = way(store, path, lambda done: done and pending and pending.pop()(path))
    assert stored == path.read_bytes() != BEFORE


def test_a_file_that_never_rests_fails_and_the_old_version_stands(store, path):
    def change(done):
        overwrite(path, 0, os.urandom(8))

    store.put("file", b"good")
    with pytest.raises(FileError, match="file changed while it was read"):
        store.put("file", path, progress=change)
    with pytest.raises(FileError, match="input changed"), path.open("rb") as file:
        store.put("file", file, progress=change)
    [skipped] = store.put_tree(path.parent, progress=change).skipped
    assert (skipped.name, skipped.exit_code) == (str(path), 1)
    assert store.get("file") == b"good" and store.status().garbage == 0


def append(path):
    with path.open("ab") as file:
        file.write(b"one more line\n")


def by_sync(store, path, progress):
    assert store.sync(path.parent, ".", progress=progress).exit_code == 0
    return store.get("file")


def by_open_file(store, path, progress):
    with path.open("rb") as file:
        head = file.read(5)
        store.put("file", file, progress=progress)
        assert file.tell() == 5 + store.stat("file").size and file.read(3) == b"one"
    return head + store.get("file")


@pytest.mark.parametrize("way", [by_put, by_tree, by_sync, by_fsspec, by_encode, by_open_file])
def test_a_file_that_keeps_growing_is_stored_up_to_a_length_that_it_had(store, path, way):
    stored = way(store, path, lambda done: append(path))
    assert stored.startswith(BEFORE) and stored.endswith(b"line\n")
    assert path.read_bytes().startswith(stored) and path.stat().st_size > len(stored)
    assert by_sync(store, path, lambda done: None) == path.read_bytes()


@pytest.mark.parametrize("spots", [(0, 3 * MIB - 8), (3 * MIB - 8,), (0,)])
@pytest.mark.parametrize("writes", [1, 2, 3, 1000])
def test_a_file_that_is_rewritten_as_it_grows_is_never_a_mixture(store, path, spots, writes):
    """Nor is it cut to a length from before the last rewrite."""
    states = [BEFORE]

    def commit(done):
        if len(states) <= writes:
            for spot in spots:
                overwrite(path, spot, os.urandom(8))
            append(path)
            states.append(path.read_bytes())

    try:
        assert by_put(store, path, commit) in states
    except FileError:
        assert writes > 2 and keys(store) == []


def test_holes_are_read_neither_to_store_nor_to_compare(store, tmp_path):
    def bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    tree = write_tree(tmp_path / "images", {"start": b"", "middle": b"", "end": b"", "none": b""})
    size, data = 24 * MIB + 5, noise(9000)
    for name, spot in {"start": 0, "middle": 9 * MIB - 7, "end": size - len(data)}.items():
        overwrite(tree / name, spot, data)
    for path in tree.iterdir():
        os.truncate(path, size)
    if (tree / "none").stat().st_blocks or not Path("/proc/self/io").exists():
        pytest.skip("this system has no holes, or does not count what is read")
    store.put("first", data)  # Loading the code reads files too.
    before = bytes_read()
    assert store.sync(tree, "t").added == 4 == store.sync(tree, "t", checksum=True).unchanged
    assert bytes_read() - before < 8 * MIB
    assert all(store.get(f"t/{path.name}") == path.read_bytes() for path in tree.iterdir())


@pytest.mark.skipif(not Path("/proc/version").exists(), reason="there is no /proc")
def test_a_file_whose_size_says_nothing_is_read_to_its_end(store):
    store.put("a", path := Path("/proc/version"))
    assert store.get("a") == path.read_bytes() != b""


def test_a_write_in_the_tick_of_the_last_one_is_not_missed(store, path, monkeypatch):
    """With whole seconds, as on FAT, the times would not show it. So the tick is waited out."""
    fstat, now, waits = os.fstat, 1_700_000_000, []

    def coarse(descriptor):
        times = {f"st_{name}_ns": now * 10**9 for name in ("mtime", "ctime")}
        return os.stat_result(tuple(fstat(descriptor)), times | {"st_blocks": 1 << 20})

    monkeypatch.setattr(os, "fstat", coarse)
    monkeypatch.setattr("time.time", lambda: now + 0.5)
    monkeypatch.setattr("time.sleep", lambda s: (waits.append(s), overwrite(path, 0, AFTER)))
    store.put("file", path)
    assert waits == [1.5] and store.get("file") == AFTER


def test_an_open_file_with_writes_still_buffered_has_not_changed(store, tmp_path):
    with open(tmp_path / "file", "w+b") as file:
        file.write(b"hello, world")
        file.seek(0)
        file.write(b"HELLO")
        store.put("file", file)
    assert store.get("file") == b", world"


@pytest.mark.parametrize("become", [os.mkfifo, os.mkdir, lambda p: p.symlink_to(__file__)])
def test_a_file_that_becomes_something_else_after_the_walk_is_named(
    store, path, monkeypatch, become
):
    stat, pending = os.stat, [True]

    def swapping(name, **options):
        status = stat(name, **options)
        if name == str(path) and pending and pending.pop():
            path.unlink()
            become(path)
        return status

    monkeypatch.setattr(os, "stat", swapping)
    report = store.put_tree(path.parent)
    assert [each.name for each in report.skipped] == [str(path)] and report.exit_code == 1
    assert keys(store) == []
