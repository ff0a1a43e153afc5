"""A migration that is cut off at any write step, and disks that are too full for one."""

import errno
import random
import shutil
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import pytest

from disks import Disk, restore, watching
from fixtures.released import sha256
from fountainstore import CannotKeepPromise, FountainstoreError, Store
from fountainstore.cli.group import run
from fountainstore.errors import StoreFull
from fountainstore.legacy import format_1
from helpers import IN_MEMORY, before, files, keys, noise, places, unmounted
from index.test_kills import kill
from legacy.stored import LONG, TINY, assert_tidies_up, digests, less, stages

SAMPLE = 4  # The soak takes every step.


@pytest.fixture
def tmp_path(tmp_path):
    """The power cuts are modelled, so waiting for a disk's fsync would only take time."""
    with tempfile.TemporaryDirectory(dir=IN_MEMORY or tmp_path) as directory:
        yield Path(directory)


@pytest.fixture
def small(store, expected, monkeypatch):
    """The store, repaired by hand so that any two targets may go, and adopted in small slices."""
    monkeypatch.setattr("fountainstore.legacy.adoption.SLICE_MEMBERS", 3)
    for key in ("three stripes", "overwritten"):
        del expected[key]
        for place in places(store):
            for path in files(place, key):
                path.unlink()
    return store


def spread(items, is_soak):
    """Take one from each of so many equal stretches."""
    if is_soak:
        return items
    chance, ends = random.Random(0), [n * len(items) // SAMPLE for n in range(SAMPLE + 1)]
    return [items[chance.randrange(ends[n], ends[n + 1])] for n in range(SAMPLE)]


def assert_goes_on(store, expected, has_returned=False):
    """It reads from any quorum, takes the next write with other targets away, and loses neither."""
    targets, states = places(store), [less(expected, "plain"), expected]
    for lost in ([], targets[:2], targets[2:4]):
        with unmounted(*lost):
            assert digests(store) in states[: 1 if has_returned else 2]
    with unmounted(*targets[:2]):
        store.delete(TINY)
    with unmounted(*targets[2:4]):
        assert TINY not in keys(store)
    found = digests(store)
    assert found in [less(state, TINY) for state in states]
    assert_tidies_up(store, found)


@pytest.mark.parametrize("away", [0, 2])
def test_a_crash_at_any_write_step(small, expected, tmp_path, away, is_soak):
    images, gone = {}, places(small)[6 - away :]
    with unmounted(*gone), closing(Disk(small.directory)) as disk:

        def take_images(step=None):
            for kept in ((True, True), (True, False), (False, False)):
                images[disk.image(*kept)] = step is None

        with watching(take_images, disk.note):
            small.delete("plain")
        take_images()
    assert len(images) > 50
    for image in (*spread(list(images), is_soak), list(images)[-1]):
        root = restore(image, tmp_path / "crashed")
        for place in (root / "targets" / place.name for place in gone):
            place.rmdir()
            Path(f"{place}.away").rename(place)
        assert_goes_on(Store(root), expected, images[image])
        shutil.rmtree(root)


@pytest.mark.parametrize("fault", ["one I/O error", "full disks"])
def test_a_failure_at_any_write_step(small, expected, tmp_path, fault, is_soak):
    def delete(failing):
        store, steps = Store(shutil.copytree(small.directory, tmp_path / "failing")), []

        def fail(step):
            steps.append(step)
            if fault == "one I/O error" and len(steps) - 1 == failing:
                raise OSError(errno.EIO, "Input/output error")
            if fault == "full disks" and len(steps) > failing and step in ("pwrite", "mkdir"):
                raise OSError(errno.ENOSPC, "No space left on device")

        has_returned = False
        with watching(fail), suppress(FountainstoreError):
            store.delete("plain")
            has_returned = True
        assert_goes_on(store, expected, has_returned)
        shutil.rmtree(store.directory)
        return len(steps)

    for failing in spread(range(delete(float("inf"))), is_soak):
        delete(failing)


@pytest.mark.parametrize(
    "point",
    [
        "replace .marker 7",
        *(
            pytest.param(f"replace {at}", marks=pytest.mark.soak)
            for at in (".marker 1", ".segment 9")
        ),
    ],
)
def test_a_killed_upgrade_is_completed_by_the_next_write(small, expected, point):
    kill(small, point, "upgrade")
    assert digests(small) == expected
    small.put("new", b"")
    assert set(stages(small)) == {"format 3"}
    assert_tidies_up(small, expected | {"new": sha256(b"")})


def test_disks_too_full_for_an_index_take_deletions_until_it_fits(fill, expected):
    store = fill()
    for write in (lambda: store.put("new", b""), store.upgrade):
        with pytest.raises(StoreFull, match="make room"):
            write()
    assert store.status().next_command.startswith("make room on")
    for words in (["rm", "plain"], ["rm", "-r", "tiny"], ["rm", LONG], ["rm", "three stripes"]):
        assert run(["-s", str(store.directory), *words]) == 0
    assert set(stages(store)) == {"format 1"} and not files(places(store)[0], "plain")
    store.put("new", noise(9000))
    gone = "plain", TINY, LONG, "three stripes"
    assert_tidies_up(store, less(expected, *gone) | {"new": sha256(noise(9000))})


def test_a_deletion_works_however_little_room_is_left(fill, expected, is_soak):
    formats = set()
    for room in range(0, 600_000, 8192 if is_soak else 102_400):
        store = fill(room)
        store.delete("empty")
        formats.add(store.format)
        store.delete_tree("tiny")
        assert digests(store) == less(expected, "empty", TINY)
    assert formats == {1, 3}


def test_a_deletion_on_full_disks_stays_when_a_target_returns(fill, expected):
    store = fill()
    with unmounted(places(store)[0]):
        store.delete("plain")
    assert store.format == 1 and digests(store) == less(expected, "plain")
    with unmounted(*places(store)[:4]), pytest.raises(CannotKeepPromise):
        store.delete(TINY)
    (places(store)[0].resolve().parents[1] / "ballast").unlink()
    assert_tidies_up(store, less(expected, "plain"))


def test_a_deletion_on_full_disks_that_a_migration_overtakes_is_adopted(
    fill, expected, monkeypatch
):
    store = fill()

    def migrate():
        (places(store)[0].resolve().parents[1] / "ballast").unlink()
        Store(store.directory).upgrade()

    before(monkeypatch, format_1, "write_everywhere", migrate)
    with pytest.raises(CannotKeepPromise, match="may not have been deleted"):
        store.delete("plain")
    store.repair()
    assert_tidies_up(store, less(expected, "plain"))
