"""Full, read-only and unreadable targets are called what they are, and `Next:` can work."""

import errno
import os

import pytest

import mounts
from fountainstore import CannotKeepPromise, Store, Unavailable
from fountainstore.backends.directory import Directory
from fountainstore.cluster.markers import read_marker
from fountainstore.crypto.keyring import NO_KEYRING
from fountainstore.maintenance.repair.repair import Repair
from helpers import (
    MIB,
    assert_survives,
    destroy,
    files,
    flip,
    independent,
    keys,
    make_store,
    noise,
    path_of,
    places,
    record_of,
    shard,
    unmounted,
)
from maintenance.advised import OBJECTS, fill, folder, follow_the_advice, states
from users import USER, as_user, give, needs_root


@pytest.fixture
def disk(tmp_path):
    with mounts.tmpfs(tmp_path / "disk", "size=4m,nr_inodes=200") as path:
        yield path


@pytest.fixture
def small(tmp_path, disk):
    """A store whose first target is on a small disk."""
    return fill(
        Store.create(tmp_path / "s", independent(disk / "t", *(tmp_path / n for n in "abcd")))
    )


def test_a_disk_with_no_inode_left_is_full(small, disk):
    with pytest.raises(OSError):
        for number in range(200):
            (disk / str(number)).touch()
    assert states(small)[0] == "full" and small.targets()[0].free > MIB


@pytest.mark.parametrize(
    ("harm", "state"),
    [(mounts.fill, "full"), (lambda d: mounts.remount(d, "ro"), "read-only")],
)
def test_a_disk_that_takes_no_writes_is_worked_around_and_can_leave(
    small, disk, caplog, harm, state
):
    flip(shard(disk / "t", "b/small"))
    shard(disk / "t", "a/large").unlink()
    harm(disk)
    small.put("new", data := noise(50_000))
    assert f"is {state} (" in caplog.text and "offline" not in caplog.text
    assert states(small) == [state, *["online"] * 4]
    assert small.status().next_command == "fountainstore repair"
    assert sorted(small.repair().repaired) == ["a/large", "b/small"]
    assert small.status().survives == {2: 4} and small.status().exit_code == 3
    assert follow_the_advice(small) == ["target replace"]
    assert states(small) == ["online"] * 5 and disk / "t" not in places(small)
    assert keys(small) == [*OBJECTS, "new"]
    assert_survives(small, 2, {"a/large": OBJECTS["a/large"], "new": data})


def test_what_is_deleted_beside_a_read_only_disk_stays_deleted(small, disk):
    mounts.remount(disk, "ro")
    for key in OBJECTS:
        small.delete(key)
    assert small.gc().exit_code == 3 and "target replace" in small.status().next_command
    mounts.remount(disk, "rw")
    steps = ["repair", "gc"]  # Its index is behind.
    assert keys(small) == [] and follow_the_advice(small) == steps and not files(disk / "t")


def test_a_disk_that_fills_midway_keeps_no_piece_and_is_used_again_later(
    small, disk, small_parts, caplog
):
    small.put("huge", noise(15 * MIB))
    assert "is full (" in caplog.text and files(disk / "t", "huge") == []
    assert follow_the_advice(small) == ["repair"]
    small.put("later", noise(9000, "later"))
    assert shard(disk / "t", "later")


def test_a_shard_that_no_longer_fits_its_disk_goes_to_the_others(small, disk):
    shard(disk / "t", "a/large").unlink()
    os.truncate(ballast := mounts.fill(disk), ballast.stat().st_size - 200_000)
    assert states(small)[0] == "online" and follow_the_advice(small) == ["repair"]
    assert small.status().survives == {2: 3}


def test_with_every_disk_full_a_put_says_so_no_repair_is_advised_and_rm_works(disk):
    store = fill(Store.create(disk / "store"))
    shard(places(store)[0], "b/small").unlink()
    mounts.fill(disk)
    with pytest.raises(CannotKeepPromise, match=r"Full: .*No space left"):
        store.put("new", b"tiny")
    (disk / "ballast").rename(disk / "more ballast")
    mounts.fill(disk)  # The put has run gc, which made a little room.
    assert store.status().next_command.startswith("make room on")
    assert "too few targets can be written" in store.repair().faults[0].problem
    store.delete("a/large")
    assert follow_the_advice(store) == ["repair"]


