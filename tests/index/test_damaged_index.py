"""Rot in the index is repaired from other copies. What no copy tells is never guessed."""

import time

import pytest

from fountainstore import ObjectNotFound, Store, Unavailable
from fountainstore.index.merge import merge, mergeable
from fountainstore.index.publish import record
from helpers import (
    destroy,
    flip,
    forget_latest,
    keys,
    make_store,
    noise,
    places,
    read_tree,
    segments,
    snapshot,
    unmounted,
)
from index.stored import (
    SMALL_BLOCKS,
    answers,
    copies,
    corruption,
    held,
    middles,
    objects,
    packs,
    put_all,
    without_segment,
)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(*SMALL_BLOCKS)


def shards(store):
    return snapshot(*(place / "packs" for place in places(store)))


def test_copies_that_are_all_rotten_are_repaired_piece_by_piece(store):
    contents = put_all(store, objects(40, 200))
    paths = copies(store)
    intact, offsets = paths[0].read_bytes(), middles(paths[0])
    for piece, offset in enumerate(offsets):
        for path in (path for n, path in enumerate(paths) if n != piece % 6):
            flip(path, offset)
    assert len(offsets) > 6 and held(store) == contents
    report = store.scrub()
    assert report.exit_code == 3 and len({fault.target for fault in report.faults}) == 6
    assert store.repair().healthy and {path.read_bytes() for path in paths} == {intact}


HARMS = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "too long": lambda path: path.write_bytes(path.read_bytes() + b"more"),
    "another segment": lambda path: path.write_bytes(segments(path.parents[1])[0].read_bytes()),
    "rotten": flip,
}


@pytest.mark.parametrize("harm", HARMS)
def test_one_intact_copy_is_enough(store, harm):
    contents = put_all(store, objects(10))
    for path in copies(store)[:5]:
        HARMS[harm](path)
    assert held(store) == contents and store.scrub().exit_code == 3
    assert store.repair().healthy and store.scrub().healthy
    with unmounted(places(store)[5]):
        assert held(store) == contents


@pytest.fixture
def corrupt(store):
    """Return 40 objects that each had an older version, and the keys of one corrupt block."""
    put_all(store, objects(40, 200, seed=1) | {"keeps the old pack": noise(90_000)})
    contents = put_all(store, objects(40, 200))
    corruption(store, offset=middles(copies(store)[0])[2])
    hidden = [key for key, found in answers(store, contents).items() if found is Unavailable]
    return contents | {"keeps the old pack": noise(90_000)}, hidden


def test_a_corrupt_block_makes_just_its_range_unavailable(store, corrupt):
    contents, hidden = corrupt
    first = list(contents).index(hidden[0])
    assert first and 1 < len(hidden) < 12 and list(contents)[first:][: len(hidden)] == hidden
    assert answers(store, contents) == contents | dict.fromkeys(hidden, Unavailable)
    inside, outside = f"{hidden[0]}x", "d/0000x"
    assert answers(store, [inside, outside]) == {inside: Unavailable, outside: ObjectNotFound}
    store = Store(store.directory)
    for act in (store.stat, store.open, store.delete, lambda key: store.list()):
        with pytest.raises(Unavailable, match="repair --reindex"):
            act(hidden[0])
    assert [info.key for info in store.list("d/0000")] == ["d/0000"]


def test_trees_say_that_a_corrupt_block_left_them_incomplete(store, corrupt, tmp_path):
    contents, hidden = corrupt
    store = Store(store.directory)
    assert store.get_tree("d", tmp_path / "out/d").skipped
    rest = {key: data for key, data in contents.items() if key[0] == "d" and key not in hidden}
    assert read_tree(tmp_path / "out") == rest
    assert store.delete_tree("d").skipped


def test_no_merge_repair_or_gc_hides_a_corrupt_block_or_frees_behind_it(store, corrupt):
    contents, hidden = corrupt
    store, before = Store(store.directory), shards(store)
    for n in range(20):
        store.put("tiny", b"%d" % n)
    assert len(segments(places(store)[0])) < 10
    assert (store.scrub().exit_code, store.repair().exit_code) == (4, 4)
    assert store.status().exit_code == 4 and "--reindex" in store.status().next_command
    for forget in (False, True):
        assert store.gc(grace=0, forget=forget).exit_code == 3
    assert shards(store) == before
    assert answers(store, contents) == contents | dict.fromkeys(hidden, Unavailable)


