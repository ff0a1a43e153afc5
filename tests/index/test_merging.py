"""Writers merge as they go, and no merge or old copy changes what the index says."""

import math
import shutil
import time

import pytest

from fountainstore import ObjectNotFound, Store
from helpers import destroy, keys, make_store, noise, places, segments, unmounted
from index.stored import answers, held, objects, packs, put_all


@pytest.mark.parametrize("puts", [200, pytest.param(3000, marks=pytest.mark.soak)])
def test_segments_stay_logarithmic_and_each_entry_is_rewritten_seldom(tmp_path, monkeypatch, puts):
    monkeypatch.setattr("fountainstore.index.merge.SMALL_BYTES", 4096)
    store, contents = make_store(tmp_path, 2, 1), objects(puts, 1000)
    place, sizes, most = places(store)[0], {}, 0
    for key, data in contents.items():
        store.put(key, data)
        sizes |= {path: path.stat().st_size for path in segments(place)}
        most = max(most, len(segments(place)))
    tiers = math.ceil(math.log(puts * 1100 / 4096, 4))
    assert most <= 8 + 3 * tiers and sum(sizes.values()) < (2 + tiers) * puts * 1100
    assert held(store) == contents


def test_a_key_that_is_put_again_and_again_leaves_the_index_small(store):
    for n in range(40):
        store.put("a", noise(1000, n))
    assert sum(path.stat().st_size for path in segments(places(store)[0])) < 12_000


@pytest.mark.parametrize("step", [1, 3, 100])
def test_keys_that_are_looked_up_together_have_the_entries_that_each_has_alone(store, step):
    store.set_keep("1d")
    for every in (1, 2, 7, 3, 5, 4, 9, 11, 13):  # They are merged, so keys share a block.
        put_all(store, {f"{n:04}": bytes([every]) for n in range(0, 900, every)})
    view, wanted = store._index.load_view(), {f"{n:04}" for n in range(0, 1000, step)}
    together = {key: history.found for key, history in view.histories(wanted).items()}
    assert together == {key: view.history(key).found for key in wanted}
    assert len(together["0000"]) == 9 and not together["0900"]


def test_a_target_that_missed_merges_is_brought_up_to_date(store):
    first, *others = places(store)
    contents = put_all(store, objects(3))
    with unmounted(first):
        store.delete("d/0000")
        for key, data in objects(12, 10, "e/").items():
            contents[key] = data
            store.put(key, data)
    del contents["d/0000"]
    assert held(store) == contents and store.status().next_command == "fountainstore repair"
    assert store.repair().healthy and store.scrub().healthy
    assert [path.name for path in segments(first)] == [path.name for path in segments(others[0])]


@pytest.mark.parametrize("restored", [1, 2, 5])
def test_a_deleted_object_stays_deleted_when_targets_are_restored(store, tmp_path, restored):
    old = put_all(store, objects(3)) | {"lone": noise(9000), "tiny": b"x", "changed": noise(9000)}
    for key in ("lone", "tiny", "changed"):
        store.put(key, old[key])
    targets = places(store)[:restored]
    backups = [shutil.copytree(place, tmp_path / place.name) for place in targets]
    store.delete_tree("d")
    store.delete("lone")
    store.delete("tiny")
    for _ in range(10):  # Merges must carry the deletions along.
        store.put("changed", b"new")
    assert store.gc().exit_code == 0 and not packs(targets[0])
    for place, backup in zip(targets, backups, strict=True):
        destroy(place)
        backup.rename(place)

    expected = dict.fromkeys(old, ObjectNotFound) | {"changed": b"new"}
    assert answers(store, old) == expected
    for tend in (Store.gc, Store.repair, lambda store: store.repair(reindex=True), Store.gc):
        assert tend(Store(store.directory)).exit_code == 0
        assert answers(store, old) == expected and keys(store) == ["changed"]
    assert store.scrub().healthy and not any(map(packs, targets))


@pytest.mark.parametrize("years", [-1, 1])
def test_a_later_write_wins_whatever_its_clock_says(store, monkeypatch, years):
    now = time.time_ns
    store.put("a", b"1")
    with monkeypatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: now() + years * 365 * 86400 * 10**9)
        put_all(Store(store.directory), {"a": b"2", "b": b"2", "c": noise(9000)})
    assert store.get("a") == b"2"
    store.put("b", b"3")
    store.delete("c")
    assert held(store) == {"a": b"2", "b": b"3"}
