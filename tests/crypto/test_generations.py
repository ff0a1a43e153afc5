"""A removed password reads nothing that is written afterwards, and no key is ever lost."""

import itertools
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import msgspec
import pytest

from crypto.test_locked_maintenance import Wire
from fixtures.released import PASSWORDS, extract, sha256
from format import plain_reader
from fountainstore import CannotKeepPromise, InvalidValue, Locked, Store
from fountainstore.backends.directory import Directory
from fountainstore.cli.group import run
from fountainstore.cluster import keys as key_module
from fountainstore.cluster import markers
from fountainstore.crypto import keyring
from fountainstore.crypto.held_keys import HeldKeys
from fountainstore.crypto.keyring import NO_KEYRING, Keyring, Slot
from fountainstore.crypto.lock import MOST_GENERATIONS, Lock, merge_locks
from fountainstore.errors import Damaged
from fountainstore.index.merge import merge
from fountainstore.shards.description import Manifest
from fountainstore.shards.records import MAX_RECORD_BYTES, unseal
from gateway.serving import in_this_process
from gateway.test_worker import Process, finish, put_begun_on_each
from helpers import before, destroy, files, flip, noise, snapshot, unmounted
from index.test_kills import kill

OLD, NEW, THIRD = "old", "new", "third"
VARIABLE = "FOUNTAINSTORE_PASSWORD"
EARLIER = {"earlier": noise(9000, 1), "tiny": b"tiny"}
LATER = {"later": noise(9000, 2), "diary": b"dear diary"}


class Office:
    """A store with the passwords OLD and NEW, and machines that each have their own directory."""

    def __init__(self, root):
        self.root, self._machines = root, itertools.count()
        self.targets = [root / f"target {n}" for n in range(6)]
        self.old = Store.create(root / "store", self.targets, 2, password=OLD)
        self.ids = {OLD: self.old.passwords()[0].id, NEW: self.old.add_password(NEW).id}
        self.new = Store(self.old.directory, password=NEW)
        put(self.old, EARLIER)

    def attach(self, password):
        directory = self.root / f"machine {next(self._machines)}"
        return Store.attach(directory, self.targets, password=password)

    def add(self, password):
        self.ids[password] = self.new.add_password(password).id

    def remove(self, password, store=None):
        (store or self.new).remove_password(self.ids[password])

    def markers(self):
        paths = (target / "fountainstore.marker" for target in self.targets)
        return {path: path.read_bytes() for path in paths}

    def roll_back(self, saved, count=6):
        """Put back old markers, and take away the copies of the newer ones."""
        for path, data in list(saved.items())[:count]:
            path.write_bytes(data)
            for copy in path.parent.glob("index/*.lock"):
                copy.unlink()

    def plant(self, lock, count=1):
        """Write a lock into markers, with the maintenance key that every password gives."""
        for target in (Directory(str(place)) for place in self.targets[:count]):
            marker = msgspec.structs.replace(markers.read_marker(target, NO_KEYRING), lock=lock)
            markers.write_marker(target, marker, self.old._cluster.keyring)

    def lock(self):
        found = (markers.read_marker(Directory(str(place)), NO_KEYRING) for place in self.targets)
        return merge_locks(marker.lock for marker in found)

    def keys_of(self, store, *locks):
        """Return the ids of all the keys that a store's password reaches through these locks."""
        own = store._cluster.keyring
        return {id for lock in (*locks, self.lock()) for id in HeldKeys(own, lock).keys}


@pytest.fixture(autouse=True)
def cheap_passwords(monkeypatch):
    monkeypatch.setattr(keyring, "COSTS", (64, 1, 1))
    monkeypatch.setattr("fountainstore.local.passwords._has_terminal", lambda: False)


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path)


def put(store, contents):
    for key, data in contents.items():
        store.put(key, data)


def held(store):
    return {info.key: store.get(info.key) for info in store.list()}


def decoded(targets, key, directory):
    assert run(["decode", *map(str, targets), "--key", key, "-o", str(directory / key)]) == 0
    return (directory / key).read_bytes()


def key_of_a_write(store):
    """Write an object, and return the id of the key that its segment is under."""
    store.put("diary", LATER["diary"])
    return max(store._index.load_view().segments, key=lambda each: each.name).trailer.key


