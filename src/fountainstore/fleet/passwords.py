"""Add and remove a store's passwords. The master key stays, so no data is rewritten."""

from dataclasses import dataclass
from datetime import UTC, datetime

from fountainstore.crypto.lock import MOST_SLOTS, Lock, Slot
from fountainstore.errors import CannotKeepPromise, InvalidValue, Unavailable
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.markers import make_up_markers
from fountainstore.fleet.survey import Survey


@dataclass(frozen=True)
class PasswordInfo:
    """One of the passwords that open a store. Its `id` tells nothing of it."""

    id: str
    added: datetime

    @classmethod
    def of(cls, slot: Slot) -> "PasswordInfo":
        return cls(slot.id, datetime.fromtimestamp(slot.added, UTC))


def list_passwords(fleet: Fleet) -> list[PasswordInfo]:
    return list(map(PasswordInfo.of, _lock_of(fleet.survey()).slots))


def add_password(fleet: Fleet, password: bytes) -> PasswordInfo:
    lock = _lock_of(survey := fleet.survey())
    if len(lock.slots) >= MOST_SLOTS:
        raise InvalidValue(f"a store may have {MOST_SLOTS} passwords. Remove one first.")
    for same in (slot for slot in lock.slots if slot.open(password)):
        raise InvalidValue(f"the store has this password already, as {same.id}")
    slot = Slot.new(survey.keyring, password)
    _change(fleet, lock, [*lock.slots, slot])
    return PasswordInfo.of(slot)


def remove_password(fleet: Fleet, id: str) -> None:
    lock = _lock_of(fleet.survey())
    if len(others := [slot for slot in lock.slots if slot.id != id]) == len(lock.slots):
        # What was given is not shown: it may be the password itself.
        raise InvalidValue("no password has this id. See `fountainstore password list`.")
    if not others:
        raise InvalidValue("the last password cannot be removed. Add another first.")
    _change(fleet, lock, others)


def _lock_of(survey: Survey) -> Lock:
    if not survey.settings.encrypted:
        raise InvalidValue("this store is not encrypted, so it has no passwords")
    if not (survey.lock and survey.sees_everything):
        raise Unavailable(
            f"too many targets are away to know the passwords. {survey.offline_note()}"
        )
    return survey.lock


def _change(fleet: Fleet, before: Lock, slots: list[Slot]) -> None:
    """It counts as made once `parity` losses cannot hide it."""
    survey, wanted = fleet.survey(), before.changed_to(slots)
    if _lock_of(survey) != before:
        raise CannotKeepPromise("the passwords have just been changed by another command")
    if survey.are_enough(survey.writable):
        make_up_markers(survey, wanted)
    survey = fleet.survey()
    holders = [target for target, marker in survey.markers.items() if marker.lock == wanted]
    if not survey.are_enough(holders) or survey.lock != wanted:
        raise CannotKeepPromise(
            f"too few targets took the change, so do not rely on it. See `fountainstore password "
            f"list`. {survey.unwritable_note()}".strip()
        )
    for target in survey.members.keys() - holders:
        fleet.warn(f"{survey.where(target)} has the old passwords until it is back and repaired.")
