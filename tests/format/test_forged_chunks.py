"""Extents, lists, tables of chunks and pins that pass their checksums, and lie."""

import io
import tracemalloc
from contextlib import suppress

import fsspec
import msgspec
import pytest
import zstandard
from blake3 import blake3
from msgspec.structs import replace

from format.forging import ForgedPack, forge_entries, sealed
from format.miniature import small_chunks
from fountainstore import FountainstoreError, OutOfResources, Store, Unavailable, Unrecoverable
from fountainstore.index.extent import Extent, ExtentKind
from fountainstore.objects import packing
from helpers import MIB, make_store, noise, places, text
from index.stored import held, packs

DATA, BYSTANDER, HUGE = text(3000), noise(5000, "bystander"), 2**51
BOMB = b"\x28\xb5\x2f\xfd\xe0" + HUGE.to_bytes(8, "little") + b"\x01\x00\x00"  # A zstd frame.


@pytest.fixture
def store(tmp_path):
    store = make_store(tmp_path, 3, 1, codec="cauchy")
    store.put("bystander", BYSTANDER)
    return store


def nested(pack, extent, depth):
    for _ in range(depth):
        extent = pack.list([extent])
    return extent


def cycle(pack):
    """A list that holds itself. Its length is part of its own bytes."""
    for length in range(200):
        where = pack.version, 0, length, len(DATA), False
        extent = Extent(ExtentKind.LIST, *where, chunks=(length, length))
        if len(msgspec.msgpack.encode([extent])) == length:
            return pack.list([extent], compress=False)
    raise AssertionError("no length fits")


def as_list(extent, size=None):
    chunks = extent.end - extent.start, size or extent.end - extent.start
    return replace(extent, kind=ExtentKind.LIST, size=len(DATA), chunks=chunks)


# Each is given a new pack, and returns the extent of an object that claims to be DATA.
LIES = {
    "raw bytes of another length": lambda p: replace(p.raw(DATA), end=2999),
    "beyond the pack": lambda p: replace(p.raw(DATA), start=HUGE, end=HUGE + 3000),
    "in no pack": lambda p: replace(p.raw(DATA), blob="0" * 40),
    "beyond the entry": lambda p: replace(p.raw(DATA), blob=""),
    "no stored bytes": lambda p: replace(p.packed(DATA), end=0),
    "a chunk that is no zstd": lambda p: replace(p.raw(DATA[:99]), size=3000, compressed=True),
    "a chunk that is shorter": lambda p: replace(p.packed(DATA[1:]), size=3000),
    "a chunk that is longer": lambda p: replace(p.packed(DATA + bytes(MIB)), size=3000),
    "a chunk of petabytes": lambda p: replace(p.raw(BOMB), size=3000, compressed=True),
    "a chunk that grew": lambda p: replace(p.raw(DATA + b"more"), size=3000, compressed=True),
    "an odd number of sizes": lambda p: replace(e := p.packed(DATA), chunks=(e.end, 3000, 1)),
    "sizes that do not add up": lambda p: replace(e := p.packed(DATA), chunks=(e.end, 2999)),
    "more zeros than the object": lambda p: Extent.zeros(HUGE),
    "a cycle": cycle,
    "lists too deep": lambda p: nested(p, p.raw(DATA), 25),
    "an empty list": lambda p: replace(p.list([]), size=3000),
    "a list of more": lambda p: replace(p.list([p.raw(DATA), Extent.zeros(HUGE)]), size=3000),
    "a list with nothing in an extent": lambda p: p.list([Extent.zeros(0), p.raw(DATA)]),
    "a list of frames": lambda p: p.list([replace(p.raw(DATA), kind=ExtentKind.OWN_PACK)]),
    "a list of too many": lambda p: p.list([p.raw(DATA[n : n + 1]) for n in range(3000)]),
    "a list with too many sizes": lambda p: p.list(
        [replace(p.raw(DATA), compressed=True, chunks=(10, 10) * 300)]
    ),
    "a list in no pack": lambda p: p.list([replace(p.list([p.raw(DATA)]), blob="0" * 40)]),
    "a list that names a path": lambda p: p.list([replace(p.raw(DATA), blob="../" * 13 + "x")]),
    "a list without sizes": lambda p: replace(p.list([p.raw(DATA)]), chunks=()),
    "a list of another size": lambda p: as_list(p.list([p.raw(DATA)], compress=False), 9),
    "a list as long as a disk": lambda p: replace(p.list([p.raw(DATA)]), end=HUGE),
    "a list of petabytes": lambda p: as_list(p.raw(BOMB), MIB),
    "a list of brackets": lambda p: as_list(p.raw(zstandard.compress(b"\x91" * MIB)), MIB),
}


