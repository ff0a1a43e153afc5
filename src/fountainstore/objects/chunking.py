"""Cut an object into chunks by its content, so that a change affects only the chunks around it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from blake3 import blake3

from fountainstore.crypto.keyring import Keyring
from fountainstore.shards.compression import compress_all
from fountainstore.system.buffers import ZEROS
from fountainstore.system.files import Data

if TYPE_CHECKING:
    from pyfastcdc import FastCDC

WHOLE_BYTES = 128 << 10  # An object up to this size is one chunk.
# The cutter skips the least size, and then finds a cut after 16 KiB on average. So it reads only a
# quarter of the bytes. With a longer skip, the cuts would be slow to recover from an insertion.
LEAST_BYTES, MOST_BYTES = 48 << 10, 256 << 10


class Chunk(NamedTuple):
    digest: bytes  # Its BLAKE3. Empty for zeros, which are not stored.
    size: int
    stored: Data  # Its bytes. They are compressed if they are fewer than `size`.

    @classmethod
    def of(cls, data: Data, digest: bytes | None = None) -> "Chunk":
        if ZEROS.startswith(data):
            return cls(b"", len(data), b"")
        return cls(digest or blake3(data).digest(), len(data), data)


class Cutter:
    """Cuts a stream. The chunks do not depend on the pieces in which it arrives."""

    def __init__(self, keyring: Keyring) -> None:
        self._cdc, self._zeros = _cutter_for(keyring.secret("cutter") if keyring else b"")
        self._rest = b""  # What follows the last cut.

    def cut(self, piece: Data) -> list[Data]:
        """Return the bytes of the chunks that end in this piece. They may be views of it."""
        if ZEROS.startswith(piece) and ZEROS.startswith(self._rest):
            count, left = divmod(len(self._rest) + len(piece), self._zeros)
            self._rest = ZEROS[:left]
            return [memoryview(ZEROS)[: self._zeros]] * count
        view, chunks = memoryview(piece), list[Data]()
        while self._rest:  # Copy only as much of the piece as the next chunk can take.
            joined = self._rest + view[:MOST_BYTES]
            size = next(self._cdc.cut_buf(joined)).length
            if size == len(joined):
                self._rest = joined
                return chunks
            chunks.append(memoryview(joined)[:size])
            view, self._rest = view[max(0, size - len(self._rest)) :], self._rest[size:]
        *whole, last = [each.data for each in self._cdc.cut_buf(view)] or [view]
        self._rest = bytes(last)
        return [*chunks, *whole]

    def finish(self) -> list[Data]:
        return [self._rest] if self._rest else []


@lru_cache(maxsize=8)
def _cutter_for(secret: bytes) -> tuple["FastCDC", int]:
    """Return the cutter, and the size into which it cuts a run of zeros."""
    from pyfastcdc import FastCDC

    sizes = {"min_size": LEAST_BYTES, "max_size": MOST_BYTES}
    seed = int.from_bytes(secret[:7], "little")
    cdc = FastCDC(LEAST_BYTES, **sizes, normalized_chunking=2, seed=seed)
    return cdc, next(cdc.cut_buf(ZEROS)).length


def compressed(chunks: Sequence[Chunk]) -> list[Chunk]:
    """Compress the chunks that gain by it, with one call to zstd for them all."""
    tried = [n for n, chunk in enumerate(chunks) if chunk.digest]
    result = list(chunks)
    for n, packed in zip(tried, compress_all([chunks[n].stored for n in tried]), strict=True):
        if len(packed) < chunks[n].size:
            result[n] = Chunk(chunks[n].digest, chunks[n].size, bytes(packed))
    return result