def test_the_master_key_decrypts_no_later_pack_or_segment(office):
    master = Keyring.of(office.old._cluster.keyring.master)
    earlier = set(files(office.targets[0], pattern="*.manifest"))
    office.remove(OLD)
    put(office.new, LATER)
    [path] = set(files(office.targets[0], pattern="*.manifest")) - earlier
    manifest = unseal(Manifest, path.read_bytes(), master)
    with pytest.raises(Damaged, match="not authentic"):
        master.cipher(f"blob {manifest.version}").decrypt("contents", manifest.contents.hidden)
    segment = max(office.new._index.load_view().segments, key=lambda each: each.name)
    with pytest.raises(Damaged, match="not authentic"):
        master.cipher(f"segment {segment.name}").decrypt("0", segment.intact_pieces(0, 1)[0])
    thief = Store(office.old.directory)
    thief._cluster.take_keyring(master)
    with pytest.raises(Locked):
        thief.get("diary")


def test_an_open_store_with_the_removed_password_is_locked_out_and_says_why(office):
    office.remove(OLD, office.attach(NEW))
    assert held(office.old) == EARLIER
    unchanged = snapshot(*office.targets)
    for write in (lambda s: s.put("a", b"x"), lambda s: put(s, LATER), lambda s: s.delete("tiny")):
        with pytest.raises(Locked, match="has been removed"):
            write(office.old)
    assert snapshot(*office.targets) == unchanged
    put(office.new, LATER)
    for use in (lambda s: s.get("later"), lambda s: s.stat("diary"), held, Store.scrub, Store.gc):
        with pytest.raises(Locked, match="has been removed"):
            use(office.old)
    office.old.unlock(NEW)
    assert held(office.old) == EARLIER | LATER


def test_a_store_that_removes_its_own_password_does_not_keep_the_new_key(office):
    office.remove(OLD, office.old)
    assert key_of_a_write(office.new) not in office.keys_of(office.old)
    with pytest.raises(Locked, match="has been removed"):
        office.old.get("diary")


@pytest.mark.skipif(sys.platform != "linux", reason="the worker is found through /proc")
def test_both_processes_of_a_running_gateway_take_up_the_new_key(office, monkeypatch):
    monkeypatch.setenv(VARIABLE, NEW)
    office.new.put("bucket/a", b"old")
    with Process(office.new.directory) as gateway:
        office.remove(OLD, office.attach(NEW))
        assert list(map(finish, put_begun_on_each(gateway, "a"))) == [200, 200]
    newest = sorted(office.new._index.load_view().segments, key=lambda each: each.name)[-2:]
    assert {each.trailer.key for each in newest} == {office.lock().newest_key}


def test_a_gateway_whose_password_was_removed_says_so_and_logs_it_once(office, caplog):
    office.new.put("bucket/a", b"old")
    with in_this_process(office.old) as gateway:
        office.remove(OLD, office.attach(NEW))
        for method, path, body in [
            ("PUT", "/bucket/a", b"new"),
            ("PUT", "/bucket/a", noise(5 << 20)),
            ("POST", "/bucket/a?uploads", b""),
            ("DELETE", "/bucket/a", b""),
        ]:
            status, _, answer = gateway.call(method, path, body)
            assert status == 403 and b"AccessDenied" in answer and b"removed" in answer
    assert caplog.text.count("must be restarted") == 1 and office.new.get("bucket/a") == b"old"


def test_a_merge_from_an_older_state_uses_the_newer_key(office):
    index, elsewhere = office.new._index, office.attach(NEW)
    state = index.load_view().state
    office.remove(OLD, elsewhere)
    put(elsewhere, LATER)
    view = index.reload_view(state)
    merge(index, view, view.segments)
    assert [each.trailer.key for each in index.load_view().segments] == [office.lock().newest_key]


def test_every_reader_opens_every_generation(office, tmp_path, monkeypatch):
    office.remove(OLD)
    put(office.new, LATER)
    office.add("passing")
    office.remove("passing")
    office.new.put("last", last := noise(9000, 3))
    office.add(THIRD)
    contents = EARLIER | LATER | {"last": last}
    for password in (NEW, THIRD):
        assert held(office.attach(password)) == contents
    for password in (OLD, "passing"):
        with pytest.raises(Locked):
            office.attach(password)
    monkeypatch.setenv(VARIABLE, THIRD)
    for place in office.targets:
        for path in files(place, pattern="*.manifest"):
            path.unlink()
    for key, data in contents.items():
        assert decoded(office.targets[2:], key, tmp_path) == data
        assert plain_reader.read(office.targets[2:], key, password=THIRD) == data


def test_no_target_keeps_the_slot_of_a_removed_password(office):
    office.add(THIRD)
    office.remove(OLD)
    [slot] = (each for each in office.lock().slots if each.id == office.ids[THIRD])
    with unmounted(office.targets[0]):
        office.remove(THIRD)
    assert Store(office.new.directory).repair().healthy
    wrapped = msgspec.json.encode(slot.wrapped)
    assert not any(wrapped in data for *_, data in snapshot(*office.targets).values())


