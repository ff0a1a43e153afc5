"""The calls that FUSE makes. Whatever goes wrong in one is an I/O error, and is logged."""

import errno
import logging
import os
from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

from fountainstore.errors import FountainstoreError, printable
from fountainstore.local.metadata import FILE_TYPES
from fountainstore.mount.files import Files
from fountainstore.mount.nodes import BLOCK_BYTES
from fountainstore.mount.tree import Refusal, Tree
from fountainstore.store.store import Store
from fountainstore.trees.keys import NAME_BYTES

log = logging.getLogger("fountainstore")

Rest = ParamSpec("Rest")
Result = TypeVar("Result")
_Call = Callable[Concatenate["Operations", str, Rest], Result]
_DirectoryEntry = tuple[str, dict[str, int], int]


def _failing_as_io(call: _Call[Rest, Result]) -> _Call[Rest, Result]:
    """Keep our own errors from the caller, who would take ENOENT to be about their file."""

    @wraps(call)
    def guarded(self: "Operations", path: str, /, *rest: Rest.args, **named: Rest.kwargs) -> Result:
        try:
            return call(self, path, *rest, **named)
        except Refusal:
            raise
        except FountainstoreError as error:
            self._warn(f"{printable(path[1:])} cannot be read: {error}")
        except Exception:
            log.exception("%s cannot be read", printable(path[1:]))
        raise Refusal(errno.EIO)

    return guarded


class Operations:
    """What mfusepy calls, on libfuse's threads. The kernel itself refuses every write."""

    use_ns = True

    def __init__(self, store: Store, on_ready: Callable[[], None]) -> None:
        self._tree, self._warn, self._on_ready = Tree(store), store._cluster.warn, on_ready
        self._files = Files(store, self._tree)
        self._umask = os.umask(0o077)
        os.umask(self._umask)
        self.on_statfs: Callable[[], None] = lambda: None

    def init(self, path: str) -> None:
        self._on_ready()

    def statfs(self, path: str) -> dict[str, int]:
        self.on_statfs()
        return {"f_bsize": BLOCK_BYTES, "f_frsize": BLOCK_BYTES, "f_namemax": NAME_BYTES}

    @_failing_as_io
    def getattr(self, path: str, handle: int | None = None) -> dict[str, int]:
        return self._files.describe(path).stat(self._umask)

    @_failing_as_io
    def access(self, path: str, wanted: int) -> None:
        """Allow what root could do. The kernel lets in nobody but the user who mounted."""
        node = self._files.node_at(path)
        may_run = node.kind == "directory" or (node.status and node.status.mode & 0o111)
        if wanted & os.X_OK and not may_run:
            raise Refusal(errno.EACCES)

    @_failing_as_io
    def readdir(self, path: str, handle: int) -> list[str | _DirectoryEntry]:
        nodes = self._tree.list(path)
        around = {".": self._tree.find(path), "..": self._tree.find(os.path.dirname(path))}
        return [
            (name, {"st_ino": node.inode, "st_mode": FILE_TYPES[node.kind]}, 0)
            for name, node in (around | nodes).items()
        ]

    @_failing_as_io
    def readlink(self, path: str) -> str:
        return os.fsdecode(self._files.link_target(path))

    @_failing_as_io
    def listxattr(self, path: str) -> list[str]:
        return list(map(os.fsdecode, self._files.node_at(path).xattrs()))

    @_failing_as_io
    def getxattr(self, path: str, name: str, position: int = 0) -> bytes:
        if (value := self._files.node_at(path).xattrs().get(os.fsencode(name))) is None:
            raise Refusal(errno.ENODATA)
        return value

    @_failing_as_io
    def open(self, path: str, flags: int) -> int:
        self._files.open(path)
        return 0

    @_failing_as_io
    def read(self, path: str, size: int, offset: int, handle: int) -> bytes:
        return self._files.read(path, offset, size)

    @_failing_as_io
    def release(self, path: str, handle: int) -> None:
        self._files.close(path)
