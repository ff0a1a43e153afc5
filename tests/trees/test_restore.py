"""A restore is exact, on any file system, and over whatever an earlier one left."""

import errno
import itertools
import os
import shutil
from pathlib import Path

import fsspec
import pytest

import mounts
from fountainstore import FileError, Store
from fountainstore.cli.group import run
from helpers import files, keys, noise, places, read_tree, status_of, write_tree
from users import as_user, give, in_child

TREE = {"a": noise(9000), "private/b": b"b", "sealed/c": b"c", "sealed/inner/d": b"", "z": b"z"}
MODES = {"a": 0o400, "private": 0o700, "sealed/inner": 0o500, "sealed": 0o555, "": 0o550}


@pytest.fixture
def tree(home):
    root = write_tree(home / "tree", TREE)
    for age, path in enumerate((root, *root.rglob("*"))):
        os.utime(path, ns=(0, 10**18 + age))
    for name, mode in MODES.items():
        (root / name).chmod(mode)
    return root


@pytest.fixture
def store(home, tree):
    store = Store.create(home / "store", [home / "d1", home / "d2"])
    give(tree)
    store.put_tree(tree, "t")
    give(home)
    return store


def dying_at(step):
    """End the process, as a kill would, just before that change to the destination."""
    steps = itertools.count()

    def wrap(real):
        return lambda *a, **k: os._exit(0) if next(steps) == step else real(*a, **k)

    for name in ("mkdir", "chmod", "utime", "pwrite", "replace"):
        setattr(os, name, wrap(getattr(os, name)))


@pytest.mark.parametrize("who", [as_user, in_child], ids=["a user", "ourselves"])
@pytest.mark.parametrize("over_an_earlier_one", [False, True])
def test_a_restore_killed_at_any_step_ends_exact_when_run_again(
    store, tree, who, over_an_earlier_one, is_soak
):
    first = 2 * over_an_earlier_one + (who is as_user)  # So the four cases share the steps out.
    for step in itertools.count() if is_soak else itertools.count(first, 4):
        out = Path(f"out{step}")

        def restore(out=out):
            return store.get_tree("t", out).exit_code

        if over_an_earlier_one:
            assert who(restore) == 0
            for name in TREE:  # Or they would be found in place.
                os.utime(out / name, (0, 0))
        finished = who(lambda step=step, restore=restore: (dying_at(step), restore()))
        if (out / "private").exists():
            assert (out / "private").stat().st_mode & 0o077 == 0
        assert who(restore) == 0 and status_of(out) == status_of(tree)
        if finished:
            break
    assert step > 20


def test_a_later_restore_brings_the_new_modes_of_directories(store, tree):
    store.get_tree("t", "out")
    (tree / "private").chmod(0o750)
    store.put_tree(tree, "t")
    store.get_tree("t", "out")
    assert status_of(Path("out")) == status_of(tree)


def test_a_private_directory_with_other_files_in_it_stays_private(store, home):
    (write_tree(home / "small", {"d/new": b"new"}) / "d").chmod(0o755)
    store.put_tree(home / "small", "s")
    (write_tree(home / "out", {"d/mine": b"secret"}) / "d").chmod(0o700)
    assert store.get_tree("s", "out").objects == 1
    assert (home / "out/d").stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("error", [errno.EPERM, errno.ENOTSUP, errno.ENOSYS, errno.EIO])
def test_without_chmod_the_times_and_bytes_arrive_and_it_is_said_once(
    store, tree, monkeypatch, caplog, error
):
    def refuse(*arguments, **options):
        raise OSError(error, os.strerror(error))

    with monkeypatch.context() as patch:
        patch.setattr(os, "chmod", refuse)
        assert store.get_tree("t", "out").exit_code == 0
    assert [record.getMessage()[:11] for record in caplog.records] == ["Permissions"]
    found, wanted = status_of(Path("out")), status_of(tree)
    assert {path: found[path][1:] for path in found} == {path: wanted[path][1:] for path in wanted}


def test_where_names_are_short_those_that_fit_are_kept_and_the_rest_get_substitutes(
    store, monkeypatch
):
    def limited(real):
        def call(*arguments, **options):
            if any(len(Path(a).name) > 50 for a in arguments if isinstance(a, str | Path)):
                raise OSError(errno.ENAMETOOLONG, "File name too long")
            return real(*arguments, **options)

        return call

    for key in ("f" * 50, "g" * 51 + ".txt", "h" * 51 + "/in"):
        store.put(f"n/{key}", key[0].encode())
    stand_in = {}
    for _ in range(2):
        with monkeypatch.context() as patch:
            for name in ("mkdir", "replace"):
                patch.setattr(os, name, limited(getattr(os, name)))
            opener = os.open
            patch.setattr(
                os,
                "open",
                lambda p, f, *a, real=opener: (limited(real) if f & os.O_CREAT else real)(p, f, *a),
            )
            report = store.get_tree("n", "out")
        stand_in = {each.name[2]: each.why.rpartition(" ")[2] for each in report.skipped}
        wanted = {"f" * 50: b"f", stand_in["g"][4:]: b"g", f"{stand_in['h'][4:]}/in": b"h"}
        assert read_tree("out") == wanted and report.exit_code == 1


