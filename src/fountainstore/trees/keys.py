"""Keys as paths."""

from __future__ import annotations

import os

from fountainstore.errors import (
    InvalidValue,
    printable,
)

HERE = (".", "./")  # No prefix, except to a put of one source, which has always kept them.
NAME_BYTES = 255


def as_directory(prefix: str) -> str:
    """`photos` and `photos/` both mean the keys under `photos/`, and never `photos2`."""
    return prefix if not prefix or prefix.endswith("/") else f"{prefix}/"


def safe_name(part: str) -> str:
    """Return one part of a key as a file's name, if a file can have it."""
    if _is_no_name(part):
        raise InvalidValue(f"{part!r} cannot be a file's name. Get it by its key instead.")
    # Whatever the locale, the names on disk are UTF-8.
    return part if part.isascii() else os.fsdecode(part.encode())


def warning_for(key: str, what: str = "key") -> str | None:
    """Say why `get -r` could not write a key at its path, if it could not."""
    parts = key.split("/")
    if any(len(part.encode()) > NAME_BYTES for part in parts):
        flaw = f"a part of it is longer than {NAME_BYTES} bytes."
    elif any(map(_is_no_name, parts)):
        plain = "/".join(part for part in parts if not _is_no_name(part))
        flaw = "it is no relative path." + f" Did you mean {printable(plain)}?" * bool(plain)
        flaw += " For no prefix, give ''." * (key == "." and what == "prefix")
    else:
        return None
    return f"`get -r` cannot restore the {what} {printable(key or '/')} under that name: {flaw}"


def _is_no_name(part: str) -> bool:
    return part in ("", ".", "..") or "\0" in part
