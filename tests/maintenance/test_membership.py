"""Adding, replacing and removing targets; more parity; weights and domains."""

import os
import shutil

import pytest

from fountainstore import CannotKeepPromise, FountainstoreError, Store, Unavailable
from helpers import (
    assert_survives,
    destroy,
    files,
    make_store,
    noise,
    places,
    shard,
    snapshot,
    text,
    unmounted,
)

OBJECTS = {"empty": b"", "noise": noise(1_200_000), "text": text(300_000)}


@pytest.fixture
def store(store):
    for key, data in OBJECTS.items():
        store.put(key, data)
    return store


def shards_of(directories):
    return {
        path: state for path, state in snapshot(*directories).items() if path.suffix == ".shard"
    }


def assert_healthy(store, targets, parity=2):
    assert [target.state for target in store.targets()] == ["online"] * targets
    assert store.scrub(deep=True).healthy and store.status().survives == {parity: len(OBJECTS)}
    assert_survives(store, parity, OBJECTS)


@pytest.mark.parametrize("state", ["alive", "dead", "blank at the same path"])
def test_replace_writes_shards_to_the_new_target_alone(store, tmp_path, state):
    old, *others = places(store)
    before, moved = shards_of(others), shard(old, "noise").read_bytes()
    if state != "alive":
        destroy(old)
    new = old if state.startswith("blank") else tmp_path / "new"
    assert store.replace_target(old, new).healthy
    assert shards_of(others) == before and shard(new, "noise").read_bytes() == moved
    assert state != "alive" or not snapshot(old, with_run_log=True)
    assert_healthy(store, 6)


def test_two_dead_disks_are_replaced_one_after_the_other(store):
    first, second, *others = places(store)
    before = shards_of(others)
    destroy(first, second)
    assert store.replace_target(first, first).exit_code == 3
    assert store.replace_target(second, second).exit_code == 0
    assert shards_of(others) == before
    assert_healthy(store, 6)


def test_a_target_that_lost_only_its_marker_is_taken_back(store):
    before = shards_of(places(store))
    (place := places(store)[0]).joinpath("fountainstore.marker").write_bytes(b"ruined")
    assert store.replace_target(place, place).healthy and shards_of(places(store)) == before


@pytest.mark.parametrize("dead", [False, True])
def test_remove_gives_the_others_its_share(store, monkeypatch, dead):
    leaver = places(store)[0]
    if dead:
        destroy(leaver)
    assert store.remove_target(leaver).healthy
    assert_healthy(store, 5)
    monkeypatch.setattr("fountainstore.codecs.protocol.Codec.decode", None)
    assert store.get("noise") == OBJECTS["noise"], "healthy reads still do no decoding"


def test_a_removal_that_would_break_the_promise_is_refused(tmp_path):
    store = make_store(tmp_path, 3, 2)
    before = snapshot(store.directory)
    with pytest.raises(CannotKeepPromise):
        store.remove_target(places(store)[0])
    assert snapshot(store.directory) == before


def test_a_target_stays_while_an_object_needs_it(store):
    every = places(store)
    for place in every[1:3]:
        shard(place, "noise").unlink()
    with unmounted(every[0]):
        assert store.remove_target(every[0]).lost == ["noise"]
    assert store.targets()[0].state == "leaving"
    assert store.status().next_command.startswith("fountainstore target remove")
    assert store.remove_target(every[0]).healthy
    assert_healthy(store, 5)


def test_a_removed_disk_cannot_bring_deleted_objects_back(store, tmp_path):
    old = places(store)[0]
    old.rename(listing := tmp_path / "shelf")
    store.remove_target(old)
    store.delete("empty")
    shutil.copytree(listing, old)
    with pytest.raises(FountainstoreError, match="Empty it first"):
        store.add_target(old)
    assert [info.key for info in store.list()] == ["noise", "text"]


def test_a_target_is_not_added_twice(store):
    for place in (places(store)[0], places(store)[0] / "inner"):
        with pytest.raises(FountainstoreError, match=r"twice|nested"):
            store.add_target(place)


