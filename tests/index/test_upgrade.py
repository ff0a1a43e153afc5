"""`upgrade` gives a format 1 store an index, and rewrites no shard."""

import json
import shutil

import pytest

import mounts
from fountainstore import CannotKeepPromise, ObjectNotFound, Store, Unavailable, Unsupported
from helpers import destroy, files, keys, noise, places, segments, snapshot, text, unmounted
from index.stored import answers, held, objects, packs, put_all

pytestmark = pytest.mark.formats(1)

OBJECTS = {"a": noise(9000), "b/empty": b"", "b/text": text(30_000), "é" * 200: b"tiny"}


@pytest.fixture
def store(store):
    for key, data in OBJECTS.items():
        store.put(key, data)
    return store


def blobs(store):
    return snapshot(*(place / "objects" for place in places(store)))


def stop_an_upgrade(store):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("fountainstore.legacy.migration.adopt", lambda *arguments: 1 / 0)
        store.upgrade()


def test_no_shard_is_rewritten_and_no_fact_changes(store, tmp_path):
    (path := tmp_path / "file").write_bytes(b"with a mode and a time")
    store.put("file", path)
    before, facts = blobs(store), store.list()
    report = store.upgrade()
    assert (report.format, report.objects, report.was_needed, store.format) == (2, 5, True, 2)
    assert blobs(store) == before and Store(store.directory).list() == facts
    assert held(store) == OBJECTS | {"file": path.read_bytes()} and store.scrub(deep=True).healthy
    replicated = snapshot(*places(store))
    assert not store.upgrade().was_needed and snapshot(*places(store)) == replicated


def test_the_command_warns_first_and_only_once(store, command):
    said = command("upgrade")
    assert "shut out" in said.err and "Indexed 4 objects" in said.out
    said = command("upgrade --json")
    assert not said.err and json.loads(said.out)["was_needed"] is False


def test_what_needs_format_2_names_upgrade_and_changes_nothing(store):
    before = snapshot(*places(store))
    for act in (
        lambda: put_all(store, {"a": b""}),
        lambda: store.put("a", b"", metadata={"a": "b"}),
        lambda: store.open("a", "wb", metadata={"a": "b"}),
        lambda: store.gc(forget=True),
        lambda: store.repair(reindex=True),
    ):
        with pytest.raises(Unsupported, match="fountainstore upgrade"):
            act()
    assert snapshot(*places(store)) == before and store.format == 1


def test_old_blobs_are_repaired_gathered_and_freed_like_packs(store):
    contents = OBJECTS | objects(6)
    for key, data in objects(6).items():
        store.put(key, data)
    store.upgrade()
    place = places(store)[0]
    files(place, "a", "*.shard")[0].unlink()
    assert store.repair().repaired == ["a"]
    store.delete("b/text")
    store.put("a", b"new")
    assert not files(place, "a") and not files(place, "b/text")
    del contents["b/text"]
    assert store.gc().exit_code == 0 and not blobs(store) and len(packs(place)) == 1
    assert held(store) == contents | {"a": b"new"} and store.scrub().healthy


def test_a_deletion_that_a_target_missed_stays(store):
    with unmounted(places(store)[0]):
        store.delete("a")
        store.delete("é" * 200)
    store.upgrade()
    for tend in (Store.repair, Store.gc, lambda store: store.gc(forget=True), Store.upgrade):
        assert keys(store) == ["b/empty", "b/text"]
        tend(store)
    assert keys(store) == ["b/empty", "b/text"] and not files(places(store)[0], "a")


@pytest.mark.parametrize("tend", [Store.upgrade, Store.repair, Store.gc])
def test_a_put_that_ends_after_the_upgrade_is_adopted(store, tmp_path, tend):
    twin = Store(shutil.copytree(store.directory, tmp_path / "twin"))
    for key in ("late", "a", "b/text"):
        twin.put(key, noise(7000, key))
    store.upgrade()
    store.delete("b/text")
    for ours, theirs in zip(places(store), places(twin), strict=True):
        shutil.copytree(theirs / "objects", ours / "objects", dirs_exist_ok=True)
    tend(store)
    expected = OBJECTS | {key: noise(7000, key) for key in ("late", "a")}
    del expected["b/text"]
    assert held(store) == expected
    assert store.gc(grace=0).exit_code == 0 and held(store) == expected


