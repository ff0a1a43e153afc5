"""Objects in parts, and unfinished uploads, beside everything else that a store does."""

import io
import shutil
import time
from itertools import accumulate

import fsspec
import pytest

from format import plain_reader
from fountainstore import CannotKeepPromise, ObjectChanged, Store, Unrecoverable
from fountainstore.index.merge import merge, mergeable
from fountainstore.objects import transaction
from fountainstore.objects.uploads import NoUpload, UploadCompletion, ending
from fountainstore.packs.writer import PackWriter
from helpers import (
    MIB,
    assert_survives,
    before,
    destroy,
    files,
    flip,
    keys,
    make_store,
    noise,
    paused,
    places,
    read_tree,
    segments,
    text,
    unmounted,
)
from index.uploading import Upload

PARTS = text(MIB + 5), noise(600_000), b"", b"end"
WHOLE = b"".join(PARTS)


@pytest.fixture
def joined(store):
    return Upload(store, "d/a", *PARTS).complete()


def only_range_of(entry, at):
    """Return the pack that has the byte at an offset, and the range of the object that it has."""
    ends = accumulate(extent.size for extent in entry.extents)
    extent, end = next(each for each in zip(entry.extents, ends, strict=True) if each[1] > at)
    return entry.folder_of(extent), end - extent.size, end


def assert_nothing_is_left(store):
    assert not store.gc(grace=0).faults and store.scrub().healthy
    assert [path for place in places(store) for path in files(place)] == []


@pytest.mark.formats("plain", "encrypted")
def test_every_reader_reads_it(store, joined, command, tmp_path):
    assert store.get("d/a") == WHOLE and store.get("d/a", MIB, len(WHOLE) - 1) == WHOLE[MIB:-1]
    with store.open("d/a") as file:
        assert file.seek(-5, 2) and file.read() == WHOLE[-5:]
        assert not file.seek(0) and b"".join(iter(lambda: file.read(99_999), b"")) == WHOLE
    store.get_tree("d", tmp_path / "out")
    assert read_tree(tmp_path / "out") == {"a": WHOLE}
    fsspec.filesystem("fountain", store=str(store.directory)).copy("d/a", "b")
    assert store.get("b") == WHOLE and store.list("d/") == [store.stat("d/a")]
    command(f"decode {' '.join(map(str, places(store)[2:]))} --key d/a -o bare")
    assert (tmp_path / "here/bare").read_bytes() == WHOLE


def test_the_format_page_is_enough_to_read_it(store, joined):
    Upload(store, "d/a", b"unfinished")
    assert plain_reader.read(places(store)[2:], "d/a") == WHOLE


def test_it_is_one_object_in_every_report(store, joined):
    store.gc()  # The parts were cut elsewhere than the whole, so their ends are dead.
    Upload(store, "d/unfinished", noise(5000))
    status, told = store.status(), []
    assert (status.objects, status.size, status.survives) == (1, len(WHOLE), {2: 1})
    assert (status.garbage, status.old_versions, keys(store)) == (0, 0, ["d/a"])
    assert list(status.proofs) == [store.stat("d/a").proof]
    assert store.scrub("d/", progress=told.append).objects == 1 and told == ["d/a"]
    [path] = (places(store)[0] / store._objects.locate("d/a").entry.folders[-1]).glob("*.shard")
    path.unlink()
    assert store.status().survives == {1: 1}
    for path in files(places(store)[1], pattern="*.shard"):
        flip(path)
    assert sorted(store.repair().repaired) == ["d/a", "d/unfinished (unfinished upload)"]
    assert store.scrub().healthy


def test_the_parts_follow_the_targets(store, tmp_path):
    upload = Upload(store, "a", *PARTS)
    for number in range(3):
        destroy(old := places(store)[0])
        assert store.replace_target(old, tmp_path / f"new{number}").healthy
    store.repair(parity=3)
    upload.complete()
    assert_survives(store, 3, {"a": WHOLE})


def test_completing_makes_up_for_a_part_that_has_lost_shards(store):
    upload = Upload(store, "a", *PARTS)
    for path in files(places(store)[0], pattern="*.shard"):
        path.unlink()
    upload.complete()
    assert_survives(store, 2, {"a": WHOLE})


def test_a_lost_part_does_not_replace_the_old_object(store):
    store.put("a", b"old")
    upload = Upload(store, "a", noise(5000))
    for path in (path for place in places(store)[:3] for path in files(place, pattern="*.shard")):
        path.unlink()
    with pytest.raises(Unrecoverable):
        upload.complete()
    assert store.get("a") == b"old" and "--accept-loss" in store.status().next_command
    assert_nothing_is_left(store)


