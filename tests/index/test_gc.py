"""gc gives back the dead space in packs, and changes no object."""

import json
from dataclasses import replace

import pytest

import mounts
from fountainstore import Store
from helpers import (
    MIB,
    assert_survives,
    entries_in,
    files,
    keys,
    noise,
    places,
    segments,
    snapshot,
    unmounted,
)
from index.stored import held, objects, packs, put_all, space, without_segment


def thin_out(store, dead, count=40):
    """Leave one pack of which so many objects are deleted, and return the others."""
    contents = put_all(store, objects(count, 20_000))
    with store.batch() as batch:
        for key in list(contents)[:dead]:
            batch.delete(key)
            del contents[key]
    return contents


def tombstones(store):
    paths = (path for place in places(store) for path in segments(place))
    return {entry.key for path in paths for entry in entries_in(path) if entry.is_deleted}


def facts(store):
    return [replace(info, folder="", space=0) for info in store.list()]


def test_a_mostly_dead_pack_is_rewritten_and_its_objects_stay_what_they_were(store):
    contents = thin_out(store, 30)
    before, used = facts(store), space(store)
    assert store.gc().exit_code == 0
    assert space(store) < 0.3 * used and facts(store) == before and held(store) == contents
    assert_survives(store, 2, {"d/0039": contents["d/0039"]})
    replicated = snapshot(*places(store))
    assert store.gc().files == 0 and snapshot(*places(store)) == replicated


def test_a_little_dead_space_is_not_worth_a_rewrite(store):
    thin_out(store, 3)
    before = packs(places(store)[0])
    assert store.status().garbage == store.gc().bytes_freed == 0
    assert packs(places(store)[0]) == before


def delete_most(store):
    thin_out(store, 25)


def crash_a_put(store):
    with without_segment():
        store.put("crashed", noise(MIB))


def overwrite_beside_an_outage(store):
    store.put("a", noise(MIB))
    with unmounted(places(store)[0]):
        store.put("a", b"new")


def delete_one_by_one(store):
    for key in put_all(store, objects(3, 200_000)):
        store.delete(key)


@pytest.mark.parametrize(
    "waste",
    [delete_most, crash_a_put, overwrite_beside_an_outage, delete_one_by_one],
)
def test_status_and_a_dry_run_foretell_what_gc_frees(store, waste):
    waste(store)
    before, used = snapshot(*places(store)), space(store)
    garbage, dry = store.status().garbage, store.gc(grace=0, dry_run=True)
    assert snapshot(*places(store)) == before
    report = store.gc(grace=0)
    assert report.files == dry.files and (freed := used - space(store)) > 500_000
    assert [garbage, dry.bytes_freed, report.bytes_freed] == pytest.approx([freed] * 3, rel=0.03)
    assert store.status().garbage == 0


def test_tiny_packs_are_gathered_once_there_are_many(store):
    contents = objects(12, 5000) | {"large": noise(2 * MIB)}
    for count, (key, data) in enumerate(contents.items(), 1):
        store.put(key, data)
        if count == 3:
            assert store.gc().files == 0
    large, used = store.stat("large").folder, space(store)
    report = store.gc()
    assert len(packs(places(store)[0])) == 2 and store.stat("large").folder == large
    assert report.bytes_freed == pytest.approx(used - space(store), rel=0.1)
    assert held(store) == contents and store.scrub().healthy


def test_a_rewrite_keeps_a_higher_parity(store):
    contents = thin_out(store, 30)
    assert store.repair("d/", parity=3).healthy
    assert store.gc().files and {info.parity for info in store.list()} == {3}
    assert_survives(store, 3, {"d/0039": contents["d/0039"]})


def test_an_open_file_follows_its_bytes_to_their_new_pack(store):
    put_all(store, {"a": (data := noise(3 * MIB)), "dead": noise(2 * MIB, 1)})
    store.delete("dead")
    with store.open("a") as file:
        start = file.read(10)
        assert Store(store.directory).gc().files
        assert start + file.read() == data


def test_nothing_is_freed_with_a_target_away(store):
    thin_out(store, 30)
    first, *others = places(store)
    before = snapshot(*others)
    with unmounted(first):
        assert store.gc(grace=0).exit_code == 3
    assert snapshot(*others) == before


def test_forgetting_leaves_no_trace_of_a_deleted_object(store, command):
    secret = noise(3000, "secret")
    contents = put_all(store, objects(20) | {"secret": secret})
    store.put("tiny", secret[:100])
    store.delete("tiny")
    store.delete("secret")
    del contents["secret"]
    assert store.gc().forgotten == 0 and tombstones(store) == {"secret", "tiny"}
    before = snapshot(*places(store))
    assert any(secret[:50] in data or secret[-50:] in data for *_, data in before.values())
    assert "Would forget 2 deletions" in command("gc --forget --dry-run").out
    assert snapshot(*places(store)) == before

    assert json.loads(command("gc --forget --json").out)["forgotten"] == 2
    after = snapshot(*places(store)).values()
    assert not any(secret[:50] in data or secret[-50:] in data for *_, data in after)
    assert not tombstones(store) and held(store) == contents
    assert store.repair(reindex=True).repaired == [] and store.scrub().healthy


def test_a_store_that_has_forgotten_everything_is_empty_and_works(store):
    thin_out(store, 40)
    assert store.gc(forget=True).forgotten == 40
    assert keys(store) == [] and store.scrub().healthy and not files(places(store)[0])
    store.put("d/0000", b"again")
    assert held(store) == {"d/0000": b"again"}


def test_a_forgotten_empty_object_stays_deleted(store):
    put_all(store, {"a": noise(9000), "empty": b""})
    store.delete("empty")
    assert store.gc(forget=True).forgotten == 1
    assert store.repair(reindex=True).healthy and keys(store) == ["a"]


def assert_refuses_to_forget(store, why):
    report = store.gc(forget=True)
    assert (report.forgotten, report.exit_code) == (0, 3)
    assert "no deletion was forgotten" in report.faults[-1].problem
    assert why in report.faults[-1].problem


def test_forgetting_needs_every_target(store):
    thin_out(store, 1, count=3)
    with unmounted(away := places(store)[0]):
        assert_refuses_to_forget(store, str(away))
    assert tombstones(store) == {"d/0000"}


def test_forgetting_needs_every_target_writable(tmp_path):
    with mounts.tmpfs(tmp_path / "disk", "size=4m") as disk:
        store = Store.create(tmp_path / "s", [disk / "t", *(tmp_path / n for n in "abcd")])
        thin_out(store, 1, count=3)
        mounts.remount(disk, "ro")
        assert_refuses_to_forget(store, "writable")
        assert tombstones(store) == {"d/0000"}


def test_forgetting_waits_for_a_put_under_way(store):
    store.put("a", b"old")
    with store.open("a", "wb") as file:
        file.write(noise(30 * MIB))
        store.delete("a")
        assert_refuses_to_forget(store, "may be writing")
    assert store.get("a") == noise(30 * MIB)
    store.delete("a")
    assert store.gc(forget=True).forgotten == 1 and keys(store) == []


def test_forgetting_waits_while_a_pack_with_deleted_bytes_cannot_be_rewritten(store):
    thin_out(store, 1, count=3)
    for place in places(store)[:3]:
        files(place, pattern="*.shard")[0].unlink()
    assert_refuses_to_forget(store, "could not be freed or rewritten")
    assert tombstones(store) == {"d/0000"}
