"""A store that is shared is spoilt for nobody."""

import os
import shutil

import pytest

from fountainstore import Store, encode_file, repair_shards
from helpers import destroy, make_store, noise, places, shard
from users import USER, as_user, give, needs_root


@pytest.fixture
def strict_umask():
    before = os.umask(0o077)
    yield
    os.umask(before)


def test_a_target_that_we_make_is_private_and_one_that_was_there_keeps_its_mode(tmp_path):
    (tmp_path / "given").mkdir()
    (tmp_path / "given").chmod(0o750)
    store = Store.create(tmp_path / "s", [tmp_path / "given", tmp_path / "new/made"])
    store.add_target(tmp_path / "added")
    assert [place.stat().st_mode & 0o777 for place in places(store)] == [0o750, 0o700, 0o700]


@needs_root
@pytest.mark.formats("plain", "encrypted")
def test_all_that_root_writes_in_a_users_store_is_the_users(home, strict_umask):
    store = make_store(home, 4, 1)
    give(home)
    destroy(store.directory / "cache")
    store = Store(store.directory)
    store.put("by/root", noise(9000))
    shard(places(store)[0], "by/root").unlink()
    (home / "fresh disk").mkdir()
    store.add_target(home / "fresh disk")
    store.replace_target(places(store)[1], home / "new/disk")
    assert store.repair(parity=2).healthy
    every = places(store)
    shutil.move(store.directory / "fountainstore.toml", home / "lost.toml")
    store = Store.attach(home / "attached", every)
    assert {path.stat().st_uid for path in home.rglob("*")} == {USER}

    def use():
        mine = Store(store.directory)
        mine.put("by/root", mine.get("by/root") + b"!")
        assert mine.scrub().healthy and mine.status().next_command is None

    as_user(use)


@needs_root
def test_a_member_of_the_stores_group_leaves_it_open_to_the_owner(home, strict_umask):
    store = make_store(home, 3, 1)
    give(home)
    for path in home.rglob("*"):
        path.chmod(0o770 if path.is_dir() else 0o660)
    as_user(lambda: Store(store.directory).put("a/b", noise(9000)), USER + 1, groups=[USER])

    def use():
        mine = Store(store.directory)
        assert mine.get("a/b") == noise(9000)
        mine.delete("a/b")
        assert mine.status().garbage == 0

    as_user(use)


def test_the_settings_keep_their_mode_and_their_link(store, tmp_path):
    settings = store.directory / "fountainstore.toml"
    real = shutil.move(settings, tmp_path / "real.toml")
    real.chmod(0o600)
    settings.symlink_to(real)
    store.add_target(tmp_path / "added")
    assert settings.is_symlink() and "added" in real.read_text()
    assert real.stat().st_mode & 0o777 == 0o600


def open_to_others(*tops):
    return [path for top in tops for path in top.rglob("*") if path.stat().st_mode & 0o077]


@pytest.fixture
def no_umask():
    before = os.umask(0)
    yield
    os.umask(before)


def test_shards_and_settings_are_private_whatever_the_umask(tmp_path, no_umask):
    given = [tmp_path / name for name in "abc"]
    for place in given:
        place.mkdir()
    store = Store.create(tmp_path / "s", given, 1)
    store.put("a", noise(9000))
    shard(given[0], "a").unlink()
    assert store.repair().healthy
    encode_file(shard(given[0], "a"), tmp_path / "loose", 2, 1)
    min((tmp_path / "loose").iterdir()).unlink()
    repair_shards(tmp_path / "loose")
    assert open_to_others(*given, tmp_path / "loose") == []
    assert store.directory.stat().st_mode & 0o077 == 0
    assert (store.directory / "fountainstore.toml").stat().st_mode & 0o077 == 0


def test_the_first_write_closes_targets_that_an_earlier_release_left_open(store):
    store.put("a", noise(9000))
    for path in (path for place in places(store) for path in place.rglob("*")):
        path.chmod(0o755 if path.is_dir() else 0o644)
    Store(store.directory).put("b", b"tiny")
    assert not any(path.stat().st_mode & 0o077 for p in places(store) for path in p.iterdir())
