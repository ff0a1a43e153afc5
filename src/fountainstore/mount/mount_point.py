"""Check that a directory can take a mount."""

import errno
import os
from pathlib import Path
from shlex import quote

from fountainstore.errors import FileError, InvalidValue, naming, printable
from fountainstore.objects.objects import Objects
from fountainstore.trees.destination import refuse_a_target


def checked_mount_point(objects: Objects, directory: Path) -> Path:
    """Return the real path of an empty directory, whose mount would hide nothing of the store."""
    name, unmount = printable(str(directory)), printable(f"fusermount3 -u {quote(str(directory))}")
    with naming(f"{name} cannot be mounted on"):
        try:
            with os.scandir(directory) as entries:
                is_empty = not any(entries)
        except FileNotFoundError:
            raise FileError(f"{name} does not exist. Make it with `mkdir` first.") from None
        except OSError as error:
            if error.errno == errno.ENOTCONN:
                raise FileError(f"{name} has a mount that was killed. Run: {unmount}") from None
            raise
        path = directory.resolve()
    if not is_empty:
        why = "is a mount point already" if os.path.ismount(path) else "is not empty"
        raise InvalidValue(f"{name} {why}. Give an empty directory.")
    # The store would look into its own mount. An unplugged disk leaves an empty directory, too.
    for each in objects.cluster.settings.targets:
        if (target := objects.cluster.handle(each).target).has_local_path:
            place = Path(os.path.realpath(target.location))
            if path.is_relative_to(place) or place.is_relative_to(path):
                where = printable(target.location)
                raise InvalidValue(f"{name} overlaps the target {where}. Give another directory.")
    for parent in path.parents:  # A target may have a second path, by a bind mount.
        refuse_a_target(objects, parent)
    return path
