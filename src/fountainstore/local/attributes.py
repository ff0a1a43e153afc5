"""Give files their modes and times, and say once what a file system does not keep."""

import logging
import os
from contextlib import suppress
from pathlib import Path

from fountainstore.errors import printable
from fountainstore.local.inputs import FAT_TICK_NS
from fountainstore.shards.description import FileStatus

log = logging.getLogger("fountainstore")


def apply_status(file: int | Path, status: FileStatus, special_bits: int = 0) -> None:
    """Set what can be set. File systems refuse with all kinds of errors, or only pretend."""
    with suppress(OSError):
        os.utime(file, ns=(status.mtime_ns, status.mtime_ns))
    with suppress(OSError):
        os.chmod(file, status.mode | special_bits)


class Shortfalls:
    """What has been said already of modes and times that were not kept."""

    def __init__(self) -> None:
        self._said: set[object] = set()

    def check(self, path: Path, wanted: FileStatus, special_bits: int = 0) -> None:
        """Compare a file with what it should have. What a whole file system lacks is said once."""
        try:
            found = os.stat(path)
        except OSError:
            return
        is_named = _warn_of_a_wrong_time(path, found, wanted)
        kept = {
            "Permissions": found.st_mode & (0o777 | special_bits) == wanted.mode | special_bits,
            "Exact times": is_named or found.st_mtime_ns == wanted.mtime_ns,
        }
        for what in kept:
            if not kept[what] and (what, found.st_dev) not in self._said:
                self._said.add((what, found.st_dev))
                message = "%s cannot be kept on the file system of %s. The bytes are whole."
                log.warning(message, what, printable(str(path)))


def is_an_ordinary_time(status: FileStatus) -> bool:
    """Say whether every file system has room for this time: from 1981 to 2037."""
    return 347_155_200 <= status.mtime_ns // 10**9 < 2_145_916_800


def check_the_time_of_a_link(path: Path, wanted: FileStatus) -> None:
    with suppress(OSError):
        _warn_of_a_wrong_time(path, os.lstat(path), wanted)


def _warn_of_a_wrong_time(path: Path, found: os.stat_result, wanted: FileStatus) -> bool:
    """Name each file whose time is more than rounded, and say whether this one is."""
    if is_wrong := abs(found.st_mtime_ns - wanted.mtime_ns) > FAT_TICK_NS:
        log.warning("The time of %s cannot be kept on its file system.", printable(str(path)))
    return is_wrong