@pytest.mark.parametrize(
    ("mount", "warnings"), [(mounts.exfat, ["Perm", "Exac"]), (mounts.rclone, ["Perm"])]
)
def test_a_real_mount_gets_the_bytes_again_and_again(store, home, caplog, mount, warnings):
    with mount(home / "mount") as place:
        in_child(lambda: store.get_tree("t", place / "out", progress=lambda _: os._exit(0)))
        for _ in range(2):
            caplog.clear()
            assert store.get_tree("t", place / "out").exit_code == 0
            assert read_tree(place / "out") == TREE
            said = [record.getMessage()[:4] for record in caplog.records]
            assert said == (warnings if os.geteuid() else [*warnings, "Not "])  # The owners.
            assert int((place / "out/a").stat().st_mtime) == 10**9


def test_names_that_exfat_takes_for_one_or_refuses_all_arrive_and_are_named(store, home):
    names = ["DOCS/a", "README", "a:b", "docs/a", "readme", "É", "é"]
    for name in names:
        store.put(f"n/{name}", name.encode())
    with mounts.exfat(home / "mount") as place:
        for _ in range(2):
            report = store.get_tree("n", place / "out")
            assert [each.name for each in report.skipped] == ["n/a:b", "n/docs/", "n/readme", "n/é"]
            found = read_tree(place / "out")
            assert sorted(data.decode() for data in found.values()) == names
            assert all(found[name] == name.encode() for name in ("DOCS/a", "README", "É"))
        fs = fsspec.filesystem("fountain", store=store)
        with pytest.raises(FileError, match="takes its name for README"):
            fs.get(["n/README", "n/readme"], f"{place}/other/")
        assert read_tree(place / "other") == {"README": b"README"}
    for _ in range(2):
        assert store.get_tree("n", "plain").exit_code == 0
        assert read_tree("plain") == {name: name.encode() for name in names}


FILE = {"notes": b"a file", "notes.txt": b"between"}
DIRECTORY = {"notes/deep/monday": b"in a directory", "notes.txt": b"between"}


@pytest.mark.parametrize(("older", "newer"), [(FILE, DIRECTORY), (DIRECTORY, FILE)])
def test_of_a_file_and_a_directory_the_newer_is_restored_also_over_the_older(store, older, newer):
    for contents in (older, newer):
        shutil.rmtree("source", ignore_errors=True)
        store.put_tree(write_tree("source", contents), "n")
        report = store.get_tree("n", "out")
        assert status_of(Path("out")) == status_of(Path("source"))
    [skipped] = [each for each in report.skipped if not each.name.endswith("/")]
    assert skipped.why.endswith(f"fountainstore rm n/{next(iter(older))}")


@pytest.mark.parametrize(("older", "newer"), [(FILE, DIRECTORY), (DIRECTORY, FILE)])
@pytest.mark.parametrize("harm", ["edited", "lost in the store"])
def test_what_is_in_the_way_stays_unless_the_store_can_give_it_back(store, older, newer, harm):
    name = next(iter(older))
    store.put(f"n/{name}", data := noise(9000, 1))  # Not the bytes of t/a, which it would share.
    store.put_tree(write_tree("source", newer), "n")
    mine = {name: data + b"!" * (harm == "edited"), "notes.txt": b"between"}
    for place in places(store) if harm != "edited" else ():
        files(place, f"n/{name}", "*.shard")[0].unlink()
    report = store.get_tree("n", write_tree("out", mine))
    assert read_tree("out") == mine and any("in the way" in each.why for each in report.skipped)


def test_no_key_replaces_the_files_of_a_store(store, home):
    for key in ("x/store/fountainstore.toml", "x/d1/fountainstore.marker"):
        store.put(key, b"ruin")
    assert len(store.get_tree("x", home).skipped) == 2
    assert Store(store.directory).scrub().healthy and len(keys(store)) == len(TREE) + 2


def test_on_exfat_no_later_run_takes_the_place_of_another_name_unsaid(store, home):
    for key in ("one/README", "two/readme"):
        store.put(key, key.encode())
    with mounts.exfat(home / "mount") as place:
        assert [store.get_tree(key, place / "out").exit_code for key in ("one", "two")] == [0, 1]
        assert sorted(read_tree(place / "out").values()) == [b"one/README", b"two/readme"]
        with pytest.raises(FileError, match="this file system takes its name for README"):
            store.get_file("two/readme", place / "out/readme")
        assert (place / "out/README").read_bytes() == b"one/README"
        write_tree(".", {"A": b"A", "a": b"a"})
        encode = ["--data", "1", "--parity", "0", "--codec", "cauchy", "--force", "-o", str(place)]
        assert [run(["encode", name, *encode]) for name in "Aa"] == [0, 1]
