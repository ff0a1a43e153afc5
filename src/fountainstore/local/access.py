"""Read a user's files and directories without changing their access times."""

import os

_NO_ATIME = getattr(os, "O_NOATIME", 0)


def open_without_atime(path: str | os.PathLike[str], flags: int) -> int:
    """Only the file's owner and root may ask for that. Anyone else opens it the usual way."""
    try:
        return os.open(path, flags | _NO_ATIME)
    except PermissionError:
        return os.open(path, flags)


def entries_of(directory: str | os.PathLike[str]) -> dict[str, bool]:
    """Return each name in a directory, and whether it is a directory. No link counts as one."""
    descriptor = open_without_atime(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        with os.scandir(descriptor) as entries:
            return {entry.name: entry.is_dir(follow_symlinks=False) for entry in entries}
    finally:
        os.close(descriptor)
