"""The keys of an encrypted store, and the slots in which passwords wrap the master key."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Protocol

import msgspec
from blake3 import blake3
from msgspec import Meta

from fountainstore.crypto.primitives import CIPHER_OVERHEAD, KEY_BYTES, Cipher, derive, stretch
from fountainstore.errors import Damaged, Locked
from fountainstore.system.files import Data
from fountainstore.system.threads import cached_property

MAC_BYTES = 16
MOST_SLOTS = 16
COSTS = 64 << 10, 3, 4  # KiB, passes and lanes: RFC 9106's choice where memory is limited.
_SALT_BYTES, _WRAPPED_BYTES = 16, KEY_BYTES + CIPHER_OVERHEAD
MASTER = ""  # The id of the master key, which is the first generation.

KeyId = Annotated[str, Meta(pattern=r"^(?:[0-9a-f]{32})?\Z")]
Salt = Annotated[bytes, Meta(min_length=_SALT_BYTES, max_length=_SALT_BYTES)]


class KeySource(Protocol):
    """Where a keyring gets the keys that came after the master key."""

    def key(self, id: str) -> bytes:
        """Return a key, or raise `Locked`."""

    def newest_key(self) -> str:
        """Return the id of the key for new data."""


@dataclass(frozen=True)
class Keyring:
    """The master key and its successors encrypt. The maintenance key only authenticates.

    No target can read them. The keyring of an unencrypted store is empty, and false.
    """

    maintenance: bytes = field(default=b"", repr=False)
    master: bytes = field(default=b"", repr=False)
    slot: bytes = field(default=b"", repr=False)  # The salt of the slot that was opened.
    private: bytes = field(default=b"", repr=False)  # That slot's key, to which new keys are sent.
    source: KeySource | None = field(default=None, repr=False, compare=False)

    @classmethod
    def new(cls) -> "Keyring":
        return cls.of(os.urandom(KEY_BYTES))

    @classmethod
    def of(cls, master: bytes, slot: bytes = b"", private: bytes = b"") -> "Keyring":
        return cls(derive(master, "upkeep"), master, slot, private)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Keyring":
        return cls.of(data[:KEY_BYTES], data[2 * KEY_BYTES :], data[KEY_BYTES : 2 * KEY_BYTES])

    def to_bytes(self) -> bytes:
        """Return the secrets that a password gave, for a child process."""
        return self.master + self.private + self.slot

    def using(self, source: KeySource) -> "Keyring":
        return Keyring(self.maintenance, self.master, self.slot, self.private, source)

    def __bool__(self) -> bool:
        return bool(self.maintenance)

    def __reduce__(self) -> tuple[object, ...]:
        """Refuse to pickle keys, since pickles end up in caches, logs and schedulers."""
        if self:
            raise TypeError("the keys of an encrypted store cannot be pickled")
        return Keyring, ()

    @property
    def is_locked(self) -> bool:
        return bool(self.maintenance) and not self.master

    @property
    def store_id(self) -> str:
        """The store's id. It ties the settings to this key, even if stores share a password."""
        return self.mac("store").hex()[:16]

    def locked(self) -> "Keyring":
        return Keyring(self.maintenance)

    def mac(self, purpose: str, data: Data = b"") -> bytes:
        """Return the MAC of `data`, or no bytes if the store is not encrypted."""
        if not self.maintenance:
            return b""
        key = blake3(purpose.encode(), key=self.maintenance).digest()
        return blake3(data, key=key).digest(MAC_BYTES)

    def stamp(self, name: str) -> str:
        """Return a MAC to put in the name of an empty file, which has no contents to carry one."""
        return self.mac("name", name.encode()).hex()

    @cached_property
    def newest_key(self) -> str:
        """The id of the key for new data. It stays the same for one keyring.

        Ask only in order to write: it may update the markers, and raises if no key is safe.
        """
        return self.source.newest_key() if self.source else MASTER

    def secret(self, purpose: str, key: str = MASTER) -> bytes:
        """Derive 32 bytes for one purpose from the key with this id."""
        if not self.master:
            raise needs_the_password()
        if key == MASTER:
            return derive(self.master, purpose)
        if not self.source:
            raise Locked("this is under a later key of a store. Give its markers too.")
        return derive(self.source.key(key), purpose)

    def cipher(self, purpose: str, key: str = MASTER) -> Cipher:
        return Cipher(self.secret(purpose, key))


NO_KEYRING = Keyring()


def needs_the_password() -> Locked:
    return Locked("this needs the password")


class Slot(msgspec.Struct, frozen=True):
    """The master key, wrapped by one password. It is read unauthenticated, so costs are bounded."""

    salt: Salt
    kib: Annotated[int, Meta(ge=64, le=512 << 10)]
    passes: Annotated[int, Meta(ge=1, le=8)]
    lanes: Annotated[int, Meta(ge=1, le=8)]
    wrapped: Annotated[bytes, Meta(min_length=_WRAPPED_BYTES, max_length=_WRAPPED_BYTES)]
    added: Annotated[int, Meta(ge=0, lt=2**36)]  # Unix time.

    @classmethod
    def new(cls, keyring: Keyring, password: bytes) -> "Slot":
        return cls.with_keyring(keyring, password)[0]

    @classmethod
    def with_keyring(cls, keyring: Keyring, password: bytes) -> tuple["Slot", Keyring]:
        """Return a new slot, and the keyring that the password gets from it."""
        salt = os.urandom(_SALT_BYTES)
        stretched = stretch(password, salt, *COSTS)
        wrapped = Cipher(stretched).encrypt("slot", keyring.master)
        opened = Keyring.of(keyring.master, salt, derive(stretched, "private"))
        return cls(salt, *COSTS, wrapped, int(time.time())), opened

    @property
    def id(self) -> str:
        return slot_id(self.salt)

    def open(self, password: bytes) -> Keyring | None:
        stretched = stretch(password, self.salt, self.kib, self.passes, self.lanes)
        with suppress(Damaged):
            master = bytes(Cipher(stretched).decrypt("slot", self.wrapped))
            return Keyring.of(master, self.salt, derive(stretched, "private"))
        return None


def slot_id(salt: bytes) -> str:
    return salt[:4].hex()