def test_maintenance_needs_no_password_for_any_generation(office, tmp_path):
    office.remove(OLD)
    put(office.new, LATER)
    for shard in files(office.targets[0], pattern="*.shard"):
        flip(shard)
    locked = Store(office.new.directory)
    assert locked.scrub().exit_code == 3 and locked.repair().healthy
    assert locked.replace_target(office.targets[1], tmp_path / "spare").healthy
    assert not snapshot(office.targets[1]) and locked.scrub().healthy
    with unmounted(*office.targets[2:4]):
        assert held(Store(locked.directory, password=NEW)) == EARLIER | LATER


def test_workers_write_under_the_newest_key(office, tmp_path, monkeypatch):
    office.remove(OLD)
    monkeypatch.setenv(VARIABLE, NEW)
    (tree := tmp_path / "tree").mkdir()
    (tree / "file").write_bytes(data := noise(9000))
    earlier = set(files(office.targets[0], pattern="*.manifest"))
    with Wire() as executor:
        office.new.put_tree(tree, "tree", executor=executor)
    later = set(files(office.targets[0], pattern="*.manifest")) - earlier
    used = {unseal(Manifest, path.read_bytes()).sharding.striping.key for path in later}
    assert executor.sent and used == {office.lock().newest_key}
    assert office.new.get("tree/file") == data


# Targets that are away or rolled back


def test_one_target_is_enough_to_tell_a_writer_of_the_removal(office):
    elsewhere, saved = office.attach(NEW), office.markers()
    with unmounted(*office.targets[4:]):
        office.remove(OLD)
    newest = office.lock().newest_key
    office.roll_back(saved, 3)
    assert key_of_a_write(elsewhere) == newest
    with unmounted(office.targets[3]):
        assert office.attach(NEW).get("diary") == LATER["diary"]


def test_a_key_that_too_few_targets_take_is_not_used_and_nor_is_the_old_one(office, monkeypatch):
    elsewhere, saved = office.attach(NEW), office.markers()
    office.remove(OLD)
    office.roll_back(saved, 4)

    def refuse(*_):
        raise OSError("the marker cannot be replaced")

    monkeypatch.setattr(markers, "write_marker", refuse)
    with pytest.raises(CannotKeepPromise, match="newest key"):
        elsewhere.put("diary", b"x")
    assert held(elsewhere) == EARLIER


def test_a_removal_that_a_write_could_miss_does_not_succeed(office, monkeypatch):
    real = markers.write_marker

    def write_half(target, *given):
        if target.location in map(str, office.targets[:3]):
            raise OSError("the marker cannot be replaced")
        real(target, *given)

    monkeypatch.setattr(markers, "write_marker", write_half)
    with pytest.raises(CannotKeepPromise, match="too few targets"):
        office.remove(OLD)
    assert held(office.attach(OLD)) == EARLIER


def test_a_sleeper_that_overwrites_every_marker_loses_no_key(office, tmp_path, monkeypatch):
    saved, elsewhere = office.markers(), office.attach(NEW)
    office.add(THIRD)
    office.remove(OLD)
    put(office.new, LATER)
    newest = office.lock().newest_key
    for path, data in saved.items():
        path.write_bytes(data)
    assert held(Store(elsewhere.directory, password=THIRD)) == EARLIER | LATER
    monkeypatch.setenv(VARIABLE, THIRD)
    assert decoded(office.targets, "later", tmp_path) == LATER["later"]
    assert plain_reader.read(office.targets, "later", password=THIRD) == LATER["later"]
    with pytest.raises(Locked):
        office.attach(OLD)
    assert key_of_a_write(elsewhere) == newest == office.lock().newest_key


# Kills and concurrent changes


@pytest.mark.parametrize("point", [".marker 2", ".lock 1", ".marker 7"])
def test_a_killed_removal_loses_nothing_and_can_be_run_again(office, monkeypatch, point):
    monkeypatch.setenv(VARIABLE, NEW)
    kill(office.new, f"replace {point}", "password", "remove", office.ids[OLD])
    put(office.attach(NEW), LATER)
    office.remove(OLD)
    assert key_of_a_write(office.new) not in office.keys_of(office.old)
    assert office.new.repair().healthy and office.new.gc().exit_code == 0
    assert not [path for target in office.targets for path in target.glob("index/*.tmp")]
    with unmounted(*office.targets[:2]):
        assert held(office.attach(NEW)) == EARLIER | LATER


