"""Where one object is written to."""

import fcntl
import os
from pathlib import Path

import pytest

from fountainstore import FileError
from helpers import MIB, noise
from users import USER, in_child, needs_root


@pytest.mark.parametrize("name", ["/dev/fd/{}", "/proc/self/fd/{}", "link"])
@pytest.mark.parametrize("line", ["get a {}", "get a {} --salvage", "decode {store} -o {}"])
def test_a_name_for_an_open_file_adds_to_it(command, store, name, line):
    store.put("a", b"second\n")
    Path("log").write_bytes(b"first\n")
    with open("log", "ab") as log:
        Path("link").symlink_to(f"/dev/fd/{log.fileno()}")
        command(line.format(name.format(log.fileno()), store=store.directory))
        log.write(b"third\n")
    assert Path("log").read_bytes() == b"first\nsecond\nthird\n"


def test_dev_stdout_is_stdout(command, store):
    store.put("a", b"data")
    assert command("get a /dev/stdout").out == "data"


@pytest.mark.parametrize("has_links", [True, False])
def test_without_overwrite_even_a_file_that_appears_meanwhile_stays(
    store, tmp_path, monkeypatch, has_links
):
    def refuse(*paths):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    store.put("a", b"ours")
    (out := tmp_path / "out").mkdir()
    store.get_file("a", out / "a", overwrite=False)
    with pytest.raises(FileError, match="exists"):
        store.get_file("a", out / "b", overwrite=False, progress=lambda _: (out / "b").touch())
    assert {path.name: path.read_bytes() for path in out.iterdir()} == {"a": b"ours", "b": b""}


def test_the_next_get_removes_what_a_killed_one_left_and_nothing_else(store, tmp_path):
    store.put("a", noise(2 * MIB))
    (out := tmp_path / "out").mkdir()
    in_child(lambda: store.get_file("a", out / "a", progress=lambda _: os._exit(0)))
    assert len(os.listdir(out)) == 1
    users, before_a_restart, busy = (
        out / f"{stem}.{digit * 24}.tmp"
        for stem, digit in [("photo", "1"), (".fountain", "2"), (".fountain", "3")]
    )
    for path in (users, before_a_restart, busy):
        path.touch()
    with busy.open("wb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        store.get_file("a", out / "a")
    assert set(out.iterdir()) == {out / "a", users, busy}


@needs_root
def test_root_leaves_a_file_that_it_replaces_to_its_owner(store, tmp_path):
    store.put("a", b"new")
    (path := tmp_path / "a").write_bytes(b"old")
    os.chown(path, USER, USER)
    store.get_file("a", path)
    assert (path.read_bytes(), path.stat().st_uid, path.stat().st_gid) == (b"new", USER, USER)
