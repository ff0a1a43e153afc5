"""gc and purge free exactly what no kept version needs, and then come to rest."""

import fsspec
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from fountainstore import Store
from fountainstore.maintenance.gc import repacking
from fountainstore.objects.moving import Mover
from helpers import MIB, keys, noise, places, snapshot, text
from index.stored import held, objects, put_all, space
from index.uploading import Upload
from objects.sharing import (
    DATA,
    KIB,
    LITTLE,
    MOST,
    SMALL,
    changed,
    names,
    on_targets,
    one_pack_each,
    past_of,
    patchwork,
    pins_and_marks,
    stored,
    three_targets,
    traces,
)

pytestmark = pytest.mark.formats("plain", "encrypted")

OWN = noise(300 * KIB, "own")


def assert_at_rest(store, **options):
    """Nothing is advised, and another gc changes no pack."""
    status, before = store.status(), names(store)
    assert (status.garbage, status.next_command, status.exit_code) == (0, None, 0)
    assert store.gc(**options).exit_code == 0 and names(store) == before
    assert not pins_and_marks(store)


def expire(store, clock):
    store.gc()
    clock.days += 31
    return store.gc(trust_clock=True)


@pytest.mark.parametrize("keep", ["0", "30d"])
@pytest.mark.parametrize("gone", ["lender", "borrower"])
def test_deleting_either_sharer_leaves_the_other_whole(tmp_path, small_sizes, clock, keep, gone):
    store = three_targets(tmp_path, keep=keep)
    contents = {"lender": OWN + DATA, "borrower": DATA + OWN[::-1]}
    for key, data in contents.items():
        store.put(key, data)
    store.delete(gone)
    deleted = contents.pop(gone)
    assert held(store) == contents and store.gc().exit_code == 0 and held(store) == contents
    if keep != "0":
        assert past_of(store, gone) == [deleted] and expire(store, clock).expired == 1
    assert held(store) == contents and stored(store) < 1.1 * len(DATA + OWN)
    assert_at_rest(store)
    store.delete(*contents)
    assert expire(store, clock).exit_code == 0 and not names(store)


def test_the_last_sharer_takes_the_packs_with_it_without_a_gc(store):
    for key in "abc":
        store.put(key, DATA)
    for key in "ab":
        store.delete(key)
        assert store.get("c") == DATA
    store.delete("c")
    assert not names(store) and not pins_and_marks(store)


def test_a_shared_pack_is_rewritten_once_and_its_chunks_are_found_again(
    keeping, tmp_path, monkeypatch, clock
):
    one_pack_each(monkeypatch)
    keeping.put("dead", noise(MIB) + DATA)
    keeping.delete("dead")
    keeping.gc()
    clock.days += 31
    versions = [changed(DATA, 100_000 * n) for n in range(5)]
    for data in versions:
        keeping.put("a", data)
    keeping.put("b", DATA)
    [shared, *_], live, moves, move = names(keeping), stored(keeping) - MIB, [], Mover.move
    monkeypatch.setattr(Mover, "move", lambda *given: moves.append(given[1]) or move(*given))
    assert keeping.gc(trust_clock=True).exit_code == 0
    assert sum(shared in blobs for blobs in moves) == 1 and shared not in names(keeping)
    assert stored(keeping) == pytest.approx(live, abs=MOST)
    assert past_of(keeping, "a") == versions and keeping.get("b") == DATA
    before = stored(keeping)
    keeping.put("c", DATA)
    Store.attach(tmp_path / "other", places(keeping)).put("d", DATA)
    assert stored(keeping) - before < 4 * KIB and keeping.get("c") == keeping.get("d") == DATA


def test_gc_leaves_at_most_a_tenth_dead_and_status_foretells_it(store):
    contents = {}
    for prefix in "abcde":
        contents |= put_all(store, objects(20, 15_000, f"{prefix}/"))
    with store.batch() as batch:
        for key in list(contents)[::5]:  # No pack is mostly dead.
            batch.delete(key)
            del contents[key]
    status, dry, used = store.status(), store.gc(dry_run=True), space(store)
    report = store.gc()
    assert 80 * 15_000 < stored(store) < 80 * 15_000 / 0.9 and held(store) == contents
    foretold = [status.garbage, dry.bytes_freed, report.bytes_freed]
    assert foretold == pytest.approx([used - space(store)] * 3, rel=0.15)
    assert_at_rest(store)


