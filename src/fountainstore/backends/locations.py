"""From a location to the right kind of target."""

import os
import re
from pathlib import Path

from fountainstore.backends.access import Address, is_bucket
from fountainstore.backends.directory import Directory, UntrustedDirectory
from fountainstore.backends.protocol import Target
from fountainstore.errors import InvalidValue, printable

# host:path, s3:bucket, C:\path, user@host, \\host\share, //host/share and a.host.name/path
_REMOTE = re.compile(r"[^/]*[:@]|\\\\|//[^/]|[\w-]+(\.[\w-]+){2,}/")


def refuse_a_remote_name(location: str) -> None:
    """Other tools name other machines so. Taken for a path, it would be a directory here."""
    if is_bucket(location) or not _REMOTE.match(location):
        return
    if not os.path.isdir(re.sub(r"(?<=[^/])/.*", "", location)):  # Its first directory.
        # Not all of it is shown, since it may hold a password.
        raise InvalidValue(
            "this looks like the name of another machine or of a bucket: "
            f"{printable(location.rpartition('@')[2])}. Write a bucket as s3://BUCKET/PREFIX, and "
            "mount another machine's disk first. If a local directory is meant, begin with ./"
        )


def open_target(location: str, base: Path, timeout: float, is_trusted: bool = True) -> Target:
    """Return the target at a URL, or at a path that may be relative to `base`. This does no I/O."""
    if is_bucket(location):
        from fountainstore.backends.bucket import Bucket  # It brings HTTP and TLS with it.

        return Bucket(Address.parse(location), timeout)
    try:
        os.fsencode(location)
    except UnicodeEncodeError:  # Under an ASCII locale, the names on disk are still UTF-8.
        location = os.fsdecode(location.encode())
    kind = Directory if is_trusted else UntrustedDirectory
    return kind(os.path.abspath(base / os.path.expanduser(location)))
