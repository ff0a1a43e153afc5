"""The keys that one password reaches through a lock, and the changes that they allow.

Whoever had a removed password can still forge markers. So nothing in a lock is trusted for being
there: a key counts once it was unwrapped, and a public key once the newest keys vouch for it.
"""

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from hmac import compare_digest

from blake3 import blake3

from fountainstore.crypto.keyring import MAC_BYTES, MASTER, Keyring, Slot
from fountainstore.crypto.lock import TOKEN_BYTES, Generation, Grant, Lock, id_of_token, merge_locks
from fountainstore.crypto.primitives import (
    KEY_BYTES,
    Cipher,
    derive,
    open_sealed,
    public_key_of,
    seal,
)
from fountainstore.errors import Damaged, Locked

REMOVED = (
    "the password that opened this store has been removed, so it can neither write nor read what "
    "was stored since. Open the store again with a current password."
)
LEFT_OUT = (
    "this password lacks the store's newest key, because it was added while another was being "
    "removed. Run `fountainstore password add` with another password, and add it again."
)


class HeldKeys:
    """What one password makes of one lock. It never changes."""

    def __init__(self, keyring: Keyring, lock: Lock, known: Mapping[str, bytes] = {}) -> None:
        """`known` has the keys that were unwrapped earlier, whose grants may be gone by now."""
        self.lock, self._keyring = lock, keyring
        self.keys = {**known, MASTER: keyring.master}
        for grant in (each for each in lock.grants if each.slot == keyring.slot and each.sealed):
            with suppress(Damaged):
                key = open_sealed(keyring.private, grant.key, grant.sealed)
                if _id_of(key) == grant.key:
                    self.keys[grant.key] = key
        # The keys that no other of ours wraps. Ordinarily that is just the newest.
        self.tips = sorted(self._unwrap_parents())

    def _unwrap_parents(self) -> set[str]:
        """Add all the keys that ours wrap, and return the ids of those that none wraps."""
        records: dict[str, list[Generation]] = {}
        for generation in self.lock.generations:
            records.setdefault(generation.id, []).append(generation)
        waiting, wrapped = list(self.keys), set()
        while waiting:
            child = waiting.pop()
            for generation in records.get(child, ()):
                for parent in _parents_in(generation, self.keys[child]):
                    wrapped.add(id := MASTER if parent == self.keys[MASTER] else _id_of(parent))
                    if id not in self.keys:
                        self.keys[id] = parent
                        waiting.append(id)
        return self.keys.keys() - wrapped

    @property
    def refusal(self) -> str | None:
        """Why this password may not write, if it may not."""
        own, lock = self._keyring.slot, self.lock
        is_current = not own or any(slot.salt == own for slot in lock.current_slots)
        if is_current and lock.newest_key in self.keys:
            return None
        return LEFT_OUT if any(slot.salt == own for slot in lock.slots) else REMOVED

    @property
    def is_forked(self) -> bool:
        """Whether the newest key was made without one of ours, so a removed password may know it.

        That follows from concurrent changes, and from a forged generation.
        """
        return self.tips != [self.lock.newest_key]

    def key(self, id: str) -> bytes:
        if id not in self.keys:
            raise Locked(
                self.refusal
                or "some data is under a key that this password cannot reach. If targets are away "
                "or were restored from a copy, bring back the newer ones. If two passwords were "
                "removed at once, add the other one again with `fountainstore password add`."
            )
        return self.keys[id]

    def newest_key(self) -> str:
        if self.refusal:
            raise Locked(self.refusal)
        return self.lock.newest_key

    def public_key(self, slot: Slot, under: Collection[str]) -> bytes | None:
        """Like `vouched_for`, but the public key of our own slot needs no grant."""
        if slot.salt == self._keyring.slot:
            return public_key_of(self._keyring.private)
        return self.vouched_for(slot, under)

    def vouched_for(self, slot: Slot, under: Collection[str]) -> bytes | None:
        """Return a slot's public key, if it has a genuine grant of each of these keys."""
        vouchers: dict[bytes, set[str]] = {}
        for grant in (each for each in self.lock.grants if each.slot == slot.salt):
            key = self.keys.get(grant.key)
            if key and compare_digest(grant.mac, _mac(key, grant.slot, grant.public)):
                vouchers.setdefault(grant.public, set()).add(grant.key)
        return next((public for public, ids in vouchers.items() if ids >= set(under)), None)

    def with_password(self, slot: Slot, opened: Keyring) -> Lock:
        """Return the lock with the newest key granted to a slot. `opened` is its keyring."""
        newest = self.newest_key()
        grants = [_grant(newest, self.keys[newest], slot.salt, public_key_of(opened.private))]
        own = self._keyring
        if own.slot and not any(grant.slot == own.slot for grant in [*self.lock.grants, *grants]):
            grants.append(_grant(newest, self.keys[newest], own.slot, public_key_of(own.private)))
        return self._merged(Lock(self.lock.revision, (slot,), (), tuple(grants)))

    def with_new_key(self, revision: int, slots: Collection[Slot]) -> Lock:
        """Return the lock with a new key, for those of these slots that all our tips vouch for."""
        key, parents = os.urandom(KEY_BYTES), [self.keys[id] for id in self.tips]
        publics = {slot.salt: self.public_key(slot, self.tips) for slot in slots}
        grants = [_grant(_id_of(key), key, salt, each) for salt, each in publics.items() if each]
        removed = {slot.salt for slot in self.lock.slots} - {grant.slot for grant in grants}
        wrapped = Cipher(derive(key, "parents")).encrypt("parents", b"".join(parents))
        retires = tuple(map(_token_of, parents))
        generation = Generation(revision, _id_of(key), wrapped, retires, tuple(sorted(removed)))
        return self._merged(Lock(revision, (), (generation,), tuple(grants)))

    def _merged(self, additions: Lock) -> Lock:
        merged = merge_locks([self.lock, additions])
        assert merged
        return merged


def first_lock(slot: Slot, keyring: Keyring) -> Lock:
    """Return the lock of a new store. `keyring` is the one that the slot opens."""
    grant = _grant(MASTER, keyring.master, slot.salt, public_key_of(keyring.private))
    return Lock(1, (slot,), (), (grant,))


def _grant(id: str, key: bytes, salt: bytes, public: bytes) -> Grant:
    sealed = b"" if id == MASTER else seal(public, id, key)  # The slot itself wraps the master key.
    return Grant(id, salt, public, sealed, _mac(key, salt, public))


def _mac(key: bytes, salt: bytes, public: bytes) -> bytes:
    return blake3(salt + public, key=derive(key, "grant")).digest(MAC_BYTES)


def _token_of(key: bytes) -> bytes:
    return derive(key, "token")[:TOKEN_BYTES]


def _id_of(key: bytes) -> str:
    return id_of_token(_token_of(key))


def _parents_in(generation: Generation, key: bytes) -> list[bytes]:
    try:
        keys = bytes(Cipher(derive(key, "parents")).decrypt("parents", generation.parents))
    except Damaged:
        return []
    return [keys[start : start + KEY_BYTES] for start in range(0, len(keys), KEY_BYTES)]
