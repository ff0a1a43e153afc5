"""zstd compression. Contexts are reused, since making one takes longer than a small file does."""

from array import array
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, TypeVar

import zstandard

from fountainstore.errors import Damaged, raise_if_exhausted
from fountainstore.system.files import Data

Context = TypeVar("Context")
Result = TypeVar("Result")


class _Pool(Generic[Context]):
    """Contexts shared by all threads. At about 1 MB each, one for each thread would be too much."""

    def __init__(self, make: Callable[[], Context]) -> None:
        self._make, self._idle = make, deque[Context](maxlen=8)

    def use(self, work: Callable[[Context], Result]) -> Result:
        try:
            context = self._idle.pop()
        except IndexError:
            context = self._make()
        result = work(context)
        self._idle.append(context)
        return result


_compressors = _Pool(partial(zstandard.ZstdCompressor, level=3, write_checksum=True))
_samplers = _Pool(partial(zstandard.ZstdCompressor, level=1))
_decompressors = _Pool(zstandard.ZstdDecompressor)


def compress(data: Data) -> bytes:
    return _compressors.use(lambda context: context.compress(data))


def shrinks(sample: bytes) -> bool:
    return len(_samplers.use(lambda context: context.compress(sample))) < len(sample)


def compress_all(pieces: Sequence[Data]) -> Sequence[Data]:
    """Compress each piece separately, in one call, so that the GIL is released only once."""
    if "multi_compress_to_buffer" not in zstandard.backend_features or not pieces:
        return list(map(compress, pieces))
    packed = _compressors.use(lambda context: context.multi_compress_to_buffer(list(pieces)))
    return [memoryview(packed[place]) for place in range(len(pieces))]  # type: ignore[arg-type]


def decompress(data: Data, most: int) -> bytes:
    """Decompress to at most `most` bytes. The declared size is checked before it is allocated."""
    try:
        if not 0 <= zstandard.frame_content_size(data) <= most:
            raise Damaged("has the wrong size")
        return _decompressors.use(lambda context: context.decompress(data))
    except zstandard.ZstdError as error:
        raise_if_exhausted(error)
        raise Damaged(f"does not decompress: {error}") from error


def decompress_all(pieces: Sequence[Data], sizes: Sequence[int]) -> Sequence[Data]:
    """Decompress each piece, which must have the given size."""
    if "multi_decompress_to_buffer" not in zstandard.backend_features or not pieces:
        return list(map(decompress, pieces, sizes))
    table = array("Q", sizes).tobytes()
    try:
        found = _decompressors.use(
            lambda context: context.multi_decompress_to_buffer(list(pieces), table)
        )
    except (zstandard.ZstdError, ValueError) as error:
        raise_if_exhausted(error)
        raise Damaged(f"does not decompress: {error}") from error
    return [memoryview(found[place]) for place in range(len(pieces))]  # type: ignore[arg-type]
