"""The format's pages are enough to write a reader from."""

import ast
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from format import plain_codecs, plain_reader, plain_rings
from format.plain_reader import Lost
from fountainstore import (
    CannotKeepPromise,
    Store,
    get_codec,
    goldbach_split,
)
from helpers import (
    MIB,
    destroy,
    files,
    flip,
    noise,
    packing_at_once,
    places,
    shard,
    text,
    unmounted,
    write_tree,
)
from index.stored import SMALL_BLOCKS, copies, corruption, middles, packs, put_all


@pytest.fixture
def small_stripes(monkeypatch):
    """The reader's time grows with the square of K."""
    monkeypatch.setattr("fountainstore.shards.layout.STRIPE_SYMBOLS", 16)
    monkeypatch.setattr("fountainstore.packs.writer.PART_BYTES", 150_000)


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


def test_it_reads_inline_shared_and_own_packs_through_damage(tmp_path, small_stripes, monkeypatch):
    monkeypatch.setattr(*SMALL_BLOCKS)
    store = Store.create(tmp_path / "store", codec="cyclone")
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
    objects = lone | shared | {"never put": None}
    assert read_all(store, objects) == objects


def test_it_follows_a_move_and_reads_a_table_of_contents(tmp_path, small_stripes):
    store = Store.create(tmp_path / "store", codec="cyclone")
    put_all(store, {"a": text(9000), "b": noise(3000), "dead": noise(30_000)})
    store.delete("dead")
    assert store.gc().files
    assert read_all(store, ["a", "dead"]) == {"a": text(9000), "dead": None}
    [pack] = packs(places(store)[0])
    table = plain_reader.pack_table(places(store), pack.name)["entries"]
    assert [entry[:2] for entry in table] == [[info.key, info.version] for info in store.list()]


def test_it_reads_the_past_and_passes_over_a_metadata_update(tmp_path, small_stripes):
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


def test_it_gives_no_older_version_in_the_place_of_a_corrupt_one(store):
    store.put("a", b"old")
    put_all(store, {"a": b"new", "b": b"new"})
    corruption(store)
    store.put("b", b"newer")
    assert read_all(store, "b") == {"b": b"newer"}
    with pytest.raises(Lost):
        read_all(store, "a")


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
