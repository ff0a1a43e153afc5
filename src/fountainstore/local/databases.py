"""Recognise SQLite and DuckDB databases, and the sidecar files that hold a part of their state."""

import os
import stat
from contextlib import suppress

from fountainstore.local.access import open_without_atime

LOGS = ("-journal", "-wal", ".wal")  # Replayed into another state of a database, they corrupt it.
SHARED_MEMORY = "-shm"  # SQLite builds it again from the log.
SIDECARS = (*LOGS, SHARED_MEMORY)
HEADER_BYTES = 16

_EXTENSIONS = (".db", ".db3", ".sqlite", ".sqlite3", ".duckdb")  # Encrypted ones have no header.
_LOG_HEADERS = (b"\x37\x7f\x06\x82", b"\x37\x7f\x06\x83", b"\xd9\xd5\x05\xf9\x20\xa1\x63\xd7")
_SMALLEST_PAGE_BYTES = 512


def database_name(name: str) -> str | None:
    """Return the name of the database that a sidecar of this name would belong to.

    >>> database_name("app.db-wal"), database_name("app.db")
    ('app.db', None)
    """
    if not name.endswith(SIDECARS):
        return None
    return next(name.removesuffix(suffix) for suffix in SIDECARS if name.endswith(suffix))


def looks_like_a_database(name: str, header: bytes = b"") -> bool:
    """Judge by header or extension. Sidecars prove nothing: `travel-journal` may be a diary."""
    is_sqlite, is_duckdb = header.startswith(b"SQLite format 3\0"), header[8:12] == b"DUCK"
    return is_sqlite or is_duckdb or name.endswith(_EXTENSIONS)


def is_database(path: str, size: int = 0) -> bool:
    """Return True if a path looks like a database. A `size` saves opening most other files."""
    has_whole_pages = size % _SMALLEST_PAGE_BYTES == 0
    return looks_like_a_database(path, _header_of(path) if has_whole_pages else b"")


def logs_beside(path: str) -> list[str]:
    """Return the paths of the logs that opening a database at this path would replay."""
    logs = [path + suffix for suffix in LOGS if _holds_bytes(path + suffix)]
    return [log for log in logs if _header_of(log).startswith(_LOG_HEADERS) or is_database(path)]


def _holds_bytes(path: str) -> bool:
    with suppress(OSError):
        status = os.lstat(path)
        return stat.S_ISREG(status.st_mode) and status.st_size > 0
    return False


def _header_of(path: str) -> bytes:
    with suppress(OSError):
        descriptor = open_without_atime(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
        try:
            return os.pread(descriptor, HEADER_BYTES, 0)
        finally:
            os.close(descriptor)
    return b""
