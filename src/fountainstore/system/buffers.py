"""Large arrays whose memory is used again once nothing refers to it.

Fresh memory costs a page fault for every 4 KiB, which is about as much as coding it. And what
the system's allocator keeps back, it keeps for each thread apart.

Bytes that wait in memory while they are few, and otherwise in the temporary directory.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import prod
from tempfile import SpooledTemporaryFile, gettempdir
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fountainstore.errors import OutOfResources, raise_if_exhausted, reason

IDLE_BYTES = 64 << 20  # The most that waits to be used again.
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
    """The base of an array and of all its views."""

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
            except (IndexError, RuntimeError):  # Another thread is at it too.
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


@contextmanager
def one_of_many() -> Iterator[None]:
    """Count as one of the streams that share a fixed amount of memory."""
    _streams.append(None)
    try:
        yield
    finally:
        _streams.pop()


def fair_share(wanted: int) -> int:
    """Return how many bytes one batch may take."""
    streams = len(_streams)
    return min(wanted, _SHARED_BYTES // streams) if streams else wanted


class Scratch(SpooledTemporaryFile[bytes]):
    """When this fails, the target that the bytes were meant for is not to blame."""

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
