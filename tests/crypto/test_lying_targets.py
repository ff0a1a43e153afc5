"""One target that lies can harm nothing. All of them together can only withhold."""

import os
import random
import shutil
from contextlib import contextmanager, suppress

import pytest

from crypto.liar import LATE, LIES, Liar
from fountainstore import (
    CannotKeepPromise,
    FountainstoreError,
    InvalidValue,
    Locked,
    ObjectNotFound,
    Store,
    Unavailable,
)
from fountainstore.backends.directory import Directory, UntrustedDirectory
from fountainstore.backends.protocol import StoredFile
from fountainstore.cluster.markers import read_marker, write_marker
from fountainstore.cluster.settings import Marker
from fountainstore.crypto.keyring import NO_KEYRING, Keyring, Slot
from fountainstore.crypto.lock import Lock
from fountainstore.index.listing import segment_path
from fountainstore.index.publish import SendResult, first_files
from fountainstore.index.segment import Segment
from fountainstore.objects import transaction
from fountainstore.system.tags import next_version
from helpers import (
    MIB,
    PASSWORD,
    destroy,
    files,
    make_store,
    no_password,
    noise,
    places,
    segments,
    snapshot,
    unmounted,
    write_tree,
)
from index.stored import answers, held, objects, packs, put_all

pytestmark = pytest.mark.formats("encrypted")

SECRET = b"the plain text that no target may get"


@contextmanager
def without_the_password(store):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("FOUNTAINSTORE_PASSWORD")
        yield Store(store.directory)


