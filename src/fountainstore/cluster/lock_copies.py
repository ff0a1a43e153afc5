"""The copy of a marker that a target keeps for each live key generation, in `index/`.

A marker is replaced whole. So a command that stood still between reading it and writing it can
erase a generation that came meanwhile, and with it the key to committed data. A copy has a name
of its own, which such a command does not know, and every operation sees it when it lists the index.
"""

import re
from collections.abc import Iterable

from fountainstore.backends.protocol import INDEX, StoredFile, Target
from fountainstore.cluster.settings import Marker
from fountainstore.crypto.keyring import Keyring
from fountainstore.crypto.lock import Generation, Lock
from fountainstore.errors import raise_if_exhausted
from fountainstore.shards.records import MAX_RECORD_BYTES
from fountainstore.system.files import write_whole

LOCK_COPY = re.compile(rf"{INDEX}[0-9a-f]{{16}}\.lock")
_MOST_COPIES = 4  # A later copy has all that an earlier one has, and a target may list any number.


def keep_copies(target: Target, before: Lock | None, marker: Marker, keyring: Keyring) -> None:
    """Copy a marker that is about to be written, if it has a generation that `before` lacks."""
    if not (lock := marker.lock) or not lock.generations:
        return
    was_live = before.live if before else ()
    for generation in (each for each in lock.live if each not in was_live):
        write_whole(target.create(_path(generation)), marker.seal_twice(keyring))
    # An older copy has the slots of passwords that were removed since.
    was_retired = set(before.generations if before else ()).difference(was_live)
    outdated = set(map(_path, set(lock.generations) - was_retired)) - set(map(_path, lock.live))
    if outdated:
        target.delete(sorted(outdated))


def read_copies(
    target: Target, listed: Iterable[StoredFile], known: Lock | None = None
) -> list[bytes]:
    """Return the newest copies in a listing, apart from those that `known` makes needless."""
    if not (names := {file.name for file in listed if file.name.endswith(".lock")}):
        return []
    names.difference_update(map(_path, known.live if known else ()))
    copies = []
    for name in sorted(filter(LOCK_COPY.fullmatch, names))[-_MOST_COPIES:]:
        try:
            copies.append(target.read(name, MAX_RECORD_BYTES))
        except OSError as error:  # A later generation may have replaced it.
            raise_if_exhausted(error)
    return copies


def _path(generation: Generation) -> str:
    return f"{INDEX}{generation.revision:016x}.lock"