def forged(store, make, size=None):
    pack = ForgedPack(store, "a")
    pack.commit([make(pack)], size or len(DATA), blake3(DATA).digest())
    return Store(store.directory)


def assert_is_tended(store):
    """One bad object must not stop what is done for the whole store, so these may not raise."""
    store.status()
    store.scrub(deep=True)
    with suppress(FountainstoreError):
        fsspec.filesystem("fountain", store=store.directory).cp("a", "copy")
    store.gc(grace=0, forget=True)
    store.put("again", DATA)
    assert (store.get("again"), store.get("bystander")) == (DATA, BYSTANDER)


def test_a_faithful_forgery_is_read_at_the_greatest_depth(store):
    def make(pack):
        return nested(pack, pack.list([pack.raw(DATA[:900]), pack.packed(DATA[900:])]), 23)

    store = forged(store, make)
    assert_is_tended(store)
    assert store.get("a") == store.get("copy") == DATA and store.get("a", 890, 910) == DATA[890:910]


@pytest.mark.parametrize("lie", LIES)
def test_an_extent_that_lies_is_refused_and_spoils_no_other_object(store, tmp_path, lie):
    store = forged(store, LIES[lie])
    for start, end in ((0, None), (2990, 3000)):
        with pytest.raises(Unrecoverable, match=r"^a cannot be recovered"):
            store.get("a", start, end)
    assert [each.name for each in store.get_tree("", tmp_path / "out").skipped] == ["a"]
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["bystander"]
    with suppress(Unrecoverable):
        assert store.salvage("a", Capped()) == [(0, len(DATA))]
    assert_is_tended(store)


class Capped(io.BytesIO):
    def write(self, data):
        assert self.tell() + len(data) <= len(DATA), "more than `stat` gives"
        return super().write(data)


@pytest.mark.parametrize("chunks", [(0, 3000), (1, MIB + 1), (1, 1) * 257], ids=len)
def test_chunk_sizes_beyond_the_limits_make_a_block_corrupt(store, chunks):
    forge_entries(store, lambda e: replace(e, extents=(replace(e.extents[0], chunks=chunks),)))
    with pytest.raises(Unavailable):
        Store(store.directory).get("bystander")


def test_an_empty_object_without_extents_stops_no_restore(store, tmp_path):
    store.put("a", b"")
    forge_entries(store, lambda entry: replace(entry, extents=()))
    report = Store(store.directory).get_tree("", tmp_path / "out")
    assert [each.name for each in report.skipped] == ["a"]
    assert (tmp_path / "out" / "bystander").read_bytes() == BYSTANDER


def repeated(pack):
    """Five lists of 200 make almost a petabyte of one chunk."""
    extent = pack.packed(DATA)
    for _ in range(5):
        extent = pack.list([extent] * 200)
    return extent


@pytest.mark.parametrize("make", [repeated, lambda pack: Extent.zeros(3000 * 200**5)])
def test_a_huge_object_in_a_small_pack_costs_only_what_is_read_of_it(store, make):
    store = forged(store, make, size := 3000 * 200**5)
    tail = DATA[-50:] if make is repeated else bytes(50)
    assert store.stat("a").size == size and store.get("a", size - 50) == tail
    with pytest.raises(OutOfResources, match=r"^a cannot be read into memory"):
        store.get("a")
    with store.open("a") as file, pytest.raises(OutOfResources):
        file.read()
    assert_is_tended(store)
    assert store.get("copy", size - 50) == tail


def test_a_read_of_countless_tiny_extents_holds_few_of_them(store):
    def make(pack):
        return pack.list([pack.list([pack.raw(bytes([n % 256])) for n in range(2000)])] * 2000)

    store = forged(store, make, 2000 * 2000)
    tracemalloc.start()
    try:
        assert store.get("a", 0, 60_000) == bytes(n % 256 for n in range(2000)) * 30
        assert tracemalloc.get_traced_memory()[1] < 8 * MIB
    finally:
        tracemalloc.stop()


# Tables of chunks


