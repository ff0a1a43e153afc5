"""Old versions stay for as long as the store says, can be read, and are looked after."""

import pickle
import shutil
from datetime import timedelta

import pytest

from fountainstore import (
    CannotKeepPromise,
    InvalidValue,
    NotKept,
    ObjectNotFound,
    Purged,
    Store,
    Unavailable,
)
from fountainstore.maintenance.membership import Membership
from fountainstore.objects.moving import _Rewrite
from helpers import (
    before,
    destroy,
    entries_in,
    keys,
    make_store,
    noise,
    places,
    segments,
    unmounted,
)
from index.stored import corruption, packs, put_all, space

A, B, C = (noise(9000, seed) for seed in range(3))


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 4, 1, keep="30d")


def past_of(store, key):
    """Each version's bytes, or None for a deletion, read with nothing remembered."""
    store = Store(store.directory)
    return [None if v.deleted else store.at(v.version).get(key) for v in store.history(key)]


def test_every_way_to_read_shows_the_store_as_it_was(store, clock, tmp_path):
    empty = clock.now()
    first = store.put("d/a", A, metadata={"n": "1"})
    store.put("d/tiny", b"tiny")
    then = clock.now()
    store.put("d/a", B)
    store.delete("d/tiny")
    store.put("d/new", C)
    past = pickle.loads(pickle.dumps(store.at(then)))
    assert keys(past) == ["d/a", "d/tiny"] and keys(store.at(empty)) == []
    assert past.stat("d/a") == first and past.get("d/a", 5, 9) == A[5:9]
    assert past.open("d/tiny").read() == b"tiny"
    assert past.get_tree("d", tmp_path / "out").objects == 2
    assert (tmp_path / "out/a").read_bytes() == A
    with pytest.raises(ObjectNotFound):
        past.get("d/new")
    with pytest.raises(InvalidValue, match="only be read"):
        past.open("d/a", "wb")


def test_history_is_newest_first_and_each_time_gives_its_version(store):
    versions = [store.put("a", data).version for data in (A, b"tiny")]
    store.delete("a")
    store.put("a", C)
    history = store.history("a")
    assert [each.deleted for each in history] == [False, True, False, False]
    assert [each.version for each in history[:1:-1]] == versions
    assert [store.at(v.written).get("a") for v in history if not v.deleted] == [C, b"tiny", A]
    assert keys(store.at(history[1].written)) == []
    with pytest.raises(ObjectNotFound):
        store.history("never")


def test_the_past_shows_a_batch_whole_or_not_at_all(store, clock):
    with store.batch() as batch:
        batch.put("a", A)
        between = clock.now()
        batch.put("b", B)
    assert keys(store.at(between)) == []
    assert keys(store.at(store.stat("a").written)) == ["a", "b"]


def test_a_time_before_what_is_kept_is_an_error(store, tmp_path, clock):
    with pytest.raises(NotKept, match="reaches back to"):
        store.at("1h")
    plain = make_store(tmp_path / "plain", 2, 1)
    plain.put("a", A)
    past = plain.at(clock.now())
    assert past.get("a") == A
    plain.put("a", B)
    assert len(plain.history("a")) == len(packs(places(plain)[0])) == 1
    for read in (past.list, lambda: past.get("a"), lambda: past.stat("never")):
        with pytest.raises(NotKept, match="fountainstore keep 30d"):
            read()


def test_history_begins_when_it_is_turned_on(tmp_path, clock):
    store = make_store(tmp_path, 4, 1)
    store.put("a", A)
    too_early = clock.now()
    store.put("a", B)
    store.set_keep(timedelta(days=1))
    store.put("a", C)
    assert past_of(store, "a") == [C, B] and store.scrub().healthy
    with pytest.raises(NotKept):
        store.at(too_early)


def test_another_machine_keeps_what_this_one_wants_kept(tmp_path):
    store = make_store(tmp_path, 4, 1)
    other = Store.attach(tmp_path / "other", places(store))
    with unmounted(places(store)[0]):
        store.set_keep("30d")
    for data in (A, B):
        other.put("a", data)
    settings = store.directory / "fountainstore.toml"
    settings.write_text(settings.read_text().replace('"30d"', '"0"'))
    store.put("a", C)
    for each in (store, other):
        assert each.repair().healthy and each.gc().expired == 0 and each.keep == timedelta(days=30)
    assert past_of(other, "a") == [C, B, A]
    other.set_keep("0")
    assert store.gc().expired == 2 and len(packs(places(store)[0])) == 1


@pytest.mark.parametrize(("targets", "away"), [(4, 2), (2, 1)])
def test_keep_is_not_changed_where_a_writer_could_miss_it(tmp_path, targets, away):
    store = make_store(tmp_path, targets, 1, keep="30d")
    with unmounted(*places(store)[:away]), pytest.raises(CannotKeepPromise, match="Offline"):
        store.set_keep("1d")
    assert store.keep == timedelta(days=30)