def test_a_killed_removal_on_an_absent_target_does_not_undo_a_later_one(office, monkeypatch):
    """It would leave only OLD. The one that succeeds leaves only NEW."""
    reserved = {}
    before(monkeypatch, HeldKeys, "with_new_key", lambda: reserved.update(office.markers()))
    office.remove(NEW, office.attach(OLD))
    office.roll_back(reserved, 5)
    with unmounted(office.targets[5]):
        office.remove(OLD)
        put(office.new, LATER)
    assert held(office.attach(NEW)) == EARLIER | LATER
    assert key_of_a_write(office.new) not in office.keys_of(office.old)


@pytest.mark.parametrize("step", [(key_module, "update_markers"), (HeldKeys, "with_new_key")])
def test_two_removals_at_once_lock_out_both(office, monkeypatch, step):
    office.add(THIRD)
    third, elsewhere, seen = office.attach(THIRD), office.attach(NEW), []

    def meanwhile():
        office.remove(THIRD, elsewhere)
        put(elsewhere, LATER)
        seen.append(office.lock())

    before(monkeypatch, *step, meanwhile)
    office.remove(OLD)
    key = key_of_a_write(elsewhere)
    assert key not in office.keys_of(office.old, *seen) | office.keys_of(third, *seen)
    assert held(office.attach(NEW)) == EARLIER | LATER
    assert [each.id for each in office.new.passwords()] == [office.ids[NEW]]


@pytest.mark.parametrize("step", [(key_module, "update_markers"), (HeldKeys, "with_new_key")])
def test_of_two_passwords_that_remove_each_other_one_stays(office, monkeypatch, step):
    before(monkeypatch, *step, lambda: (office.remove(OLD), put(office.new, LATER)))
    with pytest.raises((Locked, CannotKeepPromise)):
        office.remove(NEW, office.old)
    assert held(again := office.attach(NEW)) == EARLIER | LATER
    assert key_of_a_write(again) not in office.keys_of(office.old)


def test_adding_a_password_again_brings_back_the_key_that_only_it_has(office):
    saved, elsewhere = office.markers(), office.attach(NEW)
    office.remove(NEW, office.attach(OLD))
    put(office.attach(OLD), LATER)
    theirs = office.lock()
    office.roll_back(saved)
    ours = HeldKeys(elsewhere._cluster.keyring, office.lock())
    slots = [slot for slot in ours.lock.slots if slot.id == office.ids[NEW]]
    office.plant(merge_locks([theirs, ours.with_new_key(theirs.revision + 1, slots)]), 6)
    with pytest.raises(Locked, match="add the other one again"):
        elsewhere.get("diary")
    elsewhere.add_password(OLD)
    assert held(office.attach(NEW)) == EARLIER | LATER


def test_an_add_that_a_removal_overtakes_still_gets_every_key(office, monkeypatch):
    elsewhere = office.attach(NEW)
    before(monkeypatch, key_module, "update_markers", lambda: office.remove(OLD, elsewhere))
    office.add(THIRD)
    put(elsewhere, LATER)
    assert held(office.attach(THIRD)) == EARLIER | LATER


def test_a_password_that_a_removal_overlooks_is_named(office, monkeypatch, caplog):
    elsewhere = office.attach(NEW)
    before(monkeypatch, HeldKeys, "with_new_key", lambda: office.add(THIRD))
    office.remove(OLD, elsewhere)
    assert f"{office.ids[THIRD]} no longer opens" in caplog.text
    with pytest.raises(Locked, match="add it again"):
        office.attach(THIRD)
    office.add(THIRD)
    put(elsewhere, LATER)
    assert held(office.attach(THIRD)) == EARLIER | LATER


def test_racing_removals_and_writes_lose_nothing(office):
    for password in "abc":
        office.add(password)
    leaving = {password: office.attach(password) for password in "abc"}

    def work(password, store):
        with suppress(CannotKeepPromise):
            office.remove(password, store)
            store.put(password, noise(5000))
            return password, max(store._index.load_view().segments, key=lambda s: s.name).trailer

    with ThreadPoolExecutor(3) as threads:
        done = dict(filter(None, threads.map(work, leaving, [office.attach(NEW) for _ in "abc"])))
    assert done and held(office.attach(NEW)).keys() >= {*done, *EARLIER}
    for password, trailer in done.items():
        assert trailer.key not in office.keys_of(leaving[password])


# Markers that are forged with a removed password


def forged_generation(office, lock):
    """Return a lock with a key that OLD makes for everybody, above every real one."""
    forged = HeldKeys(office.old._cluster.keyring, lock)
    return forged.with_new_key(office.lock().revision + 1, lock.slots)


