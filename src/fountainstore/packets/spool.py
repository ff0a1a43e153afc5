"""Room for bytes: in memory, or for a large object in a temporary file."""

import mmap
import os
import tempfile
import weakref
from functools import cached_property
from typing import NoReturn

import numpy as np

from fountainstore.coding.ring.program import Symbols
from fountainstore.errors import InvalidType, naming
from fountainstore.system.files import Data

_FAILURE = "a large object needs a temporary file, which cannot be written (set TMPDIR)"


class Spool:
    """A temporary file that only grows. It has no name, so it goes with the process.

    It is made only once there are more than `held` bytes. Until then they stay in memory.
    """

    def __init__(self, held: int = 0) -> None:
        self._most_held = held
        self._held: bytearray | None = bytearray()
        self.size = 0
        self.process = os.getpid()  # A forked child may read it, but would append over its parent.

    @cached_property
    def _descriptor(self) -> int:
        with tempfile.TemporaryFile() as file:
            file.write(self._held or b"")
            file.flush()
            descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, descriptor)
        self._held = None
        return descriptor

    def __reduce__(self) -> NoReturn:
        raise InvalidType(
            "an encoder or a decoder that keeps its data in a temporary file cannot be pickled or "
            "copied. Make one in each process."
        )

    def append(self, data: Data) -> int:
        """Return the offset that the data gets."""
        offset, rest = self.size, memoryview(data).cast("B")
        if self._held is not None and offset + len(rest) <= self._most_held:
            self._held += rest
            self.size = len(self._held)
            return offset
        with naming(_FAILURE):
            while rest:
                written = os.pwrite(self._descriptor, rest, self.size)
                self.size, rest = self.size + written, rest[written:]
        return offset

    def read(self, offset: int, size: int) -> bytes:
        if self._held is not None:
            return bytes(self._held[offset : offset + size])
        with naming(_FAILURE):
            return os.pread(self._descriptor, size, offset)

    def map(self, offset: int, size: int) -> Symbols:
        """Return a read-only part of the file. It takes memory only until the array is dropped."""
        skipped = offset % mmap.ALLOCATIONGRANULARITY
        with naming(_FAILURE):
            mapped = mmap.mmap(
                self._descriptor, skipped + size, prot=mmap.PROT_READ, offset=offset - skipped
            )
        return np.frombuffer(mapped, np.uint8, size, skipped)