def test_history_outlasts_merges_repacking_and_a_restored_target(store, tmp_path):
    wanted = []
    for number in range(20):
        wanted.insert(0, data := noise(3000, number))
        put_all(store, {"a": data, "b": data})
        if number == 5:
            shutil.copytree(places(store)[0], tmp_path / "copy")
    assert len(segments(places(store)[0])) < 9
    assert store.gc(forget=True).exit_code == 0 and len(packs(places(store)[0])) == 1
    destroy(first := places(store)[0])
    shutil.copytree(tmp_path / "copy", first)
    assert store.repair().healthy and store.gc().exit_code == 0 and store.scrub().healthy
    assert past_of(store, "a") == past_of(store, "b") == wanted
    assert len(packs(first)) == 1


def test_a_pack_stays_while_one_of_its_old_versions_could_not_be_moved(store, monkeypatch):
    monkeypatch.setattr("fountainstore.maintenance.gc.repacking.SMALL_AT_ONCE", 2)
    for data in (A, B):
        store.put("a", data)
    assert store.gc().files and len(packs(places(store)[0])) == 1
    store.put("b", C)
    moved, oldest = _Rewrite.moved, store.history("a")[1].version

    def failing(rewrite, entry):
        return None if entry.version == oldest else moved(rewrite, entry)

    monkeypatch.setattr(_Rewrite, "moved", failing)
    assert [fault.key for fault in store.gc().faults] == [f"a (version {oldest})"]
    assert past_of(store, "a") == [B, A]


def test_old_versions_are_scrubbed_repaired_and_moved(store, tmp_path):
    old = store.put("a", A)
    store.delete("a")
    destroy(places(store)[0] / old.folder)
    assert {fault.key for fault in store.scrub().faults} == {label := f"a (version {old.version})"}
    assert store.repair("a").repaired == [label]
    for place in places(store)[:2]:
        assert store.replace_target(place, tmp_path / place.name).healthy
    assert store.repair(parity=2).healthy
    with unmounted(*places(store)[:2]):
        assert past_of(store, "a") == [None, A]


def test_a_lost_old_version_is_not_taken_for_its_key(store):
    old = store.put("a", A)
    store.put("a", B)
    destroy(*(place / old.folder for place in places(store)[:2]))
    status = store.status()
    assert status.lost == [f"a (version {old.version})"]
    assert status.next_command == "fountainstore repair --accept-loss"
    store.purge("a")
    assert store.scrub().healthy and store.get("a") == B


@pytest.mark.parametrize("key", [f"a (version {'0' * 40})", "a (unfinished upload)"])
def test_a_lost_key_is_not_taken_for_an_old_version_or_an_upload(store, key):
    folder = store.put(key, A).folder
    destroy(*(place / folder for place in places(store)[:2]))
    assert store.status().next_command == f"fountainstore get --salvage '{key}' DEST"


def test_status_shows_the_space_of_old_versions(store):
    store.put("a", noise(300_000))
    taken = space(store)
    store.put("a", b"tiny")
    status = store.status()
    assert (status.objects, status.size, status.old_versions, status.garbage) == (1, 4, 1, 0)
    assert status.old_space == pytest.approx(taken, rel=0.01) and status.keep == 30 * 24 * 3600


def test_a_purge_erases_one_past_for_good(store, clock, tmp_path):
    too_early, secret = clock.now(), b"the secret word"
    put_all(store, {"secret": secret + A, "other": B})
    store.put("secret", secret)
    then = clock.now()
    shutil.copytree(places(store)[0], tmp_path / "copy")
    store.put("secret", b"harmless")
    store.put("other", C)
    assert store.purge("secret", dry_run=True).objects == 2 == store.purge("secret").objects
    assert past_of(store, "secret") == [b"harmless"] and past_of(store, "other") == [C, B]
    with pytest.raises(Purged):
        store.at(then).get("secret")
    assert keys(store.at(then)) == ["other"] and keys(store.at(too_early)) == []
    shutil.copytree(tmp_path / "copy", places(store)[0], dirs_exist_ok=True)
    assert past_of(store, "secret") == [b"harmless"]
    assert store.gc(forget=True).exit_code == 0 and store.scrub().healthy
    paths = (path for place in places(store) for path in place.rglob("*") if path.is_file())
    assert not any(secret in path.read_bytes() for path in paths)
    assert not any(
        e.inline.count(secret) for s in segments(places(store)[0]) for e in entries_in(s)
    )


