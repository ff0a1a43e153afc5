"""Each password wraps the master key in a slot. Nothing here does any I/O."""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated

import msgspec
from msgspec import Meta

from fountainstore.crypto.keyring import Keyring
from fountainstore.crypto.primitives import CIPHER_OVERHEAD, KEY_BYTES, Cipher, stretch
from fountainstore.errors import Damaged

MOST_SLOTS = 16
COSTS = 64 << 10, 3, 4  # KiB, passes and lanes: RFC 9106's choice where memory is limited.
_SALT_BYTES, _WRAPPED_BYTES = 16, KEY_BYTES + CIPHER_OVERHEAD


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
