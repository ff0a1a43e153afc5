"""Making a store, and attach."""

import shutil

import pytest

from fountainstore import FountainstoreError, Store, Unavailable
from helpers import assert_survives, destroy, noise, places, snapshot


@pytest.mark.parametrize(
    ("targets", "options", "message"),
    [
        (["a", "a/../a"], {}, "a target twice"),
        (["a", "link"], {}, "a target twice"),
        (["a/b", "a"], {}, "nested"),
        (["a", "other/targets/1"], {}, "target of another store"),
        (["a", "other/targets/1/inner"], {}, "target of another store"),
        (["a", "file"], {}, "Not a directory"),
        (["a", "file/below"], {}, "Not a directory"),
        (["a"], {}, "from 2 to 255"),
        ([f"t{n}" for n in range(256)], {}, "from 2 to 255"),
        ("ab", {}, "must be a list"),
        (["a", "b"], {"parity": 2}, "parity must be from 0 to 1"),
        (["a", "b"], {"width": 7}, "6 or 8"),
        (["a", "b"], {"codec": "cylcone"}, "Did you mean 'cyclone'"),
        (["a", {"location": "b", "wieght": 2}], {}, "Did you mean 'weight'"),
        (["a", {"location": "b", "weight": 0}], {}, "weight: expected a number >= "),
        (["a", "b\udcff"], {}, "give a plain name"),
        (["a", "b /"], {}, "give a plain name"),
        ([{"location": n, "domain": "x"} for n in "ab"], {}, "fail independently"),
    ],
)
def test_create_refuses_and_claims_nothing(tmp_path, monkeypatch, targets, options, message):
    monkeypatch.chdir(tmp_path)
    Store.create("other")
    (tmp_path / "a").mkdir()
    (tmp_path / "link").symlink_to("a")
    (tmp_path / "file").touch()
    with pytest.raises(FountainstoreError, match=message):
        Store.create("store", targets, **options)
    assert not list((tmp_path / "a").iterdir()) and not list(tmp_path.glob("store/*"))


def test_a_store_is_not_made_twice_and_a_plain_directory_is_none(store, tmp_path):
    with pytest.raises(FountainstoreError, match="already a store"):
        Store.create(store.directory)
    with pytest.raises(FountainstoreError, match="is not a store"):
        Store(tmp_path)


def test_an_embedded_store_can_be_moved_and_lose_its_cache(store, tmp_path):
    store.put("a", data := noise(9000))
    moved = Store(store.directory.rename(tmp_path / "ünï code"))
    for path in (moved.directory / "cache").iterdir():
        path.write_bytes(b"junk")
    moved.put("b", data)
    assert_survives(moved, 2, {"a": data, "b": data})


def test_attach_rebuilds_a_store_from_enough_targets_in_any_order_and_place(store, tmp_path):
    store.put("a", data := noise(500_000))
    moved = [place.rename(tmp_path / f"disk {place.name}") for place in places(store)]
    destroy(store.directory)
    with pytest.raises(Unavailable, match="only 3 of the store's 6"):
        Store.attach(tmp_path / "new", moved[:3])
    again = Store.attach(tmp_path / "new", moved[:1:-1])
    assert again.get("a") == data and again.parity == 2
    assert Store.attach(tmp_path / "new", moved[:2]).scrub().healthy


def test_attach_refuses_targets_of_two_stores(store, tmp_path):
    other = Store.create(tmp_path / "other")
    with pytest.raises(FountainstoreError, match="another store"):
        Store.attach(tmp_path / "new", [*places(store), places(other)[0]])


def test_a_second_machine_learns_of_a_target_that_the_first_added(store, tmp_path):
    second = Store.attach(tmp_path / "second", places(store))
    store.put("a", b"tiny")
    store.add_target(tmp_path / "new")
    second.delete("a")
    assert store.list() == []
    assert "attach" in second.targets()[-1].problem


def test_attach_does_not_mix_copies_with_their_originals(tmp_path):
    live = Store.create(tmp_path / "live", [tmp_path / f"d{n}" for n in range(6)])
    live.put("a", noise(9000))
    copies = [shutil.copytree(place, tmp_path / "drill" / place.name) for place in places(live)[:4]]
    before = snapshot(*places(live))
    Store.attach(tmp_path / "restored", copies).delete("a")
    assert snapshot(*places(live)) == before


def test_attach_says_what_to_do_with_corrupt_settings(store):
    every = places(store)
    (store.directory / "fountainstore.toml").write_text("")
    with pytest.raises(FountainstoreError, match="delete it and attach again"):
        Store.attach(store.directory, every)
