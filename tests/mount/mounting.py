"""Run `fountainstore mount`, or make its calls without a kernel."""

import os
import stat
import subprocess
import time
from contextlib import contextmanager

import pytest

from fountainstore.mount.operations import Operations
from helpers import COMMAND


@contextmanager
def mounted(store, point):
    """Yield the process. Skip where FUSE cannot be had, and always unmount."""
    pytest.importorskip("mfusepy", exc_type=(ImportError, OSError))
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        pytest.skip("/dev/fuse cannot be used here")
    point.mkdir(exist_ok=True)
    command = [*COMMAND, "-s", store.directory, "mount", point.name]
    with subprocess.Popen(command, cwd=point.parent, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline().startswith(b"Mounted at")
            yield process
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()
                if is_mounted(point):
                    subprocess.run(["fusermount3", "-uz", point], check=True)


def is_mounted(point):
    with open("/proc/self/mounts") as mounts:
        return f" {point} " in mounts.read()


def eventually(is_so):
    deadline = time.monotonic() + 30
    while not is_so():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Calls(Operations):
    def __init__(self, store):
        super().__init__(store, lambda: None)

    def names(self, path):
        return [name for name, _, _ in self.readdir(path, 0)][2:]

    def contents(self, path):
        size = self.getattr(path)["st_size"]
        self.open(path, os.O_RDONLY)
        try:
            return self.read(path, size + 1, 0, 0)
        finally:
            self.release(path, 0)

    def tree(self, top):
        """Return the bytes of each file, by its path below `top`."""
        found = {}
        for name in self.names(top):
            if stat.S_ISDIR(self.getattr(path := f"{top}/{name}")["st_mode"]):
                found |= {f"{name}/{rest}": data for rest, data in self.tree(path).items()}
            else:
                found[name] = self.contents(path)
        return found
