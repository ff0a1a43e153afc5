import os

import fsspec
import pytest

from fountainstore import Unrecoverable
from helpers import MIB, counting_reads, noise, places, unmounted, write_tree


@pytest.fixture
def cache(pair, tmp_path):
    """Return a function that makes a caching file system anew, as another process would."""

    def cache(layer="blockcache"):
        options = {"cache_storage": str(tmp_path / "cache"), "skip_instance_cache": True}
        return fsspec.url_to_fs(f"{layer}::fountain://::{pair.directory}", **{layer: options})[0]

    return cache


@pytest.mark.formats("plain", "encrypted")
def test_blockcache_fetches_only_what_is_read_and_only_once(pair, cache, monkeypatch):
    pair.put("a", data := noise(8 * MIB))
    for is_first in (True, False):
        with counting_reads(monkeypatch) as reads, cache().open("a") as file:
            opening = sum(reads)
            file.seek(5 * MIB - 10)
            assert file.read(20) == data[5 * MIB - 10 :][:20] and file.size == len(data)
        assert 0 < sum(reads) - opening < 3 * MIB if is_first else sum(reads) == opening
    assert file.closed and cache().cat("a") == data


def test_blockcache_never_mixes_two_versions(pair, cache):
    pair.set_keep("1d")
    cached = cache()
    pair.put("a", first := noise(MIB))
    with cached.open("a") as early:
        assert early.read(10) == first[:10]
        for seed, size in enumerate([MIB, 2 * MIB + 1, 0, 1000, MIB], 1):
            pair.put("a", data := noise(size, seed))
            assert cached.cat_file("a", -10) == data[-10:]
            assert cached.cat("a") == cache().cat("a") == data
        assert early.read() == first[10:]
    assert cached.cat("a") == data


def test_blockcache_fetches_again_what_failed_or_was_damaged(pair, cache, tmp_path, monkeypatch):
    pair.put("a", data := noise(MIB))
    cached = cache()
    with monkeypatch.context() as patch:
        patch.setattr("fountainstore.objects.reader.VersionReader.hold_open", lambda _: None)
        with cached.open("a") as file, unmounted(*places(pair)), pytest.raises(Unrecoverable):
            file.read()
    assert cached.cat("a") == data
    [blocks] = (tmp_path / "cache").glob("*.blocks")
    assert blocks.stat().st_mode & 0o077 == 0
    blocks.write_bytes(blocks.read_bytes()[:-1000].replace(data[:8], bytes(8)))
    assert cached.cat("a") == data


@pytest.mark.parametrize("layer", ["filecache", "simplecache"])
def test_a_cache_holds_plain_copies_of_links_and_of_read_only_files(pair, cache, tmp_path, layer):
    tree = write_tree(tmp_path / "tree", {"a": b"data"})
    (tree / "a").chmod(0o444)
    (tree / "twin").hardlink_to(tree / "a")
    (tree / "link").symlink_to(tree / "a")
    pair.put_tree(tree, "t")
    cached = cache(layer)
    assert cached.cat(["t/a", "t/twin"]) == {"t/a": b"data", "t/twin": b"data"}
    assert cached.cat_file("t/link") == os.fsencode(tree / "a")
    with cached.open("t/a", "wb") as file:
        file.write(b"new")
    assert (cached.cat("t/twin"), pair.get("t/a")) == (b"data", b"new")


@pytest.mark.parametrize("layer", ["blockcache", "filecache", "simplecache"])
def test_a_cache_does_not_serve_a_write_that_failed(pair, cache, layer):
    pair.put("a", b"old")
    cached = cache(layer)
    assert cached.cat("a") == b"old"
    with pytest.raises(KeyError), cached.open("a", "wb") as file:
        file.write(b"half")
        raise KeyError
    assert cached.cat("a") == pair.get("a") == b"old"
