"""Make symbolic and hard links. Each takes its name in one step, as a file does."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fountainstore.errors import FileError, naming, printable
from fountainstore.local.attributes import check_the_time_of_a_link
from fountainstore.local.leftovers import STEM
from fountainstore.local.outputs import already_exists, refuse_a_clash
from fountainstore.local.staging import discard
from fountainstore.shards.description import Attributes, FileStatus
from fountainstore.system.files import TEMPORARY_SUFFIX, Data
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
    if status:
        check_the_time_of_a_link(path, status)


@contextmanager
def writing_a_link(
    path: Path, attributes: Attributes, overwrite: bool
) -> Iterator[Callable[[Data], None]]:
    """Gather a link's target, and make the link. One that is at the path is not followed."""
    target = bytearray()
    yield lambda data: target.extend(data[: MOST_TARGET_BYTES + 1 - len(target)])
    with naming(f"{printable(str(path))} cannot be written"):
        if not overwrite and os.path.lexists(path):
            raise already_exists()
        refuse_a_clash(path)
        new_symlink(path, bytes(target), attributes[0] if attributes else None)


def new_hard_link(path: Path, sibling: str) -> None:
    _replace(path, lambda temporary: os.link(sibling, temporary, follow_symlinks=False))


def _replace(path: Path, make: Callable[[str], None]) -> None:
    make(temporary := f"{path.parent}/{STEM}.{new_tag()}{TEMPORARY_SUFFIX}")
    try:
        os.replace(temporary, path)
    finally:
        discard(temporary)  # A rename onto another name of the same file leaves both.
