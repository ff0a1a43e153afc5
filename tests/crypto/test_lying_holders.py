"""`decode` has only files to go by. One of those who held them cannot mislead it."""

import os
import random
import shutil
from pathlib import Path

import pytest

from crypto.liar import Liar, relabel, spoil_symbols
from fountainstore import Store, decode_file, encode_file, repair_shards
from fountainstore.backends.protocol import MARKER
from fountainstore.crypto.keyring import Keyring
from fountainstore.objects import transaction
from helpers import PASSWORD, make_store, noise, places, segments

pytestmark = pytest.mark.formats("encrypted")


@pytest.fixture(autouse=True)
def a_key_for_each(store_format, monkeypatch):
    monkeypatch.setattr(Keyring, "new", lambda: Keyring.of(os.urandom(32)))


@pytest.fixture
def decode(command):
    def run(where, key, code=0):
        done = command(f"decode {' '.join(map(str, where))} --key {key} -o out", code=code)
        return done.err if code else (Path("out").read_bytes(), done.err)

    return run


def loose_set(root, data, k, m):
    """Return the holders, each with one shard of `doc`."""
    (root / "doc").write_bytes(data)
    holders = [root / "holders" / str(number) for number in range(k + m)]
    paths = encode_file(root / "doc", root / "made", k, m, password=PASSWORD)
    for holder, path in zip(holders, paths, strict=True):
        holder.mkdir(parents=True, exist_ok=True)
        path.replace(holder / "shard")
    return holders


def test_links_to_the_others_segments_hide_none_of_them(store, decode):
    liar, *honest = places(store)
    store.put("a", b"old")
    before = {path: path.read_bytes() for path in segments(liar)}
    store.put("a", b"new")
    for path in segments(liar):
        path.unlink()
    for path, data in before.items():
        path.write_bytes(data)
    for number, path in enumerate(path for place in honest for path in segments(place)):
        (liar / str(number)).symlink_to(path)
    assert decode([liar, *honest], "a") == (b"new", "")


@pytest.mark.formats("plain", "encrypted")
def test_a_write_that_lands_after_gc_has_forgotten_still_counts(store, decode, monkeypatch):
    store.put("a", b"old")
    store.put("gone", b"")
    store.delete("gone")
    real, names = transaction.send, []

    def send(index, state, builder, *rest, **named):
        assert Store(store.directory).gc(forget=True).forgotten == 1
        names.append(builder.name)
        return real(index, state, builder, *rest, **named)

    monkeypatch.setattr(transaction, "send", send)
    store.put("a", b"new")
    assert decode(places(store), "a") == (b"new", "")
    (places(store)[0] / f"index/{names[0]}.segment").unlink()
    assert f"a later version of a, or its deletion: {names[0]}" in decode(places(store), "a", 4)


def test_another_store_with_the_same_password_is_never_taken_for_it(tmp_path, decode):
    ours = make_store(tmp_path / "ours", 3, 1)
    other = make_store(tmp_path / "other", 2, 1)
    ours.put("a", b"ours")
    other.put("a", b"the other's")
    for number in range(4):
        shutil.copytree(places(other)[0], places(ours)[0] / str(number))
    assert "several stores" in decode(places(ours), "a", code=1)
    assert decode(places(ours)[1:], "a")[0] == b"ours"


def test_a_forged_name_neither_hides_a_loose_set_nor_rolls_it_back(tmp_path, decode):
    old = (loose_set(tmp_path, b"old", 1, 2)[0] / "shard").read_bytes()
    holders = loose_set(tmp_path, b"new", 1, 2)
    relabel(holders[0] / "shard", lambda fields: fields.update(key="another"))
    (holders[0] / "the old one").write_bytes(old)
    assert decode(holders, "doc")[0] == b"new"


def test_files_that_look_like_a_stores_do_not_hide_a_loose_set(tmp_path, store, decode):
    holders = loose_set(tmp_path, b"true", 2, 1)
    (holders[0] / "index").mkdir()
    (holders[0] / "index" / f"{'1' * 40}.segment").touch()
    assert decode(holders, "doc")[0] == b"true"
    shutil.copy(places(store)[0] / MARKER, holders[0])
    (liar := Liar(holders[0], [], random.Random(0))).remember()
    liar.tell("a lock of its own")
    assert decode(holders, "doc")[0] == b"true"


@pytest.mark.parametrize("copies", [1, 300])
def test_no_number_of_copies_hides_who_lies(tmp_path, copies):
    holders = loose_set(tmp_path, data := noise(20_000), 3, 2)
    true = (wrong := holders[0] / "shard").read_bytes()
    spoil_symbols(wrong)
    for number in range(copies):
        shutil.copy(wrong, holders[0] / str(number))
    for where in (holders, holders[0].parent):
        decode_file(where, tmp_path / "out", password=PASSWORD)
        assert (tmp_path / "out").read_bytes() == data
    assert len(repair_shards(holders[0].parent).written) > 1 and wrong.read_bytes() == true
