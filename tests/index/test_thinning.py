"""Beyond `keep`, the snapshots that the rule retains are whole, and all else is an error."""

import json
import time
from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from format.plain_errors import Lost
from format.plain_reader import Reader
from fountainstore import InvalidValue, NotKept, Purged, Store
from fountainstore.cluster.markers import write_markers
from fountainstore.cluster.settings import Rule
from fountainstore.filesystem import FountainFileSystem
from fountainstore.index import view
from fountainstore.index.entry import Entry, SyncRecord
from fountainstore.index.expiry import plan_expiry
from fountainstore.index.horizon import Horizon, Retained, combined
from fountainstore.index.thinning import Candidate, thin
from fountainstore.system.tags import next_version
from helpers import (
    PASSWORD,
    flip,
    make_store,
    noise,
    places,
    read_tree,
    segments,
    snapshot,
    write_tree,
)
from index.stored import packs
from index.versions import plant
from mount.mounting import Calls

START = datetime(2026, 1, 1, 23, 30, tzinfo=UTC)  # A Thursday.


def candidate(number, day, is_complete=True, prefix="0" * 32):
    time_ns = int((START + timedelta(days=day)).timestamp()) * 10**9
    return Candidate(Retained(f"{number:040x}", prefix, time_ns), is_complete)


def thinned(rule, candidates, today):
    kept = thin(Rule(*rule), candidates, candidate(0, today).snapshot.time_ns)
    return sorted(int(each.version, 16) for each in kept)


def test_the_last_snapshot_of_each_period_stays():
    nights = [candidate(day, day) for day in range(400)]
    assert thinned((2, 0, 0, 0), nights, 399) == [398, 399]
    assert thinned((0, 3, 0, 0), nights, 399) == [388, 395, 399]
    assert thinned((0, 0, 3, 5), nights, 399) == [364, 395, 399]
    assert thinned((0, 3, 0, 0), nights, 9999) == [388, 395, 399]


def test_thinning_every_night_keeps_what_thinning_once_would():
    nights, kept, rule = [candidate(d, d, d % 7 != 3) for d in range(120)], [], (3, 4, 3, 1)
    for day, night in enumerate(nights):
        kept = [nights[number] for number in thinned(rule, [*kept, night], day)]
    assert kept == [nights[number] for number in thinned(rule, nights, 119)]


def test_a_partial_snapshot_stands_for_a_period_only_if_it_has_no_complete_one():
    nights = [candidate(day, day, is_complete=day < 2) for day in range(8)]
    assert thinned((0, 2, 0, 0), nights, 7) == [1, 7]


