"""Make the objects under a prefix what a directory is, and touch only what has changed."""

import os
import stat
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import KW_ONLY, dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from fountainstore.blobs.info import Listed
from fountainstore.blobs.names import encode_key
from fountainstore.blobs.objects import Description
from fountainstore.errors import FountainstoreError, InvalidValue, naming, printable
from fountainstore.index.objects import IndexedObjects
from fountainstore.index.writing import Bulk
from fountainstore.local.inputs import PlainFile, consume, digest_of, tick_of
from fountainstore.local.traits import escape, looks_alike
from fountainstore.shards.description import Attributes
from fountainstore.system.files import Data
from fountainstore.system.progress import Progress, Tracking, no_progress
from fountainstore.trees.compare import (
    Describer,
    is_unchanged,
    may_be_same,
    only_the_clock_differs,
    was_a_mount,
)
from fountainstore.trees.crew import each_file
from fountainstore.trees.exclusions import Exclusions
from fountainstore.trees.pairing import paired
from fountainstore.trees.report import Change, Skipped, SyncReport, skipped_for, skipped_or_raise
from fountainstore.trees.walk import VANISHED, Found, Unseen, require_readable, walk
from fountainstore.upkeep.reports import HEALTHY, OnObject, ignore_key

_MOST_WAITING = 5000
_NOT_THE_USERS = {"lost+found"}
_UNMOUNTED = (
    "a disk was mounted there at an earlier sync, and none is now. If that is meant, give --force."
)


class _Task(NamedTuple):
    """A name whose status does not show it unchanged."""

    found: Found
    wanted: Description
    stored: Listed | None

    @property
    def size(self) -> int:
        return self.found.status.st_size * (self.wanted.traits.kind == "file")


@dataclass(frozen=True)
class Sync:
    objects: IndexedObjects
    root: Path
    prefix: str  # It is empty, or ends in a slash.
    exclusions: Exclusions
    _: KW_ONLY
    delete: bool
    force: bool
    checksum: bool
    one_file_system: bool
    dry_run: bool
    progress: Progress

    def run(self) -> SyncReport:
        self._check_the_source()
        before, gone = self.objects.begin_comparing(self.dry_run), list[str]()
        report = SyncReport(dry_run=self.dry_run, before=before)
        with (
            closing(Tracking(self.progress, self._sizes)) as tracking,
            self.objects.bulk() as changes,
        ):
            tasks = _once_at_rest(self._tasks(report, gone.append), tracking)
            for task, outcome in each_file(partial(self._do, changes), tasks, lambda t: t.size):
                report.add(outcome, is_directory := task.wanted.traits.kind == "directory")
                if not is_directory:
                    tracking.file_done()
            # Deletions last: a file that was renamed is then never missing under both names.
            for key in () if self.dry_run else gone:
                changes.delete(key)
        report.changes.sort(key=lambda change: change.key)
        return report

    def _check_the_source(self) -> None:
        for doubt in self.exclusions.doubts(self.root):
            self.objects.fleet.warn(doubt)
        names = set(require_readable(self.root)) - _NOT_THE_USERS
        paths = (escape(name) + "/" * os.path.isdir(self.root / name) for name in names)
        if self.force or not all(map(self.exclusions.matches, paths)):
            return
        state = "empty but for what is excluded" if names else "empty"
        empty = f"{printable(str(self.root))} is {state}, as if its disk were not mounted"
        if self.delete:
            raise InvalidValue(f"{empty}. Nothing was deleted. If it is meant, give --force.")
        self.objects.fleet.warn(f"{empty}.")

    def _tasks(self, report: SyncReport, is_gone: OnObject) -> Iterator[_Task]:
        """Report whatever needs no reading."""
        describer, hidden = Describer(self.prefix), None
        for key, found, stored in self._pairs(report):
            if hidden is not None and key.startswith(hidden):
                continue
            if isinstance(found, Found) and stored and self._is_unmounted(found, stored):
                if self.delete:
                    found = Unseen(found.name, Skipped(found.shown, _UNMOUNTED))
                else:  # It stays on record as a mount point, for a later sync that deletes.
                    self.objects.fleet.warn(f"{printable(found.shown)}: {_UNMOUNTED}")
                    found = found._replace(is_mount=True)
            if isinstance(found, Unseen):
                if not found.name:
                    name, why = printable(found.skipped.name), found.skipped.why
                    raise InvalidValue(f"{name} is not synced: {why}")
                report.add(found.skipped)
                hidden = key if key.endswith("/") else None
            elif found and key:  # With no prefix, the root has no key.
                wanted = describer.describe(found)
                if self.checksum or not (stored and is_unchanged(wanted, stored)):
                    yield _Task(found, wanted, stored)
                else:
                    report.unchanged += wanted.traits.kind != "directory"
            elif stored and self.delete and not self.exclusions.covers(key[len(self.prefix) :]):
                report.add(Change("deleted", key), stored.traits.kind == "directory")
                is_gone(key)

    def _is_unmounted(self, found: Found, stored: Listed) -> bool:
        return not self.force and was_a_mount(stored) and not found.is_mount

    def _pairs(
        self, report: SyncReport
    ) -> Iterator[tuple[str, Found | Unseen | None, Listed | None]]:
        def skip(key: str, error: FountainstoreError) -> None:
            report.add(skipped_for(key, error))

        store, matches = self.objects.fleet.directory, self.exclusions.matches
        return paired(
            walk(self.root, store, matches, self.one_file_system),
            lambda found: self.prefix + found.name,
            self.objects.iterate(self.prefix, skip, brief=True),
            lambda listed: listed.info.key,
        )

    def _sizes(self) -> Iterator[int]:
        tasks = self._tasks(SyncReport(), ignore_key)
        return (task.size for task in tasks if task.wanted.traits.kind != "directory")

    def _do(self, changes: Bulk, task: _Task) -> tuple[_Task, Change | Skipped]:
        found = task.found
        try:
            encode_key(task.wanted.key)
            return task, self._store(changes, task)
        except FountainstoreError as error:
            skipped = skipped_or_raise(found.shown, error)
            if isinstance(error.__cause__, FileNotFoundError):
                skipped = Skipped(found.shown, VANISHED, HEALTHY)
            return task, skipped

    def _store(self, changes: Bulk, task: _Task) -> Change:
        (found, wanted, stored), progress = task, self.progress
        data = _contents_of(found)
        if stored and may_be_same(found, stored):
            if _digest_of(found, data, progress) == stored.info.blake3:
                return self._retouch(changes, wanted, stored)
            progress = no_progress
        if self.dry_run:
            size = task.size if isinstance(data, PlainFile) else len(data)
        elif isinstance(data, PlainFile):
            size = consume(data, progress, partial(_put_file, changes, task, data))
        else:
            size = changes.put(wanted, iter([data]))
        return Change("changed" if stored else "added", wanted.key, size)

    def _retouch(self, changes: Bulk, wanted: Description, stored: Listed) -> Change:
        """Even a new fingerprint alone is recorded, or the file would be read every time."""
        is_alike = looks_alike(wanted, stored)
        if not (self.dry_run or (is_alike and wanted.traits == stored.traits)):
            changes.retouch(wanted, stored.info.blake3)
        is_same = is_alike or only_the_clock_differs(wanted, stored)
        return Change("unchanged" if is_same else "changed", wanted.key)


