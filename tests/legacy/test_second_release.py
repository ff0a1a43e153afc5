"""A store that release 0.2 has written is read in place, and its first write raises the markers."""

import shutil
from contextlib import closing, nullcontext, suppress
from pathlib import Path

import pytest

from disks import Disk, restore, watching
from fixtures.released import described, sha256
from fountainstore import CannotKeepPromise, Store
from fountainstore.errors import StoreFull
from helpers import noise, places, snapshot, text, unmounted, write_tree
from index.test_kills import kill
from index.uploading import Upload
from legacy.releases import OldStore, Refused
from legacy.stored import NOTICE, TINY, assert_tidies_up, digests, everything, less, shards, stages
from legacy.test_crashes import spread
from legacy.uses import ADDING, DELETING, NEW, READS, WRITES, fountain

OBJECTS = {"plain": noise(5000, "new"), "empty": b"", TINY: b"tiny"}
FILES = {"large": noise(300_000), "small": text(9000), "in/tiny": b"x"}
OLD, PARTS = noise(6000, "old"), (noise(7000, "part"), text(9000, "part"))
_WRITE = """
from index.uploading import Upload
store = Store(directory)
store.set_keep("1d")
first = store.put("plain", old).version
for key, data in objects.items():
    store.put(key, data)
store.sync(tree, "synced")
Upload(store, "joined", *parts).complete()
result = first, Upload(store, "open", *parts).id
"""


@pytest.fixture(scope="module")
def written(second_release, tmp_path_factory):
    """The store's directory, the tree that it has synced, an old version, and an open upload."""
    root = tmp_path_factory.mktemp("second")
    tree, directory = write_tree(root / "tree", FILES), root / "store"
    second_release.make_store(root, 6, 2)
    given = {"old": OLD, "objects": OBJECTS, "tree": tree, "parts": PARTS}
    return directory, tree, *second_release.run(_WRITE, directory=directory, **given)


@pytest.fixture(scope="module")
def archive(written):
    """This takes the place of the format 1 store in the other fixtures."""
    contents = OBJECTS | {f"synced/{name}": data for name, data in FILES.items()}
    contents["joined"] = b"".join(PARTS)
    return written[0], {key: sha256(data) for key, data in contents.items()}


@pytest.mark.parametrize("away", [0, 2])
def test_nothing_that_reads_changes_a_byte(store, expected, command, written, away):
    write_tree("tree", {"café": b"other", "new": b"new"})
    past = f"history plain; get plain old --at {written[2]}; purge plain --dry-run"
    with unmounted(*places(store)[:away]):
        before = everything(store)
        for line in (*READS, *past.split("; ")):
            is_check = line.startswith(("status", "scrub", "repair", "gc"))
            assert NOTICE not in command(line, 3 if away and is_check else 0).err
        assert store.revert("plain", written[2], dry_run=True).exit_code == 0
        assert digests(store) == expected and Path("old").read_bytes() == OLD
        assert everything(store) == before and store.format == 2


def test_a_write_that_has_nothing_to_do_or_is_mistyped_migrates_nothing(
    store, command, monkeypatch
):
    monkeypatch.setattr("fountainstore.maintenance.auto_gc._LOW_SPACE", 1)  # So gc is eager.
    before = everything(store)
    with store.batch():
        pass
    for line in ("rm nothing", "rm -r nothing", "put nothing", "sync nothing a"):
        command(line, code=1)
    assert everything(store) == before


def oldest(store):
    return store.history("plain")[-1].version


MORE_WRITES = {
    "revert": lambda store, root: store.revert("plain", oldest(store)),
    "purge": lambda store, root: store.purge("plain"),
    "cp": lambda store, root: fountain(store).cp("plain", "copy"),
    "mv": lambda store, root: fountain(store).mv("plain", "copy"),
}
MOVING_SHARDS = "gc that forgets", "purge", "replace", "remove"


@pytest.mark.parametrize("name", WRITES | MORE_WRITES)
def test_each_kind_of_first_write_migrates_and_says_so_once(
    store, expected, tmp_path, caplog, name
):
    before = shards(store)
    report = (WRITES | MORE_WRITES)[name](store, tmp_path)
    assert getattr(report, "exit_code", 0) == 0, report
    assert store.format == 3 and set(stages(store)) == {"format 3"}
    after = shards(store)
    assert all(after[path] == before[path] for path in after.keys() & before.keys())
    assert name in MOVING_SHARDS or before.keys() <= after.keys()
    if name in ADDING:
        expected["new/a"] = sha256(NEW)
    if name in DELETING:
        del expected[TINY]
    if name in ("cp", "mv"):
        expected["copy"] = expected.pop("plain") if name == "mv" else expected["plain"]
    if name == "revert":
        expected["plain"] = sha256(OLD)
    assert digests(store) == expected
    Store(store.directory).put("later", b"")
    assert caplog.text.count(NOTICE) == 1


def test_upgrade_changes_only_the_markers(store):
    before, facts = snapshot(*places(store)), store.list()
    report = store.upgrade()
    assert (report.format, report.objects, report.was_needed) == (3, 0, True)
    changed = snapshot(*places(store)).items() ^ before.items()
    assert {path.name for path, _ in changed} == {"fountainstore.marker"}
    assert Store(store.directory).list() == facts and not store.upgrade().was_needed


