"""File metadata: what is recorded beside the bytes, how names are escaped, and restoring it."""

import logging
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, Protocol

import msgspec
from msgspec import Meta

from fountainstore.errors import printable
from fountainstore.local.inputs import FAT_TICK_NS
from fountainstore.shards.description import Attributes, FileStatus

Kind = Literal["file", "link", "directory"]

_BYTE = "[89A-F][0-9A-F]"  # No ASCII, so no escape can make a slash or a dot.
log = logging.getLogger("fountainstore")


class FileMetadata(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """What a sync records beside bytes, mode and time.

    A link's bytes are its target. A directory has no bytes, and its key ends in a slash.
    """

    kind: Kind = "file"
    fingerprint: int = 0  # A hash of the file's status. If it is the same, so are the bytes.
    hard_link: int = 0  # The names of one file share this.
    has_holes: bool = False
    is_escaped: bool = False  # Whether `escape` has replaced some bytes of the path.
    special_bits: Annotated[int, Meta(ge=0, le=0o3000, multiple_of=0o1000)] = 0  # Of a directory.

    @property
    def restored(self) -> "FileMetadata":
        """The fields that a restore brings back."""
        return msgspec.structs.replace(self, fingerprint=0)


PLAIN = FileMetadata()


class _Described(Protocol):
    @property
    def attributes(self) -> Attributes: ...
    @property
    def file_metadata(self) -> FileMetadata: ...


def looks_alike(one: _Described, other: _Described) -> bool:
    """Return True if a restore gives both objects the same kind, mode, time and links."""
    has_same_file_metadata = one.file_metadata.restored == other.file_metadata.restored
    return has_same_file_metadata and one.attributes[:1] == other.attributes[:1]


def escape(path: str) -> str:
    r"""Return a path as text. A byte that is not UTF-8 becomes U+FFFD and two hex digits.

    >>> ascii(escape(os.fsdecode(b"caf\xe9")))
    "'caf\\ufffdE9'"
    """
    if path.isascii():
        return path
    return re.sub(f"[\udc80-\udcff]|\ufffd(?={_BYTE})", _escaped_bytes, as_utf8(path))


def as_utf8(text: str) -> str:
    """Return a path, an argument or a variable as a UTF-8 locale would have read it."""
    return os.fsencode(text).decode(errors="surrogateescape")


def _escaped_bytes(match: re.Match[str]) -> str:
    return "".join(f"\ufffd{byte:02X}" for byte in match[0].encode(errors="surrogateescape"))


def unescape(text: str) -> str:
    if text.isascii():
        return text
    pattern = f"\ufffd({_BYTE})".encode()
    return os.fsdecode(re.sub(pattern, lambda match: bytes([int(match[1], 16)]), text.encode()))


def apply_status(file: int | Path, status: FileStatus, special_bits: int = 0) -> None:
    """Set the time and mode if possible. `Shortfalls.check` finds out whether it worked."""
    with suppress(OSError):
        os.utime(file, ns=(status.mtime_ns, status.mtime_ns))
    with suppress(OSError):
        os.chmod(file, status.mode | special_bits)


class Shortfalls:
    """Warns of modes and times that a file system has not kept, without repeating itself."""

    def __init__(self) -> None:
        self._warned: set[object] = set()

    def check(self, path: Path, wanted: FileStatus, special_bits: int = 0) -> None:
        """Compare a file's mode and time with the wanted ones. Warn once for each file system."""
        try:
            found = os.stat(path)
        except OSError:
            return
        has_warned = _warn_of_a_wrong_time(path, found, wanted)
        kept = {
            "Permissions": found.st_mode & (0o777 | special_bits) == wanted.mode | special_bits,
            "Exact times": has_warned or found.st_mtime_ns == wanted.mtime_ns,
        }
        for what in kept:
            if not kept[what] and (what, found.st_dev) not in self._warned:
                self._warned.add((what, found.st_dev))
                message = "%s cannot be kept on the file system of %s. The bytes are whole."
                log.warning(message, what, printable(str(path)))


def is_an_ordinary_time(status: FileStatus) -> bool:
    """Return True if every file system can hold this time: from 1981 to 2037."""
    return 347_155_200 <= status.mtime_ns // 10**9 < 2_145_916_800


def check_the_time_of_a_link(path: Path, wanted: FileStatus) -> None:
    with suppress(OSError):
        _warn_of_a_wrong_time(path, os.lstat(path), wanted)


def _warn_of_a_wrong_time(path: Path, found: os.stat_result, wanted: FileStatus) -> bool:
    """Warn and return True if a file's time is off by more than rounding explains."""
    if is_wrong := abs(found.st_mtime_ns - wanted.mtime_ns) > FAT_TICK_NS:
        log.warning("The time of %s cannot be kept on its file system.", printable(str(path)))
    return is_wrong
