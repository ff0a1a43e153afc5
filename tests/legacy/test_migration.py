"""The first write gives a format 1 store an index, and rewrites no shard."""

import itertools
import json
import shutil

import pytest

from fixtures.released import extract, sha256
from fountainstore import (
    CannotKeepPromise,
    Conflict,
    ObjectNotFound,
    Store,
    Unavailable,
    Unrecoverable,
)
from fountainstore.cli.group import run
from fountainstore.packs.names import folder_of
from gateway.serving import Bucket, Process, in_this_process, refused
from helpers import (
    destroy,
    files,
    flip,
    keys,
    noise,
    places,
    read_tree,
    segments,
    shard,
    snapshot,
    unmounted,
    write_tree,
)
from index.stored import answers, objects, packs, put_all
from legacy.stored import (
    COMPRESSED,
    LONG,
    NOTICE,
    TINY,
    assert_tidies_up,
    blobs,
    digests,
    everything,
    gc_that_gathers,
    less,
    stages,
    stop_a_migration,
    unreadable,
)
from legacy.uses import ADDING, DELETING, NEW, WRITES, fountain, tree
from maintenance.advised import follow_the_advice
from users import as_user, give


@pytest.mark.parametrize("name", WRITES)
def test_each_kind_of_first_write_migrates_and_says_so_once(
    store, expected, tmp_path, caplog, name
):
    kept = [shard(place, "plain") for place in places(store)[1:]]
    before = snapshot(*{path.parent for path in kept})
    report = WRITES[name](store, tmp_path)
    assert getattr(report, "exit_code", 0) == 0, report
    assert store.format == 3 and set(stages(store)) == {"format 3"}
    after = snapshot(*{path.parent for path in kept})
    assert all(after[path] == before[path] for path in kept)
    if name in ("replace", "remove"):
        assert "plain" in report.repaired
    if name in ADDING:
        expected["new/a"] = sha256(NEW)
    if name in DELETING:
        del expected[TINY]
    assert digests(store) == expected
    Store(store.directory).put("later", b"")
    assert caplog.text.count(NOTICE) == 1


def test_fsspec_moves_an_old_object_as_its_first_write(store, expected):
    fountain(store).mv("plain", "moved")
    assert digests(store) == less(expected, "plain") | {"moved": expected["plain"]}


@pytest.mark.parametrize("line", ["rm plain", "rm -r tiny", "put a", "put a b x/", "keep 1d"])
def test_a_command_says_so_once_and_keeps_its_json_clean(store, command, line):
    write_tree(".", {"a": b"a", "b": b"b"})
    said = command(f"{line} --json")
    assert said.err.count(NOTICE) == 1 and json.loads(said.out)
    assert not command("put b --json").err


def test_serve_migrates_when_it_starts(store, expected, command):
    before = blobs(store)
    with Process(store.directory) as gateway:
        assert sha256(Bucket(gateway.client(), "tiny").get("café")) == expected[TINY]
        assert store.format == 3
    assert gateway.log.read_text().count(NOTICE) == 1
    assert blobs(store).items() <= before.items()


def test_upgrade_rewrites_no_shard_and_changes_no_fact(store, expected):
    before, facts = blobs(store), store.list()
    report = store.upgrade()
    assert (report.format, report.objects, report.was_needed) == (3, len(expected), True)
    assert blobs(store) == before and Store(store.directory).list() == facts
    migrated = everything(store)
    assert not store.upgrade().was_needed and everything(store) == migrated


def test_a_file_keeps_its_mode_and_time(first_release, tmp_path):
    (path := tmp_path / "file").write_bytes(b"with a mode and a time")
    path.chmod(0o640)
    (old := first_release.make_store(tmp_path, 3, 1)).put("file", path)
    for step in (Store.status, Store.upgrade):
        step(store := Store(old.directory))
        assert (store.stat("file").mode, store.stat("file").mtime_ns) == (
            0o640,
            path.stat().st_mtime_ns,
        )


def test_the_upgrade_command_warns_first_and_only_once(store, command):
    said = command("upgrade")
    assert "shut out" in said.err and "Indexed 7 objects" in said.out
    said = command("upgrade --json")
    assert not said.err and json.loads(said.out)["was_needed"] is False