def swap_ids(chunks, of_one_size):
    pairs = ((a, b) for a in chunks for b in chunks if a is not b)
    a, b = next((a, b) for a, b in pairs if (a.size == b.size) == of_one_size)
    a.id, b.id = b.id, a.id


def change(number, **steps):
    def apply(chunks):
        for name, step in steps.items():
            setattr(chunks[number], name, getattr(chunks[number], name) + step)

    return apply


TABLES = {
    "ids that are swapped": lambda chunks: swap_ids(chunks, of_one_size=False),
    "chunks that overlap": change(3, start=-1),
    "a chunk in the table": change(-1, start=1),
    "a chunk beyond the pack": change(-1, start=HUGE),
    "a chunk that grew": change(3, size=-1),
    "another size": change(3, size=1),
    "no size": change(3, size=-(10**6)),
    "a chunk twice": lambda chunks: chunks.append(chunks[0]),
}
LENT = noise(60_000)


def put_with_a_forged_table(store, forge):
    def finish_pack(writer, members, chunks, granule):
        forge(chunks)
        return real(writer, members, chunks, granule)

    real = packing.finish_pack
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "finish_pack", finish_pack)
        store.put("a", LENT[:40_000])


@pytest.mark.parametrize("lie", TABLES)
def test_a_put_does_not_borrow_what_a_table_cannot_be_right_about(store, lie):
    with small_chunks():
        put_with_a_forged_table(store, TABLES[lie])
        store.put("b", LENT)
    assert held(store) == {"a": LENT[:40_000], "b": LENT, "bystander": BYSTANDER}
    store.delete("a")
    assert store.gc(grace=0, forget=True).exit_code == 0 and store.get("b") == LENT


def test_bytes_that_a_false_id_lends_fail_the_hash_and_are_not_lent_again(store, tmp_path):
    with small_chunks():
        put_with_a_forged_table(store, lambda chunks: swap_ids(chunks, of_one_size=True))
        store.put("b", LENT)
        for read in (store.get, lambda key: store.salvage(key, tmp_path / "saved")):
            with pytest.raises(Unrecoverable, match="BLAKE3"):
                read("b")
        assert [each.name for each in store.get_tree("", tmp_path / "out").skipped] == ["b"]
        store.put("b", LENT)
    assert store.get("b") == LENT and not (tmp_path / "saved").exists()


# Pins and marks


ID = f"{1:016x}{2:024x}"


def pin(format=1, **fields):
    return sealed(b"\x89FTN\r\npins", {"id": ID, "blobs": []} | fields, format)


PINS = {
    "empty": lambda pack: b"",
    "noise": lambda pack: noise(900),
    "another id": lambda pack: pin(id="f" * 40),
    "numbers for blobs": lambda pack: pin(blobs=[1]),
    "a later format": lambda pack: pin(format=9),
    "faithful": lambda pack: pin(blobs=[pack[-8:]]),
}


@pytest.mark.parametrize("lie", PINS)
def test_a_pin_that_cannot_be_read_holds_every_pack_until_gc_aborts_it(store, lie):
    [pack] = packs(places(store)[0])
    (path := places(store)[0] / f"index/{ID}.{ID[16:]}.pin").write_bytes(PINS[lie](pack.name))
    store.delete("bystander")
    store.gc()
    assert pack in packs(places(store)[0]) and store.scrub().healthy
    assert store.gc(grace=0).exit_code == 0
    assert not path.exists() and not packs(places(store)[0])


@pytest.mark.parametrize("kind", ["pin", "condemned"])
@pytest.mark.parametrize("id", ["of the pack", "e" * 40])
def test_a_made_up_pin_or_mark_takes_no_pack_and_stops_no_write(store, kind, id):
    id = packs(places(store)[0])[0].name if id == "of the pack" else id
    for place in places(store):
        (place / f"index/{id}.{ID[16:]}.{kind}").touch()
    store.put("twin", BYSTANDER)
    store.gc(grace=0)
    store.put("later", BYSTANDER)
    assert held(store) == dict.fromkeys(["bystander", "later", "twin"], BYSTANDER)


def test_a_pin_whose_id_nothing_can_outrank_stops_only_gc(store):
    (places(store)[0] / f"index/{'f' * 40}.{ID[16:]}.pin").touch()
    with pytest.raises(FountainstoreError, match="highest possible version"):
        store.gc(grace=0)
    store.put("twin", BYSTANDER)
    assert held(store) == dict.fromkeys(["bystander", "twin"], BYSTANDER)