def test_replayed_markers_stop_a_machine_that_has_seen_the_removal(office):
    saved = office.markers()
    office.remove(OLD)
    attached = office.attach(NEW)
    office.roll_back(saved)
    for directory in (office.new.directory, attached.directory):
        with pytest.raises(CannotKeepPromise, match="a removed password could read it"):
            Store(directory, password=NEW).put("diary", b"x")
    assert key_of_a_write(office.new) == office.lock().newest_key != ""  # It remembers the lock.


@pytest.mark.parametrize("is_spread", [False, True])
def test_a_planted_generation_is_not_used(office, is_spread):
    earlier, elsewhere = office.lock(), office.attach(NEW)
    office.remove(OLD)
    office.plant(planted := forged_generation(office, earlier))
    if is_spread:
        Store(elsewhere.directory).repair()
    assert key_of_a_write(elsewhere) not in office.keys_of(office.old, planted)
    assert [each.id for each in elsewhere.passwords()] == [office.ids[NEW]]


def test_a_generation_planted_on_every_target_stops_a_machine_that_knows_better(office):
    saved, earlier = office.markers(), office.lock()
    office.remove(OLD)
    planted = forged_generation(office, earlier)
    office.roll_back(saved)
    office.plant(planted, 6)
    with pytest.raises(CannotKeepPromise, match="a removed password could read it"):
        Store(office.new.directory, password=NEW).put("diary", b"x")


def test_a_planted_slot_or_public_key_gets_no_later_key(office):
    own, earlier = office.old._cluster.keyring, office.lock()
    office.add(THIRD)
    office.remove(OLD)
    slot, opened = Slot.with_keyring(own, b"planted")
    lock = office.lock()
    [grant] = set(HeldKeys(own, earlier).with_password(slot, opened).grants) - set(earlier.grants)
    salts = (each.salt for each in (slot, *lock.slots))
    grants = [msgspec.structs.replace(grant, key=lock.newest_key, slot=salt) for salt in salts]
    office.plant(Lock(lock.revision + 1, (slot, *lock.slots), lock.generations, tuple(grants)))
    with pytest.raises(InvalidValue, match=f"lock out {slot.id}"):
        office.remove(THIRD)
    office.new.remove_password([office.ids[THIRD], slot.id])
    assert grant.public not in {each.public for each in office.lock().grants}
    assert key_of_a_write(office.new) not in HeldKeys(opened, office.lock()).keys


# Format 2, and limits


@pytest.fixture
def released(tmp_path):
    expected = extract("format-2/encrypted", tmp_path)
    store = Store(tmp_path / "store", password=PASSWORDS[0])
    salt = store._cluster.keyring.slot
    ids = sorted((each.id for each in store.passwords()), key=lambda id: id != salt[:4].hex())
    return store, ids, expected["objects"]


def test_the_password_at_hand_needs_no_public_key_from_format_2(released):
    store, (_, second), objects = released
    store.remove_password(second)
    assert key_of_a_write(store)
    again = Store(store.directory, password=PASSWORDS[0])
    assert sha256(again.get("own pack")) == objects["own pack"]
    with pytest.raises(Locked):
        Store(store.directory, password=PASSWORDS[1])


def test_another_password_of_format_2_is_not_locked_out_silently(released):
    store, (first, second), objects = released
    with pytest.raises(InvalidValue, match=f"lock out {second}.*password add"):
        store.remove_password(first)
    assert store.add_password(PASSWORDS[1]).id == second
    store.remove_password(first)
    again = Store(store.directory, password=PASSWORDS[1])
    assert key_of_a_write(again) and sha256(again.get("own pack")) == objects["own pack"]


def test_the_most_generations_fit_a_marker_and_one_more_is_refused(office):
    own, lock = office.new._cluster.keyring, office.lock()
    keys = HeldKeys(own, lock)
    for revision in range(1 << 40, (1 << 40) + MOST_GENERATIONS):
        # Each is built on the last alone, which is as good and much quicker.
        last = msgspec.structs.replace(keys.lock, generations=keys.lock.live)
        keys = HeldKeys(own, last)
        keys.tips = [last.newest_key]
        keys = HeldKeys(own, keys.with_new_key(revision, lock.slots))
        lock = Lock(revision, lock.slots, (*lock.generations, *keys.lock.live), keys.lock.grants)
    office.plant(lock, 6)
    assert max(map(len, office.markers().values())) < MAX_RECORD_BYTES // 3
    put(office.new, LATER)
    with pytest.raises(InvalidValue, match="500 times"):
        office.remove(OLD)
    destroy(office.new.directory)
    assert held(office.attach(NEW)) == EARLIER | LATER
