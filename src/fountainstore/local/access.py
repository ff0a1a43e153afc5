"""Read a user's files and directories without changing their access times."""

import os

_NO_ATIME = getattr(os, "O_NOATIME", 0)


def open_without_atime(path: str | os.PathLike[str], flags: int) -> int:
    """Open with O_NOATIME if that is allowed, as it is for the file's owner and for root."""
    try:
        return os.open(path, flags | _NO_ATIME)
    except PermissionError:
        return os.open(path, flags)


def entries_of(directory: str | os.PathLike[str]) -> dict[str, bool]:
    """Return each name in a directory, and whether it is a directory. Links are not followed."""
    descriptor = open_without_atime(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        with os.scandir(descriptor) as entries:
            return {entry.name: entry.is_dir(follow_symlinks=False) for entry in entries}
    finally:
        os.close(descriptor)
