"""Check and read what a user gives to be stored: bytes, a stream or a path."""

import io
import logging
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar, cast

from blake3 import blake3

from fountainstore.errors import FileError, InvalidType, InvalidValue, naming, printable
from fountainstore.local.access import open_without_atime
from fountainstore.local.filesystems import start_write_back
from fountainstore.shards.description import Attributes, FileStatus
from fountainstore.shards.frames import FRAME_BYTES
from fountainstore.system.buffers import as_bytes, empty
from fountainstore.system.files import Data
from fountainstore.system.progress import Progress, no_progress

Location = str | os.PathLike[str]
Result = TypeVar("Result")
Input = Data | BinaryIO | os.PathLike[str]
Consumer = Callable[[Iterator[Data], Attributes], Result]

_TRIES = 3
_FINE_TICK = 0.015  # Seconds between updates of the kernel's clock for file times.
FAT_TICK_NS = 2 * 10**9  # The coarsest of any file system.
_EARLIEST_NS, _LATEST_NS = -(2**63), 2**63 - 1

log = logging.getLogger("fountainstore")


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


def status_of(status: os.stat_result) -> FileStatus:
    """Return the mode and mtime to store. Set-user-id is unsafe without the owner, and dropped."""
    mtime_ns = min(max(status.st_mtime_ns, _EARLIEST_NS), _LATEST_NS)
    return FileStatus(status.st_mode & 0o777, mtime_ns)


def warn_of_what_is_not_kept(path: str, status: os.stat_result) -> None:
    """Warn if a restore will not bring back a file's mode or time."""
    special_bits = stat.S_ISUID
    if not stat.S_ISDIR(status.st_mode):
        special_bits |= stat.S_ISGID | stat.S_ISVTX
    if status.st_mode & special_bits:
        mode = stat.S_IMODE(status.st_mode)
        message = "%s is stored with the mode %04o, not %04o: set-id and sticky bits are not kept."
        log.warning(message, printable(path), mode & ~special_bits, mode)
    if not _EARLIEST_NS <= status.st_mtime_ns <= _LATEST_NS:
        message = "The time of %s cannot be kept: it is not within the years 1678 to 2261."
        log.warning(message, printable(path))


class Stamp(NamedTuple):
    """The fields that show a change to a file. A writer can set `mtime_ns` back, not `ctime_ns`."""

    size: int
    mtime_ns: int
    ctime_ns: int


def stamp_of(status: os.stat_result) -> Stamp:
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


class PlainFile(os.PathLike[str]):
    """A path that was a regular file when it was listed. It is read only if it still is one."""

    def __init__(self, path: str | Path) -> None:
        self._path = os.fspath(path)
        self.opened: os.stat_result | None = None  # The file that was last read by this path.

    def was(self, listed: os.stat_result) -> bool:
        return self.opened is not None and os.path.samestat(self.opened, listed)

    def __fspath__(self) -> str:
        return self._path

    __str__ = __fspath__


class _Changed(FileError):
    """A file changed while it was read, so the bytes may be a mixture of two states."""


def consume(data: Input, progress: Progress, use: Consumer[Result]) -> Result:
    """Call `use` with the pieces of the input and, for a path, its attributes.

    If a file changes meanwhile, its pieces end in an error. A path is then read again.
    """
    if isinstance(data, os.PathLike):
        for _ in range(_TRIES - 1):
            with suppress(_Changed):
                return _consume_path(data, progress, use)
        return _consume_path(data, progress, use)
    if hasattr(data, "read"):
        pieces = _file_pieces(cast(BinaryIO, data), "the input cannot be read")
        if (descriptor := _descriptor_of(data)) is not None:
            pieces = _unchanged(pieces, descriptor, _at_rest(descriptor), "the input")
    else:
        pieces = pieces_of(as_bytes(data))
    return use(counted(pieces, progress), ())


def can_be_read_again(data: Input) -> bool:
    """Return True if a second `consume` would get all the bytes again, unlike with a pipe."""
    return os.path.isfile(data) if isinstance(data, os.PathLike) else not hasattr(data, "read")


def digest_of(path: PlainFile, progress: Progress = no_progress) -> str:
    """Return the BLAKE3 of a file as it is at one moment."""

    def digest(pieces: Iterator[Data], attributes: Attributes) -> str:
        hasher = blake3()
        for piece in pieces:
            hasher.update(piece)
        return hasher.hexdigest()

    return consume(path, progress, digest)


