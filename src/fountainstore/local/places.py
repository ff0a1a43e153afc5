"""Check what a user gives as a path, or as a path or a stream."""

import io
import os
from pathlib import Path
from typing import BinaryIO, cast

from fountainstore.errors import InvalidType, InvalidValue

Location = str | os.PathLike[str]


def as_path(location: Location) -> Path:
    if not isinstance(location, str | os.PathLike):
        raise InvalidType(f"a path must be text or a pathlib.Path, not {type(location).__name__}")
    if location == "":  # An unset variable must not come to mean the current directory.
        raise InvalidValue("the path is empty. For the current directory, give '.'")
    if "\0" in os.fspath(location):
        raise InvalidValue("a path cannot hold a NUL character")
    return Path(location)


def as_output(file: Location | BinaryIO) -> Path | BinaryIO:
    if isinstance(file, io.TextIOBase):
        raise InvalidType("the output is open in text mode. Open it with 'wb'.")
    if isinstance(file, io.IOBase) and file.closed:
        raise InvalidValue("the output is closed")
    return cast(BinaryIO, file) if hasattr(file, "write") else as_path(file)
