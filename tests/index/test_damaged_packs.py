"""Damage to a pack is told, and repaired, in the user's keys."""

import io

import pytest

from fountainstore import Unrecoverable
from helpers import MIB, destroy, files, flip, keys, noise, overwrite, places, read_tree, snapshot
from index.stored import held, objects, packs, put_all


def shards_of(store, key):
    return [next((place / store.stat(key).folder).glob("*.shard")) for place in places(store)]


def lose_stripe(store, key, fraction):
    for path in shards_of(store, key)[:4]:
        overwrite(path, int(path.stat().st_size * fraction), bytes(170_000))


@pytest.fixture
def holed(store):
    """Return the objects of a pack of four stripes that has lost the second, and the lost keys."""
    contents = put_all(store, objects(10, 400_000))
    lose_stripe(store, "d/0000", 0.29)
    return contents, ["d/0002", "d/0003", "d/0004", "d/0005"]


def test_a_hole_in_a_pack_costs_only_the_objects_in_it(store, holed, tmp_path):
    contents, lost = holed
    for key in lost:
        with pytest.raises(Unrecoverable, match=f"^{key} cannot be recovered"):
            store.get(key)
    report = store.get_tree("d", tmp_path / "out/d")
    assert len(report.skipped) == len(lost)
    assert read_tree(tmp_path / "out") == {k: v for k, v in contents.items() if k not in lost}
    report = store.scrub()
    assert (report.lost, report.objects, report.exit_code) == (lost, 10, 4)
    assert {fault.key for fault in report.faults} == contents.keys()
    assert not any("packs/" in fault.problem for fault in report.faults)


def test_repair_rescues_the_other_objects(store, holed):
    contents, lost = holed
    rest = {key: data for key, data in contents.items() if key not in lost}
    before = snapshot(*places(store))
    assert store.repair(dry_run=True).lost == lost and snapshot(*places(store)) == before
    report = store.repair()
    assert (report.lost, sorted(report.repaired)) == (lost, list(rest))
    assert {fault.key for fault in store.scrub().faults} == set(lost)
    assert store.repair().repaired == []
    for key in lost:
        store.delete(key)
    assert store.gc().exit_code == 0 and len(packs(places(store)[0])) == 1
    assert store.scrub().healthy and held(store) == rest


def test_gc_keeps_what_is_left_of_lost_objects_for_salvage(store, holed):
    contents, _ = holed
    store.repair()
    store.gc()
    for key, is_start_lost in (("d/0002", False), ("d/0005", True)):
        [(start, end)] = store.salvage(key, out := io.BytesIO())
        data = contents[key]
        assert (start == 0, end == len(data)) == (is_start_lost, not is_start_lost)
        assert out.getvalue() == data[:start] + bytes(end - start) + data[end:]


def test_a_pack_that_is_gone_is_reported_by_key_until_they_are_deleted(store):
    contents = put_all(store, objects(3))
    store.put("other", noise(9000))
    destroy(*(packs(place)[0] for place in places(store)))
    for check in (store.status, store.scrub, store.repair):
        assert check().lost == list(contents)
    with pytest.raises(Unrecoverable, match=r"^d/0001 cannot be recovered"):
        store.get("d/0001")
    assert keys(store) == [*contents, "other"]
    store.delete_tree("d")
    assert store.scrub().healthy and store.gc(forget=True).forgotten == 3


def test_a_pack_is_read_and_repaired_with_every_manifest_gone(store):
    contents = put_all(store, objects(3))
    for place in places(store):
        files(place, pattern="*.manifest")[0].unlink()
    assert held(store) == contents and store.gc(grace=0).files == 0
    assert store.repair().repaired == list(contents) and store.scrub().healthy


def test_scrub_and_repair_keep_to_a_prefix(store):
    put_all(store, objects(2, MIB // 4, "a/") | objects(2, 3000, "b/"))
    put_all(store, objects(2, 3000, "c/"))
    store.put("a/tiny", b"x")
    store.put("e", noise(9000))
    flip(shards_of(store, "a/0000")[0])
    flip(shards_of(store, "c/0000")[0])
    seen = []
    report = store.scrub("a/", progress=seen.append)
    assert report.objects == 3 and sorted(seen) == ["a/0000", "a/0001", "a/tiny"]
    assert {fault.key for fault in report.faults} == {"a/0000", "a/0001"}
    assert (report := store.scrub("e")).healthy and report.bytes_read < 50_000
    assert store.scrub("nothing").objects == 0
    assert store.repair("a/").repaired == ["a/0000", "a/0001"]
    assert {fault.key for fault in store.scrub().faults} == {"c/0000", "c/0001"}
