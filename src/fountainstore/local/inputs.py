"""Check and read what a user gives to be stored: bytes, a stream or a path."""

import io
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar, cast

from blake3 import blake3

from fountainstore.errors import FileError, InvalidType, InvalidValue, naming, printable
from fountainstore.local.access import open_without_atime
from fountainstore.local.describing import (
    metadata_of,
    status_of,
    warn_of_an_impossible_time,
    with_xattrs,
)
from fountainstore.local.metadata import PLAIN, FileMetadata
from fountainstore.local.shortfalls import FAT_TICK_NS
from fountainstore.local.sparse import pieces_in
from fountainstore.shards.description import Attributes
from fountainstore.shards.frames import FRAME_BYTES
from fountainstore.system.buffers import as_bytes
from fountainstore.system.files import Data
from fountainstore.system.filesystems import start_write_back
from fountainstore.system.progress import Progress, no_progress

Location = str | os.PathLike[str]
Result = TypeVar("Result")
Input = Data | BinaryIO | os.PathLike[str]
Consumer = Callable[[Iterator[Data], Attributes, FileMetadata], Result]
_Reader = Callable[[Iterator[Data], os.stat_result, int], Result]  # Gets a status and a descriptor.

_TRIES = 3
_MOST_GROWTH_BYTES = 64 << 20  # A file that gains this and its own size outruns its reader.
_FINE_TICK = 0.015  # Seconds between updates of the kernel's clock for file times.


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

    has_grown = False


def consume(data: Input, progress: Progress, use: Consumer[Result]) -> Result:
    """Call `use` with the pieces of the input and, for a path, its attributes and file metadata.

    If a file changes meanwhile, its pieces end in an error, and `use` is called again. A file that
    only grows is then read up to the length that it has at that time.
    """

    def use_bytes(pieces: Iterator[Data], *_: object) -> Result:
        return use(counted(pieces, progress), (), PLAIN)

    def use_path(pieces: Iterator[Data], status: os.stat_result, descriptor: int) -> Result:
        if not stat.S_ISREG(status.st_mode):
            return use_bytes(pieces)
        assert isinstance(data, os.PathLike)
        path = os.fspath(data)
        if not isinstance(data, PlainFile):
            warn_of_an_impossible_time(path, status)
        with naming(f"{printable(path)} cannot be read"):
            metadata = with_xattrs(metadata_of(status), descriptor, path)
        return use(counted(pieces, progress), (status_of(status),), metadata)

    if isinstance(data, os.PathLike):
        return _until_at_rest(partial(_read_path, data, use_path))
    if not hasattr(data, "read"):
        return use_bytes(pieces_of(as_bytes(data)))
    file = cast(BinaryIO, data)
    pieces = _file_pieces(file, "the input cannot be read")
    if (descriptor := _descriptor_of(file)) is not None:
        if _is_a_plain_file(file):
            return _until_at_rest(partial(_read_open_file, file, file.tell(), use_bytes))
        pieces = _unchanged(pieces, descriptor, _at_rest(descriptor), "the input")
    return use_bytes(pieces)


def can_be_read_again(data: Input) -> bool:
    """Return True if a second `consume` would get all the bytes again, unlike with a pipe."""
    return os.path.isfile(data) if isinstance(data, os.PathLike) else not hasattr(data, "read")


def digest_of(path: PlainFile, progress: Progress = no_progress, may_grow: bool = True) -> str:
    """Return the BLAKE3 of a file as it is at one moment."""

    def digest(pieces: Iterator[Data], *_: object) -> str:
        hasher = blake3()
        for piece in counted(pieces, progress):
            hasher.update(piece)
        return hasher.hexdigest()

    return _until_at_rest(lambda is_growing: _read_path(path, digest, is_growing and may_grow))


def _until_at_rest(attempt: Callable[[bool], Result]) -> Result:
    """Try to read a file a few times. Each attempt is told whether the file was seen to grow."""
    is_growing = False
    for _ in range(_TRIES - 1):
        try:
            return attempt(is_growing)
        except _Changed as change:
            is_growing |= change.has_grown
    return attempt(is_growing)


def _read_path(path: os.PathLike[str], read: _Reader[Result], is_growing: bool) -> Result:
    name = printable(os.fspath(path))
    failure = f"{name} cannot be read"
    with naming(failure):
        opener = _open_plain if isinstance(path, PlainFile) else open_without_atime
        file = open(path, "rb", buffering=0, opener=opener)  # noqa: SIM115
    with file:
        status = _at_rest(file.fileno())
        if stat.S_ISREG(status.st_mode):
            status, pieces = _one_state(file, status, 0, name, is_growing)
        elif isinstance(path, PlainFile):
            raise FileError(f"{name} is no longer a regular file")
        else:
            pieces = _file_pieces(file, failure)
        if isinstance(path, PlainFile):
            path.opened = status
        return read(pieces, status, file.fileno())


