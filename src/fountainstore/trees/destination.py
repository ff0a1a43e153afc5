"""The local directories that a restore fills, and the files that it finds in them."""

import errno
import os
import re
import stat
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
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
from fountainstore.local.accounts import local_ids
from fountainstore.local.acls import ACCESS, mode_for_another_group
from fountainstore.local.applying import Access, Wanted, apply, is_applied, set_time
from fountainstore.local.databases import LOGS
from fountainstore.local.describing import kind_of
from fountainstore.local.inputs import PlainFile, digest_of
from fountainstore.local.metadata import SPECIAL_FILES, FileMetadata, Kind, escape
from fountainstore.local.names import Names
from fountainstore.local.outputs import STEM, sweep
from fountainstore.local.shortfalls import FAT_TICK_NS, Applied, Shortfall, Shortfalls
from fountainstore.objects.objects import Objects
from fountainstore.packs.info import Listed
from fountainstore.shards.description import FileStatus
from fountainstore.system.files import sync_directory
from fountainstore.trees.keys import NAME_BYTES, is_a_name

Made = TypeVar("Made")

_ABOVE_ALL_VERSIONS = "~"
_OURS = stat.S_IRWXU  # What we need of a directory while we fill it.
_UNFINISHED = stat.S_ISVTX | _OURS  # A private mode that shows the next run what a killed one made.
_OPEN_TO_ALL = 0o055
# The errors with which file systems refuse a name. exfat-fuse gives ENOENT for a colon.
_BAD_NAME = (errno.ENAMETOOLONG, errno.EINVAL, errno.EILSEQ, errno.ENOENT)


def make_way(
    objects: Objects, path: Path, key: str, kind: Kind, overwrite: bool, coming: str = ""
) -> None:
    """Prepare a path for a directory, or else for any other file whose BLAKE3 is `coming`.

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
        if not is_in_the_store(objects, path, key):
            raise _in_the_way(path)
        if kind == "directory":
            path.unlink()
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
    """Return True if a readable version of a key has the kind and the bytes of this file.

    `coming` is the BLAKE3 of the replacement. A file that equals it needs no check in the store.
    """
    with suppress(FountainstoreError, OSError):
        kind = kind_of(path.lstat())
        if kind in SPECIAL_FILES:
            return objects.can_give_back(key, blake3().hexdigest(), kind)
        if kind == "link":
            digest = blake3(os.readlink(os.fsencode(path))).hexdigest()
            return digest == coming or objects.can_give_back(key, digest, "link")
        if kind == "file":
            digest = digest_of(PlainFile(path), may_grow=False)
            return digest == coming or objects.can_give_back(key, digest, "file")
    return False


def already_there(path: str, listed: Listed) -> os.stat_result | None:
    """Return the status of the file at a path, if it already has the object's bytes."""
    with suppress(OSError, ValueError):
        found, info = os.lstat(path), listed.info
        is_hard_link, owner = bool(listed.file_metadata.hard_link), listed.file_metadata.owner
        if (
            stat.S_ISREG(found.st_mode)
            and (listed.file_metadata.kind, info.size) == ("file", found.st_size)
            and abs(found.st_mtime_ns - (info.mtime_ns or found.st_mtime_ns)) <= FAT_TICK_NS
            and (found.st_nlink == 1 or (is_hard_link and has_metadata(path, found, listed)))
            and os.geteuid() in (0, found.st_uid)
            # Another owner could keep the file open, and write to it after it was taken away.
            and (not owner or found.st_uid in (os.geteuid(), local_ids(owner)[0]))
            and digest_of(PlainFile(path), may_grow=False) == info.blake3
        ):
            return found
    return None


def has_metadata(path: str, found: os.stat_result, listed: Listed) -> bool:
    """Return True if a file has all the stored metadata. If not, a hard link must be replaced."""
    status = listed.attributes[0] if listed.attributes else None
    return is_applied(path, found, status, listed.file_metadata)


def refuse_a_target(objects: Objects, path: Path) -> None:
    with suppress(OSError):
        if read_marker(Directory(str(path)), NO_KEYRING).settings.id == objects.cluster.settings.id:
            raise InvalidValue(f"{printable(str(path))} is one of this store's targets")


def refuse_the_settings(objects: Objects, path: Path) -> None:
    with suppress(FileNotFoundError):
        if path.name == FILE_NAME and path.samefile(objects.cluster.directory / FILE_NAME):
            raise FileError(f"{printable(str(path))} holds this store's settings")


