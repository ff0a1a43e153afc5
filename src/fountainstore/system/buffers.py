"""Buffers: a pool of large arrays, a memory budget for streams, and files that spill to disk.

Arrays are pooled because fresh memory costs a page fault for every 4 KiB, about as much as coding
it, and because the system's allocator keeps freed memory separately for each thread.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from math import prod
from tempfile import SpooledTemporaryFile, gettempdir
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fountainstore.errors import InvalidType, OutOfResources, raise_if_exhausted, reason

ZEROS = bytes(1 << 20)  # Every hole of a sparse file is read as slices of this.
IDLE_BYTES = 64 << 20  # The most that the pool holds.
PAGE_BYTES = 4096
_SMALLEST_BYTES = 64 << 10
_SHARED_BYTES = 12 << 20  # For one batch of each stream. A stream holds about five.
_CACHE_LINE = 64


class _Memory:
    def __init__(self, size: int) -> None:
        self.size, self._array = size, np.empty(size + _CACHE_LINE, np.uint8)
        self.address = self._array.ctypes.data + -self._array.ctypes.data % _CACHE_LINE


# No lock guards this, since a loan may end inside any code. Each deque call is atomic.
_idle: deque[_Memory] = deque(maxlen=64)
_streams: deque[None] = deque()


class _Loan:
    """The base of an array and of all its views. When the last is gone, the memory is pooled."""

    def __init__(self, memory: _Memory, shape: tuple[int, ...]) -> None:
        self._memory, self._idle = memory, _idle
        self.__array_interface__ = {
            "version": 3,
            "typestr": "|u1",
            "shape": shape,
            "data": (memory.address, False),
        }

    def __del__(self, smallest: int = _SMALLEST_BYTES, most: int = IDLE_BYTES) -> None:
        if smallest <= self._memory.size <= most:
            self._idle.appendleft(self._memory)
            try:
                while sum(memory.size for memory in self._idle.copy()) > most:
                    self._idle.pop()
            except (IndexError, RuntimeError):  # Another thread is trimming the pool too.
                pass


def empty(*shape: int) -> NDArray[np.uint8]:
    """Return uninitialised bytes that begin on a cache line."""
    size = prod(shape)
    for memory in _idle.copy():  # The last returned comes first: it may still be in the cache.
        if memory.size == size:
            with suppress(ValueError, IndexError):  # Another thread was quicker.
                _idle.remove(memory)
                return np.asarray(_Loan(memory, shape))
    return np.asarray(_Loan(_Memory(size), shape))


def empty_spans(
    sizes: Sequence[int], offsets: Sequence[int] = ()
) -> tuple[NDArray[np.uint8], list[slice]]:
    """Return one uninitialised array, and a span of it for each size.

    With `offsets`, each span lies as far into a page of memory as its offset does into a page of a
    file. Only such bytes can be written with O_DIRECT.
    """
    array = empty(sum(sizes) + len(offsets) * PAGE_BYTES)
    address, start, spans = array.ctypes.data, 0, []
    for number, size in enumerate(sizes):
        if offsets:
            start += (offsets[number] - address - start) % PAGE_BYTES
        spans.append(slice(start, start + size))
        start += size
    return array, spans


def address_of(data: memoryview) -> int:
    return np.frombuffer(data, np.uint8).ctypes.data


def as_bytes(
    data: object,
    what: str = "data must be bytes, a binary file or a pathlib.Path",
    hint: str = "Encode text, and give a file's name as a Path.",
) -> memoryview:
    """Return a flat view of anything bytes-like. `hint` is for a caller who gave text."""
    if type(data) is bytes:
        return memoryview(data)
    try:
        view = memoryview(data)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        kind = f"an array of {data.dtype}" if hasattr(data, "dtype") else type(data).__name__
        hint = hint if isinstance(data, str) else ""
        raise InvalidType(f"{what}, not {kind}. {hint}".strip()) from None
    if "O" in "".join(view.format.split(":")[::2]):  # Fields' names stand between colons.
        raise InvalidType(f"{what}, not an array of Python objects")
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


@contextmanager
def one_of_many() -> Iterator[None]:
    """Register a stream for this block, so that `fair_share` divides the budget among more."""
    _streams.append(None)
    try:
        yield
    finally:
        _streams.pop()


def fair_share(wanted: int) -> int:
    """Return how many bytes one batch may take."""
    streams = len(_streams)
    return min(wanted, _SHARED_BYTES // streams) if streams else wanted


def has_room_for(wanted: int) -> bool:
    """Return True if a stream may work so many bytes ahead. Many keep the cores busy without."""
    return fair_share(wanted) == wanted


class Scratch(SpooledTemporaryFile[bytes]):
    """Bytes in memory that spill to a temporary file. A failure is not blamed on any target."""

    def write(self, data: Any) -> int:
        try:
            written = super().write(data)
            self.flush()
            return written
        except OSError as error:
            raise_if_exhausted(error)
            raise OutOfResources(
                f"the temporary directory {gettempdir()} cannot be written: {reason(error)}. "
                f"Make room there, or name another in TMPDIR."
            ) from error
