"""gc frees what has had its time, and one wrong clock does not bring that time early."""

import pytest

import mounts
from fountainstore import NotKept, Store
from helpers import make_store, noise, places, snapshot
from index.stored import packs

A, B, C = (noise(9000, seed) for seed in range(3))


@pytest.fixture
def store(tmp_path, clock):
    store = make_store(tmp_path, 3, 1, keep="8d")
    store.put("a", A)
    return store


def nights(store, clock, count):
    """Return how many versions each night's gc lets expire."""
    expired = []
    for _ in range(count):
        clock.days += 1
        expired.append(store.gc().expired)
    return expired


def test_a_version_is_kept_from_when_it_was_superseded(store, clock):
    first = clock.now()
    clock.days += 100
    store.put("a", B)
    assert nights(store, clock, 3) == [0] * 3
    second = clock.now()
    store.delete("a")
    assert nights(store, clock, 4) == [0] * 4 and store.at(first).get("a") == A
    assert nights(store, clock, 1) == [1] and store.at(second).get("a") == B
    with pytest.raises(NotKept):
        store.at(first)
    assert nights(store, clock, 3) == [0, 0, 1] and not packs(places(store)[0])
    before = snapshot(*places(store))
    assert nights(store, clock, 2) == [0, 0] and snapshot(*places(store)) == before


def test_a_version_expires_though_every_later_write_is_purged(store, clock):
    store.put("a", B)
    for _ in range(9):
        clock.days += 1
        store.put("log", b"")
        store.purge("log")
        store.gc()
    assert len(store.history("a")) == 1


def test_a_kept_version_can_be_had_by_its_id_and_an_expired_one_says_so(store, clock):
    gone = store.put("gone", A).version
    store.delete("gone")
    assert sum(nights(store, clock, 8)) == 1 == store.gc(forget=True).forgotten
    with pytest.raises(NotKept):
        store.at(gone).get("gone")
    store.put("a", B)
    assert store.revert("a", store.history("a")[1].version, recursive=False).changed == 1
    assert store.get("a") == A


def test_status_and_a_dry_run_foresee_what_expires(store, clock):
    store.put("a", B)
    nights(store, clock, 7)
    clock.days += 1
    before, status, dry = snapshot(*places(store)), store.status(), store.gc(dry_run=True)
    assert snapshot(*places(store)) == before and len(store.history("a")) == 2
    real = store.gc()
    assert status.garbage == dry.bytes_freed == real.bytes_freed > len(A)
    assert (status.old_versions, dry.expired, real.expired) == (0, 1, 1)


def test_a_machine_that_is_a_year_ahead_expires_nothing_and_says_so(store, clock, caplog):
    then = clock.now()
    store.put("a", B)
    clock.days += 365
    store.put("other", C)
    assert [store.gc().expired for _ in range(3)] == [0] * 3 and "--trust-clock" in caplog.text
    clock.days -= 365
    assert store.at(then).get("a") == A
    store.put("a", C)
    assert sum(nights(store, clock, 7)) == 0 and sum(nights(store, clock, 2)) == 2


def test_what_a_machine_far_behind_overwrites_is_kept_as_long(store, clock):
    clock.days += 100
    store.put("b", A)
    clock.days -= 365
    store.put("a", B)
    assert store.gc().expired == 0
    clock.days += 365
    assert sum(nights(store, clock, 8)) == 0
    assert store.at(store.history("a")[1].version).get("a") == A
    assert sum(nights(store, clock, 1)) == 1


def test_two_machines_that_stay_a_year_apart_keep_the_history(store, clock):
    store.put("a", B)
    expired = 0
    for _ in range(5):
        expired += sum(nights(store, clock, 1))
        clock.days += 365
        expired += store.gc().expired
        clock.days -= 365
    assert expired == 0 and len(store.history("a")) == 2


@pytest.mark.parametrize("is_trusted", [False, True])
def test_after_a_long_rest_the_clock_is_believed_when_told_or_in_time(store, clock, is_trusted):
    store.put("a", B)
    clock.days += 60
    assert store.gc(trust_clock=is_trusted).expired == is_trusted
    assert sum(nights(store, clock, 6)) == (not is_trusted)


def test_the_source_of_a_move_is_kept_however_old_it_was(store, clock):
    fs = pytest.importorskip("fsspec").filesystem("fountain", store=store)
    store.put("b", A)
    store.put("b", B)
    assert sum(nights(store, clock, 8)) == 1
    then = clock.now()
    fs.mv("a", "moved")
    assert sum(nights(store, clock, 2)) == 0 and store.at(then).get("a") == A
    deletion, _ = store.history("a")
    assert store.at(deletion.version).get("moved") == A


@pytest.mark.parametrize("way", ["purge", "expire"])
def test_full_disks_can_be_rid_of_their_history(tmp_path, clock, way):
    with mounts.tmpfs(tmp_path / "disk", "size=4m") as disk:
        store = Store.create(tmp_path / "s", [disk / "1", disk / "2"], keep="1d")
        store.put("a", noise(500_000))
        store.delete("a")
        mounts.fill(disk)
        clock.days += 1.5 * (way == "expire")
        assert (store.purge("a").objects if way == "purge" else store.gc().expired) == 1
        assert not packs(disk / "1")
