"""Walk a directory tree in the order of its keys."""

import os
import stat
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import InvalidValue, naming, printable
from fountainstore.local.access import entries_of
from fountainstore.local.describing import kind_of, status_of
from fountainstore.local.metadata import escape, unescape
from fountainstore.maintenance.check.reports import HEALTHY
from fountainstore.shards.description import MAX_DIRECTORIES, Attributes
from fountainstore.system.filesystems import MountTable
from fountainstore.trees.own_files import EMBEDDED_TARGETS, own_names
from fountainstore.trees.report import Skipped, skipped_for, vanished

LOST_AND_FOUND = "lost+found/"  # A blank disk has it.
_OURS = "it is the store's own"


class WalkEntry(NamedTuple):
    """A file of any kind but a socket, as it was when it was listed."""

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
    """An entry that was skipped. If it is a directory, nothing is known of its contents."""

    name: str
    skipped: Skipped

    def raise_if_root(self) -> None:
        if not self.name:
            raise InvalidValue(f"{printable(self.skipped.name)} is not stored: {self.skipped.why}")


class _Level(NamedTuple):
    """A directory that is being walked."""

    names: Iterator[str]
    name: str
    path: str
    around: Attributes
    device: int | None
    own_names: Collection[str] = ()  # Those that belong to the store.


def require_readable(root: Path) -> list[str]:
    with naming(f"{printable(str(root))} cannot be read"):
        return _names_in(str(root))


def walk(
    root: Path,
    cluster: Cluster,
    is_excluded: Callable[[str], bool] = lambda name: False,
    one_file_system: bool = False,
) -> Iterator[WalkEntry | Unseen]:
    """Yield the entries. Only the root may be a followed link, and excluded names are not read."""
    levels = [_Level(iter([""]), "", str(root), (), None)]
    mounts, real_root = MountTable(), os.path.realpath(root)
    real_prefix = os.path.join(real_root, "")
    while levels:
        names, above, inside, around, device, own = levels[-1]
        if (last := next(names, None)) is None:
            levels.pop()
            continue
        name, path = above + last, inside + unescape(last.removesuffix("/"))
        if name and is_excluded(name):
            continue
        try:
            status = os.stat(path, follow_symlinks=not name)
            is_directory = not name or name.endswith("/")
            if last in own:
                yield _unseen(name, path, _OURS)
            elif stat.S_ISDIR(status.st_mode) != is_directory:
                yield Unseen(name, vanished(str(Path(path))))
            elif not kind_of(status):
                yield _unseen(name, path, "it is a socket")
            elif not is_directory:
                is_mount = mounts.lists(real_prefix + unescape(name))
                yield WalkEntry(name, path, status, around, is_mount)
            elif one_file_system and name and status.st_dev != device:
                yield WalkEntry(name, path, status, around, is_mount=True)
                yield _unseen(name, path, "it is another file system")
            else:
                own = own_names(cluster, path, inner := _names_in(path))
                if own and not set(inner) - {*own, EMBEDDED_TARGETS, LOST_AND_FOUND}:
                    yield _unseen(name, path, f"{_OURS} directory")
                    continue
                if name:
                    real_path = real_prefix + unescape(name[:-1])
                    is_mount = status.st_dev != device or mounts.lists(real_path)
                else:
                    is_mount = mounts.is_mount(real_root)
                is_empty = inner in ([], [LOST_AND_FOUND])
                yield WalkEntry(name, path, status, around, is_mount, is_empty)
                around = (status_of(status), *around)[:MAX_DIRECTORIES]
                inside = os.path.join(path, "")
                levels.append(_Level(iter(inner), name, inside, around, status.st_dev, own))
        except FileNotFoundError:
            yield Unseen(name, vanished(str(Path(path))))
        except OSError as error:
            yield Unseen(name, skipped_for(str(Path(path)), error))


def _names_in(directory: str) -> list[str]:
    entries = entries_of(directory).items()
    return sorted(escape(f"{name}/" if is_directory else name) for name, is_directory in entries)


def _unseen(name: str, path: str, why: str) -> Unseen:
    return Unseen(name, Skipped(str(Path(path)), why, HEALTHY))