def _consume_path(path: os.PathLike[str], progress: Progress, use: Consumer[Result]) -> Result:
    name = printable(os.fspath(path))
    failure = f"{name} cannot be read"
    with naming(failure):
        opener = _open_plain if isinstance(path, PlainFile) else open_without_atime
        file = open(path, "rb", buffering=0, opener=opener)  # noqa: SIM115
    with file:
        status = _at_rest(file.fileno())
        is_regular = stat.S_ISREG(status.st_mode)
        if isinstance(path, PlainFile):
            if not is_regular:
                raise FileError(f"{name} is no longer a regular file")
            path.opened = status
        elif is_regular:
            warn_of_what_is_not_kept(os.fspath(path), status)
        pieces = _own_file_pieces(file, status.st_size if is_regular else 0, failure)
        pieces = _unchanged(pieces, file.fileno(), status, name)
        return use(counted(pieces, progress), (status_of(status),) if is_regular else ())


def _open_plain(path: str, flags: int) -> int:
    return open_without_atime(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK)


def _descriptor_of(file: object) -> int | None:
    """Return the descriptor of a built-in file. Others' `fileno` may have side effects."""
    if isinstance(file, io.BufferedReader | io.BufferedRandom | io.FileIO):
        with suppress(OSError, ValueError, AttributeError):
            file.flush()  # Or its first read would, and that would look like a change.
            return file.fileno()
    return None


def tick_of(status: os.stat_result) -> float:
    """Return the resolution of a file's timestamps, in seconds."""
    is_fine = status.st_mtime_ns % 10**9 or status.st_ctime_ns % 10**9
    return _FINE_TICK if is_fine else FAT_TICK_NS / 1e9


def _at_rest(descriptor: int) -> os.stat_result:
    """Return a file's status, after waiting until a new write would change its timestamps."""
    status = os.fstat(descriptor)
    if stat.S_ISREG(status.st_mode):
        tick, now = tick_of(status), time.time()
        ages = now - status.st_mtime_ns / 1e9, now - status.st_ctime_ns / 1e9
        if recent := [age for age in ages if abs(age) < tick]:
            time.sleep(tick - min(recent))
        # After the wait: a write within the tick would dirty its page without a new time.
        start_write_back(descriptor, status)
    return status


def _unchanged(
    pieces: Iterator[Data], descriptor: int, before: os.stat_result, name: str
) -> Iterator[Data]:
    """Pass the pieces on, and raise `_Changed` if the file changes meanwhile."""

    def check() -> None:
        if stat.S_ISREG(before.st_mode) and stamp_of(os.fstat(descriptor)) != stamp_of(before):
            raise _Changed(
                f"{name} changed while it was read, so it was not stored. "
                f"Try again when it is at rest."
            )

    for piece in pieces:
        check()
        yield piece
    check()


def pieces_of(view: memoryview) -> Iterator[Data]:
    """Cut bytes into pieces, copying any that their owner could change while they are stored."""
    for start in range(0, len(view), FRAME_BYTES):
        piece = view[start : start + FRAME_BYTES]
        yield piece if isinstance(piece.obj, bytes) else bytes(piece)


def _own_file_pieces(file: io.FileIO, size: int, failure: str) -> Iterator[Data]:
    if 0 < size < FRAME_BYTES:  # Most files are small, and take one call this way.
        with naming(failure):
            whole = file.read(size + 1)
        yield whole
        if len(whole) == size:
            return
    while True:
        piece = empty(FRAME_BYTES).data
        with naming(failure):
            if not (size := file.readinto(piece)):
                return
        yield piece[:size]


def _file_pieces(file: BinaryIO, failure: str) -> Iterator[Data]:
    while True:
        with naming(failure):
            piece: object = file.read(FRAME_BYTES)
        if piece is None:
            raise FileError(f"{failure}: it is non-blocking, and has nothing to read yet")
        if isinstance(piece, str):
            raise InvalidType("the file is open in text mode. Open it with 'rb'.")
        if not (view := as_bytes(piece)):
            return
        yield from pieces_of(view)


def counted(pieces: Iterator[Data], progress: Progress) -> Iterator[Data]:
    for piece in pieces:
        yield piece
        progress(len(piece))
