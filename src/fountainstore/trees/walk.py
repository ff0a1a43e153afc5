"""Go through a directory tree in the order of its keys."""

import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from fountainstore.errors import naming, printable
from fountainstore.fleet.settings import FILE_NAME
from fountainstore.local.inputs import status_of
from fountainstore.local.traits import escape, unescape
from fountainstore.shards.description import MAX_DIRECTORIES, Attributes
from fountainstore.targets.protocol import MARKER
from fountainstore.trees.report import Skipped, skipped_for
from fountainstore.upkeep.reports import HEALTHY

VANISHED = "it was removed or replaced meanwhile"


class Found(NamedTuple):
    """A file, link or directory, as it was when it was listed."""

    name: str  # Its path below the root, as in a key. A directory's ends in a slash.
    path: str  # It begins with the root. As text, since a `Path` costs as much as a small read.
    status: os.stat_result
    around: Attributes  # The status of each directory, from the inside out.
    is_mount: bool
    is_empty: bool = False

    @property
    def shown(self) -> str:
        return str(Path(self.path))


class Unseen(NamedTuple):
    """A name of which nothing is known. If it is a directory's, neither of what is in it."""

    name: str
    skipped: Skipped


class _Level(NamedTuple):
    """A directory that is being gone through."""

    names: Iterator[str]
    name: str
    path: str
    around: Attributes
    device: int | None


def require_readable(root: Path) -> list[str]:
    with naming(f"{printable(str(root))} cannot be read"):
        return os.listdir(root)


def walk(
    root: Path,
    store: Path,
    is_excluded: Callable[[str], bool] = lambda name: False,
    one_file_system: bool = False,
) -> Iterator[Found | Unseen]:
    """No link is followed but the root, and nothing that is excluded is even looked at."""
    levels = [_Level(iter([""]), "", str(root), (), None)]
    while levels:
        names, above, inside, around, device = levels[-1]
        if (last := next(names, None)) is None:
            levels.pop()
            continue
        name, path = above + last, inside + unescape(last.removesuffix("/"))
        if name and is_excluded(name):
            continue
        try:
            status = os.stat(path, follow_symlinks=not name)
            is_mount = status.st_dev != device if name else os.path.ismount(os.path.realpath(path))
            found = Found(name, path, status, around, is_mount)
            if why := _oddity(found):
                yield _unseen(name, path, why)
            elif name and not name.endswith("/"):
                yield found
            elif one_file_system and is_mount and name:
                yield found
                yield _unseen(name, path, "it is another file system")
            elif _is_ours(found, store, inner := _names_in(path)):
                yield _unseen(name, path, "it is a store's own directory")
            else:
                yield found._replace(is_empty=not inner)
                around = (status_of(status), *around)[:MAX_DIRECTORIES]
                levels.append(
                    _Level(iter(inner), name, os.path.join(path, ""), around, status.st_dev)
                )
        except FileNotFoundError:
            yield _unseen(name, path, VANISHED)
        except OSError as error:
            yield Unseen(name, skipped_for(str(Path(path)), error))


def _names_in(directory: str) -> list[str]:
    with os.scandir(directory) as entries:
        return sorted(escape(e.name) + "/" * e.is_dir(follow_symlinks=False) for e in entries)


def _oddity(found: Found) -> str | None:
    mode = found.status.st_mode
    if stat.S_ISDIR(mode) != (not found.name or found.name.endswith("/")):
        return VANISHED
    is_usual = stat.S_ISREG(mode) or stat.S_ISDIR(mode) or stat.S_ISLNK(mode)
    return None if is_usual else "it is a socket, pipe or device"


def _is_ours(directory: Found, store: Path, names: list[str]) -> bool:
    may_be_the_store = bool(directory.name) and FILE_NAME in names
    return MARKER in names or (may_be_the_store and os.path.samefile(directory.path, store))


def _unseen(name: str, path: str, why: str) -> Unseen:
    return Unseen(name, Skipped(str(Path(path)), why, HEALTHY))
