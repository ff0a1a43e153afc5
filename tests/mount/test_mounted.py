"""Real programs on a real mount."""

import errno
import mmap
import os
import signal
import sqlite3
import stat
import subprocess
import sys
from contextlib import closing, suppress

import pytest

from fountainstore import Store
from fountainstore.local import acls
from helpers import MIB, destroy, noise, places, shard, text, write_tree
from mount.mounting import eventually, is_mounted, mounted
from trees.exact import whole_picture
from users import USER, as_user, needs_root


def make_home(home):
    files = {"notes/a.txt": b"a needle\n", "notes/empty": b"", "large": text(3 * MIB + 1)}
    write_tree(home, files | {os.fsdecode(b"caf\xe9/b"): noise(200_000), "run": b"#!/bin/sh\n"})
    (home / "void").mkdir(0o750)
    (home / "link").symlink_to("notes/a.txt")
    os.link(home / "notes/a.txt", home / "twin")
    os.mkfifo(home / "pipe")
    os.utime(home / "large", ns=(0, -1_500_000_001))
    if os.geteuid() == 0:
        os.mknod(home / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
        os.chown(home / "run", USER, USER)
        rules = [(acls.OWNER, 6, 0), (acls.NAMED_USER, 4, USER), (acls.GROUP, 0, 0)]
        rules += [(acls.MASK, 4, 0), (acls.OTHER, 0, 0)]
        os.setxattr(home / "large", acls.ACCESS, acls.pack(rules))
        os.setxattr(home / "notes", "user.colour", b"\0red")
    (home / "run").chmod(0o6711)
    for mode in ("delete", "wal"):
        with closing(sqlite3.connect(home / f"{mode}.db")) as database:
            database.executescript(f"PRAGMA journal_mode={mode}; CREATE TABLE t AS SELECT 7 n")
    return home


def test_programs_get_the_tree_as_it_was_stored_with_two_disks_dead(tmp_path, store):
    store.set_keep("30d")
    home, point = make_home(tmp_path / "home"), tmp_path / "mounted"
    with closing(sqlite3.connect(home / "live.db")) as live:
        live.executescript("PRAGMA journal_mode=wal; CREATE TABLE t AS SELECT 7 n")
        store.sync(home, "home")
        expected = whole_picture(home)
    store.put("home/notes/a.txt", b"changed")
    destroy(*places(store)[:2])
    with mounted(store, point):
        assert sorted(os.listdir(point)) == ["now", "snapshots"]
        [then] = (point / "snapshots").glob("*/home")
        assert (point / "now/home/notes/a.txt").read_bytes() == b"changed"
        for name in ("delete", "wal", "live"):
            with closing(sqlite3.connect(then / f"{name}.db")) as database:
                assert database.execute("SELECT n FROM t").fetchall() == [(7,)]

        subprocess.run(["cp", "-a", then, tmp_path / "copy"], check=True)
        (tmp_path / "untarred").mkdir()
        tar = "tar --format=posix --xattrs --xattrs-include=* --warning=no-timestamp".split()  # noqa: SIM905
        archive = subprocess.check_output([*tar, "-c", "-C", then, "."])
        subprocess.run([*tar, "-xp", "-C", tmp_path / "untarred"], input=archive, check=True)
        shown = whole_picture(then)
        assert shown == whole_picture(tmp_path / "copy") == whole_picture(tmp_path / "untarred")
        assert shown == expected

        found = subprocess.check_output(["grep", "-rl", "needle", "."], cwd=then)
        assert sorted(found.split()) == [b"./notes/a.txt", b"./twin"]
        assert os.access(then / "run", os.X_OK) and not os.access(then / "large", os.X_OK)
        flags = os.ST_RDONLY | os.ST_NOSUID | os.ST_NODEV
        assert os.statvfs(point).f_flag & flags == flags
        with pytest.raises(OSError, match="Read-only"):
            open(then / "large", "r+b")  # noqa: SIM115


def test_an_open_file_keeps_its_version_and_lost_bytes_are_an_error(tmp_path, store):
    old = {"shrinks": noise(3 * MIB), "grows": noise(9000), "goes": noise(2 * MIB, 1)}
    new = {"shrinks": b"short", "grows": noise(2 * MIB, 2)}
    for key, data in (old | {"lost": noise(4 * MIB, 3)}).items():
        store.put(key, data)
    for place in places(store)[:3]:
        os.truncate(path := shard(place, "lost"), path.stat().st_size // 2)
    now = tmp_path / "mounted/now"
    with mounted(store, now.parent):
        files = {key: open(now / key, "rb") for key in old}  # noqa: SIM115
        mapped = mmap.mmap(files["shrinks"].fileno(), 0, prot=mmap.PROT_READ)
        for key, data in new.items():
            store.put(key, data)
        store.delete("goes")
        store.gc()

        with open(now / "lost", "rb", buffering=0) as lost:
            assert lost.read(5000) == noise(4 * MIB, 3)[:5000]
            with pytest.raises(OSError) as failure:
                lost.read()
            assert failure.value.errno == errno.EIO

        eventually(lambda: "goes" not in os.listdir(now))
        for key, file in files.items():
            with file:
                assert (now / key).read_bytes() == old[key]
                assert (os.fstat(file.fileno()).st_size, file.read()) == (len(old[key]), old[key])
        assert mapped[:] == old["shrinks"]
        mapped.close()

        def is_new(key):
            data = (now / key).read_bytes()
            assert data in (old[key], new[key])
            return data == new[key]

        eventually(lambda: all(list(map(is_new, new))) and not (now / "goes").exists())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_unmounts_even_with_a_file_open(tmp_path, store, number):
    store.put("a", b"bytes")
    with mounted(store, point := tmp_path / "m") as process:
        descriptor = os.open(point / "now/a", os.O_RDONLY)
        process.send_signal(number)
        assert process.wait(30) == 130 and not is_mounted(point)
        with pytest.raises(OSError):
            os.read(descriptor, 5)
        with suppress(OSError):
            os.close(descriptor)


@pytest.mark.formats("encrypted")
@needs_root
def test_only_its_user_sees_into_an_encrypted_store_until_it_is_unmounted(home):
    store, point = Store.create(home / "store"), home / "mounted"
    os.chown(write_tree(home / "tree", {"a": b"secret"}) / "a", USER, USER)
    store.sync(home / "tree", "tree")

    def look():
        with pytest.raises(PermissionError):
            os.listdir(point)
        with pytest.raises(PermissionError):
            (point / "now/tree/a").read_bytes()
        return True

    with mounted(store, point) as process:
        assert (point / "now/tree/a").read_bytes() == b"secret"
        assert as_user(look)
        subprocess.run(["umount", point], check=True)
        assert process.wait(30) == 0


def test_a_directory_that_cannot_take_a_mount_is_refused(command, store, tmp_path, monkeypatch):
    monkeypatch.setattr("fountainstore.cli.mount.load_binding", lambda: None)
    write_tree("full", {"a": b""})
    inside, away = places(store)[0] / "inside", places(store)[1]
    inside.mkdir()
    destroy(away)
    away.mkdir()
    assert "does not exist" in command("mount missing", 1).err
    assert "is not empty" in command("mount full", 1).err
    assert "is a file" in command("mount full/a", 2).err
    for point in (inside, away):
        assert "overlaps the target" in command(f"mount {point}", 1).err
    destroy(*places(store)[2:4])
    os.mkdir("empty")
    assert "unavailable" in command("mount empty", 4).err


def test_without_fuse_it_says_what_to_install(command, monkeypatch):
    monkeypatch.setenv("FUSE_LIBRARY_NAME", "no-such-library")
    monkeypatch.setitem(sys.modules, "mfusepy", None)
    assert "pip install 'fountainstore[mount]'" in command("mount .", 1).err
    monkeypatch.delitem(sys.modules, "mfusepy")
    assert "fuse3" in command("mount .", 1).err