def test_status_says_what_is_shared_and_what_old_versions_hold(keeping):
    old, new = noise(2 * MIB, 1) + DATA, DATA + OWN
    keeping.put("a", old)
    assert (keeping.status().shared, keeping.status().old_space) == (0, 0)
    keeping.put("a", new)
    keeping.put("b", new)
    status, used = keeping.status(), space(keeping)
    assert (status.objects, status.size, status.old_versions) == (2, 2 * len(new), 1)
    assert status.shared == pytest.approx(len(old + new + new) - stored(keeping), abs=4 * KIB)
    assert status.garbage == keeping.gc().bytes_freed == 0
    keeping.set_keep("0")
    garbage, freed = keeping.status().garbage, keeping.gc().bytes_freed
    foretold = [status.old_space, garbage, freed]
    assert foretold == pytest.approx([used - space(keeping)] * 3, rel=0.1)
    status = keeping.status()
    assert (status.old_space, status.shared) == (0, pytest.approx(len(new), abs=4 * KIB))


def test_an_old_copy_of_a_tiny_object_counts_as_tiny(keeping):
    keeping.put("d/tiny", noise(1000))
    keeping.put("d/small", SMALL)
    fsspec.filesystem("fountain", store=keeping.directory).copy("d", "copy", recursive=True)
    keeping.delete_tree("copy")
    assert keeping.status().old_space <= 3 * 1000


@pytest.mark.parametrize("forget", [False, True])
def test_moving_lists_from_pack_to_pack_is_not_taken_for_progress(store, forget):
    """A move rewrites the lists that name its pack, which leaves the old ones dead elsewhere."""

    def stretches(numbers):
        return b"".join(b"%04d" % n * 2048 + bytes(2 * MOST) for n in numbers)

    store.put("a", stretches(range(60)))
    store.put("a", data := stretches(n + 100 * (n % 2) for n in range(60)))
    assert store.gc(forget=forget).exit_code == 0 and store.get("a") == data
    assert_at_rest(store, forget=forget)


def test_small_packs_that_are_full_of_entries_are_not_combined_again_and_again(store, monkeypatch):
    monkeypatch.setattr(repacking, "PACK_MEMBERS", 10)
    for prefix in "abcdefgh":
        put_all(store, objects(10, 300, f"{prefix}/"))
    store.gc()
    assert_at_rest(store)


@pytest.mark.formats("plain")
def test_purge_erases_exactly_the_bytes_that_no_kept_version_holds(keeping, caplog):
    secret, lent, kept = noise(40 * KIB, 1), noise(200 * KIB, 2), noise(400 * KIB, 3)
    margin = noise(LITTLE, 4)  # A chunk at the edge of the secret is not shared.
    keeping.put("a", kept + margin + secret + margin[::-1] + lent)
    keeping.put("a", kept)
    keeping.put("b", lent)
    keeping.put("b", b"its old version is kept")
    assert traces(secret, on_targets(keeping)) > 0.9
    assert keeping.purge("a").objects == 1 and not caplog.messages
    assert traces(secret, on_targets(keeping), step=64) == 0
    assert stored(keeping) == pytest.approx(len(kept + lent), abs=2 * KIB)
    assert past_of(keeping, "a") == [kept] and past_of(keeping, "b")[0] == lent
    assert keeping.gc().exit_code == 0
    assert_at_rest(keeping)


@pytest.fixture
def readable_tables(monkeypatch):
    monkeypatch.setattr("fountainstore.shards.frames.may_shrink", lambda frame: False)