def test_history_can_be_kept_of_an_old_object(store, expected):
    store.set_keep("1d")
    store.put("plain", NEW)
    assert gc_that_gathers(store).exit_code == 0
    new, old = (store.at(each.version).get("plain") for each in store.history("plain"))
    assert (new, sha256(old)) == (NEW, expected["plain"])


def test_old_blobs_are_repaired_gathered_and_freed_like_packs(store, expected):
    store.repair()
    place = places(store)[0]
    shard(place, "plain").unlink()
    flip(files(place, TINY)[0], 30)
    assert sorted(store.repair().repaired) == ["plain", TINY]
    store.delete("three stripes")
    store.put("plain", b"new")
    assert not files(place, "plain") and not files(place, "three stripes")
    assert gc_that_gathers(store).exit_code == 0 and not blobs(store) and len(packs(place)) == 1
    assert_tidies_up(store, less(expected, "three stripes") | {"plain": sha256(b"new")})


@pytest.mark.parametrize("name", ["format-1/cauchy", "format-2/plain"])
def test_manifests_with_inline_bytes_are_read_and_repaired(tmp_path, name):
    """Earlier releases stored a tiny blob in its manifest, with no shards."""
    extract(name, tmp_path)
    store = Store(tmp_path / "store")
    expected, targets = digests(store), places(store)
    assert store.repair().healthy
    inline = [
        p for p in files(targets[0], pattern="*.manifest") if not any(p.parent.glob("*.shard"))
    ]
    assert inline
    for path in inline:
        copies = [place / path.relative_to(targets[0]) for place in targets]
        copies[0].write_bytes(b"garbage")
        copies[1].unlink()
    assert digests(store) == expected and not store.scrub().healthy
    assert store.repair().healthy and store.scrub().healthy
    assert all(path.read_bytes() != b"garbage" for path in inline)


def test_a_dry_run_foretells_what_gathering_frees(first_release, tmp_path):
    old = first_release.make_store(tmp_path, 6, 2)
    for key, data in objects(20, 5000).items():
        old.put(key, data)
    (store := Store(old.directory)).upgrade()
    foretold = store.gc(dry_run=True).bytes_freed
    assert foretold == pytest.approx(store.gc().bytes_freed, rel=0.2) and foretold > 100_000


def test_a_deletion_that_a_target_missed_stays(store, expected):
    store.upgrade()
    for tend in (Store.repair, Store.gc, lambda store: store.gc(forget=True), Store.upgrade):
        tend(store)
        assert keys(store) == sorted(expected)
    assert not files(places(store)[5], "deleted")


def test_a_second_store_directory_follows_the_migration(store, expected, tmp_path, caplog):
    second = Store.attach(tmp_path / "second", places(store))
    assert keys(second) == sorted(expected)
    store.delete("plain")
    put_all(store, {"packed": NEW})
    for n, other in enumerate((second, Store(second.directory))):
        assert other.format == 3 and other.get("packed") == NEW
        assert answers(other, ["plain"]) == {"plain": ObjectNotFound}
        other.put("theirs", noise(9000, n))
        assert store.get("theirs") == noise(9000, n)
    assert caplog.text.count(NOTICE) == 1
    assert second._cluster.settings.is_indexed, "or its gc would never run by itself"
    assert second.add_target(tmp_path / "added").healthy and second.gc().exit_code == 0
    assert Store.attach(tmp_path / "third", places(second)).format == 3


def test_a_target_from_before_the_migration_is_brought_up_to_date(store, expected, tmp_path):
    backup = shutil.copytree(place := places(store)[0], tmp_path / "backup")
    store.delete("plain")
    store.gc(forget=True)
    destroy(place)
    backup.rename(place)
    assert_tidies_up(store, less(expected, "plain"))
    assert segments(place) and not files(place, "plain")


def test_half_migrated_it_reads_says_how_to_go_on_and_takes_a_write(store, expected):
    stop_a_migration(store)
    assert store.format == 1 and digests(store) == expected
    assert store.status().next_command == "fountainstore upgrade"
    store.delete("plain")
    assert_tidies_up(store, less(expected, "plain"))


