"""gc moves any number of entries, combines small packs, and can be cut off."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fountainstore import Store
from fountainstore.maintenance.gc import emptying, repacking
from fountainstore.objects.moving import Mover
from fountainstore.objects.transaction import Transaction
from helpers import MIB, noise, places
from index.stored import copies, held, put_all
from objects.sharing import (
    DATA,
    KIB,
    changed,
    extents_of,
    names,
    on_targets,
    one_pack_each,
    past_of,
    patchwork,
    pins_and_marks,
    stored,
    traces,
)
from objects.test_damage import lose_the_index
from objects.test_freeing import OWN, assert_at_rest

pytestmark = pytest.mark.formats("plain")


class Killed(BaseException):
    pass


def kill_after_a_commit(patch):
    def die(*given):
        raise Killed

    patch.setattr(Transaction, "_tidy_up", die)


def share_a_half_dead_pack(store, patch):
    """Leave seven objects in one pack, of which the last ones need bytes that the first do not."""
    one_pack_each(patch)
    patch.setattr(emptying, "PACK_MEMBERS", 2)
    store.put("dead", noise(MIB) + (data := DATA + patchwork(12)))
    contents = {f"k{n}": data[: 300 * KIB] for n in range(5)} | {"y": data, "z": data[9000:]}
    put_all(store, contents)
    store.delete("dead")
    return contents


@pytest.mark.formats("plain", "encrypted")
def test_more_entries_than_one_commit_holds_still_share_one_copy(store, monkeypatch):
    contents = share_a_half_dead_pack(store, monkeypatch)
    shared, live, counts, move = names(store)[0], stored(store) - MIB, [], Mover.move
    monkeypatch.setattr(Mover, "move", lambda *given: counts.append(len(given[2])) or move(*given))
    assert store.gc().exit_code == 0 and shared not in names(store)
    assert counts[:4] == [2, 2, 2, 1] and stored(store) < live + 8 * KIB
    assert held(store) == contents
    assert_at_rest(store)
    assert lose_the_index(store).repair(reindex=True).healthy and held(store) == contents


def test_a_move_that_is_killed_between_its_commits_is_finished_by_the_next_gc(store, monkeypatch):
    contents = share_a_half_dead_pack(store, monkeypatch)
    shared = names(store)[0]
    with monkeypatch.context() as patch, pytest.raises(Killed):
        kill_after_a_commit(patch)
        store.gc()
    assert held(store) == contents and store.gc().exit_code == 0
    assert held(store) == contents and shared not in names(store) and not pins_and_marks(store)


def test_purge_erases_the_copy_that_a_killed_move_has_left(keeping, monkeypatch, caplog):
    monkeypatch.setattr(repacking, "SMALL_BYTES", MIB)
    monkeypatch.setattr(repacking, "SMALL_AT_ONCE", 2)
    keeping.put("a", secret := noise(9000, "secret"))
    keeping.put("b", other := noise(9000))
    with monkeypatch.context() as patch, pytest.raises(Killed):
        kill_after_a_commit(patch)
        keeping.gc()
    for _ in range(8):  # A merge then drops the entries that name the old packs.
        keeping.put("a", b"new")
    assert keeping.purge("a").objects and not caplog.messages
    assert traces(secret, on_targets(keeping), step=64) == 0 and keeping.get("b") == other


@pytest.mark.parametrize("first", ["gc", "repair"])
def test_the_pack_of_a_write_that_was_copied_and_rolled_back_is_freed(store, monkeypatch, first):
    one_pack_each(monkeypatch)
    store.put("failed", OWN + DATA)
    segment, [pack] = copies(store), names(store)
    store.put("copy", DATA)
    for path in [*segment, *(p for t in places(store) for p in (t / pack).glob("*.indexed"))]:
        path.unlink()
    store = Store(store.directory)
    assert getattr(store, first)().exit_code == 0 == store.gc(grace=0).exit_code
    assert pack not in names(store) and held(store) == {"copy": DATA}
    store.delete("copy")
    assert store.gc(grace=0).exit_code == 0 and not names(store) and store.status().healthy


def test_gc_spares_what_lost_entries_borrow_from_though_their_pack_is_in_use(keeping, monkeypatch):
    one_pack_each(monkeypatch)
    keeping.put("lender", DATA)
    keeping.put("borrower", DATA + OWN)
    segment = copies(keeping)
    keeping.put("user", OWN[100 * KIB :])
    keeping.delete("lender")
    for path in segment:
        path.unlink()
    store, before = Store(keeping.directory), names(keeping)
    store.set_keep("0")
    report = store.gc(grace=0)
    assert names(store) == before and "--reindex" in report.faults[0].problem
    assert store.repair(reindex=True).healthy and store.get("borrower") == DATA + OWN


def test_the_changes_of_many_nights_come_to_lie_in_the_order_of_their_object(keeping, monkeypatch):
    one_pack_each(monkeypatch)
    monkeypatch.setattr(repacking, "SMALL_BYTES", 900 * KIB)
    monkeypatch.setattr(repacking, "SMALL_AT_ONCE", 2)
    keeping.put("a", (versions := [noise(MIB)])[0])
    first = set(names(keeping))
    for night in range(6):
        versions.append(
            changed(versions[-1], *(n * 300 * KIB + night * 40 * KIB for n in range(3)))
        )
        keeping.put("a", versions[-1])
    assert keeping.gc().exit_code == 0 and past_of(keeping, "a") == versions
    [combined] = set(names(keeping)) - first
    own = (e for e, _ in extents_of(keeping, "a") if e.blob in combined and e.kind == e.kind.CHUNKS)
    ranges = [bound for extent in own for bound in (extent.start, extent.end)]
    assert len(ranges) > 20 and ranges[0] == 0 and ranges[1:-1:2] == ranges[2::2]
    before = stored(keeping)
    keeping.put("b", versions[-1])
    assert stored(keeping) - before < 8 * KIB
    assert_at_rest(keeping)


@given(
    st.lists(st.integers(0, 22).flatmap(lambda n: st.integers(1 << n >> 1, 1 << n)), max_size=99)
)
def test_what_is_combined_is_not_due_again_and_grows_many_times(sizes):
    sizes = sorted(sizes)
    if count := repacking.count_to_combine(sizes):
        assert sum(sizes[:count]) >= 16 * (sizes[count - 1] - 64 * KIB)
        assert not repacking.count_to_combine(sorted([sum(sizes[:count]), *sizes[count:]]))
