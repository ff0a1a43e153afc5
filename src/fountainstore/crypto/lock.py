"""The lock that each marker holds: the password slots, and the generations of the store's key.

Nothing here needs a key, so that repair can merge and spread locks without a password.
"""

from collections.abc import Iterable
from typing import Annotated

import msgspec
from blake3 import blake3
from msgspec import Meta

from fountainstore.crypto.keyring import MAC_BYTES, MASTER, MOST_SLOTS, KeyId, Salt, Slot
from fountainstore.crypto.primitives import CIPHER_OVERHEAD, KEY_BYTES, SEALED_KEY_BYTES
from fountainstore.system.threads import cached_property

MOST_GENERATIONS = 500  # A lock has room for twice as many, since concurrent changes add some.
TOKEN_BYTES = 16
_MOST_PARENTS = 16

Revision = Annotated[int, Meta(ge=1, le=2**62)]
Token = Annotated[bytes, Meta(min_length=TOKEN_BYTES, max_length=TOKEN_BYTES)]


def id_of_token(token: bytes) -> str:
    return blake3(token).hexdigest(16)


class Generation(msgspec.Struct, frozen=True, order=True):
    """A key that replaces older ones for new data. Whoever has it can unwrap those.

    A key's id is the hash of a token that is derived from the key. So anybody can check that
    `retires` was written by someone who had those keys.
    """

    revision: Revision  # The one that was reserved for it.
    id: Annotated[str, Meta(pattern=r"^[0-9a-f]{32}\Z")]
    parents: Annotated[bytes, Meta(max_length=_MOST_PARENTS * KEY_BYTES + CIPHER_OVERHEAD)]
    retires: Annotated[tuple[Token, ...], Meta(max_length=_MOST_PARENTS)]
    removed: Annotated[tuple[Salt, ...], Meta(max_length=2 * MOST_SLOTS)]


class Grant(msgspec.Struct, frozen=True, order=True):
    """Gives one key to one slot. Its MAC shows that a holder of the key meant to."""

    key: KeyId
    slot: Salt
    public: Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]
    sealed: Annotated[bytes, Meta(max_length=SEALED_KEY_BYTES)]  # Empty for the master key.
    mac: Annotated[bytes, Meta(min_length=MAC_BYTES, max_length=MAC_BYTES)]


class Lock(msgspec.Struct, frozen=True, omit_defaults=True, dict=True):
    """A store's passwords and keys. They have their own revision, apart from the settings."""

    revision: Revision
    slots: Annotated[tuple[Slot, ...], Meta(min_length=1, max_length=2 * MOST_SLOTS)]
    generations: Annotated[tuple[Generation, ...], Meta(max_length=2 * MOST_GENERATIONS)] = ()
    grants: Annotated[tuple[Grant, ...], Meta(max_length=8 * MOST_SLOTS)] = ()

    @cached_property
    def live(self) -> tuple[Generation, ...]:
        """The generations that none retires. There are several only after concurrent changes."""
        retired = {id_of_token(token) for each in self.generations for token in each.retires}
        return tuple(each for each in self.generations if each.id not in retired)

    @property
    def newest_key(self) -> str:
        return max(self.live).id if self.live else MASTER

    @property
    def current_slots(self) -> list[Slot]:
        """The slots of the passwords that open the store: those that have the newest key."""
        if not self.generations:
            return list(self.slots)
        granted = {grant.slot for grant in self.grants if grant.key == self.newest_key}
        return [slot for slot in self.slots if slot.salt in granted]

    def includes(self, other: "Lock") -> bool:
        return merge_locks([self, other]) == self


def merge_locks(locks: Iterable[Lock | None]) -> Lock | None:
    """Unite the locks, whatever their revisions, so that no key is lost and nobody is locked out.

    Only two things are dropped: the grants of retired keys, and the slots of removed passwords.
    """
    if not (found := [lock for lock in locks if lock]):
        return None
    if all(lock == found[0] for lock in found):
        return found[0]
    revision = max(lock.revision for lock in found)
    generations = tuple(sorted({each for lock in found for each in lock.generations}))
    live = {each.id for each in Lock(revision, (), generations).live} or {MASTER}
    all_grants = {grant for lock in found for grant in lock.grants}
    grants = tuple(sorted(grant for grant in all_grants if grant.key in live))

    # Format 2 removed a password by leaving its slot, which has no grant, out of the next revision.
    salts = {slot.salt for lock in found if lock.revision == revision for slot in lock.slots}
    salts.update(grant.slot for grant in all_grants)
    salts.difference_update(salt for each in generations for salt in each.removed)
    salts.update(grant.slot for grant in grants)
    slots = {slot for lock in found for slot in lock.slots if slot.salt in salts}
    return Lock(revision, tuple(sorted(slots, key=_age)), generations, grants)


def _age(slot: Slot) -> tuple[object, ...]:
    return slot.added, *msgspec.structs.astuple(slot)
