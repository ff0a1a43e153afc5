"""Copies of a store, and changes that run at once, never act on the wrong disks."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from fountainstore import CannotKeepPromise, InvalidValue, Store
from fountainstore.cluster import editing
from helpers import assert_survives, before, destroy, keys, noise, places

DATA = noise(9000)


@pytest.fixture
def real(tmp_path):
    store = Store.create(tmp_path / "real/store", disks(tmp_path / "real"), codec="cauchy")
    store.put("a", DATA)
    return store


def disks(top, names="abcdef"):
    return [top / name for name in names]


def test_a_copied_store_acts_on_nothing_until_it_is_given_its_targets(real, tmp_path):
    trial = shutil.copytree(tmp_path / "real", tmp_path / "trial")
    with pytest.raises(InvalidValue, match=r"is a copy of the store .*attach"):
        Store(trial / "store")
    Store.attach(trial / "store", disks(trial, "abcd"))
    copy = Store(trial / "store")
    assert not any("real" in str(place) for place in places(copy))
    copy.delete("a")
    assert keys(copy) == [] and real.get("a") == DATA and real.scrub().healthy


def test_a_store_directory_may_be_moved_or_linked_and_is_then_guarded_anew(real, tmp_path):
    moved = real.directory.rename(tmp_path / "moved")
    (tmp_path / "link").symlink_to(moved)
    assert Store(moved).get("a") == DATA == Store(tmp_path / "link").get("a")
    with pytest.raises(InvalidValue, match="is a copy"):
        Store(shutil.copytree(moved, tmp_path / "copy"))


def test_a_copy_of_a_store_with_its_targets_inside_is_a_store_of_its_own(store, tmp_path):
    store.put("a", DATA)
    Store(shutil.copytree(store.directory, tmp_path / "copy")).delete("a")
    assert store.get("a") == DATA


def test_attach_takes_no_old_copy_beside_or_among_the_live_targets(real, tmp_path):
    live, old = places(real), disks(shutil.copytree(tmp_path / "real", tmp_path / "old"))
    real.delete("a")
    with pytest.raises(InvalidValue, match="claim to be the same target"):
        Store.attach(tmp_path / "again", live + old[:3])
    with pytest.raises(InvalidValue, match="only copies, or only originals"):
        Store.attach(tmp_path / "again", live[4:] + old[:4])
    assert keys(Store.attach(tmp_path / "again", live + live[:1])) == []


def test_a_target_that_was_cloned_is_attached_once_the_old_one_is_gone(real, tmp_path):
    old, *others = places(real)
    new = shutil.copytree(old, tmp_path / "clone")
    destroy(old)
    assert Store.attach(real.directory, [new, *others]).status().healthy


def test_replacements_that_run_at_once_all_happen(real, tmp_path):
    old, new = places(real), disks(tmp_path / "new", "wxyz")
    with ThreadPoolExecutor(4) as pool:
        reports = list(pool.map(lambda *p: Store(real.directory).replace_target(*p), old, new))
    for leaver, report in zip(old, reports, strict=False):
        if not report.healthy:  # It met another's repair, and says that its target is still there.
            assert real.remove_target(leaver).healthy
    assert set(places(real)) == {*new, *old[4:]}
    assert_survives(real, 2, {"a": DATA})


def test_a_change_that_another_machine_overtakes_fails_and_can_be_run_again(
    real, tmp_path, monkeypatch
):
    other = Store.attach(tmp_path / "other", places(real))
    before(monkeypatch, editing, "write_markers", lambda: other.add_target(tmp_path / "theirs"))
    with pytest.raises(CannotKeepPromise, match="another command"):
        real.add_target(tmp_path / "ours")
    assert other.status().healthy and places(other)[6:] == [tmp_path / "theirs"]
    Store.attach(real.directory, places(other)).add_target(tmp_path / "ours")
    assert places(real)[6:] == [tmp_path / "theirs", tmp_path / "ours"]