def test_reindexing_brings_a_corrupt_block_back_and_keeps_later_writes(store, corrupt, command):
    contents, hidden = corrupt
    Store(store.directory).put(hidden[0], b"later")
    assert answers(store, hidden[:1]) == {hidden[0]: b"later"}
    before = snapshot(*places(store))
    assert store.repair(reindex=True, dry_run=True).repaired == hidden[1:]
    assert snapshot(*places(store)) == before
    assert "deleted ones may be back" in command("repair --reindex").out
    assert held(store) == contents | {hidden[0]: b"later"} and store.scrub().healthy
    assert store.repair(reindex=True).mended == []


@pytest.mark.parametrize("piece", [-2, -1], ids=["table", "trailer"])
def test_a_segment_with_no_outline_hides_every_key_that_is_not_newer(store, piece):
    old = put_all(store, objects(3, prefix="old/"))
    contents = old | put_all(store, objects(20))
    paths = copies(store)
    store.put("newer", b"x")
    corruption(store, paths[0].name, middles(paths[0])[piece])
    found = answers(store, [*contents, "never put", "newer"])
    assert found.pop("newer") == b"x" and set(found.values()) == {Unavailable}
    assert store.repair(reindex=True).healthy and held(store) == contents | {"newer": b"x"}


def test_a_missing_index_is_not_an_empty_store_and_frees_nothing(store):
    contents = put_all(store, objects(5))
    store.put("lone", data := noise(9000))
    destroy(*(place / "index" for place in places(store)))
    store, before = Store(store.directory), snapshot(*places(store))
    for act in (store.list, store.gc, lambda: store.get("lone"), lambda: store.put("a", b"x")):
        with pytest.raises(Unavailable, match="repair --reindex"):
            act()
    assert [check().exit_code for check in (store.scrub, store.status)] == [4, 4]
    assert store.repair(reindex=True, dry_run=True).repaired == [*contents, "lone"]
    assert snapshot(*places(store)) == before
    unharmed = shards(store)
    assert store.repair().exit_code == 4 and shards(store) == unharmed
    assert store.repair(reindex=True).healthy and held(store) == contents | {"lone": data}


def test_a_stray_empty_segment_does_not_stand_for_a_missing_index(store):
    contents = put_all(store, objects(2))
    first = copies(store)[0]
    for path in (path for place in places(store) for path in segments(place)):
        path.unlink()
    first.write_bytes(b"")
    assert set(answers(store, contents).values()) == {Unavailable}
    assert store.repair(reindex=True).healthy and held(store) == contents


def test_a_missing_segment_is_noticed_and_frees_nothing(store):
    store.put("d/0000", b"older")
    contents = put_all(store, objects(5))
    for path in copies(store):
        path.unlink()
    forget_latest(store)
    store, before = Store(store.directory), shards(store)
    for report in (store.gc(grace=0), store.gc(grace=0, forget=True), store.scrub()):
        assert "lost the entries of d/0000 and 4 more" in report.faults[0].problem
    assert shards(store) == before and store.scrub().exit_code == 4
    assert store.repair(reindex=True).repaired == list(contents) and held(store) == contents


def test_status_does_not_call_the_packs_of_lost_entries_garbage(store):
    put_all(store, objects(5))
    for path in copies(store):
        path.unlink()
    status = store.status()
    assert (status.exit_code, status.garbage) == (4, 0) and "--reindex" in status.next_command


def test_reindexing_an_intact_store_revives_nothing(store):
    contents = put_all(store, objects(10))
    store.delete("d/0003")
    with without_segment():
        store.put("crashed", noise(9000))
    report = store.repair(reindex=True)
    assert (report.exit_code, report.mended) == (0, [])
    assert keys(store) == [key for key in contents if key != "d/0003"]


