"""Create files and links under temporary names, so that each takes its name in one step."""

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fountainstore.errors import FileError, naming, printable
from fountainstore.local.filesystems import can_sync_as_a_whole, libc
from fountainstore.local.metadata import check_the_time_of_a_link
from fountainstore.local.outputs import STEM, already_exists, refuse_a_clash, set_attributes
from fountainstore.shards.description import Attributes, FileStatus
from fountainstore.system.files import TEMPORARY_SUFFIX, Data
from fountainstore.system.tags import new_tag

MOST_LINK_BYTES = 4096


class Stage:
    """Temporary files on one file system. One `sync` makes them all durable, and fit to rename."""

    def __init__(self, directory: Path) -> None:
        self._descriptor = os.open(directory, os.O_RDONLY)
        self._tag, self._count = new_tag(), 0

    @classmethod
    def at(cls, directory: Path) -> "Stage | None":
        """Return a stage, if this file system can be synced as a whole."""
        if can_sync_as_a_whole(directory):
            with suppress(PermissionError):
                return cls(directory)
        return None

    def write(
        self, directory: str, data: Data, status: FileStatus | None, replaced: os.stat_result | None
    ) -> str:
        """Write a file that is to take the place of `replaced`, and return its temporary path."""
        self._count += 1
        suffix = (int(self._tag[-8:], 16) + self._count) % (1 << 32)
        path = f"{directory}/{STEM}.{self._tag[:-8]}{suffix:08x}{TEMPORARY_SUFFIX}"
        mode = 0o600 if status or replaced else 0o666
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            rest = memoryview(data)
            while rest:
                rest = rest[os.pwrite(descriptor, rest, len(data) - len(rest)) :]
            set_attributes(descriptor, status, replaced)
        except BaseException:
            discard(path)
            raise
        finally:
            os.close(descriptor)
        return path

    def sync(self) -> None:
        assert libc
        if libc.syncfs(self._descriptor):
            raise OSError(number := ctypes.get_errno(), os.strerror(number))

    def close(self) -> None:
        os.close(self._descriptor)


def discard(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)


def new_symlink(path: Path, target: bytes, status: FileStatus | None) -> None:
    def make(temporary: str) -> None:
        os.symlink(target, temporary)
        if status:
            with suppress(OSError, NotImplementedError):
                os.utime(temporary, ns=(status.mtime_ns,) * 2, follow_symlinks=False)

    if not 0 < len(target) <= MOST_LINK_BYTES or b"\0" in target:
        raise FileError("it is a link to no possible path")
    _replace(path, make)
    if status:
        check_the_time_of_a_link(path, status)


@contextmanager
def writing_a_link(
    path: Path, attributes: Attributes, overwrite: bool
) -> Iterator[Callable[[Data], None]]:
    """Collect a link's target, and create the link. An existing link is replaced, not followed."""
    target = bytearray()
    yield lambda data: target.extend(data[: MOST_LINK_BYTES + 1 - len(target)])
    with naming(f"{printable(str(path))} cannot be written"):
        if not overwrite and os.path.lexists(path):
            raise already_exists()
        refuse_a_clash(path)
        new_symlink(path, bytes(target), attributes[0] if attributes else None)


def new_hard_link(path: Path, sibling: str) -> None:
    _replace(path, lambda temporary: os.link(sibling, temporary, follow_symlinks=False))


def _replace(path: Path, make: Callable[[str], None]) -> None:
    make(temporary := f"{path.parent}/{STEM}.{new_tag()}{TEMPORARY_SUFFIX}")
    try:
        os.replace(temporary, path)
    finally:
        discard(temporary)  # A rename onto another name of the same file leaves both.
