"""Keep a database from being restored or copied beside a log from another of its states."""

from contextlib import suppress
from pathlib import Path

from fountainstore.errors import FileError, FountainstoreError, ObjectNotFound, printable
from fountainstore.index.entry import Entry
from fountainstore.local import databases
from fountainstore.local.databases import HEADER_BYTES, LOGS, SIDECARS, database_name, logs_beside
from fountainstore.objects.objects import Objects
from fountainstore.objects.reader import VersionReader
from fountainstore.packs.info import Listed, ignore_error
from fountainstore.trees.destination import is_in_the_store


def check_local_logs(objects: Objects, path: str, key: str, overwrite: bool) -> list[str]:
    """Return the logs beside a database that is to be replaced. Raise if one would be lost."""
    logs = logs_beside(path)
    for log in logs:
        if not (overwrite or is_in_the_store(objects, Path(log), key + log.removeprefix(path))):
            raise FileError(
                f"{printable(log)} has changes to this database that are not in the store, so "
                f"both are left as they are. Close the database and move them away, or give "
                f"--overwrite."
            )
    return logs


def remove_if_empty(log: Path) -> None:
    """Remove an empty log, which a database may leave behind, so that it blocks no restore."""
    with suppress(OSError):
        if not log.is_symlink() and log.is_file() and not log.stat().st_size:
            log.unlink()


def stored_files(objects: Objects, key: str) -> dict[str, Listed]:
    """Return a stored database and its sidecars, by suffix. The database's own is empty."""

    def fail(other: str, error: FountainstoreError) -> None:
        if other.removeprefix(key) in ("", *SIDECARS):
            raise error

    found = {}
    for listed in objects.iterate(key, fail, brief=True):
        if (suffix := listed.info.key.removeprefix(key)) in ("", *SIDECARS):
            found[suffix] = listed
        elif suffix > max(SIDECARS):
            break
    return found


def stored_logs(objects: Objects, key: str) -> list[str]:
    """Return the suffixes of the stored logs that belong to a stored database."""
    found = stored_files(objects, key)
    if not (database := found.get("")):
        return []
    return [each for each in LOGS if each in found and not is_outdated(found[each], database)]


def is_stored_database(objects: Objects, key: str) -> bool:
    """Return True if a key has an object that is a database, by its name or its header."""

    def header(reader: VersionReader) -> bytes:
        return b"".join(reader.read(*reader.clip(0, HEADER_BYTES)))

    with suppress(ObjectNotFound):
        return databases.looks_like_a_database(key, objects.with_whole_version(key, header))
    return False


def is_outdated_log(objects: Objects, key: str) -> bool:
    """Return True if a key is a log that an earlier version of a database has left behind.

    Such a log must not be copied with the database, since the copy would no longer be older.
    """
    if not (base := database_name(key)):
        return False
    found = [*objects.only(key, ignore_error), *objects.only(base, ignore_error)]
    return len(found) == 2 and is_outdated(*found) and is_stored_database(objects, base)


def is_outdated(log: Listed | Entry, database: Listed | Entry) -> bool:
    """Return True if a log was stored with a database that a plain put has replaced since."""
    was_put_alone = bool(log.file_metadata.fingerprint) and not database.file_metadata.fingerprint
    return was_put_alone and _version_of(log) < _version_of(database)


def _version_of(stored: Listed | Entry) -> str:
    return stored.version if isinstance(stored, Entry) else stored.info.version
