"""What a restore finds at its destination: things in the way, and files that are right already."""

import os
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from fountainstore.blobs.info import Listed
from fountainstore.blobs.objects import Objects
from fountainstore.crypto.keyring import NO_KEYRING
from fountainstore.errors import FileError, FountainstoreError, InvalidValue, printable
from fountainstore.fleet.markers import read_marker
from fountainstore.fleet.settings import FILE_NAME
from fountainstore.local.inputs import FAT_TICK_NS, PlainFile, digest_of, status_of
from fountainstore.local.traits import escape
from fountainstore.targets.directory import Directory


def make_way(objects: Objects, path: Path, key: str, may_stay: Callable[[int], bool]) -> None:
    """Remove something of another kind, but only if the store can give all of it back."""
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return
    if may_stay(mode):
        return
    everything = [path, *sorted(path.rglob("*"))] if stat.S_ISDIR(mode) else [path]
    files = {each for each in everything if each.is_symlink() or not each.is_dir()}
    if not all(
        _is_copy(objects, file, key + escape(str(file)[len(str(path)) :])) for file in files
    ):
        what = "a link, which is not followed" if stat.S_ISLNK(mode) else "in the way"
        raise FileError(f"{printable(str(path))} is {what}. Move it away, and run this again.")
    for each in reversed(everything):
        (os.unlink if each in files else os.rmdir)(each)


def _is_copy(objects: Objects, path: Path, key: str) -> bool:
    with suppress(FountainstoreError):
        if path.is_symlink():
            target = os.readlink(os.fsencode(path))
            return objects.can_give_back(key, blake3(target).hexdigest(), "link")
        return objects.can_give_back(key, digest_of(PlainFile(path)), "file")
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
