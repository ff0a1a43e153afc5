"""What a restore finds at its destination: things in the way, and files that are right already."""

import os
import stat
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from fountainstore.blobs.info import Listed
from fountainstore.blobs.objects import Objects
from fountainstore.crypto.keyring import NO_KEYRING
from fountainstore.errors import FileError, FountainstoreError, InvalidValue, printable
from fountainstore.fleet.markers import read_marker
from fountainstore.fleet.settings import FILE_NAME
from fountainstore.local.access import entries_of
from fountainstore.local.inputs import FAT_TICK_NS, PlainFile, digest_of, status_of
from fountainstore.local.traits import escape
from fountainstore.targets.directory import Directory


def make_way(
    objects: Objects, path: Path, key: str, *, is_directory: bool, overwrite: bool, coming: str = ""
) -> None:
    """Prepare a path for a directory, or else for a file or link whose BLAKE3 is `coming`.

    What is there may go only if the store can give it back. With `overwrite`, any file or link
    may go, but still no directory that holds something unknown.
    """
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return
    if stat.S_ISDIR(mode):
        if not is_directory:
            _remove_directory(objects, path, key)
    elif not (stat.S_ISREG(mode) or stat.S_ISLNK(mode)):
        raise _in_the_way(path)
    elif not (overwrite or is_in_the_store(objects, path, key, coming)):
        what = "a link, which is not followed," if stat.S_ISLNK(mode) else "in the way,"
        raise FileError(
            f"{printable(str(path))} is {what} and the store has no copy of it. "
            f"Move it away, or give --overwrite."
        )
    elif is_directory:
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
    """Say whether a version of a key that can be read has the bytes of this file or link.

    `coming` is the BLAKE3 of what is to replace it. Those bytes need not be read to be sure.
    """
    with suppress(FountainstoreError):
        if path.is_symlink():
            digest = blake3(os.readlink(os.fsencode(path))).hexdigest()
            return digest == coming or objects.can_give_back(key, digest, "link")
        digest = digest_of(PlainFile(path))
        return digest == coming or objects.can_give_back(key, digest, "file")
    return False


def already_there(path: str, listed: Listed) -> os.stat_result | None:
    """Return the status of a file that an earlier run has written. Its bytes are checked."""
    with suppress(OSError, ValueError):
        found, info = os.lstat(path), listed.info
        if (
            stat.S_ISREG(found.st_mode)
            and (listed.traits.kind, info.size) == ("file", found.st_size)
            and abs(found.st_mtime_ns - (info.mtime_ns or found.st_mtime_ns)) <= FAT_TICK_NS
            and (found.st_nlink == 1 or (listed.traits.hard_link and has_status(found, listed)))
            and os.geteuid() in (0, found.st_uid)
            and digest_of(PlainFile(path)) == info.blake3
        ):
            return found
    return None


def has_status(found: os.stat_result, listed: Listed) -> bool:
    """Only then may a file with other names stay, since they may lie anywhere."""
    return listed.attributes[:1] in ((), (status_of(found),)) and not found.st_mode & 0o7000


def refuse_a_target(objects: Objects, path: Path) -> None:
    with suppress(OSError):
        if read_marker(Directory(str(path)), NO_KEYRING).settings.id == objects.fleet.settings.id:
            raise InvalidValue(f"{printable(str(path))} is one of this store's targets")


def refuse_the_settings(objects: Objects, path: Path) -> None:
    with suppress(FileNotFoundError):
        if path.name == FILE_NAME and path.samefile(objects.fleet.directory / FILE_NAME):
            raise FileError(f"{printable(str(path))} holds this store's settings")
