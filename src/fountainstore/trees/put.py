"""Put a directory tree. What cannot be done is named, and the rest goes on."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fountainstore.blobs.objects import Changes, Description, Objects, put_into
from fountainstore.errors import (
    CannotKeepPromise,
    FileError,
    FountainstoreError,
    Unavailable,
    naming,
    printable,
    raise_if_exhausted,
)
from fountainstore.local.inputs import PlainFile, Stamp, stamp_of
from fountainstore.system.groups import in_groups
from fountainstore.system.progress import Progress, no_progress
from fountainstore.system.threads import map_ahead
from fountainstore.trees.keys import as_directory
from fountainstore.trees.report import Outcome, Skipped, Stored, TreeReport, skipped_for
from fountainstore.trees.walk import Found, walk
from fountainstore.upkeep.dispatch import dispatch, require_same_view

_AT_ONCE = 2  # Groups of files. More would only fight over the GIL.
_GROUP_FILES = 128
_WORKER_FILES = 2000  # What a worker gets at once becomes a pack.
_SMALL_BYTES = 4 << 20  # Larger files keep the cores busy alone, and go one at a time.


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
        with naming(f"{printable(str(self.root))} cannot be read"):
            os.scandir(self.root).close()
        return walk(self.root, self.objects.fleet.directory)

    def _on_worker(
        self, online: set[str], items: list[Found | Skipped]
    ) -> list[Outcome | _Differs]:
        require_same_view(self.objects.fleet, online)
        same, differing = [], []
        for item in items:
            if isinstance(item, Found) and (seen := _stamp_now(item.path)) != item.stamp:
                differing.append(_Differs(item, seen))
            else:
                same.append(item)
        return [*self._put_all(same), *differing]

    def _put_all(self, items: Iterable[Found | Skipped]) -> Iterator[Outcome]:
        one_at_a_time, has_ended = threading.Lock(), threading.Event()
        prefix, root = as_directory(self.prefix), len(os.path.join(self.root, ""))

        def put_one(changes: Changes, item: Found | Skipped) -> Outcome:
            if isinstance(item, Skipped):
                return item
            description = Description(prefix + item.path[root:], item.around)
            try:
                with one_at_a_time if item.stamp.size > _SMALL_BYTES else nullcontext():
                    file = PlainFile(item.path)
                    return Stored(put_into(changes, description, file, self.progress))
            except (CannotKeepPromise, Unavailable):
                raise  # The store is at fault, and every other file would fail the same way.
            except FountainstoreError as error:
                return skipped_for(item.shown, error)

        def put_group(changes: Changes, group: list[Found | Skipped]) -> list[Outcome]:
            return [put_one(changes, item) for item in group if not has_ended.is_set()]

        # Handing one small file to a thread would cost as much as putting it.
        groups = in_groups(items, _size_of, _SMALL_BYTES, _GROUP_FILES, growing=True)
        with self.objects.bulk() as changes:
            try:
                for outcomes in map_ahead(partial(put_group, changes), groups, _AT_ONCE):
                    yield from outcomes
            finally:
                has_ended.set()


def _size_of(item: Found | Skipped) -> int:
    return item.stamp.size if isinstance(item, Found) else 0


def _taken_back(answer: _Differs) -> Found:
    """Return a file to be put from here: it has changed, or the worker has only a copy of it."""
    listed, seen = answer
    if _stamp_now(listed.path) == listed.stamp:
        if not seen or (seen.size, seen.mtime_ns) != (listed.stamp.size, listed.stamp.mtime_ns):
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
