"""Status, scrub, repair, salvage and gc."""

import errno
import operator
import os
import time
from datetime import timedelta

import pytest

from crypto.liar import spoil_symbols
from fountainstore import CannotKeepPromise, Store
from fountainstore.codecs.protocol import Codec
from fountainstore.maintenance.check.scrub import is_due
from fountainstore.objects.transaction import Transaction
from fountainstore.packs.writer import PackWriter
from helpers import (
    MIB,
    counting_reads,
    destroy,
    files,
    flip,
    make_store,
    noise,
    overwrite,
    places,
    segments,
    shard,
    snapshot,
    text,
    unmounted,
)


def contents(store):
    return {path: state[2] for path, state in snapshot(*places(store)).items()}


def faults(report):
    return [(fault.key, fault.target) for fault in report.faults]


def test_scrub_finds_any_flipped_bit_and_repair_restores_the_very_bytes(store):
    store.put("a", noise(1_200_000))
    store.put("empty", b"")
    original = contents(store)
    for place in places(store)[::5]:  # One with source symbols, one with parity.
        for path in [*files(place), *segments(place), place / "fountainstore.marker"]:
            if not (size := path.stat().st_size):
                continue
            for offset in (0, 300, 600 % size, size // 2, size - 700 % size, size - 1):
                flip(path, offset % size)
                before = snapshot(store.directory)
                report = store.scrub()
                assert report.exit_code == 3 and [f.target for f in report.faults] == [str(place)]
                assert snapshot(store.directory) == before
                assert store.repair().healthy and contents(store) == original


def test_a_fault_of_several_shared_packs_is_reported_once_for_each_key(store):
    data = noise(2 * MIB)
    store.put("a", data[:MIB])
    store.put("b", data)
    store.copy("b", "c")
    destroy(places(store)[0] / "packs")
    for found in (store.scrub().faults, store.repair().mended):
        assert {fault.key for fault in found} == {"a", "b", "c"}
        assert len(found) == len(set(found))


def test_quick_scrub_sees_presence_and_size_only(store, monkeypatch):
    for key in "abc":
        store.put(key, noise(MIB, key))
    first, second, *_ = places(store)
    shard(first, "a").unlink()
    os.truncate(shard(second, "b"), 9)
    flip(shard(first, "c"))
    with counting_reads(monkeypatch) as reads:
        assert faults(store.scrub(quick=True)) == [("a", str(first)), ("b", str(second))]
    assert not reads
    assert faults(store.scrub("c")) == [("c", str(first))]


def test_only_a_deep_scrub_catches_parity_that_was_wrong_when_written(store, monkeypatch):
    encode = Codec.encode

    def faulty(*arguments, **named):
        symbols = encode(*arguments, **named)
        symbols[0, 0] ^= 1
        return symbols

    with monkeypatch.context() as patch:
        patch.setattr(Codec, "encode", faulty)
        store.put("a", data := noise(2 * MIB))
    assert store.scrub().healthy
    assert faults(store.scrub(deep=True)) == [("a", str(places(store)[4]))]
    with unmounted(places(store)[0]):
        assert store.get("a") == data
    assert store.repair(deep=True).repaired == ["a"] and store.scrub(deep=True).healthy


@pytest.mark.parametrize("fraction", [1, 0.5, 1 / 7, 0.3])
def test_daily_fractions_cover_everything(fraction):
    folders, days = [str(n) for n in range(2000)], range(20_000, 20_000 + int(-(-1 // fraction)))
    assert all(any(is_due(folder, fraction, day) for day in days) for folder in folders)
    assert sum(is_due(f, fraction, 20_000) for f in folders) == pytest.approx(2000 * fraction, 0.2)


def test_the_rate_cap_makes_scrub_wait(store, monkeypatch):
    store.put("a", noise(10 * MIB))
    monkeypatch.setattr(time, "sleep", (naps := []).append)
    report = store.scrub(max_rate=1000)
    assert report.bytes_read > 15 * MIB and max(naps) == pytest.approx(
        report.bytes_read / 1000, 0.01
    )


def test_status_counts_the_losses_that_objects_can_take(store):
    for key in "abcd":
        store.put(key, noise(100_000, key))
    assert store.status().next_command is None
    for key, losses in {"b": 1, "c": 2, "d": 3}.items():
        for place in places(store)[:losses]:
            shard(place, key).unlink()
    status = store.status()
    assert status.survives == {0: 1, 1: 1, 2: 1} and status.lost == ["d"]
    assert status.proofs == {"proved for every loss pattern": 3}
    assert (status.next_command, status.exit_code) == ("fountainstore repair", 4)


@pytest.mark.parametrize("harm", [os.unlink, flip])
def test_repair_goes_most_endangered_first_and_past_a_lost_object(store, harm):
    for key, losses in {"a lost": 3, "b": 1, "c": 2, "d": 0}.items():
        store.put(key, noise(100_000))
        for place in places(store)[:losses]:
            harm(shard(place, key))
            if losses == 3 and harm is flip:
                overwrite(shard(place, key), 1000, bytes(20_000))
    before = snapshot(*places(store))
    assert store.repair(dry_run=True).repaired == ["c", "b"]
    assert snapshot(*places(store)) == before
    report = store.repair()
    assert (report.repaired, report.lost, report.exit_code) == (["c", "b"], ["a lost"], 4)
    after = snapshot(*places(store))
    changed = [path.suffix for path, state in after.items() if before.get(path) != state]
    assert sorted(changed) == [".lost"] * 6 + [".shard"] * 3
    assert store.repair().repaired == [] and snapshot(*places(store)) == after


@pytest.mark.parametrize(
    ("harm", "quick", "most"), [(os.unlink, True, 1.05), (os.unlink, False, 1.3), (flip, False, 2)]
)
def test_repair_reads_little_more_than_the_object(store, monkeypatch, harm, quick, most):
    store.put("a", noise(size := 24 * MIB))
    harm(shard(places(store)[0], "a"))
    with counting_reads(monkeypatch) as reads:
        assert store.repair(quick=quick).repaired == ["a"]
    assert size < sum(reads) < most * size


def test_one_repair_also_repairs_the_rot_beside_a_missing_shard(store, small_parts):
    store.put("a", noise(5 * MIB))
    original = contents(store)
    for path in files(places(store)[0]):
        path.unlink()
    flip(files(places(store)[5], "a", "*.1.shard")[0])
    report = store.repair()
    assert report.healthy and contents(store) == original
    assert report.bytes_written < 1.8 * MIB


def test_repair_checks_what_it_rebuilt_before_it_replaces_anything(store, monkeypatch):
    store.put("a", noise(2 * MIB))
    flip(shard(places(store)[5], "a"))
    before, encode = snapshot(*places(store)), Codec.encode
    monkeypatch.setattr(
        Codec, "encode", lambda *given, **named: operator.ixor(encode(*given, **named), 1)
    )
    report = store.repair()
    assert report.exit_code == 3 and "nothing was replaced" in report.faults[0].problem
    assert snapshot(*places(store)) == before


def test_repair_touches_nothing_while_disks_are_still_coming_up(store):
    store.put("a", b"old")
    with unmounted(places(store)[5]):
        store.put("a", noise(MIB))
    for away in (1, 3, 5):
        late, up = places(store)[-away:], places(store)[:-away]
        before = snapshot(*up)
        with unmounted(*late):
            assert store.repair().exit_code == (3 if away == 1 else 4)
            assert store.gc(grace=0).exit_code == 3
            with pytest.raises(CannotKeepPromise):
                store.repair(rebalance=True)
        assert snapshot(*up) == before


@pytest.mark.parametrize("make", [noise, text])
@pytest.mark.parametrize("where", ["middle", "tail"])
def test_salvage_writes_what_is_left_and_lists_the_rest(store, tmp_path, make, where):
    store.put("a", data := make(12 * MIB))
    for place in places(store)[1:]:
        path = shard(place, "a")
        if where == "middle":
            overwrite(path, 600_000, bytes(150_000))
        else:
            os.truncate(path, path.stat().st_size - 150_000)
    missing = store.salvage("a", tmp_path / "out")
    expected = bytearray(data)
    for start, end in missing:
        expected[start:end] = bytes(end - start)
    assert (tmp_path / "out").read_bytes() == expected
    assert 0 < sum(end - start for start, end in missing) <= (MIB if make is noise else 3 * MIB)


def test_gc_frees_what_an_outage_left(store):
    for key in ("kept", "overwritten", "deleted"):
        store.put(key, noise(100_000))
    with unmounted(places(store)[0]):
        store.put("overwritten", b"new")
        store.delete("deleted")
    before = snapshot(*places(store))
    planned = store.gc(dry_run=True)
    assert snapshot(*places(store)) == before
    report = store.gc()
    gone = before.keys() - snapshot(*places(store)).keys()
    counted = [path for path in gone if path.suffix not in (".segment", ".indexed")]
    assert report.files == planned.files == len(counted) == 24
    assert [o.key for o in store.list()] == ["kept", "overwritten"] and store.gc().files == 0


def test_gc_spares_a_put_in_flight_and_files_that_are_not_ours(store):
    with store.open("a", "wb") as file:
        file.write(data := noise(30 * MIB))
        (note := files(places(store)[0])[0].with_name("notes.txt")).write_text("mine")
        report = Store(store.directory).gc()
        assert store.gc(grace=timedelta(hours=1)) == report
        assert report.files == 0 and report.recent == 6
    assert store.get("a") == data and note.exists()


@pytest.mark.parametrize("moment", ["_find_losses", "_publish"])
def test_a_put_that_gc_takes_for_crashed_fails_and_the_old_version_stands(
    store, monkeypatch, moment
):
    store.put("a", old := noise(9000))
    writer = Transaction if moment == "_publish" else PackWriter
    step = getattr(writer, moment)
    monkeypatch.setattr(writer, moment, lambda *a: store.gc(grace=0).files and step(*a))
    with pytest.raises(CannotKeepPromise):
        store.put("a", noise(MIB))
    assert store.get("a") == old and store.scrub().healthy


def test_gc_keeps_the_old_version_of_a_lost_object(tmp_path):
    store = make_store(tmp_path, 3, 1)
    old = store.put("a", noise(9000))
    with unmounted(places(store)[0]):
        new = store.put("a", noise(9000, 1))
    for place in places(store)[1:]:
        files(place, "a", f"{new.version}*.shard")[0].unlink()
    store.gc(grace=0)
    assert all(files(place, None, f"{old.version}*.shard") for place in places(store))


def test_gc_needs_every_target(store):
    destroy(places(store)[0])
    assert "offline" in store.gc().faults[0].problem


def test_scrub_rebuilds_a_harmed_stripe_and_so_finds_a_wrong_symbol_beside_the_harm(tmp_path):
    store = make_store(tmp_path, 3, 1, codec="cauchy")
    store.put("a", noise(5000))
    wrong, rotten, _ = (shard(place, "a") for place in places(store))
    spoil_symbols(wrong)
    assert store.scrub().healthy
    flip(rotten)
    assert store.scrub().lost == ["a"]


def test_a_shard_that_gives_out_still_counts_for_what_it_gave(tmp_path, monkeypatch):
    store = make_store(tmp_path, 3, 1, codec="cauchy")
    store.put("a", noise(14 * MIB))
    failing, rotten, _ = (shard(place, "a") for place in places(store))
    flip(rotten, 5000)
    preadv = os.preadv

    def read(descriptor, buffers, offset):
        if os.path.samestat(os.fstat(descriptor), failing.stat()) and MIB < offset < 6 * MIB:
            raise OSError(errno.ESTALE, "Stale file handle")
        return preadv(descriptor, buffers, offset)

    monkeypatch.setattr(os, "preadv", read)
    assert sorted(fault.problem for fault in store.scrub().faults) == [
        "shard: bad checksum in stripe 0",
        "shard: unreadable: Stale file handle",
    ]
