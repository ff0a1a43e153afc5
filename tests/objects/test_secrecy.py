"""Chunks tell a target, or a thief of the store directory, nothing about an encrypted store."""

import sqlite3
from contextlib import closing

import pytest
from blake3 import blake3

from fountainstore.crypto.keyring import Keyring
from fountainstore.objects.chunking import Chunk, Cutter
from fountainstore.packs.catalog import list_blob, load_manifest
from helpers import noise, text
from objects.sharing import (
    DATA,
    GRANULE,
    KIB,
    changed,
    chunks_in,
    names,
    on_targets,
    shards_in,
    three_targets,
)

pytestmark = pytest.mark.formats("encrypted")


def visible_contents(store):
    return [load_manifest(list_blob(store._cluster, name)).contents for name in names(store)]


@pytest.mark.formats("plain", "encrypted")
def test_only_a_plain_store_shows_digests(store):
    whole = noise(9000)
    store.put("a", DATA)
    store.put("whole", whole)
    digests = [Chunk.of(data).digest for data in Cutter(store._cluster.keyring).cut(DATA)]
    digests.append(blake3(whole).digest())
    ids = [chunk.id for name in names(store) for chunk in chunks_in(store, name)]
    seen = on_targets(store)
    assert any(id[:8] in seen for id in ids) != store.encrypted
    assert any(d[:8] in seen or d[:8].hex().encode() in seen for d in digests) != store.encrypted
    with closing(sqlite3.connect(next(store.directory.glob("cache/*.chunks")))) as database:
        rows = database.execute("SELECT prefix FROM samples").fetchall()
    prefixes = {prefix.to_bytes(8, "little", signed=True) for (prefix,) in rows}
    assert prefixes and prefixes.isdisjoint(each[:8] for each in digests) == store.encrypted


def test_two_stores_give_the_same_bytes_other_ids(tmp_path, monkeypatch):
    ids = set()
    for number in range(2):
        monkeypatch.setattr(Keyring, "new", lambda n=number: Keyring.of(bytes([n]) * 32))
        store = three_targets(tmp_path / str(number))
        store.put("a", noise(9000))
        ids |= {chunk.id for chunk in chunks_in(store, *names(store))}
    assert len(ids) == 2


@pytest.mark.parametrize("data", [DATA, text(len(DATA))], ids=["noise", "text"])
def test_no_chunks_length_shows_in_the_size_of_a_pack(keeping, data):
    keeping.put("a", data)
    for offset in range(0, len(data), 60 * KIB):  # Each of these packs has a chunk or two.
        keeping.put("a", changed(data, offset))
    by_size = {}
    for name, contents in zip(names(keeping), visible_contents(keeping), strict=True):
        assert contents.stored_size % GRANULE == contents.start == 0
        sizes = tuple(path.stat().st_size for path in shards_in(keeping, name))
        assert by_size.setdefault(contents.stored_size, sorted(sizes)) == sorted(sizes)
    keeping.purge("a")
    assert all(each.stored_size % GRANULE == 0 for each in visible_contents(keeping))
