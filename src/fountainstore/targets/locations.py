"""From a location to the right kind of target."""

import os
from pathlib import Path

from fountainstore.targets.access import Address, is_bucket
from fountainstore.targets.directory import Directory
from fountainstore.targets.protocol import Target
from fountainstore.targets.untrusted import UntrustedDirectory


def open_target(location: str, base: Path, timeout: float, is_trusted: bool = True) -> Target:
    """Return the target at a URL, or at a path that may be relative to `base`. This does no I/O."""
    if is_bucket(location):
        from fountainstore.targets.bucket import Bucket  # It brings HTTP and TLS with it.

        return Bucket(Address.parse(location), timeout)
    try:
        os.fsencode(location)
    except UnicodeEncodeError:  # Under an ASCII locale, the names on disk are still UTF-8.
        location = os.fsdecode(location.encode())
    kind = Directory if is_trusted else UntrustedDirectory
    return kind(os.path.abspath(base / os.path.expanduser(location)))
