"""Follow a store's key generations: learn them from the markers, and choose the key for new data.

New data goes under the newest key, but only once that key wraps every other that we hold, and
markers in more than `parity` failure domains have it. A writer that finds otherwise sees to it.
"""

import secrets
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import ClassVar, Protocol

import msgspec

from fountainstore.backends.protocol import INDEX, StoredFile
from fountainstore.cluster.markers import update_markers
from fountainstore.cluster.notes import NEWEST_KEY, read_note, write_note
from fountainstore.cluster.state import ClusterState
from fountainstore.crypto.held_keys import HeldKeys
from fountainstore.crypto.keyring import MASTER, KeyId, Keyring, Slot
from fountainstore.crypto.lock import Lock, merge_locks
from fountainstore.errors import CannotKeepPromise, Unavailable
from fountainstore.shards.records import Record
from fountainstore.system.threads import lock_that_forks_wait_for

ROUNDS = 8  # How often a change is tried while other changes get in its way.
_REVISION_SPREAD = 1 << 32

_learning = lock_that_forks_wait_for()


class _Cluster(Protocol):
    directory: Path

    @property
    def has_own_directory(self) -> bool: ...

    def list_folder(self, folder: str) -> tuple[ClusterState, dict[str, list[StoredFile]]]: ...

    def warn(self, message: str) -> None: ...


class _NewestKey(Record, frozen=True):
    """The note by which a store directory tells that the markers were rolled back."""

    KIND: ClassVar[bytes] = b"nkey"

    id: KeyId


class KnownKeys:
    """All that one process has seen of a store's lock. It only grows. Threads share it."""

    def __init__(self) -> None:
        self.lock: Lock | None = None
        self.held: HeldKeys | None = None  # Set once there are both a password and a lock.
        self.ready: HeldKeys | None = None  # It is `held` while data may go under its newest key.
        self.changing = threading.RLock()
        self._keyring: Keyring | None = None

    def unlock(self, keyring: Keyring) -> None:
        with _learning:
            self._keyring = keyring
            self._hold()

    def learn(self, locks: Iterable[Lock | None]) -> Lock | None:
        """Take in the locks of authentic markers, and return their union with all earlier ones."""
        with _learning:
            others = [lock for lock in locks if lock != self.lock]
            if others and (merged := merge_locks([self.lock, *others])) != self.lock:
                self.lock = merged
                self._hold()
            return self.lock

    def borrow(self, other: Keyring) -> None:
        """Take in the keys that another of the store's passwords reaches."""
        with _learning:
            if self.held and self._keyring:
                theirs = HeldKeys(other, self.held.lock, self.held.keys)
                self.held = HeldKeys(self._keyring, self.held.lock, theirs.keys)

    def _hold(self) -> None:
        if self._keyring and self.lock:
            self.held = HeldKeys(self._keyring, self.lock, self.held.keys if self.held else {})


