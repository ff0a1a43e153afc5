"""Extended attributes, of an open file or of a path whose last link is not followed."""

import errno
import os
from typing import TypedDict

from fountainstore.system.files import where_supported

File = int | str

CAPABILITY = b"security.capability"
NFS4_ACL = b"system.nfs4_acl"

_ARE_AVAILABLE = hasattr(os, "listxattr")  # Python has them only on Linux.


class _Options(TypedDict, total=False):
    follow_symlinks: bool


def itself(file: File) -> _Options:
    """Return the options with which a call of `os` acts on a link, and not on its target."""
    return {} if isinstance(file, int) else {"follow_symlinks": False}


def names_of(file: File) -> list[bytes]:
    if not _ARE_AVAILABLE:
        return []
    try:
        return list(map(os.fsencode, os.listxattr(file, **itself(file))))
    except OSError:
        with where_supported():
            raise
    return []


def value_of(file: File, name: bytes) -> bytes | None:
    """Return the value of a listed attribute, or None if it was removed since."""
    try:
        return os.getxattr(file, name, **itself(file))
    except OSError as error:
        if error.errno != errno.ENODATA:
            raise
    return None


def put(file: File, name: bytes, value: bytes | None) -> bool:
    """Set an attribute, or with None remove it. Return False if that is refused."""
    if not _ARE_AVAILABLE:
        return False
    try:
        if value is None:
            os.removexattr(file, name, **itself(file))
        else:
            os.setxattr(file, name, value, **itself(file))
    except OSError as error:
        return value is None and error.errno == errno.ENODATA
    except ValueError:  # The name has a NUL in it.
        return False
    return True
