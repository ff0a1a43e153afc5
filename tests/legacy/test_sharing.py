"""Copies share the blobs of formats 1 and 2, and outlive their originals."""

import shutil

import pytest

from fixtures.released import extract
from fountainstore import Store
from helpers import destroy, keys, noise, places, unmounted
from legacy.stored import COMPRESSED, LONG, TINY, assert_tidies_up, digests, gc_that_gathers
from legacy.uses import fountain

SOURCES = {
    "format-1/cauchy": ["plain", "three stripes", COMPRESSED, TINY, LONG, "empty"],
    "format-2/plain": ["own pack", "three frames", "shared/7", "inline/café", "bucket/joined"],
}
TENDING = {
    "gc": lambda store: store.gc(grace=0),
    "gc that gathers": gc_that_gathers,
    "gc that forgets": lambda store: store.gc(grace=0, forget=True),
    "repair": Store.repair,
    "reindex": lambda store: store.repair(reindex=True, grace=0),
    "upgrade": Store.upgrade,
}


@pytest.fixture(scope="module", params=SOURCES)
def unpacked(request, tmp_path_factory):
    extract(request.param, root := tmp_path_factory.mktemp("archive"))
    return root / "store", SOURCES[request.param]


@pytest.fixture
def store(unpacked, tmp_path, monkeypatch):
    # On a nearly full disk, the first write would run gc, which gathers the small packs.
    monkeypatch.setattr("fountainstore.maintenance.auto_gc._LOW_SPACE", 0)
    return Store(shutil.copytree(unpacked[0], tmp_path / "store"))


@pytest.fixture
def sources(unpacked):
    return unpacked[1]


def blobs_of(store, key):
    return store._objects.locate(key).entry.data_folders


def move_all(store, sources):
    """Return what the store must hold afterwards. Every other one is copied and then deleted."""
    expected, files = digests(store), fountain(store)
    for number, key in enumerate(sources):
        before, copy = blobs_of(store, key), f"copies/{number}"
        if number % 2:
            files.cp(key, copy)
            store.delete(key)
        else:
            files.mv(key, copy)
        expected[copy] = expected.pop(key)
        assert set(blobs_of(store, copy)) <= set(before)
    return expected


@pytest.mark.parametrize("first", ["gc", "gc that forgets", "reindex"])
def test_a_copy_stays_whole_and_its_deleted_original_stays_deleted(store, sources, first):
    expected = move_all(store, sources)
    for name in (first, *TENDING):
        assert getattr(report := TENDING[name](store), "exit_code", 0) in (0, 3), report
        assert set(keys(store)).isdisjoint(sources), name
    assert_tidies_up(store, expected)
    with unmounted(*places(store)[:2]):
        assert digests(store) == expected


def test_a_blob_that_only_a_copy_needs_is_repaired_drained_and_at_last_freed(store, sources):
    expected = move_all(store, sources)
    shared = {name for key in keys(store) if "copies/" in key for name in blobs_of(store, key)}
    destroy((targets := places(store))[0])
    assert store.replace_target(targets[0], store.directory / "targets" / "new").healthy
    with unmounted(*targets[1:3]):
        assert digests(store) == expected
    store.delete_tree("copies")
    assert store.gc(grace=0, forget=True).exit_code == 0
    left = [str(path.relative_to(targets[1])) for path in targets[1].rglob("*.manifest")]
    assert shared and not any(path.startswith(name) for path in left for name in shared)


def test_deletions_are_not_forgotten_while_a_copy_holds_a_blob_that_cannot_move(
    store, sources, monkeypatch
):
    expected = move_all(store, sources)
    with monkeypatch.context() as patch:
        patch.setattr("fountainstore.objects.moving._Rewrite.collect", lambda *_: False)
        assert store.gc(grace=0, forget=True).forgotten == 0
    store.repair(reindex=True, grace=0)
    assert_tidies_up(store, expected)


def test_a_revert_shares_the_old_blob_and_keeps_it_past_its_expiry(store, sources):
    expected, key = digests(store), sources[0]
    store.set_keep("1d")
    version, blobs = store.stat(key).version, blobs_of(store, key)
    store.put(key, noise(9000))
    store.revert(key, version)
    assert blobs_of(store, key) == blobs
    store.set_keep("0")
    for tend in TENDING.values():
        tend(store)
    assert_tidies_up(store, expected)


def test_a_lost_entry_of_a_copy_is_rebuilt_from_its_home(store, sources):
    expected = digests(store)
    fountain(store).cp(sources[0], "copy")
    destroy(*(place / "index" for place in places(store)))
    assert "copy" in store.repair(reindex=True, grace=0).repaired
    assert digests(store)["copy"] == expected[sources[0]]
