"""Where a code has run out of symbols or a drain cannot end, there is still a way on."""

import os

import pytest

from fountainstore import FountainstoreError, Store
from fountainstore.maintenance.membership import Membership
from fountainstore.objects.transaction import Transaction
from helpers import (
    assert_survives,
    destroy,
    keys,
    make_store,
    places,
    record_of,
    shard,
)
from maintenance.advised import OBJECTS, fill, follow_the_advice, states


@pytest.fixture
def exhausted(tmp_path):
    """A cauchy store in which a target cannot finish leaving: an object's symbols have run out."""
    store = fill(make_store(tmp_path, 14, 2, codec="cauchy"))
    for place in places(store)[:-3]:
        if not (report := store.remove_target(place)).healthy:
            assert "repair --recode" in report.faults[0].problem
            return store
    raise AssertionError("the symbols never ran out")


def test_where_cauchy_has_run_out_of_symbols_the_advice_works(exhausted):
    before = exhausted.stat("a/large")
    assert [step.split()[1] for step in follow_the_advice(exhausted)] == ["--recode", "remove"]
    assert exhausted.stat("a/large").written == before.written
    assert_survives(exhausted, 2, OBJECTS)


def test_leaving_can_be_cancelled(exhausted):
    leaver = places(exhausted)[states(exhausted).index("leaving")]
    exhausted.put("meanwhile", b"tiny")
    exhausted.delete("c/tiny")
    with pytest.raises(FountainstoreError, match="target keep"):
        exhausted.add_target(leaver)
    assert exhausted.keep_target(leaver).healthy and set(states(exhausted)) == {"online"}
    assert record_of(leaver, "meanwhile") and keys(exhausted) == ["a/large", "b/small", "meanwhile"]


def test_a_target_that_is_kept_while_it_drains_is_not_dropped(store):
    leaver, pending = places(fill(store))[0], [True]
    other = Store(store.directory)
    with pytest.raises(FountainstoreError, match="another command has kept it"):
        store.remove_target(
            leaver, progress=lambda _: pending and pending.pop() and other.keep_target(leaver)
        )
    assert states(store) == ["online"] * 6
    assert_survives(store, 2, OBJECTS)


def test_the_advice_for_a_lost_object_works_and_comes_before_a_hopeless_drain(store, command):
    every = places(fill(store))
    for place in every[1:4]:
        shard(place, "b/small").unlink()
    assert store.remove_target(every[0]).lost == ["b/small"]
    assert store.status().next_command == "fountainstore get --salvage b/small DEST"
    said = command(f"-s {store.directory} status", code=4).out
    command(said.rpartition("Next: fountainstore ")[2], code=4)
    assert os.path.getsize("DEST") == 9000 and f"-s {store.directory} get" in said
    store.delete("b/small")
    # Only gc frees a pack whose table is lost.
    assert [step.split()[:2] for step in follow_the_advice(store)] == [["target", "remove"], ["gc"]]


def test_the_advice_leads_out_of_two_dead_disks(store):
    destroy(*places(fill(store))[:2])
    assert follow_the_advice(store) == ["target replace"] * 2


@pytest.mark.parametrize("after", [b"newer", None])
def test_a_write_in_the_moment_that_a_recode_publishes_wins(exhausted, monkeypatch, after):
    publish, pending = Transaction._publish, [True]

    def racing(write, *arguments):
        written = [key for key, _ in write.pending]
        if "a/large" in written and pending and pending.pop():
            with monkeypatch.context() as patch:
                patch.setattr("time.time_ns", lambda: 0)
                exhausted.put("a/large", after) if after else exhausted.delete("a/large")
        return publish(write, *arguments)

    monkeypatch.setattr(Transaction, "_publish", racing)
    exhausted.repair(recode=True)
    assert not pending and {k: exhausted.get(k) for k in keys(exhausted)}.get("a/large") == after


def test_a_drain_starts_over_if_its_target_stayed_in_between(store, monkeypatch):
    leaver, repair, passes = places(fill(store))[0], Membership._repair, []

    def interrupted(membership):
        passes.append(report := repair(membership))
        if len(passes) == 2:
            store.keep_target(leaver)
            store.put("late", OBJECTS["b/small"])
            with monkeypatch.context() as patch:
                patch.setattr(Membership, "_drain", lambda *arguments: None)
                store.remove_target(leaver)
        return report

    monkeypatch.setattr(Membership, "_repair", interrupted)
    assert store.remove_target(leaver).healthy
    assert_survives(store, 2, {"late": OBJECTS["b/small"]})