def test_history_parts_and_open_uploads_survive(store, expected, written):
    _, tree, first, upload = written
    store.put("new", NEW)
    assert store.gc(forget=True).exit_code == 0 and store.repair(reindex=True).healthy
    assert store.at(first).get("plain") == OLD
    assert store._objects.locate("joined").entry.parts == tuple(map(len, PARTS))
    (resumed := Upload(store, "open", id=upload)).send(3, NEW)
    resumed.complete()
    expected |= {"new": sha256(NEW), "open": sha256(b"".join(PARTS) + NEW)}
    assert_tidies_up(store, expected)
    store.get_tree("synced", back := store.directory.parent / "back")
    assert described(back) == described(tree)


@pytest.mark.parametrize("checksum", [False, True])
def test_a_file_that_it_synced_is_not_stored_again(store, written, checksum):
    before = shards(store)
    report = store.sync(written[1], "synced", checksum=checksum)
    assert (report.size, report.exit_code, store.format) == (0, 0, 3) and shards(store) == before


# Targets that are away, full disks and crashes


def test_up_to_parity_targets_may_be_away_and_come_back(store, expected, tmp_path, caplog):
    targets = places(store)
    with unmounted(*targets[:2]):
        store.delete(TINY)
        store.put("plain", NEW)
    expected = less(expected, TINY) | {"plain": sha256(NEW)}
    assert stages(store) == ["format 2"] * 2 + ["format 3"] * 4
    with unmounted(*targets[4:]):
        assert digests(other := Store.attach(tmp_path / "other", targets[:4])) == expected
        assert other.format == 3
    assert_tidies_up(store, expected)
    assert caplog.text.count(NOTICE) == 1


def test_a_write_that_cannot_see_every_setting_leaves_the_markers_to_the_next(store, expected):
    with unmounted(*places(store)[:3]):
        with pytest.raises(CannotKeepPromise, match="not upgraded"):
            store.upgrade()
        store.put("new", NEW)
    assert set(stages(store)) == {"format 2"}
    assert_tidies_up(store, expected | {"new": sha256(NEW)})


@pytest.mark.parametrize("name", ["put", "batch", "delete", "gc"])
def test_a_write_that_too_few_targets_can_take_changes_nothing(store, tmp_path, caplog, name):
    before = everything(store)
    with unmounted(*places(store)[:4]), suppress(CannotKeepPromise):
        assert WRITES[name](store, tmp_path).exit_code != 0
    assert everything(store) == before and NOTICE not in caplog.text


def test_full_disks_take_a_deletion_and_their_markers_follow(
    fill, expected, second_release, caplog
):
    store = fill()
    store.delete("plain")
    assert caplog.text.count(NOTICE) == 1 and digests(store) == less(expected, "plain")
    assert_shut_out(second_release, store)
    with pytest.raises(StoreFull):
        store.put("new", noise(900_000))
    (places(store)[0].resolve().parents[1] / "ballast").unlink()
    store.put("new", NEW)
    assert set(stages(store)) == {"format 3"}
    assert_tidies_up(store, less(expected, "plain") | {"new": sha256(NEW)})


def test_a_crash_at_any_write_step(store, expected, tmp_path, is_soak):
    images = {}
    with closing(Disk(store.directory)) as disk:

        def take_images(step=None):
            for kept in ((True, True), (False, False)):
                images[disk.image(*kept)] = None

        with watching(take_images, disk.note):
            store.upgrade()
        take_images()
    assert len(images) > 12
    for image in spread(list(images), is_soak):
        crashed = Store(restore(image, tmp_path / "crashed"))
        with unmounted(*places(crashed)[:2]):
            assert digests(crashed) == expected
        crashed.delete(TINY)
        assert set(stages(crashed)) == {"format 3"} and digests(crashed) == less(expected, TINY)
        shutil.rmtree(crashed.directory)


def test_both_releases_go_on_after_a_first_write_is_killed(store, expected, second_release):
    kill(store, "replace .marker 1", "rm", "plain")
    assert sorted(stages(store)) == ["format 2"] * 5 + ["format 3"]
    OldStore(second_release, store.directory).put("theirs", OLD)
    store.put("ours", NEW)
    assert_tidies_up(store, expected | {"theirs": sha256(OLD), "ours": sha256(NEW)})


# Release 0.2 afterwards


def assert_shut_out(release, store, old=None, reads=False):
    """It neither writes nor frees anything. It `reads` only targets that missed the migration."""
    old, before = old or OldStore(release, store.directory), snapshot(*places(store))
    with nullcontext() if reads else pytest.raises(Refused):
        assert old.get(TINY) == OBJECTS[TINY]
    for call in (("put", "new", NEW), ("put", TINY, b"x"), ("delete", TINY)):
        with pytest.raises(Refused):
            getattr(old, call[0])(*call[1:])
    for call, options in (("gc", {"grace": 0}), ("repair", {}), ("repair", {"reindex": True})):
        with suppress(Refused):
            assert getattr(old, call)(**options) != 0
    assert snapshot(*places(store)) == before


@pytest.mark.parametrize("away", [0, 2])
def test_release_0_2_refuses_the_store_and_harms_nothing(store, second_release, tmp_path, away):
    elsewhere = second_release.attach(tmp_path / "old", places(store))
    with unmounted(*places(store)[:away]):
        fountain(store).cp("plain", "copy")
    assert_shut_out(second_release, store)
    assert_shut_out(second_release, store, elsewhere, reads=bool(away))


def test_release_0_2_refuses_an_index_of_format_3_under_its_own_markers(
    store, second_release, tmp_path
):
    elsewhere = second_release.attach(tmp_path / "old", places(store))
    with unmounted(*places(store)[:3]):
        store.put("new", NEW)
    assert set(stages(store)) == {"format 2"}
    assert_shut_out(second_release, store, elsewhere)
