"""Get a store's keys: from a password and the markers, or from the maintenance key's file."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from fountainstore.cluster.settings import FILE_NAME, Marker
from fountainstore.crypto.keyring import MOST_SLOTS, NO_KEYRING, Keyring, Lock, Slot, newest_lock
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
) -> Keyring:
    """Return the keys that the password opens. Workers, which unlock for each task, `remember`."""
    secret = password_for(what, password)
    if not (locks := locks_in(markers, known) or locks_in(markers)):
        raise Unavailable(f"{what} cannot be unlocked: no target within reach has its passwords.")
    for keyring in _opened(markers, locks, secret, remember):
        if store_id in (None, keyring.store_id):
            return keyring
    raise wrong_password(what, password)


def require_own_password(what: str, password: str | None) -> None:
    """Raise unless a worker has a password source. It cannot prompt: many share one terminal."""
    if not password_source(password):
        raise Locked(
            f"{what} is encrypted, and its key does not travel to workers or in a pickle. Set "
            f"{VARIABLE}, {VARIABLE}_FILE or {VARIABLE}_COMMAND in each worker's environment."
        )


def open_only_store(markers: Sequence[bytes], what: str) -> Keyring:
    """Return the keys of a store whose id is unknown. Raise if the password opens several."""
    secret = password_for(what, None)
    if not (keyring := next(_opened(markers, locks_in(markers), secret), None)):
        raise wrong_password(what, None)
    others = [marker for marker in markers if not locks_in([marker], keyring)]
    if next(_opened(others, locks_in(others), secret), None):
        raise InvalidValue("these files are of several stores. Give the targets of one.")
    return keyring


def _opened(
    markers: Sequence[bytes], locks: Iterable[Lock], secret: bytes, remember: bool = False
) -> Iterator[Keyring]:
    """Yield the keyring of each current slot that the password opens.

    Any slot is safe to try: only someone with the password can have made one that it opens. Each
    try is slow on purpose, so the slots that most targets hold come first, and forgeries last.
    """
    slots = Counter(slot for lock in locks for slot in dict.fromkeys(lock.slots))
    for slot, _ in slots.most_common():
        keyring = _open_once(slot, secret) if remember else slot.open(secret)
        # A target that missed the removal of a password must not let it in.
        newest = newest_lock(locks_in(markers, keyring)) if keyring else None
        if keyring and newest and slot in newest.slots:
            yield keyring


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