def test_an_empty_store_that_was_stopped_ends_with_its_index_on_every_target(
    first_release, tmp_path
):
    stop_a_migration(store := Store(first_release.make_store(tmp_path, 6, 2).directory))
    first, *others = places(store)
    destroy(*(place / "index" for place in others))
    store.upgrade()
    with unmounted(first):
        assert keys(store) == []


def test_old_blobs_are_reindexed_too_and_upgrade_hides_no_missing_index(store, expected):
    expected |= {key: sha256(data) for key, data in put_all(store, objects(2)).items()}
    destroy(*(place / "index" for place in places(store)))
    with pytest.raises(Unavailable, match="reindex"):
        store.upgrade()
    assert set(answers(store, expected).values()) == {Unavailable}
    assert store.repair(reindex=True, dry_run=True).repaired == sorted(expected)
    assert store.repair(reindex=True).repaired == sorted(expected) and digests(store) == expected


def test_an_unreadable_directory_costs_only_what_is_in_it(archive, home, expected):
    store = Store(shutil.copytree(archive[0], home / "store"))
    give(home)

    def use():
        (places(store)[0] / folder_of("plain")).chmod(0)
        store.delete("plain")
        assert follow_the_advice(store)[0] == "-R u+rwX"
        assert digests(store) == less(expected, "plain")

    as_user(use)


# Targets that are away


@pytest.mark.parametrize("away", [[0], [5], [0, 1], [4, 5]], ids=str)
def test_up_to_parity_targets_may_be_away_and_come_back(store, expected, away, is_soak):
    targets = places(store)
    with unmounted(*(targets[n] for n in away)):
        for key in ("plain", LONG, "overwritten"):
            store.delete(key)
        store.put(TINY, NEW)
    expected = less(expected, "plain", LONG, "overwritten") | {TINY: sha256(NEW)}
    assert [n for n, stage in enumerate(stages(store)) if stage == "format 1"] == away

    # Another machine knows only what the markers tell it.
    pairs = list(itertools.combinations(targets, 2))
    for n, lost in enumerate(pairs if is_soak else pairs[::4]):
        rest = [place for place in targets if place not in lost]
        with unmounted(*lost):
            assert digests(Store.attach(store.directory.with_name(f"other{n}"), rest)) == expected
    store.put("later", b"")
    assert set(stages(store)) == {"format 3"}
    assert_tidies_up(store, expected | {"later": sha256(b"")})


@pytest.mark.parametrize("name", [*ADDING, *DELETING, "keep", "reindex"])
def test_with_more_away_a_write_is_refused_and_changes_nothing(store, tmp_path, name):
    before = everything(store)
    with unmounted(*places(store)[:3]), pytest.raises((CannotKeepPromise, Unavailable)):
        WRITES[name](store, tmp_path)
    assert everything(store) == before


def test_with_more_away_maintenance_says_why_it_does_nothing(store):
    before = everything(store)
    with unmounted(*places(store)[:3]):
        for report in (store.repair(), store.gc()):
            assert any("must upgrade it first" in fault.problem for fault in report.faults)
        with pytest.raises(CannotKeepPromise, match="Offline"):
            store.upgrade()
    assert everything(store) == before


@pytest.mark.parametrize("dead", [2, 3, 5])
def test_the_advice_of_status_leads_out_of_dead_disks(store, expected, dead, monkeypatch):
    monkeypatch.chdir(store.directory.parent)
    destroy(*places(store)[-dead:])
    followed = []
    while advice := store.status().next_command:
        assert advice not in followed[-1:] and len(followed) < 30, followed
        followed.append(advice)
        if "--salvage" in advice:
            store.delete(store.status().lost[0])
            continue
        line = advice.rpartition(": ")[2].replace("NEW", f"new{len(followed)}")
        run(["-s", str(store.directory), *line.split()[1:]])
    inline = ["empty", TINY, LONG]  # They lie in their manifests, so one target is enough.
    left = {2: expected, 3: [*inline, "overwritten"], 5: inline}[dead]
    assert_tidies_up(store, {key: expected[key] for key in left})


