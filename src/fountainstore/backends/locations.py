"""The table from a location to its backend.

To add a kind of target, write a module with a class that implements `Backend` and `Target` (see
`protocol.py`), and add a row here for its URL scheme.
"""

import re
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from fountainstore.backends.directory import Directory
from fountainstore.backends.protocol import Backend, Target
from fountainstore.errors import InvalidValue, suggest

# Scheme: (module, class). Imported on first use, so a store of directories loads no HTTP code.
_BACKENDS = {
    "s3": ("fountainstore.backends.bucket", "Bucket"),
    "gs": ("fountainstore.backends.bucket", "Bucket"),
    "az": ("fountainstore.backends.bucket", "Bucket"),
}


def backend_of(location: str) -> Backend:
    """Return the backend for a URL or a path. This never raises: a marker may hold any text."""
    if "://" not in location:
        return Directory
    if row := _BACKENDS.get(_scheme_of(location)):
        backend: Backend = getattr(import_module(row[0]), row[1])
        return backend
    return _UnknownBackend()


def open_target(location: str, base: Path, timeout: float, is_trusted: bool = True) -> Target:
    """Return the target at a URL, or at a path that may be relative to `base`. This does no I/O."""
    return backend_of(location).from_location(location, base, timeout, is_trusted)


def _scheme_of(url: str) -> str:
    match = re.match(r"([a-z][a-z0-9+.-]*):", url.lower())
    return match[1] if match else ""


class _UnknownBackend:
    uses_credentials = True  # A later release may know the scheme, so assume the worst.
    has_local_path = False

    def from_location(self, location: str, *_: object) -> NoReturn:
        scheme = _scheme_of(location)
        raise InvalidValue(f"unknown kind of target {scheme!r}. {suggest(scheme, _BACKENDS)}")

    def display(self, location: str) -> str:
        return location.partition("?")[0]
