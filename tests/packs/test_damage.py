"""Reading and writing with targets away and shards damaged."""

import errno
import io
import itertools
import os
import shutil
import struct
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st
from xxhash import xxh3_64_digest

from fountainstore import (
    CannotKeepPromise,
    ObjectNotFound,
    Store,
    Unavailable,
    Unrecoverable,
    Unsupported,
)
from fountainstore.codecs.protocol import Codec
from helpers import (
    MIB,
    assert_only_a_tiny_object_is_left,
    assert_survives,
    destroy,
    files,
    flip,
    make_store,
    noise,
    overwrite,
    path_of,
    places,
    record_of,
    set_timeout,
    shard,
    snapshot,
    text,
    unmounted,
)


@pytest.mark.parametrize(
    ("data", "parity", "size"),
    [(4, 2, 3 * MIB), pytest.param(10, 4, 40_000, marks=pytest.mark.soak)],
)
def test_a_put_survives_every_loss_pattern(tmp_path, data, parity, size):
    store = make_store(tmp_path, data + parity, parity)
    store.put("a", original := noise(size))
    assert_survives(store, parity, {"a": original})


def test_one_loss_too_many_names_the_cause_and_leaves_the_destination(store, tmp_path):
    store.put("photos/a", noise(3 * MIB))
    (out := tmp_path / "out").write_bytes(b"precious")
    lost = places(store)[:3]
    with unmounted(*lost), pytest.raises(Unrecoverable) as raised:
        Store(store.directory, allow_stale=True).get_file("photos/a", out)
    assert "photos/a cannot be recovered: stripe 0 has 189 of the 252 symbols" in str(raised.value)
    assert all(str(place) in str(raised.value) for place in lost)
    assert out.read_bytes() == b"precious" and sorted(os.listdir(tmp_path)) == ["out", "store"]


DAMAGE = {
    "delete": lambda path, at: path.unlink(),
    "cut": lambda path, at: os.truncate(path, at),
    "flip": flip,
    "zero": lambda path, at: overwrite(path, at, bytes(min(50_000, path.stat().st_size - at))),
    "shift": lambda path, at: path.write_bytes(path.read_bytes()[4104:]),
    "empty": lambda path, at: path.write_bytes(b""),
}


def test_put_damage_get_gives_the_right_bytes_or_an_error(store):
    harm = st.tuples(
        st.integers(0, 5), st.sampled_from(list(DAMAGE)), st.floats(0, 0.999), st.booleans()
    )

    @given(st.integers(0, 3 * MIB), st.sampled_from([noise, text]), st.lists(harm, max_size=8))
    def check(size, make, harms):
        store.put("a", data := make(size, size))
        for target, kind, where, on_shard in harms:
            for path in files(places(store)[target], "a", "*.shard" if on_shard else "*"):
                if length := path.stat().st_size:
                    DAMAGE[kind](path, int(where * length))
        try:
            assert store.get("a") == data
        except Unrecoverable:
            assert len({target for target, *_ in harms}) > 2

    check()


def test_damage_in_every_shard_at_once_is_survived(store, caplog):
    store.put("a", data := noise(8 * MIB))
    for n, place in enumerate(places(store)):
        overwrite(shard(place, "a"), 0, bytes(9000))
        overwrite(shard(place, "a"), 300_000 * (n + 1), bytes(100_000))
        os.truncate(shard(place, "a"), shard(place, "a").stat().st_size - 5000)
        flip(files(place, "a", "*.manifest")[0], 30)
        flip(place / "fountainstore.marker", 30)
    assert store.get("a") == data
    assert "damaged shard" in caplog.text
    assert store.repair().healthy and store.scrub(deep=True).healthy


def test_one_unreadable_sector_does_not_cost_a_shard(store, monkeypatch):
    store.put("a", data := noise(4 * MIB))
    preadv = os.preadv

    def failing(descriptor, buffers, offset):
        sector = 100_000 * int(path_of(descriptor).rpartition("/targets/")[2][0])
        if offset <= sector < offset + len(buffers[0]):
            raise OSError(errno.EIO, "Input/output error")
        return preadv(descriptor, buffers, offset)

    monkeypatch.setattr(os, "preadv", failing)
    assert store.get("a") == data
    assert len(store.scrub().faults) == 6


def test_a_shard_of_another_version_is_not_mixed_in(store):
    store.put("a", noise(2 * MIB, 1))
    old = [shard(place, "a").read_bytes() for place in places(store)]
    store.put("a", data := noise(2 * MIB, 2))
    for place, stale in list(zip(places(store), old, strict=True))[:2]:
        shard(place, "a").write_bytes(stale)
    assert store.get("a") == data
    shard(places(store)[2], "a").write_bytes(old[2])
    with pytest.raises(Unrecoverable):
        store.get("a")


