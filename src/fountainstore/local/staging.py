"""Write many small files with one sync for them all, where the system can."""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

from fountainstore.local.filesystems import (
    BTRFS,
    EXT4,
    F2FS,
    OVERLAY,
    TMPFS,
    XFS,
    ZFS,
    libc,
    type_of,
)
from fountainstore.local.leftovers import STEM
from fountainstore.local.outputs import dress
from fountainstore.shards.description import FileStatus
from fountainstore.system.files import TEMPORARY_SUFFIX, Data
from fountainstore.system.tags import new_tag

# On FUSE, say, `syncfs` does nothing.
_SYNC_AS_A_WHOLE = {EXT4, XFS, BTRFS, TMPFS, F2FS, ZFS, OVERLAY}


class Stage:
    """Files under temporary names on one file system. They may be renamed after a `sync`."""

    def __init__(self, directory: Path) -> None:
        self._descriptor = os.open(directory, os.O_RDONLY)
        self._tag, self._count = new_tag(), 0

    @classmethod
    def at(cls, directory: Path) -> "Stage | None":
        """Return a stage, if this file system can be synced as a whole."""
        if type_of(directory) in _SYNC_AS_A_WHOLE:
            with suppress(PermissionError):
                return cls(directory)
        return None

    def write(
        self,
        directory: str,
        data: Data,
        status: FileStatus | None,
        replaced: os.stat_result | None,
    ) -> str:
        """Write a file that is to take the place of `replaced`, and return its temporary path."""
        self._count += 1
        chance = (int(self._tag[-8:], 16) + self._count) % (1 << 32)
        path = f"{directory}/{STEM}.{self._tag[:-8]}{chance:08x}{TEMPORARY_SUFFIX}"
        mode = 0o600 if status or replaced else 0o666
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            rest = memoryview(data)
            while rest:
                rest = rest[os.pwrite(descriptor, rest, len(data) - len(rest)) :]
            dress(descriptor, status, replaced)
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