class StoreKeys:
    """The keys of an unlocked store. It reads and writes markers only when it has to."""

    def __init__(self, cluster: _Cluster, known: KnownKeys, keyring: Keyring) -> None:
        self._cluster, self._known, self._keyring = cluster, known, keyring

    def key(self, id: str) -> bytes:
        held = self._known.held
        if not held or id not in held.keys:  # It may be newer than our last look at the markers.
            _, held = self.read()
        return held.key(id)

    def newest_key(self) -> str:
        noted = self._noted()  # Before the markers are read, so that it cannot be newer than they.
        if (held := self._known.held) and held is self._known.ready and noted in held.keys:
            return held.lock.newest_key
        with self._known.changing:
            for attempt in range(ROUNDS):
                state, held = self.read()
                newest = held.newest_key()
                if noted not in held.keys:
                    raise self._rolled_back(state)
                if held.is_forked:
                    self._join_forks(held, attempt)
                elif _is_replicated(state, held.lock):
                    return newest
                else:
                    update_markers(state, held.lock)
        raise state.refusal(
            f"nothing can be written until enough targets have the store's newest key. "
            f"{state.unwritable_note()}".strip()
        )

    def observe(self, state: ClusterState) -> None:
        """Record that the newest key is fit for data, if this state shows it."""
        if not (held := self._known.held) or held is self._known.ready:
            return
        if not (held.refusal or held.is_forked) and _is_replicated(state, held.lock):
            self._known.ready = held
            self.note(held.lock.newest_key)

    def note(self, id: str) -> None:
        """Remember a key in the store directory, unless that knows of one which we lack."""
        if id == MASTER or not (held := self._known.held) or not self._cluster.has_own_directory:
            return
        if (noted := self._noted()) != id and noted in held.keys:
            write_note(self._cluster.directory / NEWEST_KEY, _NewestKey(id), self._keyring)

    def read(self) -> tuple[ClusterState, HeldKeys]:
        """Read the markers, and list the index for their copies."""
        state, _ = self._cluster.list_folder(INDEX)
        if not self._known.held:
            raise too_few_for_passwords(state)
        return state, self._known.held

    def borrow(self, other: Keyring) -> None:
        self._known.borrow(other)

    def publish(self, lock: Lock) -> tuple[ClusterState, HeldKeys]:
        """Merge a lock into the markers, and read them again. Raise unless enough took it.

        Enough is more than `parity` failure domains, and all but `parity`. Then no `parity` losses
        hide the change, and no write can do without a target that has it.
        """
        state, _ = self.read()
        if not state.has_read_quorum:
            raise too_few_for_passwords(state)
        if state.has_quorum(state.writable):
            update_markers(state, lock)
        state, held = self.read()
        holders = holders_of(state, lock)
        if not state.has_quorum(holders) or state.has_quorum(state.members.keys() - holders):
            raise state.refusal(
                f"too few targets took the change of the passwords, so do not rely on it. Run it "
                f"again when they are back. {state.unwritable_note()}".strip()
            )
        return state, held

    def start_generation(self, choose: Callable[[HeldKeys], list[Slot]]) -> str | None:
        """Make a new key for the slots that `choose` returns. Return its id, or None if overtaken.

        A revision is reserved first, and checked again last. So of two commands, either the lower
        one learns that it lost, or the higher one sees its key and builds on it.
        """
        lock = self.read()[1].lock
        highest = max([lock.revision, *(each.revision for each in lock.generations)])
        revision = highest + 1 + secrets.randbelow(_REVISION_SPREAD)  # No two reserve the same.
        _, held = self.publish(msgspec.structs.replace(lock, revision=revision))
        if held.lock.revision != revision:
            return None
        wanted = held.with_new_key(revision, choose(held))
        _, after = self.publish(wanted)
        if (after.lock.revision, after.lock.newest_key) != (revision, wanted.newest_key):
            return None
        return wanted.newest_key

    def warn_of_left_out(self, slots: Iterable[Slot]) -> None:
        """Name those of these slots that do not have the newest key."""
        current = self._known.lock.current_slots if self._known.lock else []
        for slot in (each for each in slots if each not in current):
            self._cluster.warn(
                f"The password {slot.id} no longer opens the store, because the passwords were "
                f"changed in two places at once. If you want it, add it again."
            )

    def _join_forks(self, held: HeldKeys, attempt: int) -> None:
        def current_slots(now: HeldKeys) -> list[Slot]:
            now.newest_key()  # It raises if our own password has been removed meanwhile.
            return now.lock.current_slots

        if self.start_generation(current_slots):
            self.warn_of_left_out(held.lock.current_slots)
        else:
            back_off(attempt)

    def _noted(self) -> str:
        note = read_note(self._cluster.directory / NEWEST_KEY, _NewestKey, self._keyring)
        return note.id if note else MASTER

    def _rolled_back(self, state: ClusterState) -> CannotKeepPromise:
        way_out = (
            f"{state.offline_note()} Reconnect them and try again."
            if state.offline
            else f"If you have restored them from a copy, delete "
            f"{self._cluster.directory / NEWEST_KEY} and remove that password again."
        )
        return CannotKeepPromise(
            f"nothing is written, because a removed password could read it: the targets in reach "
            f"lack a key that this machine has seen. {way_out}"
        )


def holders_of(state: ClusterState, lock: Lock) -> set[str]:
    return {t for t, marker in state.markers.items() if marker.lock and marker.lock.includes(lock)}


def back_off(attempt: int) -> None:
    """Wait a random while, so that two commands do not keep overtaking each other."""
    time.sleep(secrets.randbelow(20 << attempt) / 1000)


def too_few_for_passwords(state: ClusterState) -> Unavailable:
    return Unavailable(f"too many targets are away to know the passwords. {state.offline_note()}")


def _is_replicated(state: ClusterState, lock: Lock) -> bool:
    """Return True if the newest key would survive `parity` losses."""
    if not lock.live:
        return True
    newest, locks = max(lock.live), ((t, marker.lock) for t, marker in state.markers.items())
    return state.has_quorum(t for t, found in locks if found and newest in found.generations)