def test_raising_the_parity_rewrites_no_shard(store, tmp_path):
    old = places(store)
    before = shards_of(old)
    with pytest.raises(CannotKeepPromise, match="target add"):
        store.repair(parity=6)
    for name in "xy":
        assert store.add_target(tmp_path / name).healthy and store.scrub().healthy
    assert store.repair(parity=4).healthy
    assert shards_of(old) == before and Store(store.directory).parity == 4
    assert_healthy(store, 8, parity=4)
    with pytest.raises(FountainstoreError, match="never lowered"):
        store.repair(parity=3)


def test_weights_set_the_shares_and_rebalance_moves_old_objects(store, tmp_path):
    store.add_target({"location": tmp_path / "small", "weight": 0.5})
    assert store.repair(rebalance=True).repaired == ["noise", "text"]
    sizes = [sum(p.stat().st_size for p in files(place, "noise")) for place in places(store)]
    assert sizes[-1] / sizes[0] == pytest.approx(0.5, abs=0.03)
    assert sum(sizes) / len(OBJECTS["noise"]) == pytest.approx(6.5 / 4.5, abs=0.04)
    store.put("fresh", noise(50_000))
    assert store.repair(rebalance=True).repaired == []
    store.delete("fresh")
    assert_healthy(store, 7)


def test_status_shows_the_usable_capacity_of_unequal_disks(tmp_path, monkeypatch):
    from fountainstore.backends.directory import Directory
    from fountainstore.backends.protocol import Space

    sizes = {str(tmp_path / str(n)): tb for n, tb in enumerate([2, 4, 4, 8, 8, 8])}
    store = Store.create(tmp_path / "s", [{"location": p, "weight": tb} for p, tb in sizes.items()])

    def space(target):
        size = sizes[target.location] * 10**12
        return Space(size, size, int(os.path.basename(target.location)))

    monkeypatch.setattr(Directory, "space", space)
    assert store.status().usable_capacity == pytest.approx(18e12)


def test_targets_that_share_a_domain_count_as_one_loss(store):
    settings = store.directory / "fountainstore.toml"
    edited = settings.read_text()
    for n in "123":
        edited = edited.replace(f'"targets/{n}"', f'"targets/{n}"\ndomain = "attic"')
    settings.write_text(edited)
    assert store.status().survives == {0: 2, 2: 1}
    assert store.repair().healthy
    store.put("new", OBJECTS["noise"])
    with unmounted(*places(store)[:4]):
        assert store.get("noise") == store.get("new") == OBJECTS["noise"]
        assert len(store.list()) == 4


def test_the_last_of_three_copies_restores_the_other_two(tmp_path):
    store = make_store(tmp_path, 3, 2)
    for key, data in OBJECTS.items():
        store.put(key, data)
    dead = places(store)[:2]
    destroy(*dead)
    assert [store.replace_target(place, place).exit_code for place in dead] == [3, 0]
    assert_healthy(store, 3)


def test_a_higher_parity_never_makes_a_hidden_object_seem_absent(tmp_path):
    store = make_store(tmp_path, 7, 2)
    every = places(store)
    with unmounted(*every[:4]):
        store.put("a", noise(9000))
    with unmounted(*every[4:]):
        with pytest.raises(CannotKeepPromise, match="needs every target"):
            store.repair(parity=3)
        settings = store.directory / "fountainstore.toml"
        settings.write_text(settings.read_text().replace("parity = 2", "parity = 3"))
        assert store.repair().exit_code == 4
        with pytest.raises(Unavailable):
            store.get("a")


def test_a_store_can_be_made_healthy_after_more_losses_than_its_parity(store):
    dead = places(store)[:3]
    ids = [target.id for target in store.targets()[:3]]
    destroy(*dead)
    for place in dead:
        report = store.replace_target(place, place)
        assert report.exit_code == 4 and "--force" in report.faults[-1].problem
    for key in ("noise", "text"):
        store.delete(key)
    assert [store.remove_target(each, force=True).exit_code for each in ids] == [3, 3, 0]
    assert store.gc().files and store.scrub().healthy and store.get("empty") == b""