# Objects whose manifest cannot be read


@pytest.mark.parametrize("key", [TINY, COMPRESSED])
def test_an_unreadable_object_is_carried_over_as_lost(store, expected, command, caplog, key):
    directory = key.partition("/")[0]
    with unreadable(store, key):
        before = [snapshot(place / folder_of(key)) for place in places(store)]
        store.put("new", b"")
        assert "carried over as lost" in caplog.text
        for line in (f"get '{key}' out", f"cat '{key}'", f"stat '{key}'", f"get -r {directory} to"):
            assert f"{key} cannot be recovered" in command(line, code=4).err
        assert key in command("ls", code=4).err and key in command("status", code=4).out
        for call in (store.get, store.open, store.stat, lambda key: store.salvage(key, "out")):
            with pytest.raises(Unrecoverable):
                call(key)
        with pytest.raises(Unrecoverable):
            fountain(store).cat(key)
        assert read_tree(".") == {}
        assert store.repair().lost == [key] == store.repair(accept_loss=True).lost
        gc_that_gathers(store)
        store.gc(grace=0, forget=True)
        assert [snapshot(place / folder_of(key)) for place in places(store)] == before

    assert sha256(store.get(key)) == expected[key] and store.stat(key).size
    store.repair()
    assert_tidies_up(store, expected | {"new": sha256(b"")})
    assert gc_that_gathers(store).exit_code == 0 and sha256(store.get(key)) == expected[key]


@pytest.mark.parametrize("is_migrated", [False, True])
@pytest.mark.parametrize("line", [f"rm {TINY}", "rm -r tiny", "sync tree tiny"])
def test_a_lost_object_can_be_deleted_or_stored_again(store, expected, command, line, is_migrated):
    write_tree("tree", {"café": b"again"})
    with unreadable(store, TINY):
        if is_migrated:
            store.upgrade()
        command(line)
    again = {TINY: sha256(b"again")} if line.startswith("sync") else {}
    assert_tidies_up(store, less(expected, TINY) | again)
    assert not any(snapshot(place / folder_of(TINY)) for place in places(store))


def test_the_gateway_does_not_take_a_lost_object_for_an_empty_one(store):
    name, _, key = TINY.partition("/")
    with unreadable(store, TINY):
        store.upgrade()
        with in_this_process(store) as gateway:
            bucket = Bucket(gateway.client(), name)
            with refused(503, "ServiceUnavailable"):
                bucket.get(key)
            with refused(503, "ServiceUnavailable"):
                bucket.copy_object("copy", CopySource=TINY)


def test_sync_reports_a_lost_object_whose_file_is_gone(store, tmp_path):
    with unreadable(store, TINY):
        report = store.sync(tree(tmp_path), "tiny")
    assert [each.name for each in report.skipped] == [TINY] and report.exit_code == 4


@pytest.mark.parametrize("comes_back", [False, True])
def test_a_lost_object_with_a_long_key_goes_by_what_its_folder_tells(store, expected, comes_back):
    with unreadable(store, LONG):
        store.repair()
        [stand_in] = store.status().lost
        assert stand_in.startswith(LONG[:100]) and gc_that_gathers(store).exit_code == 0
        if not comes_back:
            store.delete(stand_in)
            assert_tidies_up(store, expected := less(expected, LONG))
    store.repair()
    assert_tidies_up(store, expected)


@pytest.mark.parametrize("archive", ["format-1/cyclone", "format-2/plain"])
def test_a_refused_conditional_write_migrates_nothing(archive, tmp_path):
    extract(archive, tmp_path)
    store = Store(tmp_path / "store")
    info, before = store.list()[0], snapshot(*places(store))
    for refused_write in (
        lambda: store.put(info.key, b"", if_absent=True),
        lambda: store.put("absent", b"", if_version=info.version),
        lambda: store.delete(info.key, if_version="0" * 40),
    ):
        with pytest.raises(Conflict):
            refused_write()
    assert snapshot(*places(store)) == before
    store.put(info.key, b"new", if_version=info.version)
    assert store.get(info.key) == b"new"