class Destination:
    """One directory. A new one is private while it is filled, and `close` gives it its metadata.

    It keeps no state on disk, so a run that follows a killed one ends as that one would have.
    """

    def __init__(
        self,
        path: Path,
        status: FileStatus | None,
        own: FileMetadata | None = None,
        is_top: bool = False,
        will_be_synced: Callable[[int], bool] = lambda device: False,
    ) -> None:
        """`own` is from the directory's own object, whose status overrides those of its files."""
        self.path, self._status, self._is_top = path, status, is_top
        self._version = _ABOVE_ALL_VERSIONS if own and status else ""
        if made := not path.is_dir():
            path.mkdir(_UNFINISHED if status else 0o777)
        found = path.stat()
        self.device, self._mode = found.st_dev, stat.S_IMODE(found.st_mode)
        is_unfinished = self._mode & 0o1777 == _UNFINISHED
        self._special_bits = self._mode & (stat.S_ISGID if is_unfinished else 0o7000)
        self._metadata = own or FileMetadata("directory", special_bits=self._special_bits)
        if made and not will_be_synced(self.device):
            sync_directory(path.parent)
        # The root may be any directory of the user's. It keeps its mode, unless a restore set it.
        self._keeps_mode = is_top and not (made or is_unfinished or self._is_from_a_restore())
        self._before: Access | None = None  # If it had another owner or ACL than is stored.
        self._is_locked = False
        if status and not self._keeps_mode and not (made and is_unfinished):
            with suppress(OSError):
                mode = status.mode if made else status.mode & self._mode
                path.chmod(mode | _OURS | self._mode & 0o7000)
        self._names = Names(path, is_new=made)
        if status and self._metadata.owner and not (made or self._keeps_mode):
            with suppress(OSError), self._opened() as descriptor:
                self._lock_if_foreign(descriptor, status)
        sweep(path, self._names.before)
        self.was_empty = made
        self.is_checked = False  # Whether one of its files was seen to keep its mode and time.

    def _is_from_a_restore(self) -> bool:
        if not (status := self._status):
            return False
        mode = self._mode & 0o777
        was_narrowed = mode & _OURS != _OURS and mode == mode_for_another_group(status.mode)
        return was_narrowed or mode in (status.mode, status.mode | _OURS)

    def _lock_if_foreign(self, descriptor: int, status: FileStatus) -> None:
        """Shut out an owner, a group or an ACL that was not stored, before any file arrives."""
        assert self._metadata.owner
        if (present := Access.of(descriptor)).is_as_stored(self._metadata):
            return
        self._before = present._replace(mode=self._mode)
        is_public = _is_public(status.mode, dict(self._metadata.xattrs))
        if not (is_public or (self._is_top and self._names.before)):
            os.chmod(descriptor, _UNFINISHED)
            self._is_locked = True
            if present.uid not in (os.geteuid(), local_ids(self._metadata.owner)[0]):
                os.chown(descriptor, os.geteuid(), -1)

    @contextmanager
    def _opened(self) -> Iterator[int]:
        """Open the directory. A link that somebody has put in its place must not be followed."""
        flags = os.O_RDONLY | os.O_DIRECTORY | (0 if self._is_top else os.O_NOFOLLOW)
        descriptor = os.open(self.path, flags)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def note(self, version: str, status: FileStatus | None) -> None:
        """Record the status that a file was stored with for this directory. The newest counts."""
        if status and version > self._version:
            self._version, self._status = version, status

    def claim(self, name: str) -> None:
        """Record a name that was restored without `place`."""
        self._names.claim(name)

    def had_a_log_for(self, name: str) -> bool:
        return bool(self._names.before) and any(name + log in self._names.before for log in LOGS)

    def close(self, shortfalls: Shortfalls) -> None:
        if not (status := self._status):
            return
        if self._keeps_mode:
            set_time(os.path.realpath(self.path), status.mtime_ns)
            return
        wanted = Wanted(status.mode, status.mtime_ns, self._metadata)
        if any(not name.startswith(STEM) for name in self._names.others):
            # Files that are not ours must not be opened to more people than they were.
            wanted = wanted._replace(mode=status.mode & (self._mode | _OURS))
            if (was := self._before) and (self._is_top or not _is_public(was.mode, was.grants)):
                mode = wanted.mode & _OURS if self._is_locked else wanted.mode
                as_it_is = FileMetadata("directory", special_bits=self._special_bits)
                wanted = Wanted(mode, status.mtime_ns, as_it_is)
                if not self._is_top:
                    shortfalls.note(self.path, [Shortfall.SHARED_DIRECTORY])
        applied = Applied(wanted.mode | wanted.metadata.special_bits, status.mtime_ns)
        with suppress(OSError), self._opened() as descriptor:
            applied = apply(descriptor, wanted)
        shortfalls.check(self.path, applied, follow=True)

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
        if self._names.clash(other := substitute_name(name)):
            raise FileError(why)
        made = make(self.path / other)
        self._names.claim(other)
        return made, f"{why}, so it is written as {printable(str(self.path / other))}"


def _is_public(mode: int, xattrs: Container[bytes]) -> bool:
    """Return True if everybody may list and enter a directory."""
    return mode & _OPEN_TO_ALL == _OPEN_TO_ALL and ACCESS not in xattrs


def substitute_name(name: str) -> str:
    """Return a name that is short and plain, and the same on every run.

    >>> substitute_name("what? 12:30.txt")
    'what__12_30~74674db3.txt'
    """
    stem, suffix = os.path.splitext(re.sub(r"[^\w.-]", "_", name))
    stem, suffix = stem.encode()[:24].decode(errors="ignore"), suffix[:8].rstrip(".")
    return f"{stem}~{xxh32_hexdigest(os.fsencode(name))}{suffix}"