def test_the_other_parts_of_a_lost_one_can_be_read(store, joined):
    folder, start, end = only_range_of(joined, len(PARTS[0]) + len(PARTS[1]) // 2)
    destroy(*(place / folder for place in places(store)))
    with pytest.raises(Unrecoverable, match="d/a"):
        store.get("d/a")
    assert store.get("d/a", end) == WHOLE[end:] and store.scrub().lost == ["d/a"]
    assert store.salvage("d/a", out := io.BytesIO()) == [(start, end)]
    assert out.getvalue() == WHOLE[:start] + bytes(end - start) + WHOLE[end:]
    assert store.status().survives == {}


def test_a_reader_is_told_of_an_overwrite_that_frees_a_pack_before_it_is_open(store):
    Upload(store, "a", *(noise(500_000, seed) for seed in range(12))).complete()
    with store.open("a") as file:
        store.put("a", b"new")
        with pytest.raises(ObjectChanged):
            file.read()


def test_gc_ends_only_stale_uploads(store, command):
    upload = Upload(store, "a", *PARTS)
    assert store.gc().uploads == 0 and store.gc(grace=0, dry_run=True).uploads == 1
    assert store.gc(forget=True).exit_code == 0
    upload.send(9, b"still open")
    assert "Ended 1 unfinished upload" in command("gc --grace 0").out
    assert files(places(store)[0]) == []
    with pytest.raises(NoUpload):
        upload.complete()


def test_the_grace_is_seconds_or_a_span(store, command, monkeypatch):
    Upload(store, "a", *PARTS)
    later = time.time() + 6 * 3600
    monkeypatch.setattr(time, "time", lambda: later)
    for grace, ends in {"7h": False, "25000": False, "5h": True, "18000.5": True}.items():
        assert ("Would end 1" in command(f"gc --dry-run --grace {grace}").out) == ends
    assert "2min" in command("gc --grace 2m", code=2).err
    command("gc --grace -1", code=2)


def test_gc_moves_no_open_part_and_forgets_the_ended_uploads(store):
    for number in range(10):
        Upload(store, str(number), noise(3000, number), b"end").complete()
    Upload(store, "aborted", b"1").abort()
    others = set(files(places(store)[0]))
    upload = Upload(store, "open", *(noise(3000, seed) for seed in range(10, 20)))
    parts = set(files(places(store)[0])) - others
    assert store.gc(forget=True).exit_code == 0 and parts <= set(files(places(store)[0]))
    upload.abort()
    assert store.gc(forget=True).exit_code == 0
    assert not any(history.uploads for history in store._index.load_view().scan([]))
    assert store.repair(reindex=True).repaired == [] and store.get("9") == noise(3000, 9) + b"end"
    with unmounted(places(store)[0]):
        store.delete_tree("0")
    for key in keys(store):
        store.delete(key)
    assert_nothing_is_left(store)


def test_history_keeps_the_object_but_not_an_aborted_upload(store):
    store.set_keep("1d")
    version = Upload(store, "a", *PARTS).complete().version
    store.put("a", b"new")
    store.gc()
    was = files(places(store)[0])
    Upload(store, "a", noise(5000)).abort()
    assert not store.gc().faults and files(places(store)[0]) == was
    assert len(store.history("a")) == 2 and store.at(version).get("a") == WHOLE
    assert store.status().old_versions == 1
    store.purge("a")
    assert_nothing_is_left(store)


def test_a_lost_index_is_rebuilt(store, joined):
    Upload(store, "b", noise(5000))
    for path in (path for place in places(store) for path in segments(place)):
        path.unlink()
    store = Store(store.directory)
    assert store.repair(reindex=True).healthy and keys(store) == ["d/a"]
    assert not store.gc(grace=0).faults and store.get("d/a") == WHOLE
    store.delete("d/a")
    assert_nothing_is_left(store)


def test_an_old_copy_of_a_target_opens_no_upload_again(store, tmp_path):
    upload = Upload(store, "a", noise(5000))
    shutil.copytree(place := places(store)[0], tmp_path / "copy")
    upload.abort()
    store.gc()
    destroy(place)
    shutil.copytree(tmp_path / "copy", place)
    with pytest.raises(NoUpload):
        upload.complete()
    assert_nothing_is_left(store)


@pytest.mark.parametrize("rival", ["abort", "complete and overwrite", "gc"])
@pytest.mark.parametrize("moment", ["after its pin", "after its last look"])
def test_a_completion_that_sleeps_never_names_freed_parts(store, monkeypatch, rival, moment):
    upload, other = Upload(store, "a", *PARTS), Store(store.directory)
    store.put("a", now := b"old")
    monkeypatch.setattr("fountainstore.index.claims.PATIENCE_SECONDS", 0)
    if moment == "after its pin":
        wake = paused(monkeypatch, PackWriter, "finish", upload.complete)
    else:
        real = transaction.Transaction._top_up_packs
        monkeypatch.setattr(transaction, "sleep", lambda: None, raising=False)

        def top_up_packs(write, state):
            if write.packs:
                transaction.sleep()
            return real(write, state)

        monkeypatch.setattr(transaction.Transaction, "_top_up_packs", top_up_packs)
        wake = paused(monkeypatch, transaction, "sleep", upload.complete)
    if rival == "abort":
        Upload(other, "a", id=upload.id).abort()
    elif rival == "gc":
        other.gc(grace=0)
    else:
        Upload(other, "a", id=upload.id).complete()
        other.put("a", now := b"new")
    with pytest.raises((NoUpload, CannotKeepPromise)):
        wake()
    assert store.get("a") == now
    store.delete("a")
    assert_nothing_is_left(store)


def test_a_tiny_part_makes_up_for_a_target_that_has_died(tmp_path):
    first, second, third = places(store := make_store(tmp_path, 3, 1))
    upload = Upload(store, "a", PARTS[1])
    with unmounted(third):
        upload.send(2, b"end")
    destroy(first)
    upload.complete()
    destroy(second)
    assert Store(store.directory, allow_stale=True).get("a") == PARTS[1] + b"end"


@pytest.mark.parametrize("size", [600_000, 3 * MIB, 12 * MIB])
def test_completing_makes_up_for_the_rot_that_it_meets(store, caplog, size):
    upload = Upload(store, "a", data := noise(size))
    for place in places(store)[:2]:
        flip(files(place, None, "*.shard")[0])
    upload.complete()
    assert "has a damaged shard" in caplog.text
    with unmounted(*places(store)[2:4]):
        assert Store(store.directory).get("a") == data


def test_an_upload_ends_though_its_object_was_reindexed(store):
    Upload(store, "a", data := noise(50_000)).complete()
    for place in places(store):
        (last := segments(place)[-1]).write_bytes(bytes(last.stat().st_size))
    (store := Store(store.directory)).repair(reindex=True)
    store.gc()
    Upload(store, "a", data).abort()
    assert (
        store.get("a") == data and len(files(places(store)[0], None, "*.shard")) == 2
    )  # A part, a table.
    store.delete("a")
    assert_nothing_is_left(store)


def test_a_completion_whose_parts_have_gone_shows_no_loss(store, monkeypatch):
    upload = Upload(store, "a", noise(50_000))
    before(monkeypatch, UploadCompletion, "read", upload.abort)
    with pytest.raises(NoUpload):
        upload.complete()
    assert store.scrub().healthy and store.repair().healthy
    assert_nothing_is_left(store)


def test_a_rotten_copy_of_a_tiny_part_does_not_count(tmp_path):
    upload = Upload(store := make_store(tmp_path, 3, 1), "a", b"tiny")
    for place in places(store)[:2]:
        (path := segments(place)[-1]).write_bytes(bytes(path.stat().st_size))
    upload.complete()
    assert_survives(store, 1, {"a": b"tiny"})


def test_pinned_parts_follow_the_targets_though_their_upload_is_over(store, tmp_path, monkeypatch):
    upload, other = Upload(store, "a", *PARTS), Store(store.directory)

    def end_and_replace():
        other._committer.commit([ending("a", upload.id)])  # With no claim, as gc does.
        merge(other._index, view := other._index.load_committed_view(), mergeable(view))
        for number, place in enumerate(places(store)[:3]):
            assert not other.replace_target(place, tmp_path / f"new{number}").faults

    before(monkeypatch, transaction, "send", end_and_replace)
    upload.complete()
    assert_survives(other, 2, {"a": WHOLE})


def test_a_part_on_a_target_that_has_died_is_stored_again(store):
    upload = Upload(store, "a", data := noise(5 * MIB))
    destroy(places(store)[0])
    upload.complete()
    assert_survives(store, 2, {"a": data})


@pytest.mark.parametrize("change", ["a drain", "a lost shard", "a lost index"])
def test_a_copy_in_parts_outlasts_its_source(store, tmp_path, change):
    store.put("source", data := noise(300_000))
    upload = Upload(store, "a")
    assert upload.copy(1, "source", range(1000)) and upload.copy(2, "source", range(1000, 300_000))
    store.delete("source")
    assert not store.gc().faults
    if change == "a drain":
        assert store.replace_target(places(store)[0], tmp_path / "new").healthy
    elif change == "a lost shard":
        for path in files(places(store)[0], pattern="*.shard"):
            path.unlink()
    upload.complete()
    if change == "a lost index":
        for path in (path for place in places(store) for path in segments(place)):
            path.unlink()
        (store := Store(store.directory)).repair(reindex=True)
    assert_survives(store, 2, {"a": data})
    for key in keys(store):
        store.delete(key)
    assert_nothing_is_left(store)