def _digest_of(found: Found, data: PlainFile | bytes, progress: Progress) -> str | None:
    """Return None if the path has come to lead to another file."""
    if isinstance(data, bytes):
        return blake3(data).hexdigest()
    digest = digest_of(data, progress)
    return digest if data.was(found.status) else None


def _put_file(
    changes: Bulk, task: _Task, file: PlainFile, pieces: Iterator[Data], own: Attributes
) -> int:
    """The path may lead to another file by now, for which the fingerprint must not vouch."""
    found, wanted, _ = task
    traits = wanted.traits if file.was(found.status) else wanted.traits.restored
    return changes.put(wanted._replace(attributes=own + found.around, traits=traits), pieces)


def _contents_of(found: Found) -> PlainFile | bytes:
    if stat.S_ISLNK(found.status.st_mode):
        with naming(f"{printable(found.shown)} cannot be read"):
            return os.readlink(os.fsencode(found.path))
    return PlainFile(found.path) if stat.S_ISREG(found.status.st_mode) else b""


def _once_at_rest(tasks: Iterable[_Task], tracking: Tracking) -> Iterator[_Task]:
    """Hold each file back for a tick of its clock, whatever time that clock shows.

    A write is then either among the bytes that are read, or changes the fingerprint.
    """
    waiting: deque[tuple[float, _Task]] = deque()

    def first() -> _Task:
        due, task = waiting.popleft()
        if (left := due - time.monotonic()) > 0:
            time.sleep(left)
        return task

    for task in tasks:
        tracking.begin()
        waiting.append((time.monotonic() + tick_of(task.found.status), task))
        while waiting and (len(waiting) > _MOST_WAITING or waiting[0][0] <= time.monotonic()):
            yield first()
    while waiting:
        yield first()
