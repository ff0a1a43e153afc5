"""The files that fsspec opens: those of `Store.open`, with what fsspec adds to them."""

import io
from collections.abc import Callable
from typing import Any

from fountainstore.errors import ObjectChanged, printable
from fountainstore.objects.put import VersionWriter
from fountainstore.packs.info import ObjectInfo
from fountainstore.store.reader import SharedReader
from fountainstore.store.writer import ObjectWriter
from fountainstore.system.files import Data


class Reader(SharedReader):
    """One version of an object. It can be sent to a worker, which then reads that same version."""

    def __init__(self, fs: Any, raw: Any, details: dict[str, Any]) -> None:
        super().__init__(raw)
        self.fs, self.details = fs, details
        self.path, self.size = details["name"], details["size"]

    @property
    def full_name(self) -> str:
        return str(self.fs.unstrip_protocol(self.path))

    def info(self) -> dict[str, Any]:
        return self.details

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        position = 0 if self.closed else self.tell()
        return _reopen, (self.fs, self.path, self.details["version"], position)


def _reopen(fs: Any, path: str, version: str, position: int) -> Reader:
    file: Reader = fs.open(path)
    if file.details["version"] != version:
        file.close()
        raise ObjectChanged(f"{printable(path)} was overwritten since it was opened")
    file.seek(position)
    return file


class Writer(ObjectWriter):
    mode = "wb"

    def __init__(self, put: VersionWriter, key: str, position: int) -> None:
        super().__init__(put, key)
        self.path, self._position = key, position


class TextWriter(io.TextIOWrapper):
    """Passes on each write at once, and how its `with` block ended."""

    def __init__(self, writer: Writer, **options: Any) -> None:
        super().__init__(writer, write_through=True, **options)
        self._writer = writer
        writer._has_begun = False  # This wrapper holds nothing back, so the first write begins it.

    def __exit__(self, *exception: Any) -> None:
        self._writer.__exit__(*exception)


class FilePut(VersionWriter):
    """A put that may compress its bytes, and that runs a check just before it commits."""

    def __init__(
        self, put: VersionWriter, compress: Callable[..., Any] | None, check: Callable[[], None]
    ) -> None:
        self._put, self._check, self._sink = put, check, _CompressorSink(put)
        self._compressor = compress(self._sink, mode="w") if compress else None

    def write(self, data: Data) -> None:
        (self._compressor or self._put).write(data)

    def commit(self) -> ObjectInfo:
        self._check()
        if self._compressor:
            self._compressor.close()
        return self._put.commit()

    def abort(self) -> None:
        self._sink.put = None
        self._put.abort()
        if self._compressor:
            self._compressor.close()


class _CompressorSink(io.BufferedIOBase):
    """What a compressor writes to. It discards the trailer that one writes after an abort."""

    def __init__(self, put: VersionWriter) -> None:
        self.put: VersionWriter | None = put
        self._position = 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: Any) -> int:
        piece = bytes(data)  # The compressor may use its buffer again.
        if self.put:
            self.put.write(piece)
        self._position += len(piece)
        return len(piece)

    def close(self) -> None:
        """Do nothing. Some compressors close their file, and then write to it."""
