"""Add and remove a store's passwords. The master key stays, so no data is rewritten."""

from dataclasses import dataclass
from datetime import UTC, datetime

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.markers import update_markers
from fountainstore.cluster.state import ClusterState
from fountainstore.crypto.keyring import MOST_SLOTS, Lock, Slot
from fountainstore.errors import CannotKeepPromise, InvalidValue, Unavailable


@dataclass(frozen=True)
class PasswordInfo:
    """One of the passwords that open a store. Its `id` reveals nothing about the password."""

    id: str
    added: datetime

    @classmethod
    def of(cls, slot: Slot) -> "PasswordInfo":
        return cls(slot.id, datetime.fromtimestamp(slot.added, UTC))


def list_passwords(cluster: Cluster) -> list[PasswordInfo]:
    return list(map(PasswordInfo.of, _lock_of(cluster.read_state()).slots))


def add_password(cluster: Cluster, password: bytes) -> PasswordInfo:
    lock = _lock_of(state := cluster.read_state())
    if len(lock.slots) >= MOST_SLOTS:
        raise InvalidValue(f"a store may have {MOST_SLOTS} passwords. Remove one first.")
    for slot in lock.slots:
        if slot.open(password):
            raise InvalidValue(f"the store has this password already, as {slot.id}")
    slot = Slot.new(state.keyring, password)
    _change(cluster, lock, [*lock.slots, slot])
    return PasswordInfo.of(slot)


def remove_password(cluster: Cluster, id: str) -> None:
    lock = _lock_of(cluster.read_state())
    if len(others := [slot for slot in lock.slots if slot.id != id]) == len(lock.slots):
        # What was given is not shown: it may be the password itself.
        raise InvalidValue("no password has this id. See `fountainstore password list`.")
    if not others:
        raise InvalidValue("the last password cannot be removed. Add another first.")
    _change(cluster, lock, others)


def _lock_of(state: ClusterState) -> Lock:
    if not state.settings.encrypted:
        raise InvalidValue("this store is not encrypted, so it has no passwords")
    if not (state.password_slots and state.has_read_quorum):
        raise Unavailable(
            f"too many targets are away to know the passwords. {state.offline_note()}"
        )
    return state.password_slots


def _change(cluster: Cluster, before: Lock, slots: list[Slot]) -> None:
    """Write the new passwords to the markers. Raise unless that would survive `parity` losses."""
    state, wanted = cluster.read_state(), before.changed_to(slots)
    if _lock_of(state) != before:
        raise CannotKeepPromise("the passwords have just been changed by another command")
    if state.has_quorum(state.writable):
        update_markers(state, wanted)
    state = cluster.read_state()
    holders = [target for target, marker in state.markers.items() if marker.lock == wanted]
    if not state.has_quorum(holders) or state.password_slots != wanted:
        raise CannotKeepPromise(
            f"too few targets took the change, so do not rely on it. See `fountainstore password "
            f"list`. {state.unwritable_note()}".strip()
        )
    for target in state.members.keys() - holders:
        cluster.warn(f"{state.where(target)} has the old passwords until it is back and repaired.")