def test_each_prefix_has_the_whole_rule():
    nights = [candidate(n, n // 2, prefix=str(n % 2) * 32) for n in range(10)]
    assert thinned((2, 0, 0, 0), nights, 4) == [6, 7, 8, 9]


@pytest.mark.parametrize("error", [-3000, 3000])
def test_snapshots_with_a_wrong_time_displace_no_others_and_go_in_the_end(error):
    nights = [candidate(day, day + error * (day in (3, 4))) for day in range(20)]
    assert thinned((4, 0, 0, 0), nights[:6], 5) == [0, 1, 2, 3, 4, 5]
    assert thinned((4, 0, 0, 0), nights, 19) == [16, 17, 18, 19]


def test_a_clock_that_goes_back_for_good_takes_no_snapshot():
    nights = [candidate(day, day - 3000 * (day > 2)) for day in range(4)]
    assert thinned((3, 0, 0, 0), nights, 3 - 3000) == [0, 1, 2, 3]


def test_a_snapshot_stays_only_if_no_horizon_has_let_it_go():
    a, b, c = (candidate(number, 0).snapshot for number in (1, 2, 6))
    lower, higher = Horizon(f"{5:040x}", 5, (a,)), Horizon(f"{9:040x}", 9, (a, b, c))
    assert (
        combined([lower, higher]) == combined([higher, lower]) == higher._replace(snapshots=(a, c))
    )


class Nights:
    """A directory that changes and is synced every night."""

    def __init__(self, tmp_path, clock, **options):
        self.clock, self.tree, self.trees = clock, tmp_path / "tree", {}
        self.store = make_store(tmp_path / "nights", 2, 1, codec="cauchy", **options)
        self.store.set_keep("2d", daily=3)
        self.store._auto_gc.run_if_due = lambda: None  # That would take most of the time.
        self.tree.mkdir()

    def run(self, count):
        for _ in range(count):
            night = len(self.trees)
            self.store.put("secret/file", noise(3000, -night - 1 & 0xFFFF))
            self.store.put("elsewhere", b"%d" % night)
            (self.tree / "file").write_bytes(noise(3000, night))
            (self.tree / f"only {night - 1}").unlink(missing_ok=True)
            (self.tree / f"only {night}").write_bytes(b"brief")
            self.store.sync(self.tree, "secret", delete=True)
            self.trees[self.store.snapshots()[0].version] = read_tree(self.tree)
            self.clock.days += 1
        return self

    @property
    def kept(self):
        versions = [each.version for each in self.store.snapshots() if each.kept]
        return sorted(map(list(self.trees).index, versions))

    def version(self, night):
        return list(self.trees)[night]


@pytest.fixture
def nights(tmp_path, clock):
    nights = Nights(tmp_path, clock).run(7)
    nights.store.gc()
    return nights


@pytest.mark.parametrize("password", [None, PASSWORD], ids=["plain", "encrypted"])
def test_retained_snapshots_are_whole_and_the_rest_is_freed(tmp_path, clock, password, monkeypatch):
    monkeypatch.setattr(view, "_MOST_REPEATED", 2 if password else 32)
    nights = Nights(tmp_path, clock, password=password).run(7)
    store = nights.store
    assert store.gc(forget=True).expired_snapshots == list(map(nights.version, (2, 1, 0)))
    assert nights.kept == [3, 4, 5, 6] and store.scrub().healthy
    plain = Reader(places(store), password)
    assert [v for v, _ in plain.index.snapshots()] == [s.version for s in store.snapshots()]
    for night in nights.kept:
        store.at(version := nights.version(night)).get_tree("secret", tmp_path / version)
        assert read_tree(tmp_path / version) == nights.trees[version]
        assert plain.read("secret/file", version=version) == noise(3000, night)
        assert plain.read(f"secret/only {night - 1}", version=version) is None
    for key, night in (("elsewhere", 3), ("secret/file", 2)):
        with pytest.raises(NotKept):
            store.at(nights.version(night)).get(key)
        with pytest.raises(Lost):
            plain.read(key, version=nights.version(night))
    old = [store.at(each.version).get("secret/file") for each in store.history("secret/file")]
    assert old[2:] == [noise(3000, night) for night in (5, 4, 3)]
    assert len(store.history("elsewhere")) == 2 and len(packs(places(store)[0])) <= len(old) + 1
    assert (store.status().old_versions, store.status().garbage) == (8, 0)
    if password:
        assert not any(b"secret" in path.read_bytes() for path in segments(places(store)[0]))


def test_any_other_time_is_an_error_that_names_the_nearest_snapshots(nights):
    store, [third, fourth] = nights.store, nights.store.snapshots()[:-3:-1]
    assert store.at(third.finished).get("secret/file") == noise(3000, 3)
    with pytest.raises(NotKept, match=f"are {third.version} of .* and {fourth.version} of "):
        store.at(third.finished + timedelta(hours=1))
    with pytest.raises(NotKept, match=f"nearest snapshot is {third.version}"):
        store.at(nights.version(1)).list("secret/")
    with pytest.raises(NotKept, match="only with the keys under the prefix"):
        store.at(third.version).list()


def test_a_retained_snapshot_can_be_compared_copied_and_reverted_to(nights):
    store, third = nights.store, nights.version(3)
    changed = ["secret/file", "secret/only 3", "secret/only 4"]
    assert [each.key for each in store.diff("secret", third, nights.version(4))] == changed
    assert store.copy("secret", "copy", recursive=True, at=third).objects == 2
    assert not store.revert("secret", third, recursive=True).skipped
    assert store.get("secret/file") == store.get("copy/file") == noise(3000, 3)
    assert store.diff("secret", third) == []


def test_every_way_of_reading_shows_a_retained_snapshot_whole_or_fails(nights):
    store, third = nights.store, nights.version(3)
    store.move("secret", "moved", recursive=True)
    store.gc(forget=True)
    files = {"secret/file": noise(3000, 3), "secret/only 3": b"brief"}
    past, fs, calls = store.at(third), FountainFileSystem(store, at=third), Calls(store)
    assert [each.key for each in past.browse("secret")] == fs.ls("secret", False) == list(files)
    assert (past.usage("secret").size, past.usage("secret").objects) == (3005, 2)
    assert fs.cat(fs.find("secret")) == files
    assert calls.tree(f"/snapshots/{calls.names('/snapshots')[0]}") == files
    for read in (past.usage, lambda: list(past.browse()), lambda: fs.find("")):
        with pytest.raises(NotKept, match="only with the keys under the prefix"):
            read()


def test_a_key_that_may_have_been_forgotten_is_never_just_missing(nights):
    store, third = nights.store, nights.version(3)
    assert len(store.at(third).list("secret")) == 2
    store.gc(forget=True)
    assert len(store.at(third).list("secret/")) == 2
    with pytest.raises(NotKept, match="with its last slash"):
        store.at(third).list("secret")
    assert store.revert("secret", third, recursive=True).changed == 1


def test_a_purge_erases_from_snapshots_too(nights):
    assert nights.store.purge("secret/file").objects == 4
    assert [each.key for each in nights.store.at(nights.version(3)).list("secret/")] == [
        "secret/only 3"
    ]
    with pytest.raises(Purged):
        nights.store.at(nights.version(3)).get("secret/file")


def test_a_jump_of_the_clock_or_a_backup_that_stops_takes_no_snapshot(tmp_path, clock):
    nights = Nights(tmp_path, clock)
    nights.store.set_keep("8d", daily=2)
    nights.run(12).store.gc()
    before = nights.kept
    for jump in (3650, 0, -3650, -3650):
        clock.days += jump
        assert not nights.store.gc().expired_snapshots
    assert nights.kept == before == list(range(3, 12))
    clock.days += 7400
    nights.store.gc(trust_clock=True)
    assert nights.kept == [10, 11]


def test_the_last_sync_does_not_expire_while_nothing_else_is_written(tmp_path, clock):
    store = make_store(tmp_path, 2, 1, keep="1d")
    for data in (b"old", b"the last"):
        store.sync(write_tree(tmp_path / "tree", {"a": data}), "home")
    for days in (0.1, 1.5):
        store.gc()
        clock.days += days
    assert store.gc().expired == 1
    [last] = store.snapshots()
    assert last.kept
    for when in (last.version, last.finished):
        assert [each.size for each in store.at(when).list()] == [8]


def test_gc_has_nothing_more_to_record_once_a_rule_has_ended(nights):
    nights.store.set_keep("2d", daily=0)
    assert nights.store.gc().expired_snapshots
    index = nights.store._index
    assert not plan_expiry(index, index.load_committed_view()).horizon


def test_status_names_the_rule(store, command):
    store.set_keep("30d")
    assert "weekly" not in command("status").out
    store.set_keep("30d", weekly=8, monthly=12)
    said = command("status").out
    assert "Beyond that, it keeps 8 weekly and 12 monthly snapshots of each prefix." in said


def test_the_records_of_idle_syncs_do_not_pile_up(tmp_path, clock):
    store = make_store(tmp_path, 3, 1, keep="2d")
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/a").touch()
    for _ in range(12):
        store.sync(tmp_path / "tree", "home")
        clock.days += 1
    # Those of the last two days stay, and the one that was the latest two days ago.
    assert len(store.snapshots()) == 3 and len(Reader(places(store)).index.records) <= 5


def test_no_snapshot_expires_while_its_record_cannot_be_read(nights):
    nights.run(1).clock.days += 1
    before = nights.store._index.load_view().horizon
    for place in places(nights.store):
        for path in segments(place):
            flip(path, 3)
    assert Store(nights.store.directory).gc().faults
    assert nights.store._index.load_view().horizon == before


def test_a_record_that_may_yet_be_lost_displaces_no_snapshot(nights):
    store, sync = nights.store, SyncRecord(next_version(), "secret/", 0, is_finished=True)
    store.set_keep("2d", daily=1)
    stray = Entry.of_sync(sync).stamped(store._index.load_view().next_name(), time.time_ns())
    name = plant(store, [stray])
    (places(store)[0] / "index" / name).unlink()
    nights.clock.days += 3
    plan = plan_expiry(store._index, store._index.load_committed_view(), trust_clock=True)
    assert [each.version for each in plan.horizon.snapshots] == [nights.version(6), stray.version]


def test_a_count_that_is_not_given_stays(nights):
    store = nights.store
    store.set_keep("3d")
    store.set_keep("3d", monthly=12)
    rule = {"daily": 3, "weekly": 0, "monthly": 12, "yearly": 0}
    assert Store(store.directory).thinning == rule
    with pytest.raises(InvalidValue, match="set daily and monthly to 0 too"):
        store.set_keep("0")
    with pytest.raises(InvalidValue, match="weekly must be from 0 to 1,000"):
        store.set_keep("3d", weekly=-1)
    assert (store.keep.days, store.thinning) == (3, rule)


def test_where_markers_disagree_the_more_generous_rule_applies(tmp_path):
    store = make_store(tmp_path, 3, 1)
    store.set_keep("2d", daily=3, weekly=1)
    state = store._cluster.read_state()
    write_markers(state, state.present[:1], replace(state.settings, daily=1, weekly=5))
    store.put("a", b"")
    markers = store._cluster.read_state().markers.values()
    assert {marker.settings.rule for marker in markers} == {Rule(3, 5, 0, 0)}


def test_a_dry_run_shows_what_a_smaller_rule_would_take(nights, command):
    store, going = nights.store, [nights.version(4), nights.version(3)]
    before, keep = snapshot(*places(store)), f"--store {store.directory} keep --daily 1"
    dry = store.set_keep("2d", daily=1, dry_run=True)
    said = command(f"{keep} --dry-run").out
    assert "would be kept for 2d, and then 1 daily snapshot of" in said
    assert "4 old versions and 2 snapshots" in said
    assert all(version in said for version in going) and nights.version(5) not in said
    assert json.loads(command(f"{keep} --dry-run --json").out)["expired_snapshots"]
    assert snapshot(*places(store)) == before
    assert "3 daily snapshots stayed until now" in command(keep).err
    old_versions, real = store.status().old_versions, store.gc()
    assert real.expired_snapshots == dry.expired_snapshots == going and nights.kept == [5, 6]
    assert real.expired == dry.expired == 4 and store.status().old_versions == old_versions
