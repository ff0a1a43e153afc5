"""A format 1 store is read in place, and reading changes nothing."""

import os
import shutil
from contextlib import nullcontext
from pathlib import Path

import fsspec
import pytest

from fixtures.released import extract, sha256
from format import plain_reader
from format.forging import forge, setting
from fountainstore import (
    InvalidValue,
    ObjectNotFound,
    Store,
    Unavailable,
    Unrecoverable,
    Unsupported,
)
from fountainstore.packs.names import folder_of
from gateway.serving import KEYS
from helpers import (
    MIB,
    destroy,
    files,
    flip,
    keys,
    noise,
    places,
    read_tree,
    run,
    shard,
    shards_and_manifests,
    unmounted,
    write_tree,
)
from legacy.stored import (
    COMPRESSED,
    LONG,
    NOTICE,
    TINY,
    digests,
    everything,
    less,
    stop_a_migration,
    unreadable,
)
from legacy.uses import READS
from users import as_user, give


@pytest.mark.parametrize("condition", ["whole", "half migrated", "two away"])
def test_no_command_that_reads_changes_a_byte(store, command, condition):
    write_tree("tree", {"café": b"other", "new": b"new"})
    if condition == "half migrated":
        stop_a_migration(store)
    with unmounted(*places(store)[:2]) if condition == "two away" else nullcontext():
        before = everything(store)
        for line in READS:
            is_check = line.startswith(("status", "scrub", "repair"))  # A target missed a put.
            code = 3 if is_check or (line.startswith("gc") and condition == "two away") else 0
            assert NOTICE not in command(line, code).err
        assert everything(store) == before and store.format == 1


def test_no_call_that_reads_changes_a_byte(store, expected, tmp_path):
    before = everything(store)
    assert digests(store) == expected and keys(store) == sorted(expected)
    with store.open("three stripes") as file:
        file.seek(MIB)
        assert file.read(99) == store.get("three stripes", MIB, MIB + 99)
    assert store.get_tree("compressed", tmp_path / "back").exit_code == 0
    assert sha256(read_tree(tmp_path / "back")["in three frames"]) == expected[COMPRESSED]
    report = store.sync(tmp_path / "back", "compressed", dry_run=True)
    assert (report.added, report.size, report.exit_code) == (0, 0, 0)
    fountain = fsspec.filesystem("fountain", store=store.directory)
    assert fountain.glob("tiny/*") == [TINY] and sha256(fountain.cat(TINY)) == expected[TINY]
    assert digests(Store.attach(tmp_path / "second", places(store))) == expected
    assert everything(store) == before


def test_a_write_that_has_nothing_to_do_or_is_mistyped_migrates_nothing(store, command):
    before = everything(store)
    with store.batch():
        pass
    for line in ("rm nothing", "rm deleted", "rm -r nothing", "put nothing", "sync nothing a"):
        command(line, code=1)
    with pytest.raises(InvalidValue):
        store.put("", b"")
    assert everything(store) == before


def test_what_needs_an_index_names_upgrade_and_changes_nothing(store):
    before = everything(store)
    for call in (
        lambda: store.history("plain"),
        lambda: store.at("1h"),
        lambda: store.revert("plain", "1h"),
        lambda: store.purge("plain"),
        lambda: store.repair(reindex=True, dry_run=True),
    ):
        with pytest.raises(Unsupported, match="fountainstore upgrade"):
            call()
    done = run(
        "-s", store.directory, "serve", "--read-only", code=1, env=os.environ | KEYS, timeout=60
    )
    assert b"fountainstore upgrade" in done.stderr and everything(store) == before


def test_no_new_store_is_in_format_1(tmp_path):
    with pytest.raises(InvalidValue, match="newest format"):
        Store.create(tmp_path / "new", format=1)


def test_a_dry_run_of_gc_counts_the_superseded_versions(store):
    assert store.gc(dry_run=True).bytes_freed > 0 and store.status().garbage > 0


def test_damaged_manifests_and_shards_are_worked_around_and_named(store, expected):
    first, second, *_ = targets = places(store)
    flip(shard(first, "plain"))
    files(second, TINY)[0].unlink()
    for place in targets:
        files(place, COMPRESSED, "*.manifest")[0].write_bytes(b"garbage")
        flip(files(place, "empty")[0], 30)  # Each file holds its manifest twice.
    assert digests(store) == expected
    damaged = {"plain", TINY, COMPRESSED, "empty", "overwritten"}
    assert {fault.key for fault in store.scrub().faults} == damaged
    assert set(store.repair().repaired) == damaged and store.scrub().healthy


def test_a_tiny_object_has_the_parity_of_the_copies_of_its_manifest(store):
    assert store.stat(TINY).parity == 2
    for place in places(store)[2:]:
        files(place, TINY)[0].unlink()
    assert store.stat(TINY).parity == 1


def test_an_older_version_never_stands_in_for_a_lost_one(store):
    newest = store.stat("overwritten").version
    for place in places(store):
        for path in files(place, "overwritten", f"{newest}*"):
            path.write_bytes(b"garbage")
    for step in (Store.status, Store.upgrade, Store.repair, Store.gc):
        step(store)
        with pytest.raises(Unrecoverable, match=r"^overwritten cannot.*manifest"):
            store.get("overwritten")
    assert all(files(place, "overwritten", "*.shard") for place in places(store))


def test_a_lost_object_stays_in_the_listings_of_fsspec(store):
    with unreadable(store, TINY):
        for step in (Store.status, Store.upgrade):
            step(store)
            assert fsspec.filesystem("fountain", store=store.directory).glob("tiny/*") == [TINY]


