"""zstd, with a context for each thread: making one takes longer than a small file does."""

import threading
from array import array
from collections.abc import Sequence

import zstandard

from fountainstore.errors import Damaged, raise_if_exhausted
from fountainstore.system.files import Data


class _Contexts(threading.local):
    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(level=3, write_checksum=True)
        self.sampler = zstandard.ZstdCompressor(level=1)
        self.decompressor = zstandard.ZstdDecompressor()


_contexts = _Contexts()


def compress(data: Data) -> bytes:
    return _contexts.compressor.compress(data)


def shrinks(sample: bytes) -> bool:
    return len(_contexts.sampler.compress(sample)) < len(sample)


def compress_all(pieces: Sequence[Data]) -> Sequence[Data]:
    """Compress each alone. Taking the GIL back after each would cost as much as a small one."""
    if "multi_compress_to_buffer" not in zstandard.backend_features or not pieces:
        return list(map(compress, pieces))
    packed = _contexts.compressor.multi_compress_to_buffer(list(pieces))
    return [memoryview(packed[place]) for place in range(len(pieces))]  # type: ignore[arg-type]


def decompress(data: Data, most: int) -> bytes:
    """Return at most so many bytes. The declared size is checked first: it is what is allocated."""
    try:
        if not 0 <= zstandard.frame_content_size(data) <= most:
            raise Damaged("has the wrong size")
        return _contexts.decompressor.decompress(data)
    except zstandard.ZstdError as error:
        raise_if_exhausted(error)
        raise Damaged(f"does not decompress: {error}") from error


def decompress_all(pieces: Sequence[Data], sizes: Sequence[int]) -> Sequence[Data]:
    """Return each piece's bytes, which must be of its size."""
    if "multi_decompress_to_buffer" not in zstandard.backend_features or not pieces:
        return list(map(decompress, pieces, sizes))
    try:
        found = _contexts.decompressor.multi_decompress_to_buffer(
            list(pieces), array("Q", sizes).tobytes()
        )
    except (zstandard.ZstdError, ValueError) as error:
        raise_if_exhausted(error)
        raise Damaged(f"does not decompress: {error}") from error
    return [memoryview(found[place]) for place in range(len(pieces))]  # type: ignore[arg-type]
