"""Put a directory tree. What cannot be done is named, and the rest goes on."""

from __future__ import annotations

import logging
import os
import stat
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fountainstore.blobs.objects import Changes, Description, Objects, put_into
from fountainstore.errors import (
    FileError,
    FountainstoreError,
    printable,
    raise_if_exhausted,
)
from fountainstore.local.inputs import PlainFile, Stamp, stamp_of
from fountainstore.local.traits import unescape
from fountainstore.system.progress import Progress, no_progress
from fountainstore.trees.crew import each_file
from fountainstore.trees.keys import as_directory
from fountainstore.trees.report import Outcome, Skipped, Stored, TreeReport, skipped_or_raise
from fountainstore.trees.walk import VANISHED, Found, Unseen, require_readable, walk
from fountainstore.upkeep.dispatch import dispatch, require_same_view
from fountainstore.upkeep.reports import FAILED, HEALTHY

_WORKER_FILES = 2000  # What a worker gets at once becomes a pack.

log = logging.getLogger("fountainstore")


def put_tree(
    objects: Objects, root: Path, prefix: str, progress: Progress, executor: Executor | None
) -> TreeReport:
    report = TreeReport()
    job = _TreePut(objects, root, prefix, no_progress if executor else progress)
    for outcome in job.run_on(executor) if executor else job.run():
        report.add(outcome)
        progress(outcome.size if executor and isinstance(outcome, Stored) else 0)
    return report


class _Differs(NamedTuple):
    """A worker's answer for a file that it does not see as it was listed."""

    listed: Found
    seen: Stamp | None


@dataclass(frozen=True)
class _TreePut:
    """Puts each regular file under `root`, with the status of the directories around it."""

    objects: Objects
    root: Path
    prefix: str
    progress: Progress

    def run(self) -> Iterator[Outcome]:
        return self._put_all(self._walk())

    def run_on(self, executor: Executor) -> Iterator[Outcome]:
        job = replace(self, root=self.root.absolute())  # A worker has another working directory.
        sized = ((item, _size_of(item)) for item in job._walk())
        online = set(self.objects.fleet.survey().online)
        for answers in dispatch(executor, partial(job._on_worker, online), sized, _WORKER_FILES):
            yield from (answer for answer in answers if not isinstance(answer, _Differs))
            yield from job._put_all(_taken_back(a) for a in answers if isinstance(a, _Differs))

    def _walk(self) -> Iterator[Found | Skipped]:
        require_readable(self.root)
        return _plain_files(self.root, self.objects.fleet.directory)

    def _on_worker(
        self, online: set[str], items: list[Found | Skipped]
    ) -> list[Outcome | _Differs]:
        self.objects.fleet.unlock()
        require_same_view(self.objects.fleet, online)
        same, differing = [], []
        for item in items:
            if isinstance(item, Found) and (seen := _stamp_now(item.path)) != stamp_of(item.status):
                differing.append(_Differs(item, seen))
            else:
                same.append(item)
        return [*self._put_all(same), *differing]

    def _put_all(self, items: Iterable[Found | Skipped]) -> Iterator[Outcome]:
        prefix, root = as_directory(self.prefix), len(os.path.join(self.root, ""))

        def put_one(changes: Changes, item: Found | Skipped) -> Outcome:
            if isinstance(item, Skipped):
                return item
            description = Description(prefix + item.path[root:], item.around)
            try:
                return Stored(put_into(changes, description, PlainFile(item.path), self.progress))
            except FountainstoreError as error:
                return skipped_or_raise(item.shown, error)

        with self.objects.bulk() as changes:
            yield from each_file(partial(put_one, changes), items, _size_of)


def _plain_files(root: Path, store: Path) -> Iterator[Found | Skipped]:
    """Name whatever else is there."""
    passed: str | None = None  # A directory whose name is no key.
    for item in walk(root, store):
        if passed and item.name.startswith(passed):
            continue
        if not item.name.isascii() and not _is_utf8(unescape(item.name)):
            passed = item.name if item.name.endswith("/") else None
            shown = item.skipped.name if isinstance(item, Unseen) else item.shown
            yield Skipped(shown, "its name is not UTF-8", FAILED)
        elif isinstance(item, Unseen):
            is_lost = item.skipped.why == VANISHED  # A sync would make up for it the next time.
            yield replace(item.skipped, exit_code=FAILED) if is_lost else item.skipped
        elif stat.S_ISREG(item.status.st_mode):
            yield item
        elif item.is_empty or stat.S_ISLNK(item.status.st_mode):
            what = "an empty directory" if item.is_empty else "a link"
            yield Skipped(item.shown, f"it is {what}", HEALTHY)


def _is_utf8(name: str) -> bool:
    return os.fsencode(name).decode(errors="replace") == name


def _size_of(item: Found | Skipped) -> int:
    return item.status.st_size if isinstance(item, Found) else 0


def _taken_back(answer: _Differs) -> Found:
    """Return a file to be put from here: it has changed, or the worker has only a copy of it."""
    listed, seen = answer
    if _stamp_now(listed.path) == (stamp := stamp_of(listed.status)):
        if not seen or (seen.size, seen.mtime_ns) != (stamp.size, stamp.mtime_ns):
            raise FileError(
                f"a worker sees {'another file' if seen else 'no file'} at "
                f"{printable(listed.shown)}. Workers need the same files at the same paths."
            )
        log.warning(
            "The workers have copies of the files, which may differ. They are put from here."
        )
    return listed


def _stamp_now(path: str) -> Stamp | None:
    try:
        return stamp_of(os.lstat(path))
    except OSError as error:
        raise_if_exhausted(error)
        return None
