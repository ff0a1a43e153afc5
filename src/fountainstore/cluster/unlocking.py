"""Get a store's keys: from a password and the markers, or from the maintenance key's file."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

from fountainstore.cluster.settings import FILE_NAME, Marker
from fountainstore.crypto.held_keys import LEFT_OUT, HeldKeys
from fountainstore.crypto.keyring import MOST_SLOTS, NO_KEYRING, Keyring, Slot
from fountainstore.crypto.lock import Lock, merge_locks
from fountainstore.crypto.primitives import KEY_BYTES
from fountainstore.errors import Damaged, InvalidValue, Locked, Unavailable, Unsupported, naming
from fountainstore.local.passwords import VARIABLE, password_for, password_source, wrong_password
from fountainstore.shards.records import unseal
from fountainstore.system.files import AtomicFile, write_whole
from fountainstore.system.owners import PRIVATE_FILE, Owner

KEY_FILE = "upkeep.key"


def locks_in(markers: Iterable[bytes], keyring: Keyring = NO_KEYRING) -> list[Lock]:
    """Return the locks in these markers. With a keyring, only in those that it authenticates."""
    locks = []
    for data in markers:
        with suppress(Damaged, Unsupported):
            locks.append(unseal(Marker, data, keyring).lock)
    return [lock for lock in locks if lock]


def open_lock(
    markers: Sequence[bytes],
    password: str | None,
    known: Keyring,
    what: str,
    store_id: str | None = None,
    remember: bool = False,
    copies: Callable[[], list[bytes]] = list,
) -> Keyring:
    """Return the keys that the password opens. Workers, which unlock for each task, `remember`.

    If the markers do not let the password in, their `copies` are fetched and tried as well.
    """
    secret = password_for(what, password)
    if not locks_in(markers):
        raise Unavailable(f"{what} cannot be unlocked: no target within reach has its passwords.")
    open_slot, failure = _opener(secret, remember), wrong_password(what, password)
    for more in (list, copies):
        sealed = [*markers, *more()]
        locks = locks_in(sealed, known) or locks_in(sealed)
        for slot, keyring, lock in _opened(sealed, locks, open_slot):
            if store_id in (None, keyring.store_id):
                if slot in lock.current_slots:
                    return keyring
                failure = Locked(LEFT_OUT)
    raise failure


def require_own_password(what: str, password: str | None) -> None:
    """Raise unless a worker has a password source. It cannot prompt: many share one terminal."""
    if not password_source(password):
        raise Locked(
            f"{what} is encrypted, and its key does not travel to workers or in a pickle. Set "
            f"{VARIABLE}, {VARIABLE}_FILE or {VARIABLE}_COMMAND in each worker's environment."
        )


def open_only_store(markers: Sequence[bytes], what: str) -> Keyring:
    """Return every key of a store whose id is unknown. Raise if the password opens several."""
    open_slot = _opener(password_for(what, None))
    found = _opened(markers, locks_in(markers), open_slot)
    if not (current := next((each for each in found if each[0] in each[2].current_slots), None)):
        raise wrong_password(what, None)
    _, keyring, lock = current
    others = [marker for marker in markers if not locks_in([marker], keyring)]
    if next(_opened(others, locks_in(others), open_slot), None):
        raise InvalidValue("these files are of several stores. Give the targets of one.")
    return keyring.using(HeldKeys(keyring, lock))


def _opened(
    markers: Sequence[bytes], locks: Iterable[Lock], open_slot: Callable[[Slot], Keyring | None]
) -> Iterator[tuple[Slot, Keyring, Lock]]:
    """Yield each slot that the password opens, its keyring, and the lock of that keyring's store.

    Any slot is safe to try: only someone with the password can have made one that it opens. Each
    try is slow on purpose, so the slots that most targets hold come first, and forgeries last.
    """
    slots = Counter(slot for lock in locks for slot in dict.fromkeys(lock.slots))
    for slot, _ in slots.most_common():
        keyring = open_slot(slot)
        # A target that missed the removal of a password must not let it in.
        lock = merge_locks(locks_in(markers, keyring)) if keyring else None
        if keyring and lock and slot in lock.slots:
            yield slot, keyring, lock


def _opener(secret: bytes, remember: bool = False) -> Callable[[Slot], Keyring | None]:
    """Return a function that opens slots with a password, and stretches it once for each."""
    return cache(lambda slot: _open_once(slot, secret) if remember else slot.open(secret))


@lru_cache(maxsize=MOST_SLOTS)
def _open_once(slot: Slot, secret: bytes) -> Keyring | None:
    return slot.open(secret)


def load_maintenance_key(directory: Path) -> Keyring:
    """Read the key file. If it is unusable return the empty keyring: the password restores it."""
    with suppress(OSError, ValueError):
        if len(key := bytes.fromhex((directory / KEY_FILE).read_text("ascii"))) == KEY_BYTES:
            return Keyring(key)
    return NO_KEYRING


def save_maintenance_key(directory: Path, keyring: Keyring) -> None:
    with naming(f"{directory / KEY_FILE} cannot be written"):
        owner = Owner.of(directory / FILE_NAME) or Owner.of(directory)
        file = AtomicFile(directory / KEY_FILE, PRIVATE_FILE, owner)
        write_whole(file, f"{keyring.maintenance.hex()}\n".encode())
