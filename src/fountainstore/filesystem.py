"""A store as an fsspec file system: `fountain://KEY`, with `storage_options={"store": PATH}`.

Directories are implied by the slashes in keys, so there are no empty ones.
"""

import errno
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from fsspec import AbstractFileSystem

from fountainstore.errors import InvalidValue, ObjectNotFound
from fountainstore.store.info import ObjectInfo
from fountainstore.store.store import Store
from fountainstore.store.streams import ObjectWriter
from fountainstore.store.trees import as_directory

Details = dict[str, Any]


class FountainFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """Nothing is cached, so what other processes write is seen at once."""

    protocol = "fountain"
    cachable = False

    def __init__(self, store: Store | str | os.PathLike[str] | None = None, **options: Any) -> None:
        super().__init__(**options)
        if not (store := store or os.environ.get("FOUNTAINSTORE_STORE")):
            raise InvalidValue('name the store, as in storage_options={"store": PATH}')
        self.store = store if isinstance(store, Store) else Store(store)

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped if isinstance(stripped, list) else stripped.lstrip("/")

    def info(self, path: str, **options: Any) -> Details:
        path = self._strip_protocol(path)
        try:
            return _file(self.store.stat(path)) if path else _directory(path)
        except ObjectNotFound:
            if next(self.store.iterate(f"{path}/"), None):
                return _directory(path)
            raise _missing(path) from None

    def exists(self, path: str, **options: Any) -> bool:
        """Unlike fsspec's own, this does not take "unavailable" for "not there"."""
        try:
            return bool(self.info(path))
        except FileNotFoundError:
            return False

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        path = self._strip_protocol(path)
        under, entries = as_directory(path), {}
        for info in self.store.iterate(under):
            child, slash, _ = info.key[len(under) :].partition("/")
            if child:
                entries[child + slash] = _directory(under + child) if slash else _file(info)
        found = list(entries.values()) or ([self.info(path)] if path else [])
        return found if detail else [entry["name"] for entry in found]

    def modified(self, path: str) -> datetime:
        with _as_file_errors(key := self._strip_protocol(path)):
            return self.store.stat(key).written

    created = modified

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **options: Any) -> Any:
        if mode == "rb":
            with _as_file_errors(path):
                return self.store.open(path)
        if mode not in ("wb", "xb") or not autocommit:
            raise NotImplementedError("objects are written whole: no appending, no transactions")
        if mode == "xb" and self.isfile(path):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), path)
        return _closing_cleanly(self.store.open(path, "wb"))

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        with _as_file_errors(key := self._strip_protocol(path)):
            if (start or 0) < 0 or (end or 0) < 0:
                start, end, _ = slice(start, end).indices(self.store.stat(key).size)
            return self.store.get(key, start or 0, None if end is None else max(start or 0, end))

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **options: Any) -> None:
        with self.open(path, "xb" if mode == "create" else "wb") as file:
            file.write(value)

    def cp_file(self, path1: str, path2: str, **options: Any) -> None:
        if self.info(path1)["type"] == "file":
            with self.open(path1) as source, self.open(path2, "wb") as copy:
                shutil.copyfileobj(source, copy, 1 << 20)

    def rm_file(self, path: str) -> None:
        key = self._strip_protocol(path)
        if key:
            with _as_file_errors(key):
                self.store.delete(key)

    def rm(
        self, path: str | list[str], recursive: bool = False, maxdepth: int | None = None
    ) -> None:
        # A directory vanishes with its last file, so pick out the files before deleting any.
        paths = self.expand_path(path, recursive=recursive, maxdepth=maxdepth)
        for key in [each for each in paths if self.info(each)["type"] == "file"]:
            self.rm_file(key)


def _closing_cleanly(writer: ObjectWriter) -> ObjectWriter:
    """fsspec and pandas close a file while an error unwinds. That must not store half an object."""
    close, handled_before = writer.close, sys.exception()

    def close_or_abort() -> None:
        if sys.exception() in (None, handled_before):
            close()
        else:
            writer.abort()

    writer.close = close_or_abort  # type: ignore[method-assign]
    return writer


def _file(info: ObjectInfo) -> Details:
    facts = {"mtime": info.written.timestamp(), "version": info.version, "blake3": info.blake3}
    return {"name": info.key, "size": info.size, "type": "file", **facts}


def _directory(path: str) -> Details:
    return {"name": path, "size": 0, "type": "directory"}


def _missing(path: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)


@contextmanager
def _as_file_errors(path: str) -> Iterator[None]:
    try:
        yield
    except ObjectNotFound:
        raise _missing(path) from None
