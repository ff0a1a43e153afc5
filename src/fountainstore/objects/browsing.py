"""List a tree down to a depth, and show what lies deeper as directories."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from fountainstore.local.metadata import Kind
from fountainstore.objects.objects import Objects
from fountainstore.objects.walk import common_prefix
from fountainstore.packs.info import OnError


@dataclass(frozen=True)
class DirectoryEntry:
    """An object or a directory. A directory's key ends in a slash, and it has no other facts."""

    key: str
    kind: Kind
    size: int | None = None
    written: datetime | None = None
    version: str | None = None


def browse(
    objects: Objects, prefix: str, depth: int, on_error: OnError
) -> Iterator[DirectoryEntry]:
    """List what is under `prefix/`, or if nothing is, the keys that begin with `prefix`."""
    is_tree = False
    if prefix and not prefix.endswith("/"):
        for entry in _entries(objects, f"{prefix}/", depth, on_error):
            is_tree = True
            yield entry
    if not is_tree:
        yield from _entries(objects, prefix, depth, on_error)


def _entries(
    objects: Objects, prefix: str, depth: int, on_error: OnError
) -> Iterator[DirectoryEntry]:
    shown = None
    for info in (each.info for each in objects.browse(prefix, depth, on_error)):
        directory = common_prefix(info.key, prefix, "/", depth)
        if not directory and info.kind != "directory":
            yield DirectoryEntry(info.key, info.kind, info.size, info.written, info.version)
        elif (key := directory or info.key) != shown:
            yield DirectoryEntry(shown := key, "directory")