def test_a_quota_shows_as_full(store, monkeypatch):
    first, pwrite = places(fill(store))[0], os.pwrite

    def over_quota(descriptor, *arguments):
        if path_of(descriptor).startswith(f"{first}/"):
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
        return pwrite(descriptor, *arguments)

    shard(first, "a/large").unlink()
    monkeypatch.setattr(os, "pwrite", over_quota)
    assert states(store)[0] == "full"
    assert follow_the_advice(store) == ["repair", "target replace"]


def test_two_read_only_disks_leave_in_turn(home):
    store = fill(make_store(home, 6, 2))
    give(home)

    def leave():
        old = places(store)[:2]
        for path in (path for place in old for path in (place, *place.rglob("*"))):
            path.chmod(path.stat().st_mode & ~0o222)
        assert states(store)[:3] == ["read-only", "read-only", "online"]
        assert [store.replace_target(p, home / p.name).exit_code for p in old] == [0, 0]
        assert states(store) == ["online"] * 6 and store.status().next_command is None
        assert_survives(store, 2, OBJECTS)

    as_user(leave)


def test_whoever_may_only_read_is_told_of_damage_and_given_no_command(home):
    store = fill(make_store(home, 3, 1))
    give(home)

    def look():
        record_of(places(store)[0], "c/tiny").unlink()
        shard(places(store)[0], "b/small").unlink()
        for place in places(store):
            place.chmod(0o500)
        status = store.status()
        assert [fault.key for fault in status.faults] == ["b/small", None]
        assert status.next_command is None

    as_user(look)


@pytest.mark.parametrize(("depth", "mode"), [(0, 0), (1, 0), (1, 0o400)])
def test_an_unreadable_directory_costs_only_what_is_in_it(home, depth, mode):
    store = fill(make_store(home, 4, 1))
    give(home)

    def use():
        first = places(store)[0]
        (folder(store, first, "b/small") / "x").parents[1 - depth].chmod(mode)
        status = store.status()
        assert states(store) == ["online"] * 4 and status.survives == {0: 1, 1: 2}
        assert status.exit_code == 3 and "cannot be read" in status.targets[0].problem
        assert {key: store.get(key) for key in keys(store)} == OBJECTS
        with unmounted(places(store)[1]):
            assert store.get("a/large") == OBJECTS["a/large"]
            store.delete("c/tiny")
        store.delete("b/small")
        assert store.gc(grace=0).files == 0, "the pack waits for all of it to be in sight"
        assert follow_the_advice(store) == ["-R u+rwX", "gc"]
        assert keys(store) == ["a/large"]

    as_user(use)


def test_a_list_that_an_unreadable_index_may_have_shortened_says_so(home):
    store = fill(make_store(home, 3, 1))
    give(home)

    def use():
        (places(store)[0] / "index").chmod(0)
        assert keys(store) == list(OBJECTS)
        (places(store)[1] / "index").chmod(0)
        with pytest.raises(Unavailable, match="Partly unreadable"):
            store.list()
        assert store.status().exit_code == 4
        assert follow_the_advice(store) == ["-R u+rwX"] * 2

    as_user(use)


@pytest.mark.parametrize(
    "write", [lambda s: s.put("x", b""), lambda s: s.delete("c/tiny"), Store.repair]
)
def test_a_marker_that_was_missed_is_made_up_by_the_next_write(tmp_path, write):
    store = fill(make_store(tmp_path, 4, 2))
    missed, away, *_ = places(store)
    with unmounted(missed):
        store.add_target(tmp_path / "new")
    assert any("missed a change" in fault.problem for fault in store.status().faults)
    with unmounted(away):
        write(store)
    assert len(read_marker(Directory(str(missed)), NO_KEYRING).settings.targets) == 5


