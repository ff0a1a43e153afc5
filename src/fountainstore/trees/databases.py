"""Store a database and its sidecar files as they all were at one moment, in one commit."""

import os
import stat
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial

from fountainstore.errors import FileError, FountainstoreError, naming, printable
from fountainstore.local.databases import SHARED_MEMORY, SIDECARS, database_name, is_database
from fountainstore.local.inputs import stamp_of
from fountainstore.objects.conditions import Condition
from fountainstore.objects.objects import Objects
from fountainstore.packs.info import Listed
from fountainstore.trees.logs import stored_files
from fountainstore.trees.report import Change, Skipped
from fountainstore.trees.storing import Storer, Task, once_at_rest, skipped_after
from fountainstore.trees.walk import WalkEntry

_TRIES = 5

Statuses = dict[str, os.stat_result]  # By suffix. That of the database itself is empty.


class Databases:
    """Picks the databases and their sidecars out of a walk, to be stored after the other files."""

    def __init__(self) -> None:
        self.found: dict[str, WalkEntry] = {}
        self._files: list[WalkEntry] = []  # Those whose names the current name begins with.

    def takes_sidecar(self, name: str, found: WalkEntry | None) -> bool:
        """Return True for the sidecar of a database. It must be called with every name, in order.

        `found` is None for a name that only the store has.
        """
        if found and not stat.S_ISREG(found.status.st_mode):
            return False
        while self._files and not name.startswith(self._files[-1].name):
            self._files.pop()
        if base := database_name(name):
            database = next((file for file in self._files if file.name == base), None)
            if database and self.takes(database):
                return True
        if found:
            self._files.append(found)
        return False

    def takes(self, found: WalkEntry) -> bool:
        """Record a database and return True. One with no log counts, since it may get one soon."""
        if stat.S_ISREG(found.status.st_mode) and is_database(found.path, found.status.st_size):
            self.found[found.name] = found
        return found.name in self.found


class _InUse(FileError):
    """One file of a database changed while another was read."""


@dataclass(frozen=True)
class DatabaseStorer:
    objects: Objects
    storer: Storer
    task_for: Callable[[WalkEntry, Listed | None], Task | None]  # None if the file is unchanged.
    is_excluded: Callable[[str], bool] = lambda name: False
    with_twin: Callable[[Task], Task] = lambda task: task  # Only for one with no sidecar.
    condition: Condition | None = None  # On the database's own key.

    def attempt(self, database: WalkEntry, key: str) -> Sequence[Change | Skipped]:
        try:
            return self.store(database, key)
        except FountainstoreError as error:
            return [skipped_after(database, error)]

    def store(self, database: WalkEntry, key: str) -> list[Change]:
        """Store what has changed, and delete the stored sidecars that are gone."""
        with naming(f"{printable(database.shown)} cannot be read"):
            stored = stored_files(self.objects, key)
            for _ in range(_TRIES - 1):
                with suppress(_InUse):
                    return self._store_once(database, key, stored)
            return self._store_once(database, key, stored)

    def _store_once(self, database: WalkEntry, key: str, stored: dict[str, Listed]) -> list[Change]:
        statuses, tasks, done = _statuses(database.path), [], []
        for suffix, status in sorted(statuses.items()):
            name, path = database.name + suffix, database.path + suffix
            if suffix == SHARED_MEMORY and self.is_excluded(name):
                continue  # A log is stored even if it is excluded, since it holds commits.
            is_mount = database.is_mount and not suffix
            found = WalkEntry(name, path, status, database.around, is_mount)
            if task := self.task_for(found, stored.get(suffix)):
                tasks.append(self.with_twin(task) if len(statuses) == 1 else task)
            else:
                done.append(Change("unchanged", key + suffix))
        gone = [key + suffix for suffix in stored if not os.path.lexists(database.path + suffix)]
        verify = partial(_require_unchanged, database, statuses)
        needs_a_batch = (len(tasks) + len(gone) > 1 or self.condition) and not self.storer.dry_run
        block = self.objects.batch() if needs_a_batch else nullcontext(self.storer.changes)
        with block as changes, changes.expecting(self.condition):
            storer = replace(self.storer, changes=changes, verify=verify)
            done += map(storer.store, once_at_rest(tasks))
            if not storer.dry_run:
                for each in gone:
                    changes.delete(each)
        return done + [Change("deleted", each) for each in gone]


def _statuses(path: str) -> Statuses:
    statuses = {"": os.lstat(path)}
    for suffix in SIDECARS:
        with suppress(OSError):
            if stat.S_ISREG((status := os.lstat(path + suffix)).st_mode):
                statuses[suffix] = status
    return statuses


def _require_unchanged(database: WalkEntry, before: Statuses) -> None:
    def stamps(statuses: Statuses) -> dict[str, object]:
        relevant = statuses.keys() - {SHARED_MEMORY}  # Even a reader writes to that.
        return {each: (statuses[each].st_ino, stamp_of(statuses[each])) for each in relevant}

    if stamps(_statuses(database.path)) != stamps(before):
        raise _InUse(
            f"the database {printable(database.shown)} was written to each time that it was read, "
            f"so it was not stored. Try again when it is at rest, or store a dump of it."
        )
