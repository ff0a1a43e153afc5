"""The keys and the cipher of an encrypted store, from docs/format-encryption.md alone."""

import base64
import hmac
import unicodedata

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

from format.plain_errors import Lost


def master_in(slot, password):
    costs = {"memory_cost": slot["kib"], "iterations": slot["passes"], "lanes": slot["lanes"]}
    argon = Argon2id(salt=base64.b64decode(slot["salt"]), length=32, **costs)
    key = argon.derive(unicodedata.normalize("NFKC", password).encode())
    try:
        return decrypt(key, "slot", base64.b64decode(slot["wrapped"]))
    except Lost:
        return None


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
