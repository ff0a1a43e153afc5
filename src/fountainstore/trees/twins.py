"""Find the stored object that has a file's bytes under another key, without reading the file.

Such a twin is the same file in a folder that was renamed since, or another name of a hard link. It
is known by its fingerprint, so only files whose status can be trusted are matched.
"""

import os
import sqlite3
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec
from xxhash import xxh3_64_intdigest

from fountainstore.index.entry import Entry
from fountainstore.local.metadata import unescape
from fountainstore.objects.objects import Objects
from fountainstore.packs.info import Listed
from fountainstore.system.tags import is_older_than
from fountainstore.system.threads import cached_property
from fountainstore.trees.compare import Trust, fingerprint_of, has_fine_times, was_a_mount
from fountainstore.trees.storing import LARGE_BYTES, Task

_MOST_WAITING = 4000
_MOST_GROUPS = 64  # Of hard links that are alike in all but their inodes.


class Twins:
    """Sets aside the tasks of one run that need not be read."""

    def __init__(
        self, objects: Objects, root: Path, prefix: str, trust: Trust, before: str = ""
    ) -> None:
        """`before` is the store's latest version. It has no file that was changed after that."""
        self._objects, self._trust, self._before = objects, trust, before
        self._stored = _StoredFiles(objects, root, prefix)
        self._first_names: dict[tuple[int, int], str] = {}  # By device and inode.
        self._waiting: list[tuple[Task, str]] = []  # Each has a twin, or else a first name.

    @property
    def are_waiting(self) -> bool:
        return bool(self._waiting)

    def others(self, tasks: Iterator[Task]) -> Iterator[Task]:
        """Yield the tasks that have to be read, until they end or many others are waiting."""
        for task in tasks:
            task = self.renamed(task)
            first_name = self._first_name(task)
            if not (task.twin or first_name):
                yield task
                continue
            self._waiting.append((task, first_name))
            if len(self._waiting) >= _MOST_WAITING:
                return

    def take(self) -> list[Task]:
        """Return the waiting tasks, with their twins. The `others` must be committed by now."""
        waiting, self._waiting = self._waiting, []
        found = self._objects.look_up({name for task, name in waiting if not task.twin})
        tasks = []
        for task, name in waiting:
            entry = found[name].entry if name in found else None
            if entry and entry.file_metadata.fingerprint == task.wanted.file_metadata.fingerprint:
                task = task._replace(twin=entry)
            tasks.append(task)
        return tasks

    def renamed(self, task: Task) -> Task:
        """Return a task with its twin, if its file was stored under another key."""
        if not self._is_worth_matching(task):
            return task
        if self._before and is_older_than(self._before, task.found.status.st_ctime_ns):
            return task  # This spares most syncs a second listing.
        return task._replace(twin=self._stored.twin_of(task))

    def close(self) -> None:
        self._stored.close()

    def _first_name(self, task: Task) -> str:
        """Return the key under which this run has already met a hard link, if it has."""
        status, key = task.found.status, task.wanted.key
        if status.st_nlink < 2 or not self._is_worth_matching(task):
            return ""
        first = self._first_names.setdefault((status.st_dev, status.st_ino), key)
        return "" if first == key else first

    def _is_worth_matching(self, task: Task) -> bool:
        found = task.found
        is_large = task.size >= LARGE_BYTES and stat.S_ISREG(found.status.st_mode)
        is_known = is_large and has_fine_times(found.status) and not found.is_mount
        return is_known and self._trust.covers(found)


class _StoredFiles:
    """The large files under a prefix. They are listed at the first use, into a temporary table.

    Inodes and times may well agree between two file systems, as when both are new. So a twin must
    also have the same name, and lie on the same file system.
    """

    def __init__(self, objects: Objects, root: Path, prefix: str) -> None:
        self._objects, self._root, self._prefix = objects, root, prefix

    def twin_of(self, task: Task) -> Entry | None:
        status, key = task.found.status, task.wanted.key
        with suppress(OSError, sqlite3.Error):  # The file is then read.
            device = os.stat(os.path.dirname(task.found.path)).st_dev
            looks = _looks(key, status.st_size, status.st_mtime_ns, device)
            # A fingerprint covers the group of hard links, which a rename may have changed.
            query = "SELECT DISTINCT hard_link FROM files WHERE looks = ? AND hard_link LIMIT ?"
            groups = [(0,)]
            if status.st_nlink > 1:
                groups = self._table.execute(query, (looks, _MOST_GROUPS)).fetchall()
            for (group,) in groups:
                query = "SELECT entry FROM files WHERE looks = ? AND fingerprint = ?"
                for (data,) in self._table.execute(query, (looks, fingerprint_of(status, group))):
                    if (entry := msgspec.msgpack.decode(data, type=Entry)).key != key:
                        return entry
        return None

    def close(self) -> None:
        if "_table" in vars(self):
            self._table.close()

    @cached_property
    def _table(self) -> sqlite3.Connection:
        table = sqlite3.connect("", check_same_thread=False)  # It spills into an unnamed file.
        with suppress(sqlite3.Error), table:
            table.execute("CREATE TABLE files (looks, fingerprint, hard_link, entry)")
            table.execute("CREATE INDEX by_looks ON files (looks, fingerprint)")
            table.executemany("INSERT INTO files VALUES (?, ?, ?, ?)", self._rows())
        return table

    def _rows(self) -> Iterator[tuple[int, int, int, bytes]]:
        mounts = [(self._prefix, self._device_of(self._prefix))]  # Those around the current key.
        for listed in self._objects.iterate(self._prefix, brief=True):
            info, metadata = listed.info, listed.file_metadata
            while not info.key.startswith(mounts[-1][0]):
                mounts.pop()
            if was_a_mount(listed):
                if info.kind == "directory":
                    mounts.append((info.key, self._device_of(info.key)))
            elif _can_be_a_twin(listed) and (device := mounts[-1][1]) is not None:
                looks = _looks(info.key, info.size, info.mtime_ns, device)
                entry = msgspec.msgpack.encode(listed.entry)
                yield looks, metadata.fingerprint, metadata.hard_link, entry

    def _device_of(self, key: str) -> int | None:
        """Return the device of the root or of a stored mount point, unless that is unmounted."""
        path = os.path.join(self._root, unescape(key[len(self._prefix) :]))
        with suppress(OSError, ValueError):
            if key == self._prefix or os.path.ismount(path):
                return os.stat(path).st_dev
        return None


def _can_be_a_twin(listed: Listed) -> bool:
    info, metadata = listed.info, listed.file_metadata
    fits = 0 < metadata.fingerprint < 2**63 and 0 <= metadata.hard_link < 2**63
    return info.kind == "file" and info.size >= LARGE_BYTES and fits


def _looks(key: str, size: int, mtime_ns: int | None, device: int) -> int:
    """Hash what stays the same when a file's folder is renamed, and can be seen in a listing."""
    return xxh3_64_intdigest(ascii((key.rpartition("/")[2], size, mtime_ns, device)).encode()) >> 1
