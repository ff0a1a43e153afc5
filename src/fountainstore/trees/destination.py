"""The directories that a restore fills, on file systems that may not take every name."""

import errno
import os
import re
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from xxhash import xxh32_hexdigest

from fountainstore.errors import FileError, printable
from fountainstore.local.attributes import Shortfalls, apply_status
from fountainstore.local.databases import LOGS
from fountainstore.local.leftovers import STEM, sweep
from fountainstore.local.names import Names
from fountainstore.local.traits import Traits
from fountainstore.shards.description import FileStatus
from fountainstore.system.files import sync_directory
from fountainstore.trees.keys import NAME_BYTES, is_a_name

Made = TypeVar("Made")

_LAST_WORD = "~"  # It outranks every version.
_OURS = stat.S_IRWXU  # What we need of a directory while we fill it.
# How a name is refused. exfat-fuse says of one with a colon that there is no such file.
_BAD_NAME = (errno.ENAMETOOLONG, errno.EINVAL, errno.EILSEQ, errno.ENOENT)


class Destination:
    """One directory, open to its owner while it is filled. `close` gives it its mode and time.

    It keeps no state on disk, so a run that follows a killed one ends as that one would have.
    """

    def __init__(
        self,
        path: Path,
        status: FileStatus | None,
        is_top: bool = False,
        will_be_synced: Callable[[int], bool] = lambda device: False,
    ) -> None:
        self.path, self._status, self._version = path, status, ""
        if made := not path.is_dir():
            path.mkdir(status.mode | _OURS if status else 0o777)
        found = path.stat()
        self.device, self._mode = found.st_dev, stat.S_IMODE(found.st_mode)
        self._special_bits = self._mode & 0o7000
        if made and not will_be_synced(self.device):
            sync_directory(path.parent)
        # The top may be any directory of the user's. It keeps its mode, unless that came from us.
        is_from_us = status and self._mode & 0o777 in (status.mode, status.mode | _OURS)
        self._keeps_mode = is_top and not (made or is_from_us)
        if status and not self._keeps_mode:
            with suppress(OSError):
                mode = status.mode if made else status.mode & self._mode
                path.chmod(mode | _OURS | self._mode & 0o7000)
        self._names = Names(path, is_new=made)
        sweep(path, self._names.before)
        self.was_empty = made
        self.is_checked = False  # Whether one of its files was seen to keep its mode and time.

    def note(self, version: str, status: FileStatus | None) -> None:
        """Each file knows the status that its directory had. The newest counts."""
        if status and version > self._version:
            self._version, self._status = version, status

    def settle(self, status: FileStatus | None, traits: Traits) -> None:
        """Its own object has the last word."""
        self.note(_LAST_WORD, status)
        self._special_bits = traits.special_bits

    def had_a_log_for(self, name: str) -> bool:
        return bool(self._names.before) and any(name + log in self._names.before for log in LOGS)

    def close(self, shortfalls: Shortfalls) -> None:
        if not (status := self._status):
            return
        if self._keeps_mode:
            with suppress(OSError):
                os.utime(self.path, ns=(status.mtime_ns, status.mtime_ns))
            return
        if any(not name.startswith(STEM) for name in self._names.others):
            # Files that are not ours must not be opened to more people than they were.
            status = FileStatus(status.mode & (self._mode | _OURS), status.mtime_ns)
        apply_status(self.path, status, self._special_bits)
        shortfalls.check(self.path, status, self._special_bits)

    def place(self, name: str, make: Callable[[Path], Made]) -> tuple[Made, str | None]:
        """Make something under this name, or else under a stand-in: then say why, and which."""
        try:
            why = self._names.clash(name) if is_a_name(name) else "no file can have its name"
            if not why:
                made = make(self.path / name)
                self._names.claim(name)
                return made, None
        except OSError as error:
            too_long = error.errno == errno.EIO and len(os.fsencode(name)) > NAME_BYTES
            if not (too_long or error.errno in _BAD_NAME):
                raise
            why = "this file system does not take its name"
        if self._names.clash(other := _stand_in(name)):
            raise FileError(why)
        made = make(self.path / other)
        self._names.claim(other)
        return made, f"{why}, so it is written as {printable(str(self.path / other))}"


def _stand_in(name: str) -> str:
    """Return a name that is short and plain, and the same on every run.

    >>> _stand_in("what? 12:30.txt")
    'what__12_30~74674db3.txt'
    """
    stem, suffix = os.path.splitext(re.sub(r"[^\w.-]", "_", name))
    stem, suffix = stem.encode()[:24].decode(errors="ignore"), suffix[:8].rstrip(".")
    return f"{stem}~{xxh32_hexdigest(os.fsencode(name))}{suffix}"
