"""Wrappers around `cryptography`, which is an optional extra and is imported on first use."""

import os
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING

from fountainstore.errors import Damaged, Unsupported, raise_if_exhausted
from fountainstore.system.buffers import empty
from fountainstore.system.files import Data
from fountainstore.system.threads import lock_that_forks_wait_for

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.hpke import Suite

KEY_BYTES = 32
_NONCE_BYTES, _TAG_BYTES = 12, 16
CIPHER_OVERHEAD = _TAG_BYTES + _NONCE_BYTES
SEALED_KEY_BYTES = 2 * KEY_BYTES + _TAG_BYTES  # An ephemeral public key, the key, and a tag.
_stretching = lock_that_forks_wait_for()  # A forked child would hang on OpenSSL's threads.


def require_cryptography() -> None:
    if not find_spec("cryptography"):
        raise Unsupported("encryption needs an extra: pip install 'fountainstore[crypto]'")


def derive(master: bytes, purpose: str) -> bytes:
    """Derive a key for one purpose with HKDF-SHA256."""
    require_cryptography()
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

    return HKDF(SHA256(), KEY_BYTES, None, f"fountainstore {purpose}".encode()).derive(master)


def stretch(password: bytes, salt: bytes, kib: int, passes: int, lanes: int) -> bytes:
    """Derive a key from a password with Argon2id."""
    require_cryptography()
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

    costs = {"memory_cost": kib, "iterations": passes, "lanes": lanes}
    try:
        with _stretching:
            argon = Argon2id(salt=salt, length=KEY_BYTES, ad=None, secret=None, **costs)
            return argon.derive(password)
    except UnsupportedAlgorithm:
        raise Unsupported(
            "passwords need Argon2id, which this OpenSSL lacks: it is older than 3.2, or in FIPS "
            "mode. The wheel of `cryptography` has it: pip install --force-reinstall cryptography"
        ) from None
    except MemoryError as error:
        raise_if_exhausted(error)
        raise


def public_key_of(private: bytes) -> bytes:
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

    return X25519PrivateKey.from_private_bytes(private).public_key().public_bytes_raw()


def seal(public: bytes, id: str, key: bytes) -> bytes:
    """Encrypt the key with this id to an X25519 public key, with HPKE."""
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey

    try:
        return _hpke().encrypt(key, X25519PublicKey.from_public_bytes(public), _info(id))
    except ValueError:
        raise Damaged("a password's public key is not valid") from None


def open_sealed(private: bytes, id: str, sealed: bytes) -> bytes:
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

    try:
        return _hpke().decrypt(sealed, X25519PrivateKey.from_private_bytes(private), _info(id))
    except (InvalidTag, ValueError):
        raise Damaged("it is not authentic") from None


def _hpke() -> "Suite":
    from cryptography.hazmat.primitives.hpke import AEAD, KDF, KEM, Suite

    return Suite(KEM.X25519, KDF.HKDF_SHA256, AEAD.AES_256_GCM)


def _info(id: str) -> bytes:
    return f"fountainstore key {id}".encode()


class Cipher:
    """AES-256-GCM under one key. A message is its ciphertext, its tag and its nonce.

    Every nonce is random, so no retry, fork or rewrite reuses one. The associated data says where
    a message belongs, so one that is moved elsewhere fails to decrypt.
    """

    def __init__(self, key: bytes) -> None:
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        self._aes = AESGCM(key)

    def encrypt(self, associated_data: str, data: Data) -> bytes:
        message = memoryview(bytearray(len(data) + CIPHER_OVERHEAD))
        self.encrypt_all([(associated_data, data, message)])
        return bytes(message)

    def encrypt_all(self, messages: Sequence[tuple[str, Data, memoryview]]) -> None:
        """Take the associated data and the bytes of each message, and the room to write it to."""
        nonces = os.urandom(_NONCE_BYTES * len(messages))
        for number, (associated_data, data, message) in enumerate(messages):
            nonce = nonces[number * _NONCE_BYTES : (number + 1) * _NONCE_BYTES]
            message[-_NONCE_BYTES:] = nonce
            self._aes.encrypt_into(nonce, data, associated_data.encode(), message[:-_NONCE_BYTES])

    def decrypt(self, associated_data: str, message: Data) -> memoryview:
        if len(view := memoryview(message)) < CIPHER_OVERHEAD:
            raise Damaged("it is cut short")
        data = empty(len(view) - CIPHER_OVERHEAD).data
        self.decrypt_all([(associated_data, view, data)])
        return data

    def decrypt_all(self, messages: Iterable[tuple[str, memoryview, memoryview]]) -> None:
        """Take the associated data of each message, the message, and the room for its bytes."""
        from cryptography.exceptions import InvalidTag

        try:
            for associated_data, message, data in messages:
                nonce, sealed = message[-_NONCE_BYTES:], message[:-_NONCE_BYTES]
                self._aes.decrypt_into(nonce, sealed, associated_data.encode(), data)
        except InvalidTag:
            raise Damaged("it is not authentic") from None
