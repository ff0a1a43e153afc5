"""Whatever a segment holds behind intact checksums, the outcome is an answer or our own error."""

import io
import json
import struct
from contextlib import suppress

import msgspec
import pytest
import zstandard
from blake3 import blake3
from msgspec.structs import replace
from xxhash import xxh3_64_intdigest

from format.forging import forge_entries, sealed
from fountainstore import FountainstoreError, Store, Unavailable, Unrecoverable, Unsupported
from fountainstore.index.extent import ExtentKind
from fountainstore.standalone.bare_targets import find_among
from helpers import entries_in, make_store, noise, places, segments, text
from index.stored import copies, packs, put_all
from index.uploading import Upload

OBJECTS = {"a": text(9000), "b": noise(5000)}
FIELDS = "key version revision written_ns kind size blake3 attributes metadata extents inline"
EXTENT = "kind blob start end size compressed"


@pytest.fixture
def store(tmp_path):
    store = make_store(tmp_path, 3, 1)
    put_all(store, OBJECTS | {"dead": noise(20_000)})
    return store


def piece(value):
    return zstandard.compress(msgspec.msgpack.encode(value))


def entries(store):
    found = list(entries_in(segments(places(store)[0])[-1]))
    return [list(entry) for entry in msgspec.msgpack.decode(msgspec.msgpack.encode(found))]


def forge(store, pieces, /, format=3, **trailer):
    """Replace the newest segment."""
    paths = copies(store)
    sums = [[len(data), xxh3_64_intdigest(data)] for data in pieces]
    fields = {"name": paths[0].stem, "pieces": sums, "is_format_3": True} | trailer
    record = sealed(b"\x89FTN\r\nsgmt", json.dumps(fields).encode(), format)
    for path in paths:
        path.write_bytes(b"".join(pieces) + record + struct.pack("<I", len(record)))


def forge_entry(store, **changes):
    first, *others = entries(store)
    for name, value in changes.items():
        if name.startswith("extent_"):
            first[9][0][EXTENT.split().index(name.removeprefix("extent_"))] = value
        else:
            first[FIELDS.split().index(name)] = value
    forge(store, [piece([first, *others]), piece(["dead"])])


def try_everything(store, out):
    """Bytes that come back are the right ones."""
    store = Store(store.directory)
    for key, data in OBJECTS.items():
        with suppress(FountainstoreError):
            assert store.get(key) == data
        with suppress(FountainstoreError):
            assert b"".join(find_among(places(store), key, None).pieces) == data
    for act in (
        store.list,
        store.status,
        store.scrub,
        lambda: store.stat("a"),
        lambda: store.get("a", 10, 20),
        lambda: store.stat("a").size < 1 << 24 and store.salvage("a", io.BytesIO()),
        lambda: store.get_tree("", out),
        store.repair,
        lambda: store.delete("dead"),
        store.gc,
        lambda: store.put("c", b"x"),
        lambda: store.repair(reindex=True),
    ):
        with suppress(FountainstoreError):
            act()
    for path in out.glob("[ab]"):
        assert path.read_bytes() == OBJECTS[path.name]


def test_a_faithful_forgery_is_read(store):
    forge(store, [piece([[*entry, "a later field"] for entry in entries(store)]), piece(["dead"])])
    assert Store(store.directory).get("a") == OBJECTS["a"]


ENTRIES = [
    {"written_ns": -(2**63)},
    {"size": 0},
    {"size": 2**51},
    {"blake3": b""},
    {"attributes": [[0o777, 2**63 - 1]]},
    {"extents": []},
    {"extent_kind": 3},
    {"extent_kind": 0, "extent_blob": "", "inline": b"\xff" * 9},
    {"extent_blob": "0" * 40},
    {"extent_end": 2**51},
    {"extent_start": 2**50, "extent_end": 2**51},
    {"extent_end": 0},
    {"extent_compressed": False},
    *({"extent_kind": kind} for kind in (1, 4, 6)),
    {"extent_kind": 7, "extent_blob": ""},
    {"extent_blob": ""},
]


@pytest.mark.parametrize("changes", ENTRIES, ids=str)
def test_an_entry_that_lies_spoils_no_other(store, tmp_path, changes):
    forge_entry(store, **changes)
    try_everything(store, tmp_path / "out")
    assert Store(store.directory).get("b") == OBJECTS["b"]


@pytest.mark.parametrize(
    "changes",
    [
        {"key": ""},
        {"key": "z"},
        {"version": "f" * 40},
        {"revision": "../../x"},
        {"size": -1},
        {"metadata": {"a": 1}},
        {"extent_kind": 9},
        {"extent_blob": "../" * 13 + "x"},
        {"extent_start": 10**6},
    ],
    ids=str,
)
def test_an_entry_that_breaks_the_rules_corrupt_ranges_its_block(store, changes):
    forge_entry(store, **changes)
    with pytest.raises(Unavailable):
        Store(store.directory).get("a")
    assert store.scrub().exit_code == 4
    assert store.repair(reindex=True).healthy and Store(store.directory).get("a") == OBJECTS["a"]


