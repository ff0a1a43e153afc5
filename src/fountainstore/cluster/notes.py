"""Small files in the store directory, in which this machine remembers what it has seen.

They are not synced, and are never needed to read the data. A note that is missing, torn or
cannot be written costs only the check that it serves.
"""

import fcntl
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import ClassVar, TypeVar

from fountainstore.cluster.settings import FILE_NAME
from fountainstore.crypto.keyring import NO_KEYRING, Keyring
from fountainstore.errors import Damaged, Unsupported
from fountainstore.shards.records import Record, unseal
from fountainstore.system.owners import Owner, private_mode
from fountainstore.system.threads import lock_that_forks_wait_for

Note = TypeVar("Note", bound=Record)

# The file names of all the notes.
NOTES = "latest", "home", "last-gc", "lost", "mounts", "newest-key", "runs"
LATEST, HOME, LAST_GC, LOST_PACKS, MOUNTS, NEWEST_KEY, RUNS = NOTES

_BLOCK_BYTES = 4096
_LOCK_TRIES, _LOCK_PAUSE = 200, 0.01

_updating = lock_that_forks_wait_for()


def read_note(path: Path, kind: type[Note], keyring: Keyring = NO_KEYRING) -> Note | None:
    with suppress(OSError, Damaged, Unsupported):
        return unseal(kind, path.read_bytes(), keyring)
    return None


def write_note(path: Path, note: Record, keyring: Keyring = NO_KEYRING) -> None:
    """Write a note with the owner and permissions of the settings beside it.

    The file is not truncated first, so that other processes always find a record in it.
    """
    with suppress(OSError):
        settings = os.stat(path.parent / FILE_NAME)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, private_mode(settings))
        with open(descriptor, "wb") as file:
            sealed = note.seal(keyring)
            if len(sealed) > _BLOCK_BYTES and (size := os.fstat(descriptor).st_size) < len(sealed):
                # Grow it first, so that a full disk refuses before the old record is harmed.
                file.seek(size)
                file.write(bytes(len(sealed) - size))
                file.seek(0)
            file.write(sealed)
            if owner := Owner.of_status(settings):
                owner.take(descriptor)


@contextmanager
def locked_note(path: Path) -> Iterator[None]:
    """Keep others from changing a note, where that is possible. A stopped holder only delays us.

    The lock is on the directory, since the note may not exist yet.
    """
    with _updating, ExitStack() as stack:
        with suppress(OSError):
            descriptor = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, descriptor)
            for _ in range(_LOCK_TRIES):
                with suppress(BlockingIOError):
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(_LOCK_PAUSE)
        yield


class _Names(Record, frozen=True):
    KIND: ClassVar[bytes] = b"nams"

    names: tuple[str, ...]


class NotedNames:
    """A note that holds a set of names. It is not encrypted, so they must not reveal keys."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self) -> set[str]:
        note = read_note(self._path, _Names)
        return set(note.names if note else ())

    def update(self, add: Iterable[str] = (), remove: Iterable[str] = ()) -> None:
        with _updating:
            before = self.read()
            if (after := before.union(add).difference(remove)) != before:
                write_note(self._path, _Names(tuple(sorted(after))))