def test_with_too_many_targets_away_nothing_passes_for_current(store):
    with unmounted(*places(store)[:3]):
        for call in (lambda: store.get(TINY), lambda: store.get("nothing"), store.list):
            with pytest.raises(Unavailable):
                call()
        assert Store(store.directory, allow_stale=True).get("empty") == b""


def test_a_list_that_unreadable_directories_may_have_shortened_says_so(archive, home, expected):
    store = Store(shutil.copytree(archive[0], home / "store"))
    give(home)

    def use():
        for place, key in zip(places(store), ["plain", "empty", LONG], strict=False):
            (place / folder_of(key)).chmod(0)
        assert keys(store) == sorted(expected)
        for place in places(store):
            (place / folder_of(TINY)).chmod(0)
        with pytest.raises(Unavailable, match="Partly unreadable"):
            store.list()
        assert store.status().exit_code == 4 and store.list("compressed")
        assert store.repair().exit_code == 4 and store.format == 1, "it would drop the object"

    as_user(use)


def forge_all(store, key, change):
    for place in places(store):
        for path in shards_and_manifests(place, key):
            forge(path, change)


def test_an_unknown_transform_is_left_alone(store):
    forge_all(store, "plain", setting({"transforms": ["age"]}))
    shard(places(store)[0], "plain").unlink()
    before = [files(place, "plain") for place in places(store)]
    for step in (Store.status, Store.repair):
        assert "'age'" in step(store).unknown[0].problem
        with pytest.raises(Unsupported, match="'age'"):
            store.get("plain")
    store.gc(grace=0)
    assert [files(place, "plain") for place in places(store)] == before


def test_salvage_stops_at_the_end_of_the_frames(first_release, tmp_path):
    (old := first_release.make_store(tmp_path, 3, 1)).put("a", bytes(MIB) + noise(MIB))
    forge_all(store := Store(old.directory), "a", setting({"size": 3 * MIB}))
    assert store.salvage("a", tmp_path / "saved") == [(2 * MIB, 3 * MIB)]


def test_inline_bytes_of_another_length_are_refused(first_release, tmp_path):
    (old := first_release.make_store(tmp_path, 3, 1)).put("a", data := bytes(2 * MIB + 1))
    store = Store(old.directory)
    assert store.get("a") == plain_reader.read(places(store), "a") == data
    forge_all(store, "a", setting({"stored_size": 16384}))
    with pytest.raises(Unrecoverable):
        store.get("a", MIB, MIB + 1)


def test_bare_targets_are_decoded_before_the_migration_and_after(store, expected, command):
    targets = " ".join(map(str, places(store)))

    def decode(key, option="", code=0):
        Path("out").unlink(missing_ok=True)
        said = command(f"decode {targets} -o out --key '{key}' {option}", code)
        return said.err if code else sha256(Path("out").read_bytes())

    assert {key: decode(key) for key in expected} == expected
    assert "was deleted" in decode("deleted", code=1)
    with unmounted(places(store)[0]):  # So the old blob stays.
        store.put("plain", noise(8000))
    expected["plain"] = sha256(noise(8000))
    assert {key: decode(key) for key in expected} == expected
    destroy(*(place / "index" for place in places(store)[1:]))
    assert {key: decode(key, "--allow-stale") for key in expected} == expected


def test_the_pages_on_the_format_are_enough_to_read_it_through_damage(tmp_path, is_soak):
    expected = extract("format-1/cyclone", tmp_path)
    if not is_soak:
        del expected["three stripes"]  # The plain reader takes ten seconds for it.
    targets = places(store := Store(tmp_path / "store"))

    def assert_reads(expected):
        assert {key: sha256(plain_reader.read(targets, key)) for key in expected} == expected
        assert [plain_reader.read(targets, key) for key in ("deleted", "never put")] == [None] * 2

    for place in targets:
        for path in files(place, pattern="*.manifest"):
            flip(path, 30)
        files(place, COMPRESSED, "*.manifest")[0].write_bytes(b"")
    flip(files(targets[1], "three stripes", "*.shard")[0])
    destroy(targets[0])
    assert_reads(expected)
    for step in (stop_a_migration, Store.upgrade):
        step(store)
        assert_reads(less(expected, "three stripes"))


def test_an_object_that_is_deleted_stays_so_from_any_read_quorum(store):
    for lost in (places(store)[:2], places(store)[3:5]):
        with unmounted(*lost), pytest.raises(ObjectNotFound):
            store.get("deleted")


@pytest.mark.parametrize("name", ["format-1/cauchy", "format-2/plain"])
def test_an_older_store_is_measured_and_scrubbed_without_a_change(tmp_path, name):
    extract(name, tmp_path)
    store = Store(tmp_path / "store")
    objects = [info for info in store.list() if info.kind != "directory"]
    largest = max(objects, key=lambda info: info.space)
    flip(max((places(store)[0] / largest.folder).glob("*.shard")))
    before, usage = everything(store), store.usage()
    assert (usage.objects, usage.size) == (len(objects), sum(info.size for info in objects))
    assert store.usage(largest.key).exclusive == pytest.approx(largest.space, 0.01)
    tops = {"".join(info.key.partition("/")[:2]) for info in store.list()}
    assert [entry.key for entry in store.browse()] == sorted(tops)
    store.scrub()
    assert any("checksum" in fault.problem for fault in store.status().faults)
    assert everything(store) == before
