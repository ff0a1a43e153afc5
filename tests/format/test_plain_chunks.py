"""The pages on chunks are enough to read what format 3 stores, and say what it writes."""

import fsspec
import pytest
from blake3 import blake3

from fixtures.released import PASSWORDS, extract, sha256
from format.miniature import edited, mixture, small_chunks
from format.plain_blobs import pack_folder, unseal
from format.plain_crypto import derived
from format.plain_entries import CONTINUED
from format.plain_extents import CHUNKS, FORMAT_1, LIST, ZEROS, chunk
from format.plain_reader import Reader, pack_on, pack_table
from fountainstore import Store
from fountainstore.objects.transaction import Transaction
from helpers import PASSWORD, before, make_store, noise, places, text
from index.stored import held, packs, put_all
from index.uploading import Upload

pytestmark = pytest.mark.formats("plain", "encrypted")
LARGE = mixture(25)


@pytest.fixture(autouse=True)
def miniature():
    with small_chunks():
        yield


@pytest.fixture
def store(tmp_path):
    return make_store(tmp_path, 3, 1, codec="cauchy", keep="1d")


def agreeing(store, contents, password=PASSWORD):
    """Return a reader that lacks a target. It and the store must both find these objects."""
    reader = Reader(places(store)[1:], password if store.encrypted else None)
    assert {key: reader.read(key) for key in reader.listing()} == contents == held(store)
    for key in contents:
        assert_names_its_blobs(reader, reader.describe(key))
    return reader


def assert_names_its_blobs(reader, entry):
    listed = {extent.blob for extent, depth in reader.walk(entry) if depth and extent.blob}
    assert set(entry.packs) == listed
    assert entry.home not in {*listed, *(extent.blob for extent in entry.extents if extent.blob)}
    for extent in (extent for extent in entry.extents if extent.kind == LIST):
        inner = reader.walk(entry._replace(extents=[extent]))
        assert extent.listed == sum(e.end - e.start for e, _ in inner if e.kind != LIST)


def extents_of(reader, key):
    return [extent for extent, _ in reader.walk(reader.describe(key))]


def blobs_of(reader, key):
    return {extent.blob for extent in extents_of(reader, key)} - {""}


def table_of(reader, pack):
    return pack_table(reader.targets.online.values(), pack, reader.targets.master)


def test_it_reads_raw_compressed_zero_and_inline_chunks(store):
    inline = {"empty": b"", "tiny": b"tiny", "squeezed": b"ab" * 400, "zeros": bytes(9000)}
    inline["gap"] = b"a" + bytes(5000) + b"b"
    for key, data in inline.items():
        store.put(key, data)
    packed = put_all(store, {"one": text(900), "raw": noise(9000), "text": text(9000, 1)})
    reader = agreeing(store, inline | packed)
    assert not any(blobs_of(reader, key) for key in inline)
    assert {extent.kind for extent in extents_of(reader, "gap")} == {CHUNKS, ZEROS}
    shapes = {
        key: {(each.compressed, bool(each.chunks)) for each in extents_of(reader, key)}
        for key in packed
    }
    assert shapes["raw"] == {(False, False)} and shapes["one"] == {(True, False)}
    assert (True, True) in shapes["text"]


def test_it_reads_lists_of_several_levels_over_several_packs(store):
    store.put("large", LARGE)
    reader = agreeing(store, {"large": LARGE})
    assert max(depth for _, depth in reader.walk(reader.describe("large"))) >= 2
    *earlier, last = ([e[4] for e in table_of(reader, p.name)["entries"]] for p in all_packs(store))
    assert earlier and earlier == [[CONTINUED]] * len(earlier) and last == [1]


def all_packs(store):
    return packs(places(store)[0])


