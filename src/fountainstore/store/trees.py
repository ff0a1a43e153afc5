"""Put and get whole directory trees. What cannot be done is named, and the rest goes on."""

from __future__ import annotations

import os
import stat
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path

from fountainstore.errors import (
    CannotKeepPromise,
    FileError,
    FountainstoreError,
    InvalidValue,
    Unrecoverable,
    naming,
    printable,
    reason,
)
from fountainstore.files import make_directories
from fountainstore.shards.description import MAX_DIRECTORIES, Attributes, FileStatus
from fountainstore.shards.local import status_of
from fountainstore.store.dispatch import dispatch
from fountainstore.store.info import ObjectInfo
from fountainstore.store.reports import FAILED, HEALTHY, LOST
from fountainstore.store.settings import FILE_NAME
from fountainstore.targets.protocol import MARKER
from fountainstore.threads import map_ahead

# Small files share their waits for fsync. More of them at once would only fight over the GIL.
_FILES_AT_ONCE = 4
_SMALL_BYTES = 4 << 20  # Larger files keep the cores busy alone, and go one at a time.


@dataclass(frozen=True)
class Skipped:
    """Something that was left out. `exit_code` is 0 for what holds no bytes, such as a link."""

    name: str
    why: str
    exit_code: int = FAILED


Found = tuple[Path, int, Attributes] | Skipped  # A file, its size, and the directories around it.
Outcome = ObjectInfo | Skipped
PutFile = Callable[[str, Path, Attributes], ObjectInfo]


@dataclass
class TreeReport:
    """What a recursive put, get or delete did."""

    objects: int = 0
    size: int = 0
    skipped: list[Skipped] = field(default_factory=list)

    @property
    def exit_code(self) -> int:
        return max((each.exit_code for each in self.skipped), default=HEALTHY)

    def add(self, outcome: Outcome) -> None:
        if isinstance(outcome, Skipped):
            self.skipped.append(outcome)
        else:
            self.objects += 1
            self.size += outcome.size


def skipped_for(name: str, error: Exception) -> Skipped:
    return Skipped(name, reason(error), LOST if isinstance(error, Unrecoverable) else FAILED)


def as_directory(prefix: str) -> str:
    """`photos` and `photos/` both mean the keys under `photos/`, and never `photos2`."""
    return prefix if not prefix or prefix.endswith("/") else f"{prefix}/"


def put_tree(
    root: Path, prefix: str, store: Path, put: PutFile, executor: Executor | None
) -> Iterator[Outcome]:
    """Put each regular file under `root`, with the status of the directories around it."""
    with naming(f"{printable(str(root))} cannot be read"):
        os.scandir(root).close()
    if not executor:
        return _put_files(root, prefix, put, _walk(root, store))
    root = root.absolute()  # A worker has another working directory.
    sized = ((item, 0 if isinstance(item, Skipped) else item[1]) for item in _walk(root, store))
    return chain.from_iterable(dispatch(executor, partial(_put_batch, root, prefix, put), sized))


def _put_batch(root: Path, prefix: str, put: PutFile, items: list[Found]) -> list[Outcome]:
    return list(_put_files(root, prefix, put, items))


def _put_files(root: Path, prefix: str, put: PutFile, items: Iterable[Found]) -> Iterator[Outcome]:
    one_at_a_time = threading.Lock()

    def put_one(item: Found) -> Outcome:
        if isinstance(item, Skipped):
            return item
        path, size, around = item
        try:
            with one_at_a_time if size > _SMALL_BYTES else nullcontext():
                return put(as_directory(prefix) + path.relative_to(root).as_posix(), path, around)
        except CannotKeepPromise:
            raise  # The store is at fault, and every other file would fail the same way.
        except FountainstoreError as error:
            return skipped_for(str(path), error)

    return map_ahead(put_one, items, _FILES_AT_ONCE)


def _walk(root: Path, store: Path) -> Iterator[Found]:
    pending: list[tuple[Path, Attributes]] = [(root, ())]
    while pending:
        path, around = pending.pop()
        try:
            status = path.stat() if path is root else path.lstat()
            if os.fsencode(path.name).decode(errors="replace") != path.name and path is not root:
                yield Skipped(str(path), "its name is not UTF-8")
            elif stat.S_ISREG(status.st_mode):
                yield path, status.st_size, around
            elif not stat.S_ISDIR(status.st_mode):
                kind = "a link" if stat.S_ISLNK(status.st_mode) else "a socket, pipe or device"
                yield Skipped(str(path), f"it is {kind}", HEALTHY)
            elif not (names := sorted(os.listdir(path), reverse=True)):
                yield Skipped(str(path), "it is an empty directory", HEALTHY)
            elif MARKER in names or (
                FILE_NAME in names and path is not root and path.samefile(store)
            ):
                yield Skipped(str(path), "it is a store's own directory", HEALTHY)
            else:
                around = (status_of(status), *around)[:MAX_DIRECTORIES]
                pending += [(path / name, around) for name in names]
        except OSError as error:
            yield skipped_for(str(path), error)


def get_tree(
    objects: Iterator[ObjectInfo],
    prefix: str,
    root: Path,
    get: Callable[[str, Path], Attributes],
    report: TreeReport,
) -> None:
    """Write each object under `root`, then restore the status of the directories made for them.

    A directory that was there before is the user's, and keeps its own.
    """
    directories: dict[Path, tuple[str, FileStatus]] = {}
    made: set[Path] = set()
    written: set[tuple[int, int]] = set()
    for info in objects:
        try:
            with naming("it cannot be written"):
                path = _destination(root, info.key[len(prefix) :], made, written)
                attributes = get(info.key, path)
                written.add(_identity(path))
        except FountainstoreError as error:
            report.add(skipped_for(info.key, error))
            continue
        report.add(info)
        for directory, status in zip(path.parents, attributes[1:], strict=False):
            if directory in made and info.version > directories.get(directory, ("",))[0]:
                directories[directory] = info.version, status
    for directory in sorted(directories, reverse=True):
        _, status = directories[directory]
        with suppress(PermissionError):
            os.utime(directory, ns=(status.mtime_ns, status.mtime_ns))
            directory.chmod(status.mode)


def safe_name(part: str) -> str:
    """Return one part of a key if a file can have it as its name."""
    if part in ("", ".", "..") or "\0" in part:
        raise InvalidValue(f"{part!r} cannot be a file's name. Get it by its key instead.")
    return part


def _destination(root: Path, relative: str, made: set[Path], written: set[tuple[int, int]]) -> Path:
    """Make the way to a key's file. Neither the key nor a link may lead outside the root."""
    parts = [safe_name(part) for part in relative.split("/")]
    path = root
    for place, part in enumerate(parts, 1):
        if not path.is_dir():
            make_directories(path)
            made.add(path)
        if (path := path / part).is_symlink():
            raise FileError(f"{printable(str(path))} is a link, which is not followed")
        wanted = Path.is_file if place == len(parts) else Path.is_dir
        if path.exists() and not wanted(path):
            raise FileError(f"{printable(str(path))} is in the way")
    if path.exists() and _identity(path) in written:
        raise FileError("this file system takes its name for that of another key")
    return path


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino
