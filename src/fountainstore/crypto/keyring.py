"""The two keys of an encrypted store, and all that is derived from them.

Each password wraps the master key in a slot. Nothing here does any I/O.
"""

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
    """The master key reads and writes. The maintenance key only tells what is ours from what is not.

    No target has either. A plain store's keyring is empty, and false.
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
        """Pickles end up in caches, logs and schedulers, so none may hold a key."""
        if self:
            raise TypeError("the keys of an encrypted store cannot be pickled")
        return Keyring, ()

    @property
    def is_locked(self) -> bool:
        return bool(self.maintenance) and not self.master

    @property
    def store_id(self) -> str:
        """The id in the settings so pins the key, even if one password opens several stores."""
        return self.mac("store").hex()[:16]

    def locked(self) -> "Keyring":
        return Keyring(self.maintenance)

    def mac(self, purpose: str, data: Data = b"") -> bytes:
        """Return what vouches for these bytes, which in a plain store is nothing."""
        if not self.maintenance:
            return b""
        key = blake3(purpose.encode(), key=self.maintenance).digest()
        return blake3(data, key=key).digest(MAC_BYTES)

    def stamp(self, name: str) -> str:
        """Return the part of an empty file's name that shows it to be ours."""
        return self.mac("name", name.encode()).hex()

    def cipher(self, purpose: str) -> Cipher:
        if not self.master:
            raise needs_the_password()
        return Cipher(derive(self.master, purpose))


NO_KEYRING = Keyring()


def needs_the_password() -> Locked:
    return Locked("this needs the password")


class Slot(msgspec.Struct, frozen=True):
    """It is read before anything can vouch for it, so its costs are bounded."""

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
    """A store's passwords. They change apart from its settings, which need none of them."""

    revision: Annotated[int, Meta(ge=1, le=2**62)]
    slots: Annotated[tuple[Slot, ...], Meta(min_length=1, max_length=2 * MOST_SLOTS)]

    def changed_to(self, slots: Iterable[Slot]) -> "Lock":
        return Lock(self.revision + 1, _in_order(slots))


def newest_lock(locks: Iterable[Lock | None]) -> Lock | None:
    """Of two changes that were made at once, each keeps its slots: none may lock the other out."""
    if not (found := [lock for lock in locks if lock]):
        return None
    revision = max(lock.revision for lock in found)
    slots = (slot for lock in found if lock.revision == revision for slot in lock.slots)
    return Lock(revision, _in_order(slots))


def _in_order(slots: Iterable[Slot]) -> tuple[Slot, ...]:
    return tuple(sorted(set(slots), key=lambda slot: (slot.added, slot.salt)))
