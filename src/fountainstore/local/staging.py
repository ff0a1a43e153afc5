"""Write many small files with one sync for them all, where the system can."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

from fountainstore.local.leftovers import STEM
from fountainstore.local.outputs import dress
from fountainstore.shards.description import FileStatus
from fountainstore.system.files import TEMPORARY_SUFFIX, Data
from fountainstore.system.tags import new_tag

# ext4, XFS, Btrfs, tmpfs, F2FS, ZFS and overlays. On FUSE, say, `syncfs` does nothing.
_SYNC_AS_A_WHOLE = {0xEF53, 0x58465342, 0x9123683E, 0x1021994, 0xF2F52010, 0x2FC12FC1, 0x794C7630}

_libc = ctypes.CDLL(None, use_errno=True) if sys.platform == "linux" else None


class Stage:
    """Files under temporary names on one file system. They may be renamed after a `sync`."""

    def __init__(self, directory: Path) -> None:
        self._descriptor = os.open(directory, os.O_RDONLY)
        self._tag, self._count = new_tag(), 0

    @classmethod
    def at(cls, directory: Path) -> "Stage | None":
        """Return a stage, if this file system can be synced as a whole."""
        facts = (ctypes.c_ulong * 32)()  # A `struct statfs`, which begins with the type.
        if (
            _libc
            and not _libc.statfs(os.fsencode(directory), facts)
            and facts[0] in _SYNC_AS_A_WHOLE
        ):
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
        assert _libc
        if _libc.syncfs(self._descriptor):
            raise OSError(number := ctypes.get_errno(), os.strerror(number))

    def close(self) -> None:
        os.close(self._descriptor)


def discard(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)