def test_a_put_that_is_open_across_the_upgrade_fails_and_leaves_nothing(store):
    before = blobs(store)
    with pytest.raises(CannotKeepPromise, match="upgraded"), store.open("a", "wb") as file:
        file.write(noise(50_000))
        Store(store.directory).upgrade()
    assert held(store) == OBJECTS and blobs(store) == before


def test_a_second_store_directory_follows_an_upgrade(store, tmp_path):
    second = Store.attach(tmp_path / "second", places(store))
    assert keys(second) == list(OBJECTS)
    store.upgrade()
    store.delete("a")
    put_all(store, {"packed": noise(9000)})
    for n, other in enumerate((second, Store(second.directory))):
        assert other.format == 2 and other.get("packed") == noise(9000)
        with pytest.raises(ObjectNotFound):
            other.get("a")
        other.put("theirs", noise(9000, n), metadata={"a": "b"})
        assert store.get("theirs") == noise(9000, n)
        assert other.repair().healthy and other.gc().exit_code == 0
    assert second.add_target(tmp_path / "added").healthy
    assert Store.attach(tmp_path / "third", places(second)).format == 2


def test_a_target_from_before_the_upgrade_is_brought_up_to_date(store, tmp_path):
    backup = shutil.copytree(place := places(store)[0], tmp_path / "backup")
    store.upgrade()
    store.delete("a")
    destroy(place)
    backup.rename(place)
    assert "a" not in keys(store)
    assert store.repair().healthy and store.gc().exit_code == 0
    assert "a" not in keys(store) and segments(place) and not files(place, "a")
    assert (place / "fountainstore.marker").read_bytes()[10] == 2


def test_it_needs_every_target(store):
    before = snapshot(*places(store))
    with unmounted(places(store)[0]), pytest.raises(CannotKeepPromise, match="every target"):
        store.upgrade()
    assert snapshot(*places(store)) == before


def test_it_refuses_to_drop_an_object_that_it_cannot_describe(store):
    for place in places(store):
        files(place, "b/empty")[0].write_bytes(b"")
    with pytest.raises(CannotKeepPromise, match="b/empty"):
        store.upgrade()
    store.delete("b/empty")
    assert store.upgrade().objects == 3


def test_it_does_not_begin_where_the_index_would_not_fit(tmp_path):
    """Half upgraded, a store takes no deletions that could make room."""
    with mounts.tmpfs(tmp_path / "disk", "size=8m") as disk:
        store = Store.create(tmp_path / "s", [disk / name for name in "ab"])
        for n in range(40):
            store.put(noise(500, n).hex(), b"")
        store.put("large", noise(1_000_000))
        (disk / "room").write_bytes(bytes(24_000))
        mounts.fill(disk)
        (disk / "room").unlink()
        with pytest.raises(CannotKeepPromise, match="room"):
            store.upgrade()
        store.delete("large")
        assert store.upgrade().objects == 40


def test_half_upgraded_it_reads_and_says_how_to_go_on(store):
    stop_an_upgrade(store)
    assert store.format == 1 and held(store) == OBJECTS
    for act in (lambda: store.put("a", b""), lambda: store.delete("a"), store.gc):
        with pytest.raises(CannotKeepPromise, match="fountainstore upgrade"):
            act()
    assert store.status().next_command == "fountainstore upgrade"
    assert store.upgrade().objects == 4 and held(store) == OBJECTS


def test_an_empty_store_that_was_stopped_ends_with_its_index_on_every_target(tmp_path):
    stop_an_upgrade(store := Store.create(tmp_path / "empty"))
    first, *others = places(store)
    destroy(*(place / "index" for place in others))
    store.upgrade()
    with unmounted(first):
        assert keys(store) == []


def test_old_blobs_are_reindexed_too_and_an_upgrade_hides_no_missing_index(store):
    store.upgrade()
    contents = OBJECTS | put_all(store, objects(2))
    destroy(*(place / "index" for place in places(store)))
    with pytest.raises(Unavailable, match="reindex"):
        store.upgrade()
    assert set(answers(store, contents).values()) == {Unavailable}
    assert store.repair(reindex=True, dry_run=True).repaired == sorted(contents)
    assert store.repair(reindex=True).repaired == sorted(contents) and held(store) == contents
