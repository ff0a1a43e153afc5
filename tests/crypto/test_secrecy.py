"""Whoever reads every file learns no contents, names, metadata or hashes."""

import base64
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

import pytest
import zstandard
from blake3 import blake3

from crypto.liar import Liar
from format.forging import forge, setting
from fountainstore import Locked, Store, encode_file, from_shards, repair_shards
from fountainstore.crypto.primitives import Cipher
from helpers import (
    MIB,
    PASSWORD,
    destroy,
    files,
    flip,
    keyring_of_the_test,
    no_password,
    noise,
    places,
    snapshot,
    write_tree,
)

pytestmark = pytest.mark.formats("encrypted")

FILES = {
    "tiny-name": noise(40),
    "folder-name/small-name": noise(3000),
    "large-name": noise(5 * MIB, 1),
}
MTIME_NS = 1_234_567_890_123_456_789


def leaks(directories):
    """Return the secrets that are in any name or file, or in anything that zstd can unpack."""
    seen = []
    for path, (*_, data) in snapshot(*directories, with_run_log=True).items():
        seen += [str(path).encode(), data]
        for rest in data.split(zstandard.FRAME_HEADER)[1:]:
            with suppress(zstandard.ZstdError):
                unpacker = zstandard.ZstdDecompressor().decompressobj()
                seen.append(unpacker.decompress(zstandard.FRAME_HEADER + rest))
    secrets = {
        "contents": [data[8:24] for data in FILES.values()],
        "name": [b"tiny-name", b"small-name", b"large-name", b"folder-name"],
        "metadata": [b"meta-value", b"link-target"],
        "hash": [blake3(data).digest()[:12] for data in FILES.values()],
        "time": [str(MTIME_NS).encode(), MTIME_NS.to_bytes(8, "big")],
    }

    def spellings(secret):
        yield from (secret, secret.hex().encode())
        yield from (base64.b64encode(secret[skip:])[:8] for skip in range(3))

    everything = b"\0".join(seen)
    return {
        kind
        for kind, values in secrets.items()
        if any(spelt in everything for value in values for spelt in spellings(value))
    }


def make_tree(root):
    tree = write_tree(root, FILES)
    (tree / "link").symlink_to("link-target")
    for name in FILES:
        os.utime(tree / name, ns=(MTIME_NS, MTIME_NS))
    return tree


def use(store, tree):
    store.sync(tree, "t")
    for name in FILES:
        store.put(name, tree / name, metadata={"a": "meta-value"})
    store.delete("t/folder-name/small-name")
    store.set_keep("0")
    store.gc()  # It moves what is left of the pack into a tiny one.


@pytest.mark.parametrize(
    ("password", "found"),
    [(PASSWORD, set()), (None, {"contents", "name", "metadata", "hash", "time"})],
)
def test_no_stored_byte_or_name_shows_plain_text(tmp_path, password, found):
    with no_password():
        store = Store.create(tmp_path / "store", keep="1d", password=password)
    use(store, make_tree(tmp_path / "tree"))
    assert leaks([store.directory]) == found


def test_no_nonce_is_used_twice_even_across_a_fork():
    cipher, (reader, writing) = Cipher(bytes(32)), os.pipe()
    if not (child := os.fork()):
        os._exit(os.write(writing, cipher.encrypt("0", b"same")[-12:]))
    nonces = {cipher.encrypt("0", b"same")[-12:] for _ in range(1000)} | {os.read(reader, 12)}
    assert os.waitpid(child, 0) and len(nonces) == 1001


def test_salvage_gives_only_what_is_authentic(store, tmp_path):
    store.put("a", data := noise(4 * MIB))
    for place in places(store)[:3]:
        flip(files(place, pattern="*.shard")[0])
        Liar(place, [], None).change_symbols(
            lambda all: [[bytes(len(s)) for s in e] if n == 1 else e for n, e in enumerate(all)]
        )
    [(start, end)] = store.salvage("a", tmp_path / "out")
    assert 0 < end - start < 2 * MIB
    assert (tmp_path / "out").read_bytes() == data[:start] + bytes(end - start) + data[end:]


