"""A program can tell faults apart by their kind, and the command still prints whole sentences."""

import json

import pytest

from fountainstore import Fault, FaultKind, RepairReport
from fountainstore.maintenance.membership import _has_work_left
from helpers import destroy, noise, places, segments, shard


def kinds(report):
    return {fault.kind for fault in report.faults}


def test_the_kind_is_optional_and_takes_no_part_in_comparisons():
    assert Fault("a", None, "why").kind == FaultKind.OTHER
    assert {Fault("a", None, "why")} == {Fault("a", None, "why", FaultKind.LOST)}


def test_each_sort_of_damage_has_its_kind(store):
    store.put("a", noise(9000))
    shard(places(store)[0], "a").unlink()
    assert kinds(store.scrub()) == kinds(store.status()) == {FaultKind.DAMAGED}
    store.repair()
    segments(places(store)[0])[-1].unlink()
    assert kinds(store.scrub()) == {FaultKind.DAMAGED_INDEX}
    store.repair()
    destroy(places(store)[0])
    assert kinds(store.scrub()) == kinds(store.gc()) == {FaultKind.TARGET}


def test_the_fault_of_a_lost_object_names_its_key_once(store, command):
    store.put("photo", noise(9000))
    for place in places(store)[:3]:
        shard(place, "photo").unlink()
    fault = json.loads(command("scrub --json", code=4).out)["faults"][-1]
    assert fault["kind"] == "lost" and fault["problem"].startswith("cannot be recovered: stripe 0")
    said = command("status", code=4).out
    assert f"lost: photo {fault['problem']}\n" in said and "`rm` it or put it again" in said


@pytest.mark.parametrize("kind", FaultKind)
def test_only_faults_of_objects_the_index_and_writes_hold_a_leaving_target(kind):
    holds = kind in ("unwritable", "damaged_index", "lost_entries")
    assert _has_work_left(RepairReport(faults=[Fault(None, None, "why", kind)])) == holds
    assert _has_work_left(RepairReport(faults=[Fault("a", None, "why", kind)]))
