"""Keys as files and directories. A directory is implied by the slashes in the keys under it."""

import errno
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from itertools import chain
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.utils import tokenize

from fountainstore.errors import (
    FountainstoreError,
    InvalidValue,
    ObjectNotFound,
    Unrecoverable,
    Unsupported,
)
from fountainstore.filesystem.paths import missing
from fountainstore.index.history import When
from fountainstore.objects.changes import Changes
from fountainstore.packs.info import ObjectInfo
from fountainstore.shards.description import MAX_KEY_BYTES
from fountainstore.store.reading import Past, leaves_a_gap
from fountainstore.store.store import Store
from fountainstore.trees.keys import EVERYTHING, as_directory, without_dot

Details = dict[str, Any]


class Listing(AbstractFileSystem):  # type: ignore[misc]
    """The half of the file system that lists and describes paths."""

    protocol = "fountain"
    cachable = False
    _strip_tokenize_options = ("password",)  # fsspec would keep a fast hash of it.

    def __init__(
        self,
        store: Store | str | os.PathLike[str] | None = None,
        at: When | None = None,
        *,
        password: str | None = None,
        allow_stale: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if not (store := store or os.environ.get("FOUNTAINSTORE_STORE")):
            raise InvalidValue('name the store, as in storage_options={"store": PATH}')
        self.store = store if isinstance(store, Store) else Store(store, allow_stale=allow_stale)
        if password is not None:
            self.store.unlock(password)
        self.view: Store | Past = self.store if at is None else self.store.at(at)
        # No key stands for an empty directory, but tools look for one that they have just made.
        self._made: set[str] = set()

    @property
    def storage_options(self) -> dict[str, Any]:
        return self._options

    @storage_options.setter
    def storage_options(self, options: dict[str, Any]) -> None:
        """Keep the constructor's arguments, as fsspec does, but not the password."""
        self._options = {name: value for name, value in options.items() if name != "password"}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the store itself, since a worker has its own working directory and environment.

        The key is left out. Unpickling needs no password, since Dask's scheduler unpickles too.
        """
        return type(self), (self.store,), {"view": self.view, "_made": set(self._made)}

    @property
    def when(self) -> str | None:
        """The time that it shows, or None for the present. It is absolute, since an age moves."""
        return self.view.when if isinstance(self.view, Past) else None

    def to_dict(self, **options: Any) -> dict[str, Any]:
        name = f"{__package__}:{type(self).__name__}"
        found = {
            "cls": name,
            "protocol": self.protocol,
            "args": [],
            "store": str(self.store.directory),
        }
        if self.when:
            found["at"] = self.when
        return found

    @property
    def fsid(self) -> str:
        return f"fountain-{self.store._cluster.settings.id}"

    @property
    def _fs_token(self) -> str:
        """The identity by which Dask reuses results. fsspec's confuses two stores called `.`."""
        return str(tokenize(self.fsid, str(self.store.directory), self.when))

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped if isinstance(stripped, list) else without_dot(stripped.lstrip("/"))

    def info(self, path: str, **options: Any) -> Details:
        """Describe a path. If it is both a file and a directory, a final slash means the latter."""
        key, wants_directory = self._strip_protocol(path), os.fspath(path).endswith("/")
        if not key or (wants_directory and self._is_directory(key)):
            return _directory(key)
        if file := self._file(key):
            return file
        if self._is_directory(key):
            return _directory(key)
        raise missing(key)

    # fsspec's versions of these three would take an unavailable store for a missing path.
    def exists(self, path: str, **options: Any) -> bool:
        return self._type(path) is not None

    def isfile(self, path: str) -> bool:
        return self._type(path) == "file"

    def isdir(self, path: str) -> bool:
        return self._type(path) == "directory"

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        under = as_directory(self._strip_protocol(path))
        entries = {(each["name"], each["type"]): each for each in self._below(under, maxdepth=1)}
        found = [entries[key] for key in sorted(entries)]
        if not found and (own := self.info(path))["type"] == "file":
            found = [own]
        return found if detail else [entry["name"] for entry in found]

    def find(
        self,
        path: str,
        maxdepth: int | None = None,
        withdirs: bool = False,
        detail: bool = False,
        **options: Any,
    ) -> Any:
        """Find files with one listing, where fsspec's own method lists each directory."""
        if maxdepth is not None and maxdepth < 1:
            raise InvalidValue("maxdepth must be at least 1")
        key = self._strip_protocol(path)
        entries = list(self._below(as_directory(key), maxdepth))
        if key and (entries or key in self._made):
            entries.append(_directory(key))
        if key and not (entries and os.fspath(path).endswith("/")) and (own := self._file(key)):
            entries.append(own)
        directories = {each["name"]: each for each in entries if withdirs}
        found = directories | {each["name"]: each for each in entries if each["type"] == "file"}
        return dict(sorted(found.items())) if detail else sorted(found)

    def mkdir(self, path: str, create_parents: bool = True, **options: Any) -> None:
        self.makedirs(path)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        self._require_the_present()
        key = wanted = self._strip_protocol(path)
        while key and (key == wanted or key not in self._made):
            if self._file(key) and not next(self._files_under(f"{key}/"), None):
                number = errno.EEXIST if key == wanted else errno.ENOTDIR
                raise OSError(number, os.strerror(number), key)
            key = self._parent(key)
        self._remember_directory(wanted)

    def rmdir(self, path: str) -> None:
        if next(self._below(as_directory(key := self._strip_protocol(path)), 1), None):
            raise OSError(errno.ENOTEMPTY, os.strerror(errno.ENOTEMPTY), path)
        with self._changing() as changes:
            self._remove_directory(changes, key)
        self._forget_directories(key)

    def _changing(self) -> AbstractContextManager[Changes]:
        self._require_the_present()
        return self.store._objects.bulk()

    def _require_the_present(self) -> None:
        if self.when:
            raise OSError(errno.EROFS, f"the store as it was at {self.when} can only be read")

    def _remove_directory(self, changes: Changes, key: str) -> None:
        """Delete the object that a sync stores for a directory, which would outlast its files."""
        with suppress(ObjectNotFound, InvalidValue):
            if self.store.stat(f"{key}/").kind == "directory":
                changes.delete(f"{key}/")

    def _remember_directory(self, path: str) -> None:
        key = self._strip_protocol(path)
        while key:
            self._made.add(key)
            key = self._parent(key)

    def _forget_directories(self, top: str) -> None:
        under = as_directory(top)
        self._made -= {name for name in list(self._made) if as_directory(name).startswith(under)}

    def _type(self, path: str) -> str | None:
        try:
            return str(self.info(path)["type"])
        except FileNotFoundError:
            return None

    def _file(self, key: str) -> Details | None:
        try:
            return details_of(self.view.stat(key)) if len(key.encode()) <= MAX_KEY_BYTES else None
        except ObjectNotFound:
            return None
        except (Unrecoverable, Unsupported) as error:
            return _unreadable(key, error)

    def _is_directory(self, key: str) -> bool:
        return key in self._made or bool(next(self._files_under(f"{key}/"), None))

    def _below(self, under: str, maxdepth: int | None) -> Iterator[Details]:
        """Yield the files and directories under a prefix. A directory may come many times."""
        made = [_directory(name) for name in list(self._made) if name.startswith(under)]
        for entry in chain(self._files_under(under), made):
            *way, name = entry["name"][len(under) :].split("/")
            for depth, step in enumerate(way[:maxdepth], 1):
                if step and (directory := under + "/".join(way[:depth])) != EVERYTHING:
                    yield _directory(directory)
            is_addressable = entry["name"] == without_dot(entry["name"].strip("/"))
            if is_addressable and name and (maxdepth is None or len(way) < maxdepth):
                yield entry

    def _files_under(self, prefix: str) -> Iterator[Details]:
        unreadable: list[Details] = []
        if len(prefix.encode()) <= MAX_KEY_BYTES:
            objects = self.view.iterate(
                prefix, lambda *fault: unreadable.append(_unreadable(*fault))
            )
            yield from map(details_of, objects)
            yield from unreadable


def details_of(info: ObjectInfo) -> Details:
    details: Details = {"name": info.key, "size": info.size, "type": "file"}
    details.update(mtime=info.written.timestamp(), version=info.version, blake3=info.blake3)
    if info.metadata:
        details["metadata"] = info.metadata
    if info.kind == "link":
        details["islink"] = True
    return details


def _unreadable(key: str, error: FountainstoreError) -> Details:
    """Describe an unreadable object, with no size. Omitting it would shorten a data set."""
    if leaves_a_gap(error):
        raise error
    return {"name": key, "size": None, "type": "file"}


def _directory(path: str) -> Details:
    return {"name": path, "size": 0, "type": "directory"}
