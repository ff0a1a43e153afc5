"""Keys as paths."""

from __future__ import annotations

import os

from fountainstore.errors import InvalidValue, printable
from fountainstore.objects.objects import Objects

EVERYTHING = "."  # The whole store.
HERE = (EVERYTHING, "./")
NAME_BYTES = 255


def as_directory(prefix: str) -> str:
    """`photos` and `photos/` both mean the keys under `photos/`, and never `photos2`."""
    return prefix if not prefix or prefix.endswith("/") else f"{prefix}/"


def without_dot(prefix: str) -> str:
    """Return the empty prefix for a spelling of the whole store."""
    return "" if prefix in HERE else prefix


def prefix_to_read(objects: Objects, prefix: str) -> str:
    """As `without_dot`, but keys that really begin with `./` can still be named by that."""
    if prefix == "./" and next(objects.iterate(prefix, brief=True), None):
        return prefix
    return without_dot(prefix)


def prefix_to_destroy(prefix: str) -> str:
    """Only `.` is the whole store here, since an unset variable gives '' or `./`."""
    if prefix == "":
        raise InvalidValue("the prefix is empty. For the whole store, give '.'")
    return "" if prefix == EVERYTHING else prefix


def is_a_name(part: str) -> bool:
    """Say whether a file can have one part of a key as its name."""
    return part not in ("", ".", "..") and "\0" not in part


def local_name(part: str) -> str:
    """Whatever the locale, the names on disk are UTF-8."""
    return part if part.isascii() else os.fsdecode(part.encode())


def flaw_of(key: str) -> str | None:
    """Say why a key cannot be a path under a directory, if it cannot."""
    parts = key.split("/")
    if any(len(part.encode(errors="replace")) > NAME_BYTES for part in parts):
        return f"a part of it is longer than {NAME_BYTES} bytes."
    if all(map(is_a_name, parts)):
        return None
    if plain := "/".join(filter(is_a_name, parts)):
        return f"it is no relative path. Did you mean {printable(plain)}?"
    return "it is no relative path."