def test_a_zeroed_shard_is_never_fed_to_the_decoder(store, monkeypatch):
    store.put("a", data := noise(2 * MIB))
    path = shard(places(store)[0], "a")
    path.write_bytes(bytes(path.stat().st_size))
    decode, seen = Codec.decode, []
    monkeypatch.setattr(Codec, "decode", lambda c, s, ids: seen.extend(ids) or decode(c, s, ids))
    assert store.get("a") == data and min(seen) == 63


def test_what_a_faulty_decoder_produces_is_not_handed_out(store, monkeypatch):
    store.put("a", noise(2 * MIB))
    destroy(places(store)[0])
    real = Codec.reconstruct
    monkeypatch.setattr(Codec, "reconstruct", lambda *arguments: real(*arguments) ^ 1)
    with pytest.raises(Unrecoverable, match="do not rebuild it"):
        store.get("a", 5, 10)


def test_shards_stand_in_for_manifests_that_are_all_corrupt(store):
    store.put("a", data := text(3 * MIB))
    for place in places(store):
        files(place, "a", "*.manifest")[0].write_bytes(b"ruined")
    assert store.get("a") == data
    assert store.repair().healthy and store.scrub().healthy and store.stat("a").parity == 2


def test_an_older_version_never_stands_in_for_a_lost_one(store):
    store.put("a", b"old")
    with unmounted(places(store)[0]):
        new = store.put("a", noise(9000))
    for place in places(store):
        for path in files(place, "a", f"{new.version}*"):
            path.write_bytes(b"ruined")
    with pytest.raises(Unrecoverable, match=r"^a cannot.*manifest"):
        store.get("a")


def test_an_older_version_never_stands_in_for_a_lost_tiny_one(store):
    store.put("a", b"old")
    with unmounted(places(store)[0]):
        store.put("a", b"new")
    for place in places(store)[1:]:
        record_of(place, "a").write_bytes(b"ruined")
    with pytest.raises(Unavailable, match="index"):
        Store(store.directory).get("a")


def test_a_put_with_targets_offline_keeps_the_promise_on_the_rest(store):
    with unmounted(*places(store)[:2]):
        store.put("a", data := noise(2 * MIB))
        assert_survives(store, 2, {"a": data})
    with unmounted(*places(store)[:4]), pytest.raises(CannotKeepPromise, match="takes 3 targets"):
        store.put("a", b"new")
    assert store.get("a") == data


@pytest.mark.parametrize("failing", [1, 2, 3])
def test_targets_that_fail_midway_are_made_up_for(store, monkeypatch, small_parts, failing):
    store.put("a", b"old")
    full, pwrite = places(store)[:failing], os.pwrite

    def filling(descriptor, data, offset):
        if ".2.shard" in (path := path_of(descriptor)) and path.startswith(tuple(map(str, full))):
            raise OSError(errno.ENOSPC, "No space left on device")
        return pwrite(descriptor, data, offset)

    monkeypatch.setattr(os, "pwrite", filling)
    if failing > 2:
        with pytest.raises(CannotKeepPromise, match="No space left"):
            store.put("a", io.BytesIO(noise(7 * MIB)))
        assert store.get("a") == b"old"
        assert_only_a_tiny_object_is_left(store)
        return
    store.put("a", io.BytesIO(data := noise(7 * MIB)))
    destroy(*full)
    assert_survives(store, 2, {"a": data})


def test_a_disk_unmounted_midway_is_made_up_for_and_not_written_to(store):
    file, data = store.open("a", "wb"), noise(30 * MIB)
    file.write(data[: 20 * MIB])
    with unmounted(places(store)[1]):
        file.write(data[20 * MIB :])
        file.close()
        assert_survives(store, 2, {"a": data})


def test_disks_may_change_places(store):
    store.put("a", data := noise(MIB))
    first, *_, last = every = places(store)
    first.rename(spare := first.with_name("spare"))
    for place, following in itertools.pairwise(every):
        following.rename(place)
    spare.rename(last)
    store.put("b", data)
    assert store.scrub().healthy
    assert_survives(store, 2, {"a": data, "b": data})
    destroy(every[2])
    assert [t.location for t in store.targets() if t.problem] == [str(every[2])]


def test_another_stores_disk_is_left_alone(store, tmp_path):
    other = make_store(tmp_path / "other", 2, 1)
    other.put("a", b"theirs")
    destroy(place := places(store)[0])
    shutil.copytree(places(other)[0], place)
    before = snapshot(place)
    store.put("a", b"ours")
    store.repair()
    assert store.get("a") == b"ours" and snapshot(place) == before