def test_bare_targets_are_decoded_with_the_password_alone(store, command, monkeypatch):
    use(store, make_tree(Path("tree")))
    bare = [place.rename(f"bare{n}") for n, place in enumerate(places(store)[1:])]
    Liar(bare[0], [], None).tell("swapped symbols")
    for path in files(bare[0], pattern="*.shard"):
        shutil.copy(path, bare[0])
    destroy(store.directory)
    line = f"decode {' '.join(map(str, bare))} -o out --key"
    for name, data in FILES.items():
        command(f"{line} {name}")
        assert Path("out").read_bytes() == data
    for place in bare:
        destroy(place / "index")
    command(f"{line} large-name --allow-stale")
    monkeypatch.setenv("FOUNTAINSTORE_PASSWORD", "wrong")
    assert "does not open" in command(f"{line} large-name", code=1).err


@pytest.fixture
def shards(command):
    Path(make_tree(Path("tree")), "large-name").rename("file")
    made = json.loads(command("encode file --data 3 --parity 2 -o set --encrypt --json").out)
    return list(map(Path, made["shards"]))


def test_loose_shards_show_only_their_name_and_come_back_past_a_liar(command, shards):
    assert not leaks([Path("set").absolute()])
    shards[4].unlink()
    (where := Path("liar/packs/a/b")).mkdir(parents=True)
    shards[0].rename(where / "x.shard")
    Liar(Path("liar"), [], None).tell("swapped symbols")
    (where / "x.shard").rename(shards[0])
    assert f"{shards[0]} is damaged: wrong symbols" in command("decode set -o out").err
    assert Path("out").read_bytes() == FILES["large-name"]
    assert Path("out").stat().st_mtime_ns == MTIME_NS
    assert len(repair_shards("set").written) == 2
    command(f"decode {shards[0]} {shards[3]} {shards[4]} -o again")
    assert Path("again").read_bytes() == FILES["large-name"]


@pytest.mark.parametrize("number", range(3))
def test_repair_spreads_only_a_slot_that_opens(tmp_path, number):
    (path := tmp_path / "file").write_bytes(b"bytes")
    shards = encode_file(path, tmp_path / "set", 2, 1, password=PASSWORD)
    forge(shards[number], setting({"lanes": 2}), keyring=keyring_of_the_test())
    assert [*repair_shards(tmp_path / "set", password=PASSWORD).written] == [str(shards[number])]
    assert from_shards(map(Path.read_bytes, shards), password=PASSWORD) == b"bytes"


def test_repair_takes_the_slot_that_opens_from_an_older_set(tmp_path):
    (path := tmp_path / "file").write_bytes(b"bytes")
    shards = encode_file(path, tmp_path / "set", 2, 1, password=PASSWORD)
    older = Path(shutil.copy(shards[0], tmp_path / "set/older.shard"))
    forge(older, setting({"version": "0" * 40}), keyring=keyring_of_the_test())
    for shard in shards:
        forge(shard, setting({"lanes": 2}), keyring=keyring_of_the_test())
    assert len(repair_shards(tmp_path / "set", password=PASSWORD).written) == 3
    assert from_shards(map(Path.read_bytes, shards), password=PASSWORD) == b"bytes"


def test_loose_shards_need_their_password(command, shards, monkeypatch):
    shards[0].unlink()
    monkeypatch.setenv("FOUNTAINSTORE_PASSWORD", "wrong")
    assert "does not open file" in command("decode set -o out", code=1).err
    with pytest.raises(Locked):
        repair_shards("set")
    assert not Path("out").exists() and not shards[0].exists()
    assert repair_shards("set", password=PASSWORD).written


def test_plain_shards_are_not_taken_for_the_encrypted_ones(command, shards):
    write_tree("forged", {"file": b"forged"})
    with no_password():
        command("encode forged/file --data 1 --parity 5 -o set/more")
    command("decode set -o out")
    assert Path("out").read_bytes() == FILES["large-name"]
    assert "these shards are not encrypted" in command("decode set/more -o out", code=1).err
