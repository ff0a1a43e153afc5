"""A small read fetches what it needs, checks it, and survives what a large one survives."""

import io
import os
import random
import struct
import threading
from contextlib import contextmanager

import pytest
from xxhash import xxh3_64_intdigest

from format import plain_reader
from format.forging import fields_of
from fountainstore import ObjectNotFound, Store, Unrecoverable
from fountainstore.backends.directory import Directory
from helpers import (
    MIB,
    PASSWORD,
    counting_reads,
    destroy,
    files,
    flip,
    make_store,
    noise,
    overwrite,
    path_of,
    places,
    read_tree,
    shard,
    text,
)
from index.stored import objects, put_all
from servers import url

KIB, RECORD = 1024, 4096 + 8
DATA = noise(3 * MIB)
on_both = pytest.mark.formats("plain", "encrypted")


@contextmanager
def counting_listings(monkeypatch):
    """Yield a list that gets each listing of a pack."""
    listed, real = [], Directory.list

    def counted(target, prefix):
        listed.extend([prefix] * prefix.startswith("packs/"))
        return real(target, prefix)

    with monkeypatch.context() as patch:
        patch.setattr(Directory, "list", counted)
        yield listed


def first_symbol(path):
    return fields_of(path.read_bytes())["striping"]["label_size"]


def make_wrong(path, number):
    """Change a shard's symbol, and give it the checksum that then fits."""
    at = first_symbol(path) + number * RECORD
    symbol, checksum = struct.unpack_from("<4096sQ", path.read_bytes(), at)
    checksum ^= xxh3_64_intdigest(symbol) ^ xxh3_64_intdigest(wrong := symbol[::-1])
    overwrite(path, at, struct.pack("<4096sQ", wrong, checksum))


@on_both
@pytest.mark.parametrize("make", [noise, text])
def test_a_random_read_fetches_little_more_than_it_returns(store, monkeypatch, make):
    store.put("a", data := make(3 * MIB))
    starts = [0, len(data) - 4096, *random.Random(0).sample(range(len(data) - 4096), 30)]
    with store.open("a") as file:
        for read in (
            lambda start: store.get("a", start, start + 4096),
            lambda start: (file.seek(start), file.read(4096))[1],
        ):
            costs = []
            for start in starts:
                with counting_reads(monkeypatch) as sizes:
                    assert read(start) == data[start : start + 4096]
                costs.append(sum(sizes))
            if make is noise and not store._cluster.keyring:
                assert max(costs) <= 16 * KIB
            assert 4096 < sum(costs) / len(costs) <= 128 * KIB


@on_both
def test_a_range_is_right_wherever_it_meets_symbols_messages_stripes_and_parts(store, small_parts):
    store.put("a", DATA)
    capacity = 252 * 4096 - 16 - (31 * 28 if store._cluster.keyring else 0)
    edges = [0, 4096, 32740, 30 * 32740, 31 * 32740, 63 * 4096, capacity, 2 * capacity, len(DATA)]
    for start in sorted({max(0, edge + step) for edge in edges for step in (-1, 0)}):
        for size in (1, 2, capacity, capacity + 2):
            assert store.get("a", start, start + size) == DATA[start : start + size]


def test_a_file_reads_ahead_only_once_it_is_read_in_sequence(store, monkeypatch):
    store.put("a", DATA)
    with store.open("a") as file:
        with counting_reads(monkeypatch) as sizes:
            file.seek(MIB)
            assert file.read(8) + file.read(200_000) == DATA[MIB:][:200_008]
            file.seek(2 * MIB)
            assert file.readinto(bytearray(70_000)) == 70_000
        assert sum(sizes) < 300_000
        file.seek(0)
        with counting_reads(monkeypatch) as sizes:
            assert b"".join(iter(lambda: file.read(1000), b"")) == DATA
        assert len(sizes) < 30 and sum(sizes) < 1.05 * len(DATA)


def test_a_chunk_is_fetched_once_for_the_small_reads_in_it(store, monkeypatch):
    store.put("a", data := text(MIB))
    with store.open("a") as file, counting_reads(monkeypatch) as sizes:
        assert b"".join(file.read(3000) for _ in range(10)) == data[:30_000]
    assert len(sizes) == 1


