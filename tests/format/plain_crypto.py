"""The keys and the cipher of an encrypted store, from docs/format-encryption.md alone."""

import base64
import hmac
import unicodedata

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hpke import AEAD, KDF, KEM, Suite
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from format.plain_errors import Lost


class Master(bytes):
    """The master key. `private` is its slot's private key, and `later` has the other keys by id."""


def master_in(slot, password):
    costs = {"memory_cost": slot["kib"], "iterations": slot["passes"], "lanes": slot["lanes"]}
    argon = Argon2id(salt=base64.b64decode(slot["salt"]), length=32, **costs)
    key = argon.derive(unicodedata.normalize("NFKC", password).encode())
    try:
        master = Master(decrypt(key, "slot", base64.b64decode(slot["wrapped"])))
    except Lost:
        return None
    master.private, master.later = derived(key, "private"), {}
    return master


def take_later_keys(master, slot, generations, grants):
    """Open the slot's grants, and unwrap the parents of every key that is found."""
    suite = Suite(KEM.X25519, KDF.HKDF_SHA256, AEAD.AES_256_GCM)
    private, waiting = X25519PrivateKey.from_private_bytes(master.private), []
    for grant in grants:
        if grant["slot"] == slot["salt"] and grant["key"]:
            info = f"fountainstore key {grant['key']}".encode()
            waiting.append(suite.decrypt(base64.b64decode(grant["sealed"]), private, info))
    while waiting:
        key = waiting.pop()
        if (id := id_of(derived(key, "token")[:16])) not in master.later:
            master.later[id] = key
            for wrapped in {each["parents"] for each in generations if each["id"] == id}:
                parents = decrypt(derived(key, "parents"), "parents", base64.b64decode(wrapped))
                waiting += [parents[at : at + 32] for at in range(0, len(parents), 32)]


def id_of(token):
    return blake3(token).hexdigest()[:32]


def key_for(master, fields):
    """Return the key that a striping or a segment's trailer names."""
    if not (id := fields.get("key")):
        return master
    if id not in master.later:
        raise Lost("a later key")
    return master.later[id]


def derived(master, purpose):
    """HKDF-SHA256, written out in full."""
    extracted = hmac.digest(bytes(32), master, "sha256")
    return hmac.digest(extracted, b"fountainstore " + purpose.encode() + b"\1", "sha256")


def mac(master, purpose, data):
    key = blake3(purpose.encode(), key=derived(master, "upkeep")).digest()
    return blake3(data, key=key).digest()[:16]


def decrypt(key, place, message):
    try:
        return AESGCM(key).decrypt(message[-12:], message[:-12], str(place).encode())
    except InvalidTag:
        raise Lost("a message") from None