BOMB = b"\x28\xb5\x2f\xfd\xe0" + struct.pack("<Q", 1 << 40) + b"\x01\x00\x00"
SEGMENTS = {
    "no pieces": lambda block: ([], {}),
    "an empty block": lambda block: ([piece([]), piece(["dead"])], {}),
    "no zstd": lambda block: ([b"plain", piece(["dead"])], {}),
    "a terabyte": lambda block: ([BOMB, piece(["dead"])], {}),
    "deep nesting": lambda block: ([zstandard.compress(b"\x91" * 10**5), piece(["dead"])], {}),
    "a short table": lambda block: ([block, piece([])], {}),
    "a table of numbers": lambda block: ([block, piece([1])], {}),
    "a block twice in format 2": lambda block: (
        [block, block, piece(["dead", "dead"])],
        {"is_format_3": False},
    ),
    "another name": lambda block: ([block, piece(["dead"])], {"name": "0" * 40}),
    "pieces beyond the end": lambda block: ([block], {"pieces": [[1 << 27, 0]] * 999}),
    "a path for a pack": lambda block: ([block, piece(["dead"])], {"void": ["../x"]}),
}


@pytest.mark.parametrize("name", SEGMENTS)
def test_a_malformed_segment_is_a_corrupt_range(store, name):
    pieces, trailer = SEGMENTS[name](piece(entries(store)))
    forge(store, pieces, **trailer)
    with pytest.raises(Unavailable):
        Store(store.directory).get("a")
    assert store.gc(grace=0).files == 0
    assert store.repair(reindex=True).healthy and Store(store.directory).get("a") == OBJECTS["a"]


def test_a_block_that_continues_a_key_and_holds_others_is_corrupt(store):
    forge(store, [block := piece(entries(store)), block, piece(["dead", "dead"])])
    store = Store(store.directory)
    assert store.get("a") == OBJECTS["a"] and store.scrub().exit_code != 0


def test_a_segment_of_a_later_format_is_unsupported_and_left_alone(store):
    forge(store, [b"new"], format=4)
    store, before = Store(store.directory), copies(store)[0].read_bytes()
    for act in (store.list, store.gc, lambda: store.repair(reindex=True)):
        with pytest.raises(Unsupported):
            act()
    assert copies(store)[0].read_bytes() == before and packs(places(store)[0])


def test_an_entry_of_a_later_kind_is_unsupported_and_keeps_its_pack(store):
    forge_entry(store, kind=7)
    store, [pack] = Store(store.directory), packs(places(store)[0])
    with pytest.raises(Unsupported):
        store.get("a")
    store.delete("dead")
    assert store.gc().exit_code == 0 and pack in packs(places(store)[0])
    assert store.get("b") == OBJECTS["b"]


def test_an_object_is_held_to_its_own_hash_though_its_extent_has_one(store):
    frames = struct.pack("<I", 5) + b"other"
    part = [ExtentKind.INLINE, "", 0, len(frames), 5, False, blake3(b"other").digest()]
    forge_entry(store, size=5, extents=[part], inline=frames)
    with pytest.raises(Unrecoverable):
        Store(store.directory).get("a")
    with pytest.raises(Unrecoverable):
        b"".join(find_among(places(store), "a", None).pieces)


def test_extents_in_the_wrong_order_are_noticed(store):
    store.put("a", noise(3000) + bytes(900_000))
    forge_entries(store, lambda e: replace(e, extents=e.extents[::-1]))
    with pytest.raises(Unrecoverable, match=r"^a cannot be recovered: .*BLAKE3"):
        Store(store.directory).get("a")
    with pytest.raises(Unrecoverable, match="BLAKE3"):
        b"".join(find_among(places(store), "a", None).pieces)


@pytest.mark.parametrize("lie", [{"extents": ()}, {"size": 3}, {"blake3": bytes(32)}], ids=str)
def test_a_part_that_lies_is_not_joined(store, lie):
    upload = Upload(store, "a", b"part")
    forge_entries(store, lambda entry: replace(entry, **lie))
    with pytest.raises((Unrecoverable, Unsupported)):
        Upload(Store(store.directory), "a", id=upload.id).complete()
    assert store.get("a") == OBJECTS["a"]


def test_a_wrong_hash_is_noticed(store):
    forge_entry(store, blake3=bytes(32))
    with pytest.raises(Unrecoverable):
        Store(store.directory).get("a")
