"""The local directories that a restore fills, and the files that it finds in them."""

import errno
import os
import re
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from blake3 import blake3
from xxhash import xxh32_hexdigest

from fountainstore.backends.directory import Directory
from fountainstore.cluster.markers import read_marker
from fountainstore.cluster.settings import FILE_NAME
from fountainstore.crypto.keyring import NO_KEYRING
from fountainstore.errors import FileError, FountainstoreError, InvalidValue, printable
from fountainstore.local.access import entries_of
from fountainstore.local.databases import LOGS
from fountainstore.local.inputs import FAT_TICK_NS, PlainFile, digest_of, status_of
from fountainstore.local.metadata import FileMetadata, Kind, Shortfalls, apply_status, escape
from fountainstore.local.names import Names
from fountainstore.local.outputs import STEM, sweep
from fountainstore.objects.objects import Objects
from fountainstore.packs.info import Listed
from fountainstore.shards.description import FileStatus
from fountainstore.system.files import sync_directory
from fountainstore.trees.keys import NAME_BYTES, is_a_name

Made = TypeVar("Made")

_ABOVE_ALL_VERSIONS = "~"
_OURS = stat.S_IRWXU  # What we need of a directory while we fill it.
# The errors with which file systems refuse a name. exfat-fuse gives ENOENT for a colon.
_BAD_NAME = (errno.ENAMETOOLONG, errno.EINVAL, errno.EILSEQ, errno.ENOENT)


def make_way(
    objects: Objects, path: Path, key: str, kind: Kind, overwrite: bool, coming: str = ""
) -> None:
    """Prepare a path for a directory, or else for a file or link whose BLAKE3 is `coming`.

    What is there may be replaced only if the store has a copy of it. With `overwrite`, any file or
    link may be, but still no directory with a file that the store lacks.
    """
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return
    if stat.S_ISDIR(mode):
        if kind != "directory":
            _remove_directory(objects, path, key)
    elif not (stat.S_ISREG(mode) or stat.S_ISLNK(mode)):
        raise _in_the_way(path)
    elif not (overwrite or is_in_the_store(objects, path, key, coming)):
        what = "a link, which is not followed," if stat.S_ISLNK(mode) else "in the way,"
        raise FileError(
            f"{printable(str(path))} is {what} and the store has no copy of it. "
            f"Move it away, or give --overwrite."
        )
    elif kind == "directory":
        path.unlink()


def _remove_directory(objects: Objects, top: Path, key: str) -> None:
    directories, files = [top], list[Path]()
    for directory in directories:  # The list grows, which unlike recursion works at any depth.
        for name, is_directory in entries_of(directory).items():
            (directories if is_directory else files).append(directory / name)
    for file in files:
        if not is_in_the_store(objects, file, key + escape(str(file).removeprefix(str(top)))):
            raise _in_the_way(top)
    for file in files:
        file.unlink()
    for directory in reversed(directories):
        directory.rmdir()


def _in_the_way(path: Path) -> FileError:
    return FileError(f"{printable(str(path))} is in the way. Move it away, and run this again.")


def is_in_the_store(objects: Objects, path: Path, key: str, coming: str = "") -> bool:
    """Return True if a readable version of a key has the bytes of this file or link.

    `coming` is the BLAKE3 of the replacement. A file that equals it needs no check in the store.
    """
    with suppress(FountainstoreError):
        if path.is_symlink():
            digest = blake3(os.readlink(os.fsencode(path))).hexdigest()
            return digest == coming or objects.can_give_back(key, digest, "link")
        digest = digest_of(PlainFile(path))
        return digest == coming or objects.can_give_back(key, digest, "file")
    return False


def already_there(path: str, listed: Listed) -> os.stat_result | None:
    """Return the status of the file at a path, if it already has the object's bytes."""
    with suppress(OSError, ValueError):
        found, info = os.lstat(path), listed.info
        is_hard_link = bool(listed.file_metadata.hard_link)
        if (
            stat.S_ISREG(found.st_mode)
            and (listed.file_metadata.kind, info.size) == ("file", found.st_size)
            and abs(found.st_mtime_ns - (info.mtime_ns or found.st_mtime_ns)) <= FAT_TICK_NS
            and (found.st_nlink == 1 or (is_hard_link and has_status(found, listed)))
            and os.geteuid() in (0, found.st_uid)
            and digest_of(PlainFile(path)) == info.blake3
        ):
            return found
    return None


def has_status(found: os.stat_result, listed: Listed) -> bool:
    """Return True if a file has the stored mode and time. If not, a hard link must be replaced."""
    return listed.attributes[:1] in ((), (status_of(found),)) and not found.st_mode & 0o7000


def refuse_a_target(objects: Objects, path: Path) -> None:
    with suppress(OSError):
        if read_marker(Directory(str(path)), NO_KEYRING).settings.id == objects.cluster.settings.id:
            raise InvalidValue(f"{printable(str(path))} is one of this store's targets")


def refuse_the_settings(objects: Objects, path: Path) -> None:
    with suppress(FileNotFoundError):
        if path.name == FILE_NAME and path.samefile(objects.cluster.directory / FILE_NAME):
            raise FileError(f"{printable(str(path))} holds this store's settings")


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
        # The root may be any directory of the user's. It keeps its mode, unless a restore set it.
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
        """Record the status that a file was stored with for this directory. The newest counts."""
        if status and version > self._version:
            self._version, self._status = version, status

    def use_own_object(self, status: FileStatus | None, file_metadata: FileMetadata) -> None:
        """Take the status from the directory's own object, which overrides those of its files."""
        self.note(_ABOVE_ALL_VERSIONS, status)
        self._special_bits = file_metadata.special_bits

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
        """Call `make` with this name or, if it is refused, with a substitute and an explanation."""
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
        if self._names.clash(other := _substitute_name(name)):
            raise FileError(why)
        made = make(self.path / other)
        self._names.claim(other)
        return made, f"{why}, so it is written as {printable(str(self.path / other))}"


def _substitute_name(name: str) -> str:
    """Return a name that is short and plain, and the same on every run.

    >>> _substitute_name("what? 12:30.txt")
    'what__12_30~74674db3.txt'
    """
    stem, suffix = os.path.splitext(re.sub(r"[^\w.-]", "_", name))
    stem, suffix = stem.encode()[:24].decode(errors="ignore"), suffix[:8].rstrip(".")
    return f"{stem}~{xxh32_hexdigest(os.fsencode(name))}{suffix}"
