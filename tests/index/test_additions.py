"""The fields of later releases outlast whatever this one does to the index."""

import pytest
from msgspec import Raw
from msgspec.structs import replace

from fountainstore import Store
from fountainstore.index.compaction import compact
from helpers import entries_in, make_store, places, segments
from index.stored import SMALL_BLOCKS, copies, corruption
from index.versions import ids, plant, tiny_entry

pytestmark = pytest.mark.formats("plain", "encrypted")

# Decoding any of these and encoding it again would give other bytes, or fail.
ADDITIONS = {
    "a wide integer": b"\xcf" + (7).to_bytes(8),
    "a short float": b"\xca\x3f\xc0\x00\x00",
    "a name twice": b"\x82\xa1b\x01\xa1b\x02",
    "not UTF-8": b"\xa1\xff",
    "an extension": b"\xc7\x01\x2a\x00",
}


def merge_by_writing(store, name):
    for number in range(8):
        store.put(f"other/{number}", b"")


def compact_the_index(store, name):
    store.put("other", b"")
    compact(store._index, store._index.load_committed_view())


def forget_deletions(store, name):
    store.put("other", b"")
    store.delete("other")
    store.gc(grace=0, forget=True)


def replicate_the_only_copy(store, name):
    for path in copies(store, name)[1:]:
        path.unlink()
    assert store.repair().healthy


def drop_a_corrupt_block(store, name):
    corruption(store, name)
    assert store.repair(reindex=True).healthy


@pytest.mark.parametrize(
    "rewrite",
    [
        merge_by_writing,
        compact_the_index,
        forget_deletions,
        replicate_the_only_copy,
        drop_a_corrupt_block,
    ],
)
def test_unknown_additions_are_kept_byte_for_byte(tmp_path, monkeypatch, rewrite):
    monkeypatch.setattr(*SMALL_BLOCKS)
    store = make_store(tmp_path, 3, 1)
    additions, [version] = {name: Raw(data) for name, data in ADDITIONS.items()}, ids(store, 1)
    entries = [tiny_entry(key, b"data") for key in (*(f"{n:02}" for n in range(20)), "key")]
    name = plant(store, [replace(e, version=version, additions=additions) for e in entries])
    rewrite(Store(store.directory), name)
    is_copied = rewrite is replicate_the_only_copy and bool(store._index.cluster.keyring)
    for place in places(store):
        assert (place / "index" / name).exists() == is_copied
        [entry] = (e for path in segments(place) for e in entries_in(path) if e.key == "key")
        assert {name: bytes(raw) for name, raw in entry.additions.items()} == ADDITIONS
    assert Store(store.directory).get("key") == b"data"