@pytest.mark.parametrize("data", [b"tiny", noise(MIB)], ids=["tiny", "sharded"])
def test_deleted_object_stays_deleted_when_a_target_returns(store, data):
    store.put("a", data)
    with unmounted(*places(store)[:2]):
        store.delete("a")
        assert store.gc().files == 0
    with unmounted(*places(store)[2:4]), pytest.raises(ObjectNotFound):
        store.get("a")
    assert store.repair().healthy and store.list() == []
    store.gc()
    assert not any(files(place) for place in places(store))


def test_with_too_many_targets_away_an_unseen_key_is_unavailable(store):
    with unmounted(*places(store)[:2]), pytest.raises(ObjectNotFound):
        store.get("a")
    with unmounted(*places(store)[:3]):
        for call in (store.get, store.stat, store.delete, store.list):
            with pytest.raises(Unavailable):
                call("a")


def as_later_format(data):
    """Seal the record at the start of `data` again, as format 2."""
    end = 16 + struct.unpack_from("<I", data, 12)[0]
    sealed = data[:10] + struct.pack("<H", 2) + data[12:end]
    return sealed + xxh3_64_digest(sealed) + data[end + 8 :]


@pytest.mark.parametrize("pattern", ["*.manifest", "*.shard"])
def test_a_later_format_is_reported_and_left_alone(store, pattern):
    store.put("a", noise(MIB))
    for place in places(store)[1:]:
        [path] = files(place, "a", pattern)
        path.write_bytes(as_later_format(path.read_bytes()))
    for path in files(places(store)[0], "a", "*.manifest") + files(
        places(store)[0], "a", "*.shard"
    ):
        path.unlink()
    before = snapshot(*places(store))
    for report in (store.scrub(), store.repair()):
        assert not report.lost and "format 2" in report.unknown[0].problem
    store.gc(grace=0)
    assert snapshot(*places(store)) == before
    if pattern == "*.manifest":
        with pytest.raises(Unsupported, match="Upgrade"):
            store.get("a")


@pytest.fixture
def hang(monkeypatch):
    """Make a system call block on one target until the test ends."""
    release, calls = threading.Event(), []

    def install(name, place):
        real = getattr(os, name)

        def hanging(descriptor, *arguments):
            if path_of(descriptor).startswith(f"{place}/"):
                calls.append(name)
                release.wait(60)
            return real(descriptor, *arguments)

        monkeypatch.setattr(os, name, hanging)
        return calls

    yield install
    release.set()


@pytest.mark.parametrize("call", ["preadv", "read"])
def test_a_get_turns_from_a_hung_target_and_names_it(store, hang, caplog, call):
    store.put("a", data := noise(20 * MIB))
    calls = hang(call, place := places(store)[0])
    assert store.get("a") == data and str(place) in caplog.text
    asked = calls.count("preadv")
    assert store.get("a") == data and calls.count("preadv") == asked


def test_a_put_gives_up_a_hung_target_and_keeps_the_promise(store, hang):
    set_timeout(store, 2)
    hung, *others = places(store)
    hang("fsync", hung)
    store.put("a", data := noise(2 * MIB))
    with unmounted(*others[:2]):
        stale = Store(store.directory, allow_stale=True)  # With the hung one, three are away.
        assert stale.get("a") == data


def test_a_read_that_may_be_stale_fails_unless_that_is_allowed(store, caplog):
    store.put("a", b"tiny")
    lost = places(store)[:3]
    with unmounted(*lost):
        for read in (store.get, store.stat, store.open):
            with pytest.raises(Unavailable, match="--allow-stale") as raised:
                read("a")
            assert all(str(place) in str(raised.value) for place in lost)
        assert Store(store.directory, allow_stale=True).get("a") == b"tiny"
    assert "may hide a newer version or a deletion" in caplog.text


def test_a_failed_put_keeps_its_shards_while_its_record_may_be_out_of_sight(store, monkeypatch):
    store.put("a", old := noise(9000))
    first, replace = places(store)[0], os.replace

    def landing_once(source, destination):
        if not destination.endswith(".segment"):
            return replace(source, destination)
        if destination.startswith(f"{first}/"):
            replace(source, destination)
            first.rename(f"{first}.away")
        raise OSError(errno.EIO, "Input/output error")

    with monkeypatch.context() as patch, pytest.raises(CannotKeepPromise):
        patch.setattr(os, "replace", landing_once)
        store.put("a", new := noise(9000, 1))
    assert store.get("a") == old
    os.rename(f"{first}.away", first)
    assert store.get("a") == new, "one whole version, and not a record without shards"
