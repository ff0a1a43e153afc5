"""The format's pages are enough to write a reader from."""

import ast
import base64
import sys
import time
from datetime import UTC, datetime
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

from format import plain_codecs, plain_index, plain_reader, plain_rings
from format.plain_blobs import files_in, record
from format.plain_entries import PURGE, STEP, TOMBSTONE
from format.plain_reader import Lost, Reader, Unsupported
from format.plain_writer import SECOND, entry, publish, put, retouch, seal, version
from fountainstore import (
    CannotKeepPromise,
    NotKept,
    ObjectNotFound,
    Purged,
    Store,
    Unavailable,
    errors,
    get_codec,
    goldbach_split,
)
from helpers import (
    MIB,
    destroy,
    files,
    flip,
    make_store,
    noise,
    packing_at_once,
    places,
    segments,
    shard,
    text,
    unmounted,
    write_tree,
)
from index.shelves import SMALL_BLOCKS, copies, middles, packs, put_all, ruin


@pytest.fixture
def small_stripes(monkeypatch):
    """The reader's time grows with the square of K."""
    monkeypatch.setattr("fountainstore.shards.layout.STRIPE_SYMBOLS", 16)
    monkeypatch.setattr("fountainstore.blobs.writer.PART_BYTES", 150_000)


def test_it_imports_nothing_of_ours():
    tree = ast.parse("".join(path.read_text() for path in Path(__file__).parent.glob("plain_*.py")))
    names = {a.name for node in ast.walk(tree) if isinstance(node, ast.Import) for a in node.names}
    names |= {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    names = {name for name in names if not name.startswith("format.plain_")}
    assert {name.partition(".")[0] for name in names} - sys.stdlib_module_names == {
        "blake3",
        "cryptography",
        "msgspec",
        "xxhash",
        "zstandard",
    }


@pytest.mark.formats(1, 2)
def test_it_recovers_a_cyclone_object_with_shards_missing(tmp_path):
    store = Store.create(tmp_path / "store", codec="cyclone")
    store.put("a", data := noise(40_000))
    targets = places(store)
    destroy(targets[0])
    shard(targets[2], "a").unlink()
    assert plain_reader.read(targets, "a") == data
    shard(targets[3], "a").unlink()
    with pytest.raises(Lost):
        plain_reader.read(targets, "a")


@pytest.mark.formats(1)
def test_it_reads_every_kind_of_object_through_damage(tmp_path, small_stripes):
    store = Store.create(tmp_path / "store", codec="cyclone")
    objects = {
        "empty": b"",
        "in/line": b"tiny",
        "inline and compressed": bytes(2 * MIB + 1),
        "é/" + "long" * 60: bytes(MIB) + text(30_000),
        "several parts": noise(200_000),
    }
    targets = places(store)
    for key, data in objects.items():
        store.put(key, data)
        for target in targets:
            flip(files(target, key, "*.manifest")[0], 30)
    first_part, _, *_ = files(targets[1], "several parts", "*.shard")
    flip(first_part)
    for target in targets:
        files(target, "several parts", "*.manifest")[0].write_bytes(b"")
    destroy(targets[0])
    assert {key: plain_reader.read(targets, key) for key in objects} == objects


@pytest.mark.formats(1, 2)
def test_it_takes_the_newest_version_and_honours_a_tombstone(tmp_path, small_stripes):
    store = Store.create(tmp_path / "store", codec="cyclone")
    targets = places(store)
    for key in ("overwritten", "deleted"):
        store.put(key, noise(5000))
    with unmounted(targets[0]):
        store.put("overwritten", new := noise(6000, seed=1))
        store.delete("deleted")
    assert files(targets[0], "deleted", "*.manifest")
    found = [plain_reader.read(targets, key) for key in ("overwritten", "deleted", "never put")]
    assert found == [new, None, None]


def read_all(store, keys):
    return {key: plain_reader.read(places(store), key) for key in keys}


def test_it_reads_every_home_of_format_2_through_damage(tmp_path, small_stripes, monkeypatch):
    monkeypatch.setattr(*SMALL_BLOCKS)
    store = Store.create(tmp_path / "store", codec="cyclone", format=1)
    objects = {"blob": noise(5000), "tiny blob": b"old", "é/" + "long" * 60: text(5000)}
    for key, data in objects.items():
        store.put(key, data)
    store.upgrade()
    lone = {"empty": b"", "inline": bytes(2 * MIB + 1), "several parts": noise(200_000)}
    for key, data in lone.items():
        store.put(key, data, metadata={"a": "b"})
    shared = {f"{c}/{n}": text(300, n) for c in "a\uffff\U00010000" for n in range(8)}
    shared = put_all(store, shared | {"nothing": b"", "frames": bytes(MIB) + text(3000)})
    for n, offset in enumerate(middles((paths := copies(store))[0])):
        for path in {*paths} - {paths[1 + n % 5]}:
            flip(path, offset)
    for target in places(store):
        files(target, "several parts", "*.manifest")[0].write_bytes(b"")
    destroy(places(store)[0])
    objects |= lone | shared | {"never put": None}
    assert read_all(store, objects) == objects


def test_it_follows_a_move_and_reads_a_table_of_contents(tmp_path, small_stripes):
    store = Store.create(tmp_path / "store", codec="cyclone")
    put_all(store, {"a": text(9000), "b": noise(3000), "dead": noise(30_000)})
    store.delete("dead")
    assert store.gc().files
    assert read_all(store, ["a", "dead"]) == {"a": text(9000), "dead": None}
    [pack] = packs(places(store)[0])
    table = plain_reader.pack_table(places(store), pack.name)
    assert [entry[:2] for entry in table] == [[info.key, info.version] for info in store.list()]


def test_it_reads_the_past_and_passes_over_a_retouch(tmp_path, small_stripes):
    store, tree = Store.create(tmp_path / "store", keep="1d"), tmp_path / "tree"
    times = []
    for data in (noise(9000), b"second"):
        write_tree(tree, {"a": data, "secret": data})
        store.sync(tree, "")
        times.append(time.time_ns())
    (tree / "a").chmod(0o600)
    store.sync(tree, "")
    store.purge("secret")
    found = [plain_reader.read(places(store), "a", at) for at in (*times, None)]
    assert found == [noise(9000), b"second", b"second"]
    assert read_all(store, ["secret"]) == {"secret": b"second"}
    for key, at in (("a", 1), ("secret", times[0])):
        with pytest.raises(Lost):
            plain_reader.read(places(store), key, at)


def test_it_leaves_out_a_segment_whose_pack_is_void(store, small_stripes):
    store.put("a", b"old")
    with pytest.raises(CannotKeepPromise), pytest.MonkeyPatch.context() as patch:
        packing_at_once(patch, 1)
        with store.batch() as batch:
            batch.put("a", noise(9000))
            store.gc(grace=0)
    assert len(list(places(store)[0].glob("index/*.segment"))) == 4
    assert read_all(store, "a") == {"a": b"old"}


def test_it_gives_no_older_version_in_the_place_of_a_ruined_one(store):
    store.put("a", b"old")
    put_all(store, {"a": b"new", "b": b"new"})
    ruin(store)
    store.put("b", b"newer")
    assert read_all(store, "b") == {"b": b"newer"}
    with pytest.raises(Lost):
        read_all(store, "a")


def test_it_goes_by_format_1_during_an_upgrade(tmp_path, monkeypatch):
    store = Store.create(tmp_path / "store", format=1)
    store.put("a", b"tiny")
    monkeypatch.setattr("fountainstore.upkeep.upgrade.adopt", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        store.upgrade()
    assert read_all(store, "a") == {"a": b"tiny"}


@pytest.fixture
def targets(tmp_path):
    """Six of parity 2, with no index until the test writes one."""
    found = places(make_store(tmp_path, 6, 2))
    for path in (path for target in found for path in segments(target)):
        path.unlink()
    return found


def outcome(question):
    try:
        return question()
    except ObjectNotFound:
        return None
    except (Lost, Unavailable, NotKept, Purged):
        return Lost
    except (Unsupported, errors.Unsupported):
        return Unsupported


def agreed(targets, of_reader, of_store, at):
    """Ask the plain reader and the store, now or at a second of 1970. They must answer alike."""
    store = Store(targets[0].parent.parent)
    ours = outcome(lambda: of_store(store.at(datetime.fromtimestamp(at, UTC)) if at else store))
    assert outcome(lambda: of_reader(Reader(targets), at and at * SECOND)) == ours
    return ours


def got(targets, key, at=None):
    return agreed(targets, lambda r, ns: r.read(key, ns), lambda store: store.get(key), at)


def listed(targets, at=None):
    return agreed(targets, Reader.listing, lambda store: [info.key for info in store.list()], at)


def version_and_mode(targets, key, at=None):
    facts = attrgetter("version", "mode")
    return agreed(
        targets, lambda r, ns: facts(r.describe(key, ns)), lambda store: facts(store.stat(key)), at
    )


def with_mode(mode, *directories):
    return {"attributes": [[mode, 5], *directories]}


def rewrite_markers(targets, change, format=2):
    for path in (target / "fountainstore.marker" for target in targets):
        marker = record(path, b"mark")
        change(marker["settings"])
        path.write_bytes(2 * seal(b"mark", marker, format))


def test_below_the_floor_only_a_segment_that_may_be_settled_counts(targets):
    publish(targets[:1], 1, [put("forgotten", 1, b"")])
    publish(targets[:3], 2, [put("settled", 2, b"")])
    publish(targets, 3, floor=version(3))
    publish(targets[:1], 4, [put("later", 4, b"")])
    with unmounted(targets[5]):
        assert listed(targets) == ["later", "settled"]
    with unmounted(*targets[4:]):
        assert listed(targets) == ["forgotten", "later", "settled"]


@pytest.mark.parametrize(
    ("ruined", "expected"),
    [(1, [b"new", Lost, Lost, b"new", None]), ("table", [Lost] * 5), ("trailer", [Lost] * 5)],
)
def test_a_ruin_hides_its_range_and_no_more(targets, ruined, expected):
    publish(targets, 1, [put("c", 1, b"old")])
    publish(targets[:3], 2, *([put(key, 2, b"new")] for key in "ace"), ruined=ruined)
    publish(targets, 3, [put("bb", 3, b"newer")])
    assert [got(targets, key) for key in "abcef"] == expected
    assert (got(targets, "bb"), listed(targets)) == (b"newer", Lost)


@pytest.mark.parametrize(("is_merge", "rest"), [(False, b"old"), (True, b"new")])
def test_a_ruined_write_that_was_never_settled_is_left_out_whole(targets, is_merge, rest):
    publish(targets, 1, [put(key, 1, b"old") for key in "ab"])
    publish(targets[:2], 2, *([put(key, 2, b"new")] for key in "ab"), ruined=0, is_merge=is_merge)
    assert [got(targets, key) for key in "ab"] == [b"old", rest]
    with unmounted(targets[5]):
        assert [got(targets, key) for key in "ab"] == [Lost, b"new"]


def test_a_target_of_a_later_format_is_offline(targets):
    publish(targets, 1, [put("a", 1, b"old")])
    publish(targets[:2], 2, ruined="trailer")
    assert got(targets, "a") == b"old"
    rewrite_markers(targets[5:], lambda settings: None, format=3)
    assert got(targets, "a") is Lost


def test_targets_of_one_domain_count_once(targets):
    def join_two(settings):
        settings["generation"] += 1
        for member in settings["targets"][:2]:
            member["domain"] = "shelf"

    publish(targets, 1, [put("a", 1, b"old")])
    publish(targets[:3], 2, ruined="trailer")
    assert got(targets, "a") is Lost
    rewrite_markers(targets, join_two)
    toml = targets[0].parent.parent / "fountainstore.toml"  # Where the store looks for domains.
    toml.write_text(toml.read_text().replace("[[targets]]", '[[targets]]\ndomain = "shelf"', 2))
    assert got(targets, "a") == b"old"


def test_a_target_of_another_store_is_not_read(targets):
    publish(targets, 1, [put("a", 1, b"ours")])
    publish(targets[:1], 2, [put("a", 2, b"theirs")])
    rewrite_markers(targets[:1], lambda settings: settings.update(id="0" * 16, generation=9))
    assert got(targets, "a") == b"ours"


def test_without_a_readable_segment_nothing_is_called_missing(targets):
    assert got(targets, "a") is Lost
    publish(targets[:1], 1, ruined="trailer")
    assert got(targets, "a") is Lost
    publish(targets[:1], 2)
    assert got(targets, "a") is None


def test_it_lists_again_when_a_segment_vanishes(targets, monkeypatch):
    def list_and_merge(*arguments):
        monkeypatch.setattr(plain_index, "files_in", files_in)
        found = files_in(*arguments)
        publish(targets[:1], 2, [put("a", 1, b"merged")], is_merge=True)
        segments(targets[0])[0].unlink()
        return found

    publish(targets[:1], 1, [put("a", 1, b"merged")])
    monkeypatch.setattr(plain_index, "files_in", list_and_merge)
    assert plain_reader.read(targets, "a") == b"merged"


def test_only_an_object_above_a_ruin_is_sure(targets):
    publish(targets, 1, [put(key, 1, b"old", **with_mode(0o644)) for key in "abc"])
    publish(targets, 3, ruined="trailer")
    moved, retouched = put("b", 1, b"old", revision=version(5)), retouch("c", 5, b"old")
    publish(targets, 5, [put("a", 5, b"new"), moved, retouched])
    assert [got(targets, key) for key in "abc"] == [b"new", Lost, Lost]
    assert [got(targets, "a", at) for at in (4, 5)] == [Lost, b"new"]


def test_it_refuses_what_a_later_format_wrote_and_ignores_further_fields(targets):
    publish(
        targets,
        1,
        [put("a", 1, b"", kind=7), put("b", 1, b"", extents=[[0, "", 0, 0, 0, False]] * 2)],
        [put("c", 1, b"", traits=["pipe"]), put("d", 1, b"in the same block")],
        [put("e", 1, b"", extents=[[5, "", 0, 0, 0, False]])],
        [entry("f", 1, STEP, step=[version(1), "pause"])],
        [[*put("g", 1, b"long"), "more"], entry("h", 1, TOMBSTONE)[:4]],
    )
    expected = [Unsupported] * 2 + [Lost] * 4 + [b"long", None]
    assert [got(targets, key) for key in "abcdefgh"] == expected
    publish(targets[:1], 2, format=3)
    assert got(targets, "g") is Unsupported


def test_a_retouch_is_a_state_only_if_it_changes_the_object_that_it_saw(targets):
    entries = [
        put("a", 1, b"x", **with_mode(0o644)),
        retouch("a", 2, b"x", **with_mode(0o600)),
        retouch("a", 3, b"x", **with_mode(0o600, [0o700, 7]), traits=["file", 99]),
        retouch("a", 4, b"other bytes", **with_mode(0o400)),
        retouch("a", 5, b"x", **with_mode(0o644)),
        entry("a", 6, TOMBSTONE),
        retouch("a", 7, b"x", **with_mode(0o755)),
    ]
    publish(targets, 7, entries[::-1])
    found = [version_and_mode(targets, "a", at) for at in range(1, 6)]
    assert found == [(version(1), 0o644), *[(version(2), 0o600)] * 3, (version(5), 0o644)]
    quiet = Reader(targets).describe("a", 3 * SECOND)
    assert (quiet.attributes[1:], quiet.traits.fingerprint) == ([[0o700, 7]], 99)
    assert got(targets, "a") is None


def test_a_purge_hides_its_span_of_time_though_the_entries_remain(targets):
    publish(targets, 2, [put("a", 2, b"secret"), put("b", 1, b"")])
    purge = entry("a", 5, PURGE, version=version(5, -1), revision=version(6), written_ns=2 * SECOND)
    publish(targets, 6, [put("a", 5, b"kept"), purge])
    assert [got(targets, "a", at) for at in (1, 2, 4, 5)] == [None, Lost, Lost, b"kept"]
    assert listed(targets, 4) == ["b"]


def test_history_ends_at_the_highest_horizon(targets):
    publish(targets, 1, [put("a", 1, b"expired")], horizon=[version(1), SECOND])
    publish(targets, 5, [put("a", 5, b"kept")], horizon=[version(5), 3 * SECOND])
    publish(targets, 7, [put("b", 7, b"later")])
    assert [got(targets, "a", at) for at in (2, 4, 5)] == [Lost, Lost, b"kept"]
    assert [got(targets, "b", at) for at in (2, 4, 7)] == [Lost, None, b"later"]
    assert [listed(targets, at) for at in (2, 4, 5)] == [Lost, Lost, ["a"]]


def test_a_tombstone_with_a_revision_deletes_one_version_and_arrives_late(targets):
    def deletion(key):
        return entry(key, 8, TOMBSTONE, version=version(1, +1), revision=version(8))

    publish(targets, 2, [put("a", 1, b"old"), put("b", 2, b"unseen"), put("b", 1, b"old")])
    publish(targets, 8, [deletion("a"), deletion("b")], horizon=[version(5), 5 * SECOND])
    assert [got(targets, "a", at) for at in (6, 8, None)] == [b"old", None, None]
    assert got(targets, "b") == b"unseen"


def test_it_refuses_a_password_that_only_an_old_marker_has(tmp_path, monkeypatch):
    monkeypatch.setattr("fountainstore.crypto.lock.COSTS", (64, 1, 1))
    store = make_store(tmp_path, 6, 2, password="old")
    store.put("a", b"tiny")
    targets = places(store)
    stale = (marker := targets[0] / "fountainstore.marker").read_bytes()
    [old] = record(marker, b"mark")["lock"]["slots"]
    store.add_password("new")
    store.remove_password(base64.b64decode(old["salt"])[:4].hex())
    marker.write_bytes(stale)
    assert plain_reader.read(targets, "a", password="new") == b"tiny"
    for password in ("old", None):
        with pytest.raises(Lost):
            plain_reader.read(targets, "a", password=password)


def test_it_splits_every_width_as_we_do():
    for width in [*range(2, 130, 2), 256, 1024]:
        assert tuple(p - 1 for p in plain_rings.primes(width)) == goldbach_split(width)


CODES = [
    ("cyclone", 1, 64, {}),
    ("cyclone", 2, 2, {}),
    ("cyclone", 450, 4, {}),
    ("cyclone", 30, 14, {"distribution": "ideal"}),
    ("cyclone", 30, 12, {"precode": False}),
    ("cyclone", 30, 12, {"precode": False, "c": 0.2, "delta": 0.05}),
    ("lt", 30, 64, {}),
    ("lt", 30, 10, {"precode": False}),
    ("pair", 12, 64, {}),
    ("pair", 6, 16, {"precode": False}),
    ("cauchy", 8, 64, {}),
]


@pytest.mark.parametrize(("name", "K", "width", "options"), CODES, ids=str)
def test_it_decodes_each_codec(name, K, width, options):
    codec = get_codec(name, K, width, seed=2**63 + 5, **options)
    size = width * (2 * 64 + 3)  # Two whole blocks and a narrow one.
    source = np.frombuffer(noise(K * size), np.uint8).reshape(K, size)
    ids = range(K // 2 + 1, min(2 * K + 20, codec.max_symbols))
    symbols = dict(zip(ids, map(bytes, codec.encode(source, ids)), strict=True))
    coding = {"codec": name, "source_symbols": K, "width": width, "seed": codec.seed}
    coding["options"] = codec.options
    assert plain_codecs.decode(coding, symbols, size) == source.tobytes()
