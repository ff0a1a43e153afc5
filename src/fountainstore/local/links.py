"""Make symbolic and hard links. Each takes its name in one step, as a file does."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from fountainstore.errors import FileError
from fountainstore.local.leftovers import STEM
from fountainstore.local.staging import discard
from fountainstore.shards.description import FileStatus
from fountainstore.system.files import TEMPORARY_SUFFIX
from fountainstore.system.tags import new_tag

MOST_TARGET_BYTES = 4096


def new_symlink(path: Path, target: bytes, status: FileStatus | None) -> None:
    def make(temporary: str) -> None:
        os.symlink(target, temporary)
        if status:
            with suppress(OSError, NotImplementedError):
                os.utime(temporary, ns=(status.mtime_ns,) * 2, follow_symlinks=False)

    if not 0 < len(target) <= MOST_TARGET_BYTES or b"\0" in target:
        raise FileError("it is a link to no possible path")
    _replace(path, make)


def new_hard_link(path: Path, sibling: str) -> None:
    _replace(path, lambda temporary: os.link(sibling, temporary, follow_symlinks=False))


def _replace(path: Path, make: Callable[[str], None]) -> None:
    make(temporary := f"{path.parent}/{STEM}.{new_tag()}{TEMPORARY_SUFFIX}")
    try:
        os.replace(temporary, path)
    finally:
        discard(temporary)  # A rename onto another name of the same file leaves both.
