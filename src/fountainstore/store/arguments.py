"""Check the arguments that several methods of a `Store` take."""

import os
from datetime import timedelta
from pathlib import Path
from typing import BinaryIO, cast

from fountainstore.errors import InvalidType, InvalidValue
from fountainstore.upkeep.examine import Depth

Location = str | os.PathLike[str]
Span = timedelta | str


def as_path(location: Location) -> Path:
    if not isinstance(location, str | os.PathLike):
        raise InvalidType(f"a path must be text or a pathlib.Path, not {type(location).__name__}")
    if "\0" in os.fspath(location):
        raise InvalidValue("a path cannot hold a NUL character")
    return Path(location)


def as_output(file: Location | BinaryIO) -> Path | BinaryIO:
    return cast(BinaryIO, file) if hasattr(file, "write") else as_path(file)


def as_depth(quick: bool, deep: bool) -> Depth:
    if quick and deep:
        raise InvalidValue("quick and deep exclude each other")
    return "quick" if quick else "deep" if deep else "full"