def test_it_reads_borrowed_chunks_copies_and_reverts(store):
    first = store.put("a", LARGE)
    store.put("a", edited(LARGE))
    store.put("b", edited(LARGE, 9))
    fsspec.filesystem("fountain", store=store.directory).cp("a", "copy")
    store.revert("a", first.version)
    reader = agreeing(store, {"a": LARGE, "b": edited(LARGE, 9), "copy": edited(LARGE)})
    assert blobs_of(reader, "a") & blobs_of(reader, "b") & blobs_of(reader, "copy")
    assert all(reader.describe(key).borrows for key in reader.listing())
    home = table_of(reader, reader.describe("copy").home)
    assert [entry[0] for entry in home["entries"]] == ["copy"] and not home["chunks"]
    assert reader.read("a", reader.describe("copy").written_ns) == edited(LARGE)


def test_it_reads_an_upload_once_it_is_complete(store):
    parts = mixture(4, "first"), mixture(3, "second"), b"end"
    Upload(store, "open", parts[0])
    Upload(store, "joined", *parts).complete()
    entry = agreeing(store, {"joined": b"".join(parts)}).describe("joined")
    assert entry.borrows and entry.part_sizes == list(map(len, parts))


def test_it_reads_what_gc_has_repacked(store):
    store.set_keep("0")
    store.put("a", LARGE)
    half = b"".join(LARGE[at : at + 12_000] for at in range(0, len(LARGE), 24_000))
    store.put("half", half)
    old = blobs_of(agreeing(store, {"a": LARGE, "half": half}), "a")
    store.delete("a")
    assert store.gc(grace=0, forget=True).exit_code == 0
    reader = agreeing(store, {"half": half})
    assert reader.describe("half").revision and not old & blobs_of(reader, "half")


def test_a_table_lists_each_chunk_by_its_id(store):
    store.put("a", mixture(3))
    reader = agreeing(store, {"a": mixture(3)})
    [pack], master = blobs_of(reader, "a"), reader.targets.master
    stored, contents = pack_on(reader.targets.online.values(), pack, master)
    end = 0
    for id, start, stored_size, size, *_ in table_of(reader, pack)["chunks"]:
        digest = blake3(chunk(stored[start : start + stored_size], size)).digest()
        assert id == (blake3(digest, key=derived(master, "chunks")).digest() if master else digest)
        assert start == end
        end += stored_size
    assert end == contents["start"]


def test_a_pin_names_the_blobs_that_its_write_borrows_from(store, monkeypatch):
    store.put("a", data := noise(20_000))
    found = {}

    def read_pins():
        found.update(
            {path.name: path.read_bytes() for path in places(store)[1].glob("index/*.pin")}
        )

    before(monkeypatch, Transaction, "_publish", read_pins)
    store.put("b", data)
    reader = agreeing(store, {"a": data, "b": data})
    [(name, record)], [pack] = found.items(), blobs_of(reader, "b")
    assert unseal(record, b"pins", reader.targets.master) == {"id": name[:40], "blobs": [pack[-8:]]}
    assert (places(store)[1] / pack_folder(pack)).exists()


@pytest.mark.formats("plain")
@pytest.mark.parametrize("kind", ["upgraded", "encrypted"])
def test_it_reads_migrated_data_its_copies_and_its_moves(tmp_path, kind, monkeypatch):
    expected, password = extract(f"format-2/{kind}", tmp_path)["objects"], None
    if kind == "encrypted":
        monkeypatch.setenv("FOUNTAINSTORE_PASSWORD", password := PASSWORDS[0])
    store = Store(tmp_path / "store")
    sources = ["tiny/café", "overwritten"] if kind == "upgraded" else ["bucket/joined", "own pack"]
    for key in sources:
        fsspec.filesystem("fountain", store=store.directory).mv(key, f"moved/{key}")
        expected[f"moved/{key}"] = expected.pop(key)

    def extents_read():
        reader = Reader(places(store)[2:], password)
        assert [reader.read(key) for key in sources] == [None, None]
        moved = [f"moved/{key}" for key in sources]
        assert all(sha256(reader.read(key)) == expected[key] for key in moved)
        return [extent for key in moved for extent in extents_of(reader, key)]

    assert store.repair().healthy
    if kind == "upgraded":
        assert [(each.kind, each.key) for each in extents_read()] == [
            (FORMAT_1, k) for k in sources
        ]
    assert store.gc(grace=0, forget=True).exit_code == 0
    assert all(each.kind < CHUNKS and each.kind != FORMAT_1 for each in extents_read())
