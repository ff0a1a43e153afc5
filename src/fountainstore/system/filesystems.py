"""Ask the kernel about file systems: their types, their mount points and their dirty pages."""

import ctypes
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from fountainstore.system.devices import unescape_mount_field

# The types that `statfs` reports.
EXT4, XFS, BTRFS, F2FS, ZFS = 0xEF53, 0x58465342, 0x9123683E, 0xF2F52010, 0x2FC12FC1
TMPFS, RAMFS, HUGETLBFS, OVERLAY = 0x1021994, 0x858458F6, 0x958458F6, 0x794C7630

_WAIT_BEFORE_AND_WRITE = 3  # Flags of `sync_file_range`.
_LONGEST_DIRTY_SECONDS = 3600  # Kernels write dirty pages out far sooner, usually after 30.

libc = ctypes.CDLL(None, use_errno=True) if sys.platform == "linux" else None
if libc:
    libc.sync_file_range.argtypes = ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint


def type_of(file: int | str | Path) -> int | None:
    """Return the type of the file system that holds a descriptor or a path, if it is known."""
    if not libc:
        return None
    statfs = (ctypes.c_ulong * 32)()  # A `struct statfs`, which begins with the type.
    if isinstance(file, int):
        has_failed = libc.fstatfs(file, statfs)
    else:
        has_failed = libc.statfs(os.fsencode(file), statfs)
    return None if has_failed else statfs[0]


def is_in_memory(path: str) -> bool:
    """Return True if a path is on a file system, such as tmpfs, that never writes pages back.

    There a write through `mmap` need not change any of the file's times.
    """
    return type_of(path) in (TMPFS, RAMFS, HUGETLBFS)


def can_sync_as_a_whole(path: Path) -> bool:
    """Return True if `syncfs` works on a path's file system. On FUSE, say, it does nothing."""
    return type_of(path) in (EXT4, XFS, BTRFS, TMPFS, F2FS, ZFS, OVERLAY)


def gains_by_direct_writes(path: str) -> bool:
    """Return True if O_DIRECT pays. Elsewhere it may stop compression, or wait for a server."""
    return type_of(path) in (EXT4, XFS)


def start_write_back(descriptor: int, status: os.stat_result) -> None:
    """Start writing dirty pages back, so that the next write through `mmap` changes the mtime.

    Only the first write to a clean page updates a file's times.
    """
    is_on_a_block_device = os.major(status.st_dev) != 0
    if libc and (is_on_a_block_device or type_of(descriptor) != OVERLAY):
        libc.sync_file_range(descriptor, 0, 0, _WAIT_BEFORE_AND_WRITE)
    elif time.time() - status.st_ctime < _LONGEST_DIRTY_SECONDS:
        # An overlay does not pass `sync_file_range` on. A real sync is too slow for every file.
        with suppress(OSError):
            os.fsync(descriptor)


class MountTable:
    """The mount points at one moment. Device numbers alone do not show a bind mount."""

    def __init__(self) -> None:
        self._points: set[str] = set()
        with suppress(OSError), open("/proc/self/mountinfo", "rb") as lines:
            self._points = {unescape_mount_field(line.split(b" ")[4]) for line in lines}

    def lists(self, real_path: str) -> bool:
        return real_path in self._points

    def is_mount(self, real_path: str) -> bool:
        """Check the table and the device numbers, which also reveal Btrfs subvolumes."""
        return self.lists(real_path) or os.path.ismount(real_path)
