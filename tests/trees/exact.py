"""All that a sync must bring back of a tree."""

import os
import stat
from pathlib import Path


def picture(root):
    """Each path's mode, time, bytes or target, and the first name of the same file."""
    first_names, found = {}, {}
    for path in [Path(root), *sorted(everything_in(Path(root)))]:
        status, name = path.lstat(), str(path.relative_to(root))
        contents = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
        first = first_names.setdefault(status.st_ino, name)
        found[name] = stat.filemode(status.st_mode), status.st_mtime_ns, contents, first
    return found


def whole_picture(root):
    """The picture, with each path's owner, device numbers and extended attributes."""
    found = picture(root)
    for name in found:
        status = (path := Path(root, name)).lstat()
        found[name] += status.st_uid, status.st_gid, status.st_rdev, xattrs_of(path)
    return found


def xattrs_of(path):
    names = os.listxattr(path, follow_symlinks=False) if hasattr(os, "listxattr") else ()
    return {name: os.getxattr(path, name, follow_symlinks=False) for name in names}


def everything_in(directory):
    for path in directory.iterdir() if directory.is_dir() and not directory.is_symlink() else ():
        yield path
        yield from everything_in(path)


def counts(report):
    return report.added, report.changed, report.deleted, report.unchanged
