"""Stop each operation at every write step, and check the promises on what is left."""

import errno
import itertools
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import pytest

from disks import Disk, restore, watching
from fountainstore import FountainstoreError, ObjectNotFound, Store
from helpers import files, flip, make_store, noise, places, shard, unmounted

OLD, NEW, OTHER = noise(20_000, 1), noise(30_000, 2), noise(9_000, 3)


class Case(NamedTuple):
    prepare: Callable
    operate: Callable
    before: bytes | None
    after: bytes | None


def put_old(store):
    store.put("d/a", OLD)


def damage(store):
    put_old(store)
    flip(shard(places(store)[0], "d/a"))
    flip(shard(places(store)[1], "d/a"), 20)
    files(places(store)[2], "d/a", "*.manifest")[0].unlink()


def leave_garbage(store):
    put_old(store)
    store.put("gone", b"tiny")
    with unmounted(places(store)[0]):
        store.put("d/a", NEW)
        store.delete("gone")


def drain(store):
    if len(store.targets()) == 4:
        return store.remove_target("targets/1")
    return store.repair()


def replace(store):
    if any(target.location.endswith("/1") for target in store.targets()):
        return store.replace_target("targets/1", store.directory / "targets" / "5")
    return store.repair()


CASES = {
    "put": Case(lambda store: None, lambda store: store.put("d/a", NEW), None, NEW),
    "overwrite": Case(put_old, lambda store: store.put("d/a", NEW), OLD, NEW),
    "overwrite with a tiny object": Case(put_old, lambda store: store.put("d/a", b"x"), OLD, b"x"),
    "delete": Case(put_old, lambda store: store.delete("d/a"), OLD, None),
    "repair": Case(damage, Store.repair, OLD, OLD),
    "more parity": Case(put_old, lambda store: store.repair(parity=2), OLD, OLD),
    "drain": Case(put_old, drain, OLD, OLD),
    "replace": Case(put_old, replace, OLD, OLD),
    "gc": Case(leave_garbage, Store.gc, NEW, NEW),
}


@pytest.fixture
def tmp_path(tmp_path):
    """The power cuts are modelled, so waiting for a disk's fsync would only take time."""
    in_memory = os.access("/dev/shm", os.W_OK)
    with tempfile.TemporaryDirectory(dir="/dev/shm" if in_memory else tmp_path) as directory:
        yield Path(directory)


@pytest.fixture(params=CASES)
def case(request, tmp_path):
    store = make_store(tmp_path, 4, 1)
    store.put("other", OTHER)
    CASES[request.param].prepare(store)
    # A rehearsal proves the layouts once, for all the copies of the store that follow.
    rehearsal = Store(shutil.copytree(store.directory, tmp_path / "rehearsal"))
    CASES[request.param].operate(rehearsal)
    shutil.copytree(rehearsal.directory / "cache", store.directory / "cache", dirs_exist_ok=True)
    return CASES[request.param], store


def read(store):
    try:
        return store.get("d/a")
    except ObjectNotFound:
        return None


def check_promises(case, store, returned):
    """The old or the new object is whole and no less safe, and the tools finish the job."""
    found = read(store)
    assert found == case.after or (found == case.before and not returned)
    assert [info.key for info in store.list()] == ["d/a"] * (found is not None) + ["other"]
    for place in places(store) if returned or case.prepare is not damage else ():
        with unmounted(place):
            assert read(store) in ((case.after,) if returned else (case.before, case.after))
            assert store.get("other") == OTHER

    if case.before == case.after:
        assert case.operate(store).exit_code == 0
    assert store.repair().healthy and store.gc(grace=0).exit_code == 0
    assert read(store) == found and store.scrub().healthy
    assert store.status().garbage == 0
    assert store.status().survives == {store.parity: 1 + (found is not None)}


def test_a_crash_at_any_write_step(case, tmp_path):
    case, store = case
    images = {}
    with closing(Disk(store.directory)) as disk:

        def take_images(step=None):
            for kept in ((True, True), (True, False), (False, False)):
                images[disk.image(*kept)] = step is None

        with watching(take_images, disk.note):
            case.operate(store)
        take_images()
    assert len(images) > 10
    for image, returned in images.items():
        check_promises(case, Store(restore(image, tmp_path / "crashed")), returned)
        shutil.rmtree(tmp_path / "crashed")


@pytest.mark.parametrize("fault", ["one I/O error", "full disks"])
def test_a_failure_at_any_write_step(case, tmp_path, fault):
    case, original = case
    for failing in itertools.count():
        store = Store(shutil.copytree(original.directory, tmp_path / "failing"))
        steps = []

        def fail(step, failing=failing, steps=steps):
            steps.append(step)
            if fault == "one I/O error" and len(steps) - 1 == failing:
                raise OSError(errno.EIO, "Input/output error")
            if fault == "full disks" and len(steps) > failing and step in ("pwrite", "mkdir"):
                raise OSError(errno.ENOSPC, "No space left on device")

        with watching(fail):
            try:
                returned = getattr(case.operate(store), "exit_code", 0) == 0
            except FountainstoreError:
                returned = False
        check_promises(case, store, returned)
        shutil.rmtree(store.directory)
        if len(steps) <= failing:
            break
    assert returned and failing > 10
