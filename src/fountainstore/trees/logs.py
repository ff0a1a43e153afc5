"""A database must never be restored beside a log from another of its states."""

from contextlib import suppress
from pathlib import Path

from fountainstore.errors import FileError, FountainstoreError, ObjectNotFound, printable
from fountainstore.local.databases import (
    HEADER_BYTES,
    LOGS,
    database_name,
    logs_beside,
    looks_like_a_database,
)
from fountainstore.objects.objects import Objects
from fountainstore.objects.reader import VersionReader
from fountainstore.packs.info import Listed, ignore_error
from fountainstore.trees.destination import is_in_the_store


def check_local_logs(objects: Objects, path: str, key: str, overwrite: bool) -> list[str]:
    """Return the logs beside a database that is to be replaced. They must all be free to go."""
    logs = logs_beside(path)
    for log in () if overwrite else logs:
        if not is_in_the_store(objects, Path(log), key + log.removeprefix(path)):
            raise FileError(
                f"{printable(log)} has changes to this database that are not in the store, so "
                f"both are left as they are. Close the database and move them away, or give "
                f"--overwrite."
            )
    return logs


def remove_if_empty(log: Path) -> None:
    """A database leaves an empty log behind, which must not keep the stored one out."""
    with suppress(OSError):
        if not log.is_symlink() and log.is_file() and not log.stat().st_size:
            log.unlink()


def stored_logs(objects: Objects, key: str) -> list[str]:
    """Return the suffixes of the stored logs that belong to a stored database."""

    def fail(other: str, error: FountainstoreError) -> None:
        if other.removeprefix(key) in ("", *LOGS):
            raise error

    found = {}
    for listed in objects.iterate(key, fail, brief=True):
        if listed.info.key > key + max(LOGS):
            break
        found[listed.info.key.removeprefix(key)] = listed
    if not (database := found.get("")):
        return []
    return [each for each in LOGS if each in found and not is_outdated(found[each], database)]


def is_stored_database(objects: Objects, key: str) -> bool:
    """Return True if a key has an object that is a database, by its name or its header."""

    def header(reader: VersionReader) -> bytes:
        return b"".join(reader.read(*reader.clip(0, HEADER_BYTES)))

    with suppress(ObjectNotFound):
        return looks_like_a_database(key, objects.with_whole_version(key, header))
    return False


def is_outdated_log(objects: Objects, key: str) -> bool:
    """Return True if a key is a log that an earlier version of a database has left behind.

    Such a log must not be copied with the database, since the copy would no longer be older.
    """
    if not (base := database_name(key)):
        return False
    found = [*objects.only(key, ignore_error), *objects.only(base, ignore_error)]
    return len(found) == 2 and is_outdated(*found) and is_stored_database(objects, base)


def is_outdated(log: Listed, database: Listed) -> bool:
    """Say whether a log was stored with a database that a plain put has replaced since."""
    was_put_alone = bool(log.file_metadata.fingerprint) and not database.file_metadata.fingerprint
    return was_put_alone and log.info.version < database.info.version
