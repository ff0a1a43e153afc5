"""Records that pass their checksums and say something else."""

import shutil
import socket

import pytest
from msgspec.structs import replace

from format.forging import forge, forge_entries, setting
from fountainstore import Store, Unrecoverable, Unsupported, repair_shards
from fountainstore.shards.description import CodecChoice, LooseSet
from fountainstore.standalone import sets
from helpers import (
    MIB,
    assert_survives,
    files,
    flip,
    make_store,
    noise,
    places,
    shard,
    shards_and_manifests,
    snapshot,
)
from servers import url


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 3, 1)


@pytest.fixture
def loose(tmp_path):
    choice, shape = CodecChoice("cyclone", 64, {}), LooseSet(2, 1)
    return sets.encode(noise(5000), "a", tmp_path / "loose", shape, choice, lambda _: None).shards


def forge_all(store, key, change):
    for place in places(store):
        for path in shards_and_manifests(place, key):
            forge(path, change)


def test_an_unknown_field_is_no_damage(store):
    store.put("a", data := noise(5000))
    forge_all(store, "a", lambda fields: fields.update(later=1))
    before = snapshot(*places(store))
    assert store.get("a") == data
    assert not any(report.faults for report in (store.status(), store.scrub(), store.repair()))
    assert snapshot(*places(store)) == before


def test_an_unknown_transform_is_left_alone(store, loose):
    store.put("a", noise(5000))
    forge_all(store, "a", later := setting({"transforms": ["age"]}))
    for path in loose:
        forge(path, later)
    for path in (loose[0], *shards_and_manifests(places(store)[0], "a")):
        path.unlink()
    before = snapshot(loose[0].parent, *places(store))
    with pytest.raises(Unsupported, match="'age'"):
        repair_shards(loose[0].parent)
    assert "'age'" in store.repair().unknown[0].problem
    assert snapshot(loose[0].parent, *places(store)) == before


def test_one_forged_label_is_not_copied_over_the_intact_ones(loose):
    intact = [path.read_bytes() for path in loose]
    forge(loose[0], setting({"seed": 7}))
    assert list(repair_shards(loose[0].parent).written) == [str(loose[0])]
    assert [path.read_bytes() for path in loose] == intact


def test_a_shard_that_is_found_twice_counts_once(tmp_path):
    store = make_store(tmp_path, 3, 1, codec="cauchy")  # Its layouts are counted, not solved.
    store.put("a", data := noise(5000))
    first, second, _ = targets = places(store)
    shutil.copy(shard(first, "a"), (own := shard(second, "a")).parent)
    own.unlink()
    for target in targets:
        files(target, "a", "*.manifest")[0].write_bytes(b"")
    assert store.repair().repaired == ["a"]
    assert_survives(store, 1, {"a": data})


def test_damage_to_a_label_s_padding_is_found(loose):
    flip(loose[1], -1)
    assert repair_shards(loose[0].parent).written == {str(loose[1]): "damaged trailer"}


def test_an_entry_that_claims_more_bytes_than_it_holds_is_refused(store):
    store.put("a", b"tiny" * 9000)
    forge_entries(store, lambda e: replace(e, extents=(replace(e.extents[0], end=16384),)))
    with pytest.raises(Unrecoverable):
        Store(store.directory).get("a", 9000, 9001)


def test_salvage_stops_at_the_end_of_a_pack(store, tmp_path):
    store.put("a", data := noise(MIB))
    larger = {"size": 3 * MIB}
    forge_entries(
        store,
        lambda e: replace(e, **larger, extents=(replace(e.extents[0], **larger, end=3 * MIB),)),
    )
    [(start, end)] = Store(store.directory).salvage("a", tmp_path / "saved")
    assert MIB <= start < 2 * MIB and end == 3 * MIB
    assert (tmp_path / "saved").read_bytes().startswith(data)


def test_an_entry_of_an_unknown_kind_is_reported_and_left_alone(store):
    store.put("a", b"tiny")
    forge_entries(store, lambda entry: replace(entry, kind=9))
    store, before = Store(store.directory), snapshot(*places(store))
    for report in (store.status(), store.scrub(), store.repair()):
        assert [fault.key for fault in report.unknown] == ["a"] and report.exit_code == 1
    assert snapshot(*places(store)) == before


def test_a_marker_with_an_impossible_location_is_damaged(store, tmp_path):
    targets = places(store)
    marker = targets[0] / "fountainstore.marker"
    forge(marker, lambda fields: fields["settings"]["targets"][0].update(location="\0"))
    assert Store.attach(tmp_path / "again", targets).targets()[0].state == "offline"


def test_a_marker_cannot_add_a_bucket_to_the_settings(store, tmp_path):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        location = url(ours.getsockname()[1], "forged")

        def add_member(fields):
            fields["settings"]["targets"].append({"id": "0" * 16, "location": location})

        forge(places(store)[0] / "fountainstore.marker", add_member)
        store.add_target(tmp_path / "new")
    settings = (store.directory / "fountainstore.toml").read_text()
    assert "0" * 16 in settings and "forged" not in settings
