"""The keys of an encrypted store, and the slots in which passwords wrap the master key."""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated

import msgspec
from blake3 import blake3
from msgspec import Meta

from fountainstore.crypto.primitives import CIPHER_OVERHEAD, KEY_BYTES, Cipher, derive, stretch
from fountainstore.errors import Damaged, Locked
from fountainstore.system.files import Data

MAC_BYTES = 16
MOST_SLOTS = 16
COSTS = 64 << 10, 3, 4  # KiB, passes and lanes: RFC 9106's choice where memory is limited.
_SALT_BYTES, _WRAPPED_BYTES = 16, KEY_BYTES + CIPHER_OVERHEAD


@dataclass(frozen=True)
class Keyring:
    """The master key encrypts and decrypts. The maintenance key only authenticates.

    Neither is stored on a target. The keyring of an unencrypted store is empty, and false.
    """

    maintenance: bytes = field(default=b"", repr=False)
    master: bytes = field(default=b"", repr=False)

    @classmethod
    def new(cls) -> "Keyring":
        return cls.of(os.urandom(KEY_BYTES))

    @classmethod
    def of(cls, master: bytes) -> "Keyring":
        return cls(derive(master, "upkeep"), master)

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

    @property
    def newest_key(self) -> str:
        """The id of the key that new data is encrypted under. The master key's is empty."""
        return ""

    def secret(self, purpose: str, key: str = "") -> bytes:
        """Derive 32 bytes for one purpose from the key with this id."""
        if not self.master:
            raise needs_the_password()
        return derive(self.master, purpose)

    def cipher(self, purpose: str, key: str = "") -> Cipher:
        return Cipher(self.secret(purpose, key))


NO_KEYRING = Keyring()


def needs_the_password() -> Locked:
    return Locked("this needs the password")


class Slot(msgspec.Struct, frozen=True):
    """The master key, wrapped by one password. It is read unauthenticated, so costs are bounded."""

    salt: Annotated[bytes, Meta(min_length=_SALT_BYTES, max_length=_SALT_BYTES)]
    kib: Annotated[int, Meta(ge=64, le=512 << 10)]
    passes: Annotated[int, Meta(ge=1, le=8)]
    lanes: Annotated[int, Meta(ge=1, le=8)]
    wrapped: Annotated[bytes, Meta(min_length=_WRAPPED_BYTES, max_length=_WRAPPED_BYTES)]
    added: Annotated[int, Meta(ge=0, lt=2**36)]  # Unix time.

    @classmethod
    def new(cls, keyring: Keyring, password: bytes) -> "Slot":
        salt = os.urandom(_SALT_BYTES)
        wrapped = Cipher(stretch(password, salt, *COSTS)).encrypt("slot", keyring.master)
        return cls(salt, *COSTS, wrapped, int(time.time()))

    @property
    def id(self) -> str:
        return self.salt[:4].hex()

    def open(self, password: bytes) -> Keyring | None:
        cipher = Cipher(stretch(password, self.salt, self.kib, self.passes, self.lanes))
        with suppress(Damaged):
            return Keyring.of(bytes(cipher.decrypt("slot", self.wrapped)))
        return None


class Lock(msgspec.Struct, frozen=True):
    """A store's password slots. They have their own revision, apart from the store's settings."""

    revision: Annotated[int, Meta(ge=1, le=2**62)]
    slots: Annotated[tuple[Slot, ...], Meta(min_length=1, max_length=2 * MOST_SLOTS)]

    def changed_to(self, slots: Iterable[Slot]) -> "Lock":
        return Lock(self.revision + 1, _in_order(slots))


def newest_lock(locks: Iterable[Lock | None]) -> Lock | None:
    """Return the highest revision. Concurrent changes are merged, so nobody is locked out."""
    if not (found := [lock for lock in locks if lock]):
        return None
    revision = max(lock.revision for lock in found)
    slots = (slot for lock in found if lock.revision == revision for slot in lock.slots)
    return Lock(revision, _in_order(slots))


def _in_order(slots: Iterable[Slot]) -> tuple[Slot, ...]:
    return tuple(sorted(set(slots), key=lambda slot: (slot.added, slot.salt)))
