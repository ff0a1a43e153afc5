"""The files that fsspec opens: those of `Store.open`, with what fsspec adds to them."""

import io
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

from fountainstore.errors import FileError, ObjectChanged, printable
from fountainstore.objects.open_batch import OpenBatch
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
    """With a `batch`, a close only adds it to that. If it `owns` the batch, `commit` ends it."""

    mode = "wb"

    def __init__(
        self,
        put: VersionWriter,
        key: str,
        position: int,
        batch: OpenBatch | None = None,
        owns_batch: bool = False,
    ) -> None:
        self._own_batch = batch if owns_batch else None
        self._transaction = None if owns_batch else batch
        super().__init__(put, key)
        self.path, self._position = key, position

    def commit(self) -> None:
        """Close the file, and store it if it was opened with `autocommit=False`."""
        self.close()
        batch, self._own_batch = self._own_batch, None
        info, self.info = self.info, None
        if not info:
            raise FileError(f"{printable(self.name)} is not stored: it failed or was discarded")
        if batch:
            batch.commit()
        self.info = info

    def discard(self) -> None:
        """Close the file, and drop it unless it is stored already."""
        self.abort()
        batch, self._own_batch = self._own_batch, None
        if batch:
            self.info = None
            batch.abort()
        elif self._transaction and self.info:
            self._transaction.forbid_commit(f"{printable(self.name)} was discarded.")

    def __del__(self) -> None:
        super().__del__()
        may_act = self._process == os.getpid() and not sys.is_finalizing()
        if self._own_batch and self.info and may_act:
            self.discard()
            message = f"{printable(self.name)} was never committed, so it is not stored"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _drop(self, why: str) -> None:
        if self._transaction:  # No error may reach its block, which would then commit the rest.
            self._transaction.forbid_commit(f"{printable(self.name)} {why}.")
        super()._drop(why)


class TextWriter(io.TextIOWrapper):
    """Passes on each write at once, and how its `with` block ended."""

    def __init__(self, writer: Writer, **options: Any) -> None:
        super().__init__(writer, write_through=True, **options)
        self._writer = writer
        writer._has_begun = False  # This wrapper holds nothing back, so the first write begins it.

    def __exit__(self, *exception: Any) -> None:
        self._writer.__exit__(*exception)

    def commit(self) -> None:
        self._writer.commit()

    def discard(self) -> None:
        self._writer.discard()


class FilePut(VersionWriter):
    """A put that may compress its bytes."""

    def __init__(self, put: VersionWriter, compress: Callable[..., Any] | None) -> None:
        self._put, self._sink = put, _CompressorSink(put)
        self._compressor = compress(self._sink, mode="w") if compress else None

    def write(self, data: Data) -> None:
        (self._compressor or self._put).write(data)

    def commit(self) -> ObjectInfo:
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