def test_stat_gives_a_tiny_objects_present_parity(store):
    store.put("tiny", b"tiny")
    assert store.repair(parity=3).healthy
    with unmounted(places(store)[0]):
        assert store.stat("tiny").parity == store.list()[0].parity == 3
    for place in places(store)[2:]:
        record_of(place, "tiny").unlink()
    assert store.stat("tiny").parity == 1


def test_a_directory_that_takes_no_writes_gets_the_command_that_opens_it(home):
    store = fill(make_store(home, 4, 1))
    give(home)

    def use():
        folder(store, places(store)[0], "b/small").chmod(0o500)
        store.put("b/small", noise(9000, "new"))
        assert follow_the_advice(store) == ["-R u+rwX", "gc"]

    as_user(use)


@pytest.mark.parametrize("denied", ["index", "packs"])
def test_a_directory_that_every_put_needs_gets_the_command_that_opens_it(home, denied):
    store = fill(make_store(home, 4, 1))
    give(home)

    def use():
        (places(store)[0] / denied).chmod(0o500)
        assert store.status().next_command == f"chmod -R u+rwX {places(store)[0] / denied}"
        store.put("new", OBJECTS["b/small"])
        assert follow_the_advice(store) == ["-R u+rwX", "repair"]

    as_user(use)


def test_a_target_stays_while_it_holds_one_of_too_few_segments(tmp_path, monkeypatch):
    store = fill(make_store(tmp_path, 3, 1))
    (leaver, _, failing), replace = places(store), os.replace

    def taking_no_segment(source, destination):
        if str(destination).startswith(f"{failing}/index/"):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        replace(source, destination)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", taking_no_segment)
        store.delete("c/tiny")
        assert not store.remove_target(leaver).healthy and states(store)[0] == "leaving"
    assert [step.split()[1] for step in follow_the_advice(store)] == ["remove"]
    with unmounted(places(store)[0]):
        assert keys(store) == ["a/large", "b/small"]


def test_the_parity_is_not_raised_past_what_disks_that_fill_meanwhile_allow(
    tmp_path, disk, monkeypatch
):
    store = Store.create(
        tmp_path / "s", independent(tmp_path / "a", tmp_path / "b", disk / "c", disk / "d"), 1
    )
    store.put("a", b"tiny")
    with unmounted(disk / "c", disk / "d"):
        store.put("z", b"tiny")
    repair_markers = Repair._repair_markers  # Its first step, after the disks were tried.
    monkeypatch.setattr(
        Repair, "_repair_markers", lambda *a: (repair_markers(*a), mounts.fill(disk))
    )
    report = store.repair(parity=2, quick=True)
    assert not report.healthy and Store(store.directory).parity == 1


def test_a_target_is_not_added_where_no_other_can_record_it(tmp_path, disk):
    store = fill(Store.create(tmp_path / "s", [disk / "a", disk / "b"]))
    ballast = mounts.fill(disk)
    with pytest.raises(CannotKeepPromise, match="no target could record"):
        store.add_target(tmp_path / "new")
    assert len(store.targets()) == 2
    ballast.unlink()
    assert store.add_target(tmp_path / "new").healthy


def test_a_target_that_denies_access_gets_the_command_that_opens_it(home):
    store = fill(make_store(home, 3, 1))
    give(home)
    as_user(lambda: places(store)[0].chmod(0))
    assert as_user(lambda: follow_the_advice(store)) == ["-R u+rwX"]


@needs_root
def test_directories_that_root_left_are_named_before_a_put_meets_them(home):
    store = fill(make_store(home, 3, 1))
    give(home)
    os.chown(folder(store, places(store)[0], "b/small"), 0, 0)
    status = as_user(store.status)
    assert status.next_command == f"sudo chown -R {USER} {places(store)[0]}/packs"
    assert status.exit_code == 3 and status.targets[0].state == "online"


def test_a_change_of_targets_is_not_advised_while_the_settings_cannot_be_saved(tmp_path, disk):
    store = Store.create(disk / "store", [tmp_path / name for name in "abc"])
    destroy(tmp_path / "a")
    mounts.fill(disk)
    assert store.status().next_command.startswith(f"make room on {disk}/store, then ")