@pytest.mark.formats("plain")
def test_purge_erases_the_metadata_of_a_version_whose_bytes_all_stay(keeping, readable_tables):
    def shards():
        return b"".join(p.read_bytes() for t in places(keeping) for p in t.rglob("*.shard"))

    keeping.put("a", SMALL, metadata={"note": "a secret"})
    keeping.put("a", SMALL)
    assert b"a secret" in shards()
    keeping.purge("a")
    assert b"a secret" not in shards() and keeping.get("a") == SMALL


@pytest.mark.formats("plain")
@pytest.mark.parametrize("own", [b"", OWN], ids=["all is lent", "some is its own"])
def test_forgetting_leaves_no_name_or_byte_of_a_deleted_key(store, readable_tables, own):
    store.put("a secret name", DATA + own)
    store.put("b", DATA)
    store.put("another secret name", DATA)
    store.delete("a secret name")
    store.delete("another secret name")
    assert b"secret name" in on_targets(store)
    assert store.gc(forget=True).forgotten == 2
    assert b"secret name" not in on_targets(store) and traces(OWN, on_targets(store)) == 0
    assert store.repair(reindex=True).repaired == [] and held(store) == {"b": DATA}
    assert_at_rest(store, forget=True)


def test_forgetting_waits_for_an_upload_that_borrows_from_a_deleted_key(store, monkeypatch):
    one_pack_each(monkeypatch)
    store.put("deleted", DATA + OWN)
    upload = Upload(store, "a", DATA)
    store.delete("deleted")
    report = store.gc(forget=True)
    assert report.forgotten == 0 and "upload" in report.faults[-1].problem
    upload.abort()
    assert store.gc(forget=True).forgotten == 1
    assert not names(store) and store.repair(reindex=True).healthy and keys(store) == []


def test_purge_warns_if_an_upload_holds_its_bytes_in_place(keeping, monkeypatch, caplog):
    one_pack_each(monkeypatch)
    keeping.put("a", DATA + OWN)
    keeping.put("a", b"new")
    Upload(keeping, "b", DATA)
    keeping.purge("a")
    assert "still on the targets" in caplog.text


def test_a_dry_run_changes_nothing_in_a_store_that_shares(store):
    store.put("a", DATA + OWN)
    store.put("b", DATA)
    store.delete("a")
    before = snapshot(*places(store))
    assert store.gc(dry_run=True, forget=True).bytes_freed and snapshot(*places(store)) == before


PARTS = [noise(90 * KIB, 1), text(150 * KIB, 2), patchwork(4), bytes(70 * KIB), b"tiny"]
KEYS = st.sampled_from("abc")
PUTS = st.tuples(st.just("put"), KEYS, st.lists(st.sampled_from(range(len(PARTS))), max_size=5))
OTHERS = st.tuples(st.sampled_from(["delete", "copy", "purge", "gc", "forget"]), KEYS, KEYS)


@pytest.mark.slow
@pytest.mark.parametrize("keep", ["0", "30d"])
@settings(max_examples=settings().max_examples // 3, phases=[Phase.generate])  # Shrinking is slow.
@given(steps=st.lists(PUTS | OTHERS, min_size=10, max_size=20))
def test_any_sequence_of_changes_keeps_every_version(tmp_path_factory, small_sizes, keep, steps):
    store, model = three_targets(tmp_path_factory.mktemp("store"), keep=keep), {}
    filesystem, present = fsspec.filesystem("fountain", store=store.directory), {}
    for step, key, argument in steps:
        if step == "put":
            store.put(key, data := b"".join(PARTS[n] for n in argument))
        elif step == "copy" and argument in present and key != argument:
            filesystem.cp_file(argument, key)
            data = present[argument]
        else:
            if step == "delete" and present.pop(key, None) is not None:
                store.delete(key)
            elif step == "purge" and key in present:
                store.purge(key)
                model[key] = model[key][-1:]
            elif step in ("gc", "forget"):
                assert store.gc(forget=step == "forget").exit_code == 0
            continue
        present[key] = data
        model.setdefault(key, []).append(data)
    assert store.gc(forget=True).exit_code == 0 and held(store) == present
    if keep != "0":
        assert {key: past_of(store, key) for key in model} == model
    assert_at_rest(store, forget=True)