def live_a_little(store, liars):
    """Return what it holds in the end. The liars have seen every state on the way."""
    store.put("large", noise(MIB // 2, "old"))
    store.put("gone", noise(5000))
    store.put("tiny gone", b"gone")
    for liar in liars:
        liar.remember()
    contents = put_all(store, objects(3) | {"large": noise(2 * MIB + 5)}) | {"tiny": b"tiny"}
    store.put("tiny", b"tiny")
    store.delete("gone")
    store.delete("tiny gone")
    assert store.gc(forget=True).forgotten == 2
    return contents


def liars_at(where):
    return [Liar(place, ["large", "tiny", "gone"], random.Random(0)) for place in where]


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("which", [0, pytest.param(3, marks=pytest.mark.soak)])
def test_one_target_can_hide_roll_back_and_destroy_nothing(tmp_path, lie, which):
    store = make_store(tmp_path, 4, 2)
    honest = places(store)
    [liar] = liars_at([honest.pop(which)])
    contents, before = live_a_little(store, [liar]), snapshot(liar.place)
    liar.tell(lie)
    assert snapshot(liar.place) != before
    assert (
        held(store) == contents and store.get("large", MIB, MIB + 9) == contents["large"][MIB:][:9]
    )
    assert Store.attach(tmp_path / "again", [liar.place, *honest]).get("tiny") == b"tiny"
    contents["later"] = noise(5000, "later")
    store.put("later", contents["later"])

    with without_the_password(store) as locked:
        assert not locked.repair().lost
    liar.tell(lie)
    store.gc(grace=0)
    liar.tell(lie)
    assert not store.repair().lost
    liar.tell(lie)
    with unmounted(honest[0]):
        assert held(store) == contents

    store.replace_target(liar.place, tmp_path / "new")
    assert liar.place not in places(store) and store.scrub().healthy
    with unmounted(*honest[:2]):
        assert held(store) == contents


@pytest.mark.parametrize("lie", LIES)
def test_all_targets_together_can_forge_nothing_and_get_no_plain_text(tmp_path, lie):
    store = make_store(tmp_path, 3, 1, keep="0")
    contents = live_a_little(store, liars := liars_at(where := places(store)))
    for liar in liars:
        liar.tell(lie)
    written = {"large": noise(MIB // 2, "old"), "gone": noise(5000), "tiny gone": b"gone"}
    for key in {*contents, *written}:
        try:
            assert Store(store.directory).get(key) in (contents.get(key), written.get(key))
        except ObjectNotFound:
            assert key not in contents
        except FountainstoreError:
            pass
    for opened in (lambda: store, lambda: Store.attach(tmp_path / "again", where)):
        with suppress(FountainstoreError):
            opened().put("small", SECRET)
            opened().put("large", noise(9000) + SECRET + noise(9000))
    assert not any(SECRET in data for *_, data in snapshot(*where).values())


@pytest.mark.parametrize("which", [0, 3])
def test_without_the_password_a_liar_is_named_and_its_shards_are_repaired(tmp_path, which):
    store = make_store(tmp_path, 4, 2)
    [liar] = liars_at([places(store)[which]])
    store.put("a", noise(2 * MIB))
    intact = {path: data for path, (*_, data) in snapshot(*places(store)).items()}
    liar.tell("one wrong bit in each stripe")
    with without_the_password(store) as locked:
        [fault] = locked.scrub().faults
        assert fault.target == str(liar.place) and "wrong symbols" in fault.problem
        assert locked.repair().healthy
    assert {path: data for path, (*_, data) in snapshot(*places(store)).items()} == intact


def test_a_get_names_the_liar(store, caplog):
    store.put("a", data := noise(2 * MIB))
    [liar] = liars_at(places(store)[1:2])
    liar.tell("wrong shards with the ids of others")
    assert store.get("a") == data
    blamed = [record.getMessage() for record in caplog.records]
    assert blamed and all(f"on {liar.place} (wrong symbols" in each for each in blamed)


def test_where_two_lie_repair_only_marks_the_pack_and_says_so(store):
    store.put("a", noise(MIB))
    for liar in liars_at(places(store)[:2]):
        liar.tell("wrong symbols")
    before = snapshot(*places(store))
    with without_the_password(store) as locked:
        report = locked.repair()
    assert report.lost and "no one place can be blamed" in report.faults[0].problem
    after = snapshot(*places(store))
    assert {path: state for path, state in after.items() if path.suffix != ".lost"} == before


def test_a_liars_shards_are_not_copied_to_its_successor(store, tmp_path):
    store.put("a", noise(MIB))
    [liar] = liars_at(places(store)[-1:])
    liar.tell("wrong symbols")
    with without_the_password(store) as locked:
        locked.replace_target(liar.place, tmp_path / "new")
    assert store.scrub().healthy


def test_a_planted_mark_does_not_stop_a_put_or_free_its_pack(store):
    [liar] = liars_at(places(store)[:1])
    with store.batch() as batch:
        batch.put("large", data := noise(5 * MIB))
        store.put("large", b"earlier than the batch, and later than its pack")
        liar.tell("marks")
        store.gc()
        liar.tell("marks")
    assert store.get("large") == data


def test_a_write_that_a_liar_refuses_and_shows_to_gc_loses_nothing(tmp_path, monkeypatch):
    store = make_store(tmp_path, 2, 1)
    store.put("a", noise(5000))
    real = transaction.send

    def send(index, state, builder, targets, **named):
        sent = real(index, state, builder, targets, **named)
        Store(store.directory).gc()  # It finds the write replicated, and frees the old version.
        (places(store)[0] / segment_path(builder.name)).unlink()
        return SendResult(sent.holders[1:], {sent.holders[0]: OSError("it lies")})

    monkeypatch.setattr(transaction, "send", send)
    for name in ("merge", "merge_if_due"):  # A merge would keep a second copy of the entry.
        monkeypatch.setattr(f"fountainstore.maintenance.gc.collector.{name}", lambda *_: None)
    with pytest.raises(CannotKeepPromise):
        store.put("a", new := noise(5000, 1))
    assert held(store) == {"a": new}


def test_a_target_that_lists_what_it_does_not_have_is_done_without(store, monkeypatch, caplog):
    store.put("a", b"a")
    liar, real, names = str(places(store)[0]), Directory.list, iter(range(10**6))

    def listing(target, prefix):
        yield from real(target, prefix)
        if target.location == liar and prefix == "index/":
            yield StoredFile(f"index/{int(LATE, 16) + next(names):x}.segment", 100, 0)

    monkeypatch.setattr(Directory, "list", listing)
    store.put("b", b"b")
    assert held(store) == {"a": b"a", "b": b"b"}
    assert f"{liar} is offline (it lists segments that it does not have)" in caplog.text


def test_an_old_write_that_breaks_only_once_it_is_trusted_hides_nothing(store, monkeypatch):
    monkeypatch.setattr("fountainstore.index.segment_format._TAIL_BYTES", 600)
    contents = put_all(store, objects(50, size=10))
    old = segments(places(store)[0])[-1]
    data, real = old.read_bytes(), Segment.verify_all_blocks
    for number in range(8):
        store.put(f"more {number}", b"")
    assert not old.exists()

    def load_and_break(segment):
        old.write_bytes(data)
        real(segment)
        old.write_bytes(bytes(100) + data[100:])

    old.write_bytes(data)
    monkeypatch.setattr(Segment, "verify_all_blocks", load_and_break)
    assert answers(store, contents) == contents


@pytest.mark.parametrize("is_quick", [False, True])
def test_links_do_not_lead_gc_or_a_drain_into_another_target(
    store, tmp_path, monkeypatch, is_quick
):
    store.put("a", noise(5000))
    liar, honest, *_ = places(store)
    if is_quick:  # It could put each link there just after we have looked.
        monkeypatch.setattr(UntrustedDirectory, "_link_on_the_way", lambda *_: None)
    for top in ("index", "packs"):
        destroy(liar / top)
        (liar / top).symlink_to(honest / top)
    before = set(files(honest, pattern="*.shard") + segments(honest))
    assert not store.status().healthy
    store.remove_target(liar, force=True)
    assert before <= set(files(honest) + segments(honest)) and store.scrub().healthy


def test_directories_without_end_stop_nothing(store):
    store.put("a", data := noise(5000))
    deepest = top = str(packs(places(store)[0])[0])
    for _ in range(1100):
        os.mkdir(deepest := f"{deepest}/a")
    try:
        assert store.get("a") == data and store.repair().healthy
    finally:
        while deepest != top:  # pytest could not remove them.
            os.rmdir(deepest)
            deepest = deepest[:-2]


def test_a_made_up_name_neither_ends_history_nor_uses_up_the_ids(tmp_path):
    store = make_store(tmp_path, 4, 1, keep="1d")
    liar, away, *_ = places(store)
    for data in (b"1", b"2"):
        store.put("a", data)
    store.set_keep("0")
    (planted := liar / f"index/{'f' * 15}d{'0' * 24}.segment").mkdir()
    store.gc()
    with unmounted(away):
        store.put("b", b"")
    planted.rmdir()
    store.set_keep("1d")
    for data in (b"1", b"2"):
        store.put("c", data)
    assert len(store.history("c")) == 2


def test_an_old_file_in_the_name_of_a_running_put_does_not_end_it(store):
    with store.batch() as batch:
        batch.put("a", data := noise(5 * MIB))
        [pack] = packs(liar := places(store)[0])
        twin = write_tree(
            liar / "packs" / f"{int(pack.parent.name, 16) ^ 1:02x}",
            {f"{pack.name}/{pack.name}.0-1.0.shard": b""},
        )
        for path in (*twin.glob("*/*"), *pack.iterdir()):
            os.utime(path, (0, 0))
        store.gc()
    assert store.get("a") == data


def test_a_forgotten_deletion_stays_though_a_target_is_away_during_a_repair(tmp_path, command):
    store = make_store(tmp_path / "other", 4, 1)
    [liar] = liars_at((where := places(store))[:1])
    live_a_little(store, [liar])
    liar.tell("all that it ever held")
    with unmounted(where[1]), without_the_password(store) as locked:
        locked.repair()
    assert answers(store, ["tiny gone"]) == {"tiny gone": ObjectNotFound}
    command(f"decode {' '.join(map(str, where))} --key 'tiny gone' -o out", code=4)


def test_the_key_of_another_store_with_the_same_password_is_refused(store):
    theirs = Keyring.of(b"a friend knows this one".ljust(32))
    lock = Lock(1, (Slot.new(theirs, PASSWORD.encode()),))
    for place in (where := places(store)):
        marker = read_marker(Directory(str(place)), NO_KEYRING)
        write_marker(Directory(str(place)), Marker(marker.target, marker.settings, lock), theirs)
        destroy(place / "index")
        write_tree(place, first_files(theirs))
    before = snapshot(store.directory, *where)
    with pytest.raises(Locked):
        Store(store.directory).put("a", SECRET)
    assert snapshot(store.directory, *where) == before


def test_a_copy_of_a_marker_does_not_take_that_targets_place(store, tmp_path):
    *_, honest, liar = where = places(store)
    shutil.copy(honest / "fountainstore.marker", liar)
    with pytest.raises(InvalidValue, match="claim to be the same target"):
        Store.attach(tmp_path / "again", where)


def test_a_rollback_of_every_target_is_noticed_where_a_later_state_was_seen(store, tmp_path):
    store.put("a", b"old")
    store.put("kept", kept := noise(5000))
    liars = liars_at(where := places(store))
    for liar in liars:
        liar.remember()
    store.put("a", b"new")
    later = segment_path(next_version())
    for liar in liars:
        liar.tell("nothing at all")
        liar.tell("all that it ever held")
        liar.plant(later, b"A name is no proof of a later write.")
    with pytest.raises(Unavailable, match="older on every target in reach than this machine"):
        store.get("a")
    with unmounted(*where[:3]), pytest.raises(Unavailable, match="Reconnect"):
        store.put("b", b"It would hide the rollback.")
    assert store.status().exit_code == 4
    for place in where:
        (place / later).unlink()
    assert Store.attach(tmp_path / "elsewhere", where).get("a") == b"old"
    assert store.repair(reindex=True).healthy and held(store) == {"a": b"old", "kept": kept}


def test_plain_targets_are_not_attached_in_the_place_of_encrypted_ones(tmp_path):
    where = [tmp_path / name for name in "abc"]
    with no_password():
        destroy(Store.create(tmp_path / "theirs", where, password=None).directory)
    with pytest.raises(InvalidValue, match=r"not encrypted.*unset FOUNTAINSTORE_PASSWORD"):
        Store.attach(tmp_path / "ours", where)


def test_settings_that_have_lost_the_word_encrypted_write_nothing(store):
    settings, before = store.directory / "fountainstore.toml", snapshot(*places(store))
    settings.write_text(settings.read_text().replace("encrypted = true", ""))
    with pytest.raises(FountainstoreError, match="it is encrypted, and"):
        Store(store.directory).put("a", SECRET)
    assert snapshot(*places(store)) == before
