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


def everything_in(directory):
    for path in directory.iterdir():
        yield path
        if path.is_dir() and not path.is_symlink():
            yield from everything_in(path)


def counts(report):
    return report.added, report.changed, report.deleted, report.unchanged
