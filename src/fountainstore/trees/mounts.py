"""Keep a sync from deleting the files of a disk that is not mounted."""

import os
from pathlib import Path

from blake3 import blake3

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.notes import MOUNTS, NotedNames
from fountainstore.system.filesystems import MountTable
from fountainstore.trees.report import Skipped

FORCE_ADVICE = "If that is meant, run `sync` once with --force."
UNMOUNTED = f"something was mounted there at an earlier sync, and nothing is now. {FORCE_ADVICE}"
EMPTIED = f"it is a mount point that held files at an earlier sync, but is empty. {FORCE_ADVICE}"


class MountsAbove:
    """The mount points at and above the directory of a sync.

    Mount points below it are marked in their own objects. These have no object, so hashes of their
    paths are kept in the store's directory.
    """

    def __init__(self, cluster: Cluster, root: Path, prefix: str) -> None:
        real, table = Path(os.path.realpath(root)), MountTable()
        paths = [str(path) for path in (real, *real.parents)][:-1]
        self._notes = NotedNames(cluster.directory / MOUNTS)
        self._names = {path: _digest(prefix, str(real), path) for path in paths}
        self.present = list(filter(table.is_mount, paths))
        noted = self._notes.read()
        self.absent = [p for p in paths if self._names[p] in noted and p not in self.present]

    def remember(self, forget_absent: bool) -> None:
        forgotten = [self._names[path] for path in self.absent if forget_absent]
        self._notes.update([self._names[path] for path in self.present], forgotten)


class Deletions:
    """The keys whose files are gone, except those that may only be on an unmounted disk."""

    def __init__(self) -> None:
        self._keys: dict[str, bool] = {}  # Whether each is a directory's.
        self._spared: dict[str, Skipped] = {}
        self._mounted: list[tuple[str, str]] = []

    def add(self, key: str, is_directory: bool) -> None:
        self._keys[key] = is_directory

    def spare(self, prefix: str, why: Skipped) -> None:
        """Delete nothing under this prefix."""
        self._spared[prefix] = why

    def watch(self, prefix: str, mount_point: str) -> None:
        """Spare this prefix too if its disk goes away during the sync."""
        self._mounted.append((prefix, mount_point))

    def decide(self) -> tuple[dict[str, bool], list[Skipped]]:
        """Return the keys to delete with whether each is a directory's, and why others stay."""
        if not (keys := self._keys):
            return {}, []
        reasons, table = [], MountTable()
        for prefix, path in self._mounted:
            if not table.is_mount(os.path.realpath(path)):
                self.spare(prefix, Skipped(path, "its disk was unmounted during the sync"))
        for prefix, why in self._spared.items():
            if any(key.startswith(prefix) and key != prefix for key in keys):
                reasons.append(why)
                keys = {key: keys[key] for key in keys if not _are_nested(key, prefix)}
        return keys, reasons


def _are_nested(key: str, prefix: str) -> bool:
    return key.startswith(prefix) or (key.endswith("/") and prefix.startswith(key))


def _digest(*texts: str) -> str:
    return blake3(ascii(texts).encode()).hexdigest(16)
