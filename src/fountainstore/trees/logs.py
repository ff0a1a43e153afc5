"""A database must never be restored beside a log from another of its states."""

from contextlib import suppress
from pathlib import Path

from fountainstore.errors import FileError, FountainstoreError, printable
from fountainstore.local.databases import LOGS, logs_beside
from fountainstore.objects.objects import Objects
from fountainstore.packs.info import Listed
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


def is_outdated(log: Listed, database: Listed) -> bool:
    """Say whether a log was stored with a database that a plain put has replaced since."""
    was_put_alone = bool(log.file_metadata.fingerprint) and not database.file_metadata.fingerprint
    return was_put_alone and log.info.version < database.info.version