def test_a_purge_of_a_tree_frees_its_space_and_spares_its_neighbours(store):
    for key, data in {"d/a": B, "d/b": C, "d2": A}.items():
        store.put(key, data)
        store.delete(key)
    with pytest.raises(ObjectNotFound):
        store.purge("d")
    assert store.purge("d", recursive=True).size == 2 * len(A)
    assert len(packs(places(store)[0])) == 1 and store.gc(forget=True).exit_code == 0
    assert past_of(store, "d2") == [None, A]


def test_a_corrupt_old_version_is_unavailable_until_it_is_rebuilt(store):
    old = store.put("a", A)
    name = segments(places(store)[0])[-1].name
    store.put("a", B)
    corruption(store, name)
    store = Store(store.directory)
    assert store.get("a") == B and store.gc().files == 0
    for read in (lambda: store.at(old.written).get("a"), lambda: store.history("a")):
        with pytest.raises(Unavailable):
            read()
    assert store.repair(reindex=True).healthy and past_of(store, "a") == [B, A]


@pytest.mark.parametrize("loss", ["every segment", "the last trailer"])
def test_what_has_expired_does_not_seem_absent_once_the_horizon_is_lost(store, clock, loss):
    store.put("d/a", A)
    then = clock.now()
    clock.days = 1
    store.put("d/a", B)
    clock.days = 40
    store.put("d/a", C)
    assert store.gc(trust_clock=True).expired == 1
    if loss == "every segment":
        destroy(*(place / "index" for place in places(store)))
    else:
        corruption(store, offset=-20)
    store = Store(store.directory)
    report = store.repair(reindex=True)
    assert report.healthy and "how far history reaches" in str(report.mended)
    with pytest.raises(NotKept):
        store.revert("d", then, recursive=True)
    rebuilt = clock.now()
    store.put("d/a", A)
    assert store.gc().expired == 0 and past_of(store, "d/a") == [A, C, B]
    assert store.at(rebuilt).get("d/a") == C
    clock.days = 80
    assert store.gc(trust_clock=True).expired == 2 and past_of(store, "d/a") == [A]


def test_what_a_batch_has_itself_replaced_is_no_version_and_is_freed(store):
    with store.batch() as batch:
        batch.put("a", noise(5 << 20))
        batch.put("a", b"tiny")
    assert store.gc().files and not packs(places(store)[0]) and past_of(store, "a") == [b"tiny"]


def test_a_long_put_takes_its_place_in_history_when_it_ends(store, monkeypatch):
    monkeypatch.setattr("fountainstore.cluster.state._RECENT_SECONDS", 0)
    store.put("a", A)
    with store.open("a", "wb") as stream:
        stream.write(B)
        meanwhile = store.put("other", b"").version
    assert store.at(meanwhile).get("a") == A


def test_a_wrong_clock_before_history_began_does_not_hide_it(tmp_path, clock):
    store = make_store(tmp_path, 2, 1)
    for clock.days in (365, 0):
        store.put("a", A)
    store.set_keep("1d")
    then = clock.now()
    store.put("a", B)
    assert store.at(then).get("a") == A


def test_a_purged_key_stays_purged_whatever_the_clocks_said_and_gc_forgets(store, clock):
    clock.days = 1
    store.put("a", A)
    clock.days = 0
    then = store.put("a", B).written
    store.delete("a")
    store.purge("a")
    assert store.gc(forget=True).forgotten == 0
    store.put("a", C)
    assert store.revert("a", then).skipped and store.get("a") == C


def test_a_purge_is_whole_though_another_target_is_away_than_at_the_write(tmp_path):
    store = make_store(tmp_path, 3, 1, keep="1d")
    store.put("a", A)
    for place, act in zip(
        places(store), (lambda: store.put("a", B), lambda: store.purge("a")), strict=False
    ):
        with unmounted(place):
            act()
    assert past_of(store, "a") == [B]


def test_a_longer_keep_in_the_file_reaches_other_machines_with_a_write(store, tmp_path):
    other, settings = (
        Store.attach(tmp_path / "other", places(store)),
        store.directory / "fountainstore.toml",
    )
    settings.write_text(settings.read_text().replace('"30d"', '"60 days"'))
    store.put("a", b"")
    assert other.keep == timedelta(days=60)


def test_a_longer_keep_outlasts_a_change_of_targets_beside_it(tmp_path, monkeypatch):
    store = make_store(tmp_path, 3, 1)
    other = Store.attach(tmp_path / "other", places(store))
    before(monkeypatch, Membership, "_commit", lambda: store.set_keep("1d"))
    with pytest.raises(CannotKeepPromise, match="run this again"):
        other.add_target(tmp_path / "new")
    assert other.add_target(tmp_path / "new").healthy
    assert other.keep == timedelta(days=1)