@on_both
@pytest.mark.parametrize(
    "harm",
    [
        lambda path: flip(path, first_symbol(path) + RECORD + 9),
        lambda path: os.truncate(path, first_symbol(path) + RECORD + 9),
        lambda path: path.unlink(),
        lambda path: destroy(path.parents[3]),
    ],
    ids=["rot", "cut short", "missing", "dead target"],
)
def test_a_small_read_survives_the_loss_of_its_symbol(store, caplog, harm):
    store.put("a", DATA[: 2 * MIB])
    assert store.get("a", 5000, 6000) == DATA[5000:6000]
    harm(shard(place := places(store)[0], "a"))
    assert store.get("a", 5000, 6000) == DATA[5000:6000] and str(place) in caplog.text
    assert not store.scrub().healthy


def test_a_dead_target_costs_nothing_to_a_read_of_the_others(store, monkeypatch):
    store.put("a", DATA)
    destroy(places(store)[1])
    with counting_reads(monkeypatch) as sizes:
        assert store.get("a", 0, 4096) == DATA[:4096]
    assert sizes == [RECORD]


def test_a_small_read_turns_from_a_target_that_stalls(store, monkeypatch, caplog):
    monkeypatch.setattr("fountainstore.shards.range_reader.PATIENCE_SECONDS", 0.1)
    store.put("a", DATA)
    place, release, preadv, stalls = places(store)[0], threading.Event(), os.preadv, []

    def stalling(descriptor, *arguments):
        if (path := path_of(descriptor)).startswith(f"{place}/packs/"):
            stalls.append(path)
            release.wait(60)
        return preadv(descriptor, *arguments)

    monkeypatch.setattr(os, "preadv", stalling)
    try:
        assert [store.get("a", 10, 20) for _ in range(2)] == [DATA[10:20]] * 2
    finally:
        release.set()
    assert len(stalls) == 1 and f"{place} is slow" in caplog.text


def test_a_small_read_decodes_if_the_code_is_not_systematic(tmp_path):
    store = make_store(tmp_path, 3, 1, precode=False)
    store.put("a", DATA[:300_000])
    assert store.get("a", 5000, 6000) == DATA[5000:6000]


@pytest.mark.formats("encrypted")
def test_an_encrypted_read_returns_no_forged_byte(store, caplog):
    store.put("a", DATA)
    make_wrong(shard(place := places(store)[0], "a"), 1)
    assert store.get("a", 0, 10) == DATA[:10]
    assert f"{place} (wrong symbols" in caplog.text


@pytest.mark.formats("encrypted")
def test_messages_cannot_change_places(store):
    store.put("a", DATA)
    path = shard(places(store)[0], "a")
    at, stored = first_symbol(path), path.read_bytes()
    for number in range(8):  # Each symbol of the second message, in its place in the first.
        symbol, checksum = struct.unpack_from("<4096sQ", stored, at + (8 + number) * RECORD)
        overwrite(path, at + number * RECORD, struct.pack("<4096sQ", symbol, checksum ^ 8))
    assert store.get("a", 0, 10) == DATA[:10]


@pytest.mark.formats("encrypted")
@pytest.mark.parametrize("message_size", [0, 1024, 5000])
def test_both_readers_follow_the_message_size_that_a_pack_records(
    tmp_path, monkeypatch, message_size
):
    monkeypatch.setattr("fountainstore.shards.layout.STRIPE_SYMBOLS", 16)
    monkeypatch.setattr("fountainstore.packs.writer.MESSAGE_BYTES", message_size)
    store = Store.create(tmp_path / "store")
    store.put("a", data := DATA[:200_000])
    assert plain_reader.read(places(store), "a", password=PASSWORD) == store.get("a") == data
    for start in range(0, len(data), 9973):
        assert store.get("a", start, start + 3000) == data[start : start + 3000]


@pytest.mark.parametrize("make", [noise, text])
@pytest.mark.parametrize("size", [20_000, 1_500_000])
def test_a_whole_object_is_recovered_from_a_wrong_symbol_with_a_valid_checksum(
    store, caplog, make, size
):
    data = put_all(store, {"0": noise(5000), "a": make(size, 1), "b": DATA[: 2 * MIB]})["a"]
    make_wrong(shard(place := places(store)[0], "a"), 2)
    assert store.get("a") == data and f"{place} (wrong symbols" in caplog.text
    assert Store(store.directory).get("a", 3000, 9000) == data[3000:9000]


