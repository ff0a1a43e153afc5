"""Watch every write that the store makes to a real directory, to cut the power or fail it."""

import os
import stat
import threading
from contextlib import contextmanager

import pytest

STEPS = ("open", "pwrite", "fsync", "replace", "unlink", "mkdir", "rmdir")


@contextmanager
def watching(before, after=lambda name, arguments: None):
    """Call `before(name)` ahead of each write step, one step at a time."""
    lock = threading.RLock()

    def wrap(name, real):
        def step(*arguments, **options):
            if name == "open" and not arguments[1] & os.O_CREAT:
                return real(*arguments, **options)
            with lock:
                before(name)
                result = real(*arguments, **options)
                after(name, arguments)
                return result

        return step

    with pytest.MonkeyPatch.context() as patch:
        for name in STEPS:
            patch.setattr(os, name, wrap(name, getattr(os, name)))
        yield


class Disk:
    """What would be found after a crash. An image maps paths to bytes, or None for a directory."""

    def __init__(self, root):
        self._root = str(root)
        self._synced = {}  # By inode: a file's bytes, or a directory's entries.
        self._pinned = {}  # Open descriptors, so that no inode number is used twice.
        for top, _, names in os.walk(root):
            for path in (top, *(os.path.join(top, name) for name in names)):
                self._sync(path)

    def close(self):
        for descriptor in self._pinned.values():
            os.close(descriptor)

    def note(self, name, arguments):
        if name == "fsync":
            self._sync(f"/proc/self/fd/{arguments[0]}")

    def _pin(self, path):
        inode = os.stat(path).st_ino
        if inode not in self._pinned:
            self._pinned[inode] = os.open(path, os.O_RDONLY)
        return inode

    def _now(self, inode):
        path = f"/proc/self/fd/{self._pinned[inode]}"
        if self._is_directory(inode):
            return {name: self._pin(os.path.join(path, name)) for name in os.listdir(path)}
        with open(path, "rb") as file:
            return file.read()

    def _is_directory(self, inode):
        return stat.S_ISDIR(os.fstat(self._pinned[inode]).st_mode)

    def _sync(self, path):
        inode = self._pin(path)
        self._synced[inode] = self._now(inode)

    def image(self, keep_names, keep_bytes):
        """Keep unsynced names and bytes as a kill would, or drop them as a power cut may."""

        def walk(inode, path):
            entries = self._now(inode) if keep_names else self._synced.get(inode, {})
            for name, child in entries.items():
                if self._is_directory(child):
                    yield path + name, None
                    yield from walk(child, f"{path}{name}/")
                else:
                    yield (
                        path + name,
                        self._now(child) if keep_bytes else self._synced.get(child, b""),
                    )

        return tuple(sorted(walk(self._pin(self._root), "")))


def restore(image, root):
    root.mkdir()
    for path, data in image:
        if data is None:
            (root / path).mkdir()
        else:
            (root / path).write_bytes(data)
    return root