def test_reindexing_revives_no_crashed_put_of_which_the_index_can_tell(store, corrupt):
    contents, _ = corrupt
    with without_segment():
        store.put("d/0039", noise(9000))
    assert store.repair(reindex=True).healthy and held(store) == contents


def test_a_stopped_reindex_gives_no_old_version_from_a_clock_that_ran_ahead(store, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: 2**62)
        for seed in range(2):
            put_all(store, objects(1, seed=seed) | {f"keeps pack {seed}": noise(9000)})
    destroy(*(place / "index" for place in places(store)))
    seen = []

    def record_and_read(*arguments, **options):
        record(*arguments, **options)
        seen.extend(answers(store, ["d/0000"]).values())

    monkeypatch.setattr("fountainstore.maintenance.reindex.SLICE_MEMBERS", 1)
    monkeypatch.setattr("fountainstore.maintenance.reindex.record", record_and_read)
    assert store.repair(reindex=True).healthy
    assert seen == [Unavailable] * 2 and store.get("d/0000") == objects(1, seed=1)["d/0000"]


def test_reindexing_finds_packs_whose_marks_a_power_cut_took(store, monkeypatch):
    contents = put_all(store, objects(5))
    for place in places(store):
        destroy(place / "index")
        next(packs(place)[0].glob("*.indexed")).unlink()
    monkeypatch.setattr("fountainstore.system.tags._this_system", lambda: "0" * 8)
    assert store.repair(reindex=True, grace=0).healthy
    assert store.gc(grace=0).files == 0 and held(store) == contents


def test_reindexing_needs_every_target(store, corrupt, command):
    before = snapshot(*places(store))
    with unmounted(places(store)[0]):
        assert "needs every target" in command("repair --reindex", code=1).err
    assert snapshot(*places(store)) == before


def test_reindexing_takes_the_newest_of_a_moved_and_an_overwritten_object(store):
    put_all(store, objects(3) | {"dead": noise(90_000)})
    store.delete("dead")
    store.gc()
    store.put("d/0001", new := noise(9000))
    versions = {info.key: info.version for info in store.list()}
    destroy(*(place / "index" for place in places(store)))
    assert store.repair(reindex=True).healthy and held(store) == objects(3) | {"d/0001": new}
    assert {info.key: info.version for info in store.list()} == versions


def test_reindexing_clears_a_rotten_merge_that_was_killed_after_one_copy(tmp_path):
    store = make_store(tmp_path, 4, 1)
    contents, (first, *others) = put_all(store, objects(3)), places(store)
    inputs = {path: path.read_bytes() for place in places(store) for path in segments(place)}
    merge(store._index, view := store._index.load_committed_view(), mergeable(view))
    for place in others:
        segments(place)[-1].unlink()
    for path, data in inputs.items():
        path.write_bytes(data)
    flip(segments(first)[-1], 20)
    assert any("--reindex" in fault.problem for fault in store.repair().faults)
    assert store.repair(reindex=True).healthy and store.scrub().healthy
    assert held(store) == contents


def test_a_target_leaves_though_it_alone_has_a_broken_segment(store):
    def merge_all():
        view = store._index.load_committed_view()
        merge(store._index, view, mergeable(view))

    contents = put_all(store, objects(3))
    merge_all()
    old = copies(store)[0]
    data = old.read_bytes()
    contents |= put_all(store, objects(3, prefix="e/"))
    merge_all()
    assert not old.exists()
    old.write_bytes(data)
    flip(old, 20)
    assert store.remove_target(places(store)[0]).exit_code == 0
    assert held(store) == contents


@pytest.mark.parametrize("change", ["add", "overwrite", "delete"])
def test_a_newest_segment_that_is_gone_from_every_target_is_noticed(store, command, change):
    store.put("a", b"old")
    store.delete("a") if change == "delete" else store.put("ab"[change == "add"], b"new")
    for place in places(store):
        segments(place)[-1].unlink()
    for line in ("ls", "cat a", "status"):
        assert "--reindex" in "".join(command(line, code=4))
    assert command("cat a --allow-stale").out == "old"
    command("repair --reindex")
    assert command("cat a").out == "old"
