"""The format page's figures, and the reader that is written from it."""

import re

import pytest

from crypto.liar import Liar
from format import plain_crypto, plain_reader
from fountainstore import Store
from fountainstore.crypto import keyring, primitives
from fountainstore.crypto.keyring import COSTS, Slot
from helpers import KEYRING, MIB, PASSWORD, ROOT, destroy, files, noise, places, text
from index.stored import objects, packs, put_all


def test_the_known_answers(monkeypatch):
    page = (ROOT / "docs/format-encryption.md").read_text().partition("## Known answers")[2]
    monkeypatch.setattr("os.urandom", lambda size: bytes(range(size)))
    monkeypatch.setattr(keyring, "COSTS", COSTS)
    assert [bytes.fromhex(each) for each in re.findall(r"`([0-9a-f]{32,})`", page)] == [
        KEYRING.maintenance,
        KEYRING.mac("record", b"abc"),
        KEYRING.cipher("blob 0").encrypt("7", b"abc"),
        Slot.new(KEYRING, "café".encode()).wrapped,
    ]


def test_the_cipher_gives_the_answer_of_the_gcm_specification(monkeypatch):
    """Its test case 14: a key, a nonce and a block of zeros."""
    monkeypatch.setattr("os.urandom", bytes)
    message = primitives.Cipher(bytes(32)).encrypt("", bytes(16))
    assert message[:32].hex() == "cea7403d4d606b6e074ec5d3baf39d18d0d1c8a799996bf0265b98b5d48ab919"


@pytest.mark.formats("encrypted")
def test_the_plain_reader_opens_a_store_with_targets_missing(tmp_path, monkeypatch):
    monkeypatch.setattr("fountainstore.shards.layout.STRIPE_SYMBOLS", 16)
    store = Store.create(tmp_path / "store")
    contents = put_all(store, objects(3)) | {"tiny": b"tiny", "noise": noise(MIB // 4)}
    for key, data in (contents := contents | {"text": text(MIB // 4)}).items():
        if not key.startswith("d/"):
            store.put(key, data)
    store.delete("d/0001")
    first, second, *rest = where = places(store)
    destroy(first)
    Liar(second, [], None).tell("cut shards")
    for path in (path for place in rest for path in files(place, "text", "*.manifest")):
        path.unlink()
    found = {key: plain_reader.read(where, key, password=PASSWORD) for key in contents}
    assert found == contents | {"d/0001": None}

    pack = packs(rest[0])[0]
    table = plain_reader.pack_table(rest, pack.name, KEYRING.master)
    stamp = plain_crypto.mac(KEYRING.master, "name", f"{pack.name}.indexed".encode()).hex()
    assert len(table["entries"]) == 3 and (pack / f"{pack.name}.{stamp}.indexed").exists()
