"""Add and remove a store's passwords. A removal starts a new key, and no data is rewritten."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

from fountainstore.backends.protocol import INDEX
from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.keys import (
    ROUNDS,
    StoreKeys,
    back_off,
    holders_of,
    too_few_for_passwords,
)
from fountainstore.crypto.held_keys import HeldKeys
from fountainstore.crypto.keyring import MOST_SLOTS, Keyring, Slot, slot_id
from fountainstore.crypto.lock import MOST_GENERATIONS, Lock
from fountainstore.errors import CannotKeepPromise, InvalidValue

_OVERTAKEN = (
    "the passwords were changed by another command at the same time, so do not rely on this "
    "change. See `fountainstore password list`, and run it again."
)


@dataclass(frozen=True)
class PasswordInfo:
    """One of the passwords that open a store. Its `id` reveals nothing about the password."""

    id: str
    added: datetime

    @classmethod
    def of(cls, slot: Slot) -> "PasswordInfo":
        return cls(slot.id, datetime.fromtimestamp(slot.added, UTC))


def list_passwords(cluster: Cluster) -> list[PasswordInfo]:
    return list(map(PasswordInfo.of, _lock_of(cluster).current_slots))


def add_password(cluster: Cluster, password: bytes) -> PasswordInfo:
    """Give a password every key. One that the store has from format 2 gets its public key."""
    _lock_of(cluster)
    slot, opened = _slot_for(keys := cluster.keys, cluster.keyring, password)
    for _ in range(ROUNDS):  # A removal may retire the key that we grant.
        keys.newest_key()
        if (held := keys.read()[1]).is_forked:
            continue
        _, held = keys.publish(wanted := held.with_password(slot, opened))
        if slot in held.lock.current_slots:
            _warn_of_missed(cluster, wanted)
            return PasswordInfo.of(slot)
    raise CannotKeepPromise(_OVERTAKEN)


def _slot_for(keys: StoreKeys, keyring: Keyring, password: bytes) -> tuple[Slot, Keyring]:
    """Return the slot for a password that is to be added, and the keyring that it opens."""
    _, held = keys.read()
    newest, current = held.newest_key(), held.lock.current_slots
    for slot in held.lock.slots:
        if not (opened := slot.open(password)) or opened.master != keyring.master:
            continue
        if slot not in current:  # After concurrent changes, it may have a key that we lack.
            keys.borrow(opened)
        elif held.vouched_for(slot, [newest]):
            raise InvalidValue(f"the store has this password already, as {slot.id}")
        else:
            return slot, opened
    if len(current) >= MOST_SLOTS:
        raise InvalidValue(f"a store may have {MOST_SLOTS} passwords. Remove one first.")
    return Slot.with_keyring(keyring, password)


def remove_passwords(cluster: Cluster, ids: Collection[str]) -> None:
    """Start a key that these passwords do not get. A removal that was cut off can be run again."""
    lock, keys = _lock_of(cluster), cluster.keys
    earlier = (slot_id(salt) for each in lock.generations for salt in each.removed)
    known = [*(slot.id for slot in lock.slots), *earlier]
    if not ids or any(id not in known for id in ids):
        # What was given is not shown: it may be the password itself.
        raise InvalidValue("no password has this id. See `fountainstore password list`.")
    if len(lock.generations) >= MOST_GENERATIONS:
        raise InvalidValue(
            f"passwords may be removed from a store {MOST_GENERATIONS} times. To lock out another, "
            f"copy the objects to a new store."
        )
    keys.newest_key()
    remaining = _remaining(ids, keys.read()[1])  # So that a refusal changes nothing.
    for attempt in range(ROUNDS):
        if newest := keys.start_generation(partial(_remaining, ids)):
            keys.note(newest)
            lock = _lock_of(cluster)
            keys.warn_of_left_out(s for s in {*remaining, *lock.slots} if s.id not in ids)
            _warn_of_missed(cluster, lock)
            return
        back_off(attempt)
        if keys.read()[1].refusal:
            break
    raise CannotKeepPromise(_OVERTAKEN)


def _remaining(ids: Collection[str], held: HeldKeys) -> list[Slot]:
    """Return the slots that are to get the new key. Raise if one of them cannot."""
    newest = held.newest_key()
    remaining = [slot for slot in held.lock.current_slots if slot.id not in ids]
    if lacking := [slot.id for slot in remaining if not held.public_key(slot, [newest])]:
        raise InvalidValue(
            f"nothing was removed, because that would also lock out {', '.join(lacking)}. A "
            f"password from format 2 has no public key that a new key can be sent to. Add it once "
            f"more with `fountainstore password add`, or name it too, to remove it as well."
        )
    if not any(held.public_key(slot, held.tips) for slot in remaining):
        raise InvalidValue("the last password cannot be removed. Add another first.")
    return remaining


def _lock_of(cluster: Cluster) -> Lock:
    if not cluster.settings.encrypted:
        raise InvalidValue("this store is not encrypted, so it has no passwords")
    state, _ = cluster.list_folder(INDEX)
    if not (state.lock and state.has_read_quorum):
        raise too_few_for_passwords(state)
    return state.lock


def _warn_of_missed(cluster: Cluster, lock: Lock) -> None:
    state = cluster.read_state()
    for target in state.members.keys() - holders_of(state, lock):
        cluster.warn(f"{state.where(target)} has the old passwords until it is back and repaired.")
