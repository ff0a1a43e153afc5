"""No advice erases intact data, and none goes round in circles."""

import io
from contextlib import ExitStack, suppress

import pytest

import mounts
from fountainstore import CannotKeepPromise, InvalidValue, Store, Unrecoverable
from helpers import (
    assert_survives,
    destroy,
    files,
    flip,
    make_store,
    noise,
    overwrite,
    places,
    segments,
    unmounted,
)
from index.stored import held, objects, put_all
from index.uploading import Upload
from maintenance.advised import follow_the_advice
from users import as_user, give

A, B, C = (noise(9000, seed) for seed in range(3))


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 4, 1, codec="cauchy", keep="30d")


def lose(store, info, count=2):
    for place in places(store)[:count]:
        destroy(place / info.folder)


def rot(path):
    overwrite(path, path.stat().st_size // 2, bytes(300_000))


@pytest.mark.formats("plain", "encrypted")
def test_accepting_the_loss_of_an_old_version_harms_no_other(store):
    intact, lost, _ = (store.put("a", data) for data in (A, B, C))
    lose(store, lost)
    assert follow_the_advice(store) == ["repair --accept-loss"]
    assert store.gc().exit_code == 0 and store.repair().healthy
    assert store.at(intact.version).get("a") == A and store.get("a") == C
    with pytest.raises(Unrecoverable):
        store.at(lost.version).get("a")


def test_what_is_left_of_an_accepted_loss_can_still_be_salvaged(store):
    old = store.put("a", data := noise(3_000_000))
    store.delete("a")
    for place in places(store)[:2]:
        rot(files(place, pattern="*.shard")[0])
    assert store.repair(accept_loss=True).healthy and store.gc().exit_code == 0
    assert store.at(old.version).salvage("a", out := io.BytesIO())
    assert out.getvalue().startswith(data[:500_000]) and store.status().next_command is None


def test_no_loss_is_accepted_of_a_current_version_nor_with_a_target_offline(store):
    old = store.put("a", A)
    lose(store, store.put("a", B))
    lose(store, old, 1)
    with unmounted(places(store)[1]):
        assert len(store.repair(accept_loss=True).lost) == 2
        assert store.status().next_command.startswith("reconnect")
    assert store.repair(accept_loss=True).lost == ["a"]
    assert store.at(old.version).get("a") == A


def test_a_deleted_lost_object_does_not_hold_a_leaving_target(store):
    lose(store, store.put("a", A))
    assert store.remove_target(places(store)[-1]).lost == ["a"]
    store.delete("a")
    assert [step.split()[1] for step in follow_the_advice(store)] == ["--accept-loss", "remove"]
    assert len(places(store)) == 3


def test_only_the_upload_that_lost_a_part_is_ended(store):
    Upload(store, "a", A)
    for place in places(store):
        files(place, pattern="*.shard")[0].unlink()
    other = Upload(store, "b", B)
    follow_the_advice(store)
    other.complete()
    assert held(store) == {"b": B}


def test_an_object_whose_files_may_not_be_read_is_not_given_up(home):
    store = make_store(home, 3, 1, codec="cauchy")
    store.put("a", A)
    give(home)
    for path in (path for place in places(store) for path in files(place)):
        path.chmod(0)
    assert as_user(lambda: Store(store.directory).status().next_command).startswith("chmod")


def test_status_advises_a_repair_of_the_rot_that_scrub_found(store):
    store.put("a", A)
    for path in (files(places(store)[0], pattern="*.shard")[0], segments(places(store)[0])[-1]):
        flip(path, 20 if path.suffix == ".segment" else None)
        assert not store.scrub().healthy
        assert follow_the_advice(store) == ["repair"]


def test_what_outlives_a_dead_disk_and_rot_is_moved_at_once(store, tmp_path):
    contents = put_all(store, objects(30, 100_000))
    destroy(dead := places(store)[0])
    rot(files(places(store)[1], pattern="*.shard")[0])
    lost = store.replace_target(dead, tmp_path / "new").lost
    assert 0 < len(lost) < len(contents) and store.status().lost == lost
    assert_survives(store, 1, {key: data for key, data in contents.items() if key not in lost})


def test_a_disk_that_was_dropped_by_force_is_taken_back_if_objects_are_lost(store, tmp_path):
    store.put("deleted", B)
    lose(store, store.put("a", A), 1)
    (dropped := places(store)[1]).rename(found := tmp_path / "found")
    store.delete("deleted")
    assert store.remove_target(dropped, force=True).lost == ["a"]
    with pytest.raises(InvalidValue, match="Keep its files"):
        store.replace_target(places(store)[0], found)
    assert store.add_target(found).healthy and held(store) == {"a": A}


def test_a_disk_that_has_only_moved_is_not_to_be_emptied(store, tmp_path):
    store.put("a", A)
    (old := places(store)[0]).rename(moved := tmp_path / "moved")
    with pytest.raises(InvalidValue, match=r"missing at .*attach"):
        store.replace_target(old, moved)


@pytest.fixture
def small_disks(tmp_path):
    with ExitStack() as stack:
        yield [stack.enter_context(mounts.tmpfs(tmp_path / str(n), "size=512k")) for n in range(3)]


def fill(store, key_of, size):
    contents = {}
    with suppress(CannotKeepPromise):
        for number in range(1000):
            store.put(key_of(number), data := noise(size, number))
            contents[key_of(number)] = data
    return contents


def test_a_full_store_with_a_dead_disk_gets_room_with_no_new_disk(tmp_path, small_disks):
    targets = [disk / "t" for disk in small_disks]
    store = Store.create(tmp_path / "s", targets, 1, codec="cauchy", keep="0")
    kept = dict(list(fill(store, "o{}".format, 50_000).items())[::4])
    destroy(targets[0])
    for disk in small_disks[1:]:
        mounts.fill(disk)
    for key in held(store).keys() - kept.keys():
        store.delete(key)
    follow_the_advice(store)
    assert places(store) == targets[1:]
    store.put("more", A)
    assert_survives(store, 1, kept)


@pytest.mark.parametrize("keep", ["0", "30d"])
def test_disks_that_tiny_objects_fill_get_room_when_half_is_erased(tmp_path, small_disks, keep):
    store = Store.create(tmp_path / "s", small_disks, 1, codec="cauchy", keep=keep)
    contents = fill(store, lambda n: f"{'ab'[n % 2]}/{n if keep == '0' else 'log'}", 2000)
    store.delete_tree("a")
    store.purge("a", recursive=True)
    assert follow_the_advice(store) == ["gc"]
    store.put("more", more := noise(150_000))
    assert held(store) == {k: v for k, v in contents.items() if k[0] == "b"} | {"more": more}