def test_a_stream_that_met_a_wrong_symbol_fails_and_the_next_one_succeeds(store):
    data = put_all(store, {"0": noise(5000, 1), "a": DATA})["a"]
    make_wrong(shard(places(store)[0], "a"), 2)
    with pytest.raises(Unrecoverable, match="Try again"):
        store.get_file("a", io.BytesIO())
    Store(store.directory).get_file("a", out := io.BytesIO())
    assert out.getvalue() == data


def test_a_wrong_symbol_that_a_scrub_has_found_is_not_returned(store):
    store.put("a", DATA)
    assert store.get("a", 0, 10) == DATA[:10]
    make_wrong(shard(places(store)[0], "a"), 0)
    assert not Store(store.directory).scrub(deep=True).healthy
    assert store.get("a", 0, 10) == DATA[:10]


def test_gc_never_moves_a_wrong_symbol(store):
    contents = put_all(store, objects(3, 20_000) | {"dead": DATA})
    make_wrong(shard(places(store)[0], "dead"), 1)
    store.delete("dead")
    assert store.gc().files and store.scrub(deep=True).healthy
    assert store.get("d/0000") == contents["d/0000"]


@on_both
def test_repair_saves_what_a_get_can_read_of_a_lost_stripe(store):
    contents = put_all(store, objects(2, 20_000) | {"large": DATA[:900_000]})
    for place in places(store)[1:4]:
        shard(place, "large").unlink()
    assert store.get("d/0000") == contents["d/0000"]
    report = store.repair()
    assert (report.repaired, report.lost) == (["d/0000", "d/0001"], ["large"])
    store.delete("large")
    assert store.get("d/0001") == contents["d/0001"] and store.scrub().healthy


@on_both
def test_a_healthy_read_lists_no_pack_and_reads_its_manifest_once(store, monkeypatch):
    store.put("a", DATA[:300_000])
    store = Store(store.directory)
    with counting_listings(monkeypatch) as listed:
        assert store.get("a", 0, 10) == DATA[:10]
        for place in places(store):
            files(place, "a", "*.manifest")[0].unlink()
        with store.open("a") as file:
            assert file.read() == store.get("a") == DATA[:300_000]
    assert not listed
    assert store.status().faults and store.scrub().faults


def test_a_cached_manifest_outlives_no_deletion_and_no_move(store, tmp_path, caplog):
    store.put("a", data := DATA[:300_000])
    other = Store(store.directory)
    assert store.get("a") == data
    for number, place in enumerate(places(other)[:3]):
        other.add_target(tmp_path / f"new {number}")
        other.remove_target(place)
    assert store.get("a") == data and "damaged" not in caplog.text
    other.delete("a")
    with pytest.raises(ObjectNotFound):
        store.get("a")


def test_a_list_of_extents_is_read_once(store, monkeypatch):
    monkeypatch.setattr("fountainstore.objects.lists.ENTRY_BYTES", 100)
    store.put("a", data := b"".join(noise(300_000, n) + bytes(600_000) for n in range(3)))
    counts = []
    for _ in range(2):
        with counting_reads(monkeypatch) as sizes:
            assert store.get("a", 0, 10) == data[:10]
        counts.append(len(sizes))
    assert counts[0] > counts[1] == 1


def test_on_buckets_the_requests_for_packs_overlap(tmp_path, proxy, prefix):
    store = Store.create(
        tmp_path / "store", [url(proxy.port, f"{prefix}/t{n}") for n in range(3)], 1
    )
    contents = {f"{n}": noise(150_000, n) for n in range(6)}
    for name, data in contents.items():
        store.put(f"tree/{name}", data)

    def hold(suffixes, count):
        """Answer none of these requests before so many have come."""
        together = threading.Barrier(count)
        proxy.requests.clear()
        proxy.fault = lambda _, path: (path.endswith(suffixes) and together.wait(20), None)[1]
        return together

    manifests = hold(".manifest", len(contents))
    Store(store.directory).get_tree("tree", tmp_path / "out")
    assert read_tree(tmp_path / "out") == contents and not manifests.broken

    proxy.fault = lambda method, path: None
    store.get("tree/0")
    both = hold((".manifest", ".shard"), 3)
    assert store.get("tree/1") == contents["1"] and not both.broken
    assert sum("packs" in path for _, path, _ in proxy.requests) == 3