def _read_open_file(file: BinaryIO, start: int, read: _Reader[Result], is_growing: bool) -> Result:
    """Read the caller's regular file from `start`, and leave it at the end of what was read."""
    with _unbuffered(file, start) as raw:
        status, pieces = _one_state(raw, _at_rest(raw.fileno()), start, "the input", is_growing)
        return read(pieces, status, raw.fileno())


@contextmanager
def _unbuffered(file: BinaryIO, start: int) -> Iterator[io.FileIO]:
    with io.FileIO(file.fileno(), closefd=False) as raw:
        offset = raw.tell()
        raw.seek(start)
        try:
            yield raw
            start = raw.tell()
        finally:
            raw.seek(offset)  # Where the file's buffer takes it to be.
            file.seek(start)


def _one_state(
    file: io.FileIO, status: os.stat_result, start: int, name: str, is_growing: bool
) -> tuple[os.stat_result, Iterator[Data]]:
    """Return the status and the pieces of a state that a regular file really had.

    The times of a growing file prove nothing, so it is read twice. The first pass runs to its end.
    If the second finds the same bytes, then the file was exactly those when that end was met. A
    length from before the first pass would not do, as a database may have outgrown it by then.
    """
    if not is_growing:
        return status, _unchanged(pieces_in(file, status, start), file.fileno(), status, name)
    hasher, end = blake3(), start
    with naming(f"{name} cannot be read"):
        status = os.fstat(file.fileno())
        limit = 2 * status.st_size + _MOST_GROWTH_BYTES
        for piece in pieces_in(file, status, start, limit, is_growing=True):
            hasher.update(piece)
            end += len(piece)
        if end == limit:
            raise _changed(name)
        status = os.fstat(file.fileno())
        file.seek(start)
    time.sleep(_FINE_TICK)  # Like any other file, it must be at rest, and not between two writes.
    pieces = pieces_in(file, status, start, end)
    return status, _same_again(pieces, hasher.digest(), file.fileno(), status, name)


def _same_again(
    pieces: Iterator[Data], digest: bytes, descriptor: int, before: os.stat_result, name: str
) -> Iterator[Data]:
    """Pass the pieces on, and raise `_Changed` unless they have this BLAKE3."""
    hasher = blake3()
    with naming(f"{name} cannot be read"):
        for piece in pieces:
            hasher.update(piece)
            yield piece
        if hasher.digest() != digest or not has_same_access(os.fstat(descriptor), before):
            raise _changed(name)


def has_same_access(one: os.stat_result, other: os.stat_result) -> bool:
    return (one.st_mode, one.st_uid, one.st_gid) == (other.st_mode, other.st_uid, other.st_gid)


def _changed(name: str, has_grown: bool = False) -> _Changed:
    error = _Changed(
        f"{name} changed while it was read, so it was not stored. Try again when it is at rest."
    )
    error.has_grown = has_grown
    return error


def _open_plain(path: str, flags: int) -> int:
    return open_without_atime(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK)


def _descriptor_of(file: object) -> int | None:
    """Return the descriptor of a built-in file. Others' `fileno` may have side effects."""
    if isinstance(file, io.BufferedReader | io.BufferedRandom | io.FileIO):
        with suppress(OSError, ValueError, AttributeError):
            file.flush()  # Or its first read would, and that would look like a change.
            return file.fileno()
    return None


def _is_a_plain_file(file: BinaryIO) -> bool:
    """Return True if reading a file object is the same as reading a regular file's descriptor."""
    raw = file.raw if type(file) in (io.BufferedReader, io.BufferedRandom) else file  # type: ignore[attr-defined]
    is_direct = type(raw) is io.FileIO and raw.readable() and raw.seekable()
    return is_direct and stat.S_ISREG(os.fstat(raw.fileno()).st_mode)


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
        now = os.fstat(descriptor)
        if stat.S_ISREG(before.st_mode) and stamp_of(now) != stamp_of(before):
            raise _changed(name, has_grown=now.st_size > before.st_size)

    with naming(f"{name} cannot be read"):
        for piece in pieces:
            check()
            yield piece
        check()


def pieces_of(view: memoryview) -> Iterator[Data]:
    """Cut bytes into pieces, copying any that their owner could change while they are stored."""
    for start in range(0, len(view), FRAME_BYTES):
        piece = view[start : start + FRAME_BYTES]
        yield piece if isinstance(piece.obj, bytes) else bytes(piece)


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
