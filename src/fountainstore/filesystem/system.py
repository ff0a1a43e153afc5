"""The methods of fsspec's file systems, on a store."""

import errno
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import datetime
from functools import partial
from glob import has_magic
from itertools import compress
from pathlib import Path
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK, Callback
from fsspec.compression import compr
from fsspec.core import get_compression
from fsspec.implementations.local import LocalFileSystem

from fountainstore.errors import (
    FountainstoreError,
    InvalidType,
    InvalidValue,
    ObjectNotFound,
    printable,
)
from fountainstore.filesystem import caches, transactions
from fountainstore.filesystem.appending import begin_appending
from fountainstore.filesystem.caches import BlockCachedReader, cache_file, is_called_by_a_cache
from fountainstore.filesystem.files import FilePut, Reader, TextWriter, Writer
from fountainstore.filesystem.listing import Listing, details_of
from fountainstore.filesystem.local_files import Download, Upload, fill_cache
from fountainstore.filesystem.paths import (
    Paths,
    Sources,
    Transfer,
    as_list,
    expand,
    is_pattern,
    missing,
    plan,
    plan_copies,
    refuse_empty,
    refuse_the_root,
)
from fountainstore.index.entry import check_metadata
from fountainstore.objects.conditions import Condition
from fountainstore.objects.fetching import Part, read_parts
from fountainstore.objects.open_batch import OpenBatch
from fountainstore.packs.info import Description
from fountainstore.packs.names import as_key
from fountainstore.system import callers
from fountainstore.system.buffers import as_bytes
from fountainstore.system.files import aborting, make_directories
from fountainstore.trees.copier import Copier, Copy
from fountainstore.trees.keys import as_directory

log = logging.getLogger("fountainstore")

_NO_UPDATES = "objects are written whole: no updating in place"


class FountainFileSystem(Listing):
    """A store as a file system. Nothing is cached, so others' writes are seen at once."""

    def modified(self, path: str) -> datetime:
        with self._key(path) as key:
            return self.view.stat(key).written

    created = modified

    def open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        cache_options: Any = None,
        compression: str | None = None,
        **options: Any,
    ) -> Any:
        if "r" in mode or "+" in mode:
            return super().open(path, mode, block_size, cache_options, compression, **options)
        text_options = "encoding", "errors", "newline"
        text = {name: options.pop(name) for name in text_options if name in options}
        if compression:
            options["compress"] = compr[get_compression(os.fspath(path), compression)]
        binary_mode = mode.replace("t", "").replace("b", "") + "b"
        writer = self._open(self._strip_protocol(path), binary_mode, **options)
        return writer if "b" in mode else TextWriter(writer, **text)

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **options: Any) -> Any:
        if mode == "rb" and options.get("cache_type") == "none" and is_called_by_a_cache():
            with self._key(path) as key:
                (reader := self.view._objects.open(key)).hold_open()
            details = details_of(reader.info)
            return BlockCachedReader(self, reader, details, options.get("block_size"))
        if mode == "rb":
            with self._key(path) as key:
                raw: Any = self.view.open(key).detach()
            return Reader(self, raw, details_of(raw.info))
        if mode not in ("wb", "xb", "ab"):
            raise NotImplementedError(_NO_UPDATES)
        description, condition = self._describe(path, mode == "xb", options)
        owns_batch = not ((batch := self._batch()) or autocommit)
        batch = OpenBatch(self.store._objects) if owns_batch else batch
        objects, compress = batch.objects if batch else self.store._objects, options.get("compress")
        if mode == "ab":
            put, size = begin_appending(objects, description, options.get("metadata") is None)
        else:
            put, size = objects.begin(description, condition), 0
        with aborting(put):
            return Writer(FilePut(put, compress), description.key, size, batch, owns_batch)

    def _describe(
        self, path: str, is_exclusive: bool, options: dict[str, Any]
    ) -> tuple[Description, Condition | None]:
        """Check a write, and return what it stores beside its bytes, and what it expects."""
        _refuse_conditions(options)
        self._check_write(path, replace=not is_exclusive)
        with self._key(path) as key:
            key, metadata = self.store._check_key(key), check_metadata(options.get("metadata"))
        return Description(key, (), metadata), Condition(key, None) if is_exclusive else None

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        with self._key(path) as key:
            return self.view._objects.with_whole_version(key, Part(key, start, end).read)

    def cat(
        self, path: Paths, recursive: bool = False, on_error: str = "raise", **options: Any
    ) -> Any:
        keys = self.expand_path(path, recursive, options.get("maxdepth"))
        start, end = options.get("start"), options.get("end")
        if not isinstance(path, list) and keys == [self._strip_protocol(path)]:
            return self.cat_file(keys[0], start, end)
        answers = self.cat_ranges(keys, start, end, on_error="return")
        errors = [answer for answer in answers if isinstance(answer, Exception)]
        if errors and on_error == "raise":
            raise errors[0]
        pairs = zip(keys, answers, strict=True)
        return {key: each for key, each in pairs if on_error == "return" or isinstance(each, bytes)}

    def cat_ranges(
        self,
        paths: list[str],
        starts: Any,
        ends: Any,
        max_gap: int | None = None,
        on_error: str = "return",
        **options: Any,
    ) -> list[Any]:
        """Read side by side, and all the ranges of one path from one version."""
        if not isinstance(paths, list):
            raise InvalidType(f"paths must be a list, not {type(paths).__name__}")
        starts, ends = (
            list(e) if isinstance(e, Iterable) else [e] * len(paths) for e in (starts, ends)
        )
        if not len(paths) == len(starts) == len(ends):
            raise InvalidValue("paths, starts and ends must be equally many")
        parts = list(map(Part, self._strip_protocol(paths), starts, ends))
        answers: list[Any] = read_parts(self.view._objects, parts)
        for number, (part, answer) in enumerate(zip(parts, answers, strict=True)):
            if not part.key:
                answers[number] = _is_a_directory(paths[number])
            elif isinstance(answer, ObjectNotFound):
                answers[number] = missing(part.key)
            if on_error != "return" and isinstance(answer, Exception):
                raise answers[number]
        return answers

    def pipe_file(self, path: str, value: bytes, mode: str = "overwrite", **options: Any) -> None:
        if options.keys() - {"metadata"}:
            with self.open(path, "xb" if _creates(mode) else "wb", **options) as file:
                file.write(value)
            return
        description, condition = self._describe(path, _creates(mode), options)
        self._writable().put(description, as_bytes(value), condition=condition)

    def pipe(self, path: str | dict[str, bytes], value: Any = None, **options: Any) -> None:
        if not isinstance(path, dict) or options.keys() - {"mode", "metadata"}:
            super().pipe(path, value, **options)
            return
        with self._changing() as changes:
            for name, data in path.items():
                creates = _creates(options.get("mode"))
                description, condition = self._describe(name, creates, options)
                with changes.expecting(condition):
                    changes.put_input(description, as_bytes(data))

    def expand_path(
        self, path: Paths, recursive: bool = False, maxdepth: int | None = None, **options: Any
    ) -> list[str]:
        found: set[str] = set()
        for each in as_list(path):
            # A plain name is not checked here, so that `cat` can apply `on_error` to it.
            if not (recursive or has_magic(each)):
                found.add(self._strip_protocol(each))
            else:
                found.update(expand(self, each, recursive, maxdepth))
        if not found:
            raise missing(path)
        return sorted(found)

    def put(
        self,
        lpath: Paths,
        rpath: Paths,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        refuse_empty(lpath)
        # `simplecache` and `filecache` upload their file even if its `with` block has failed.
        calling_modules = map(callers.module_of, callers.callers())
        is_from_a_cache = caches.MODULE in calling_modules
        if is_from_a_cache and callers.is_closing_a_failed_block():
            log.warning("%s is not stored, since its `with` block failed.", printable(str(rpath)))
            for path in as_list(lpath) if is_called_by_a_cache() else ():
                with suppress(OSError):  # Or the cache would serve that half of a file.
                    os.unlink(path)
            return
        transfers = plan(LocalFileSystem(), lpath, self, rpath, recursive, maxdepth)
        if is_called_by_a_cache() and (transaction := transactions.current(self)):
            transaction.cached_files += as_list(lpath)
        # `simplecache` ends a transaction of its own with one call for all its files.
        is_atomic = is_called_by_a_cache() and len(transfers) > 1
        self._upload(transfers, lpath, callback, options, is_atomic)

    def put_file(
        self,
        lpath: str,
        rpath: str,
        callback: Any = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **options: Any,
    ) -> None:
        """Store a file with its mode and time, and a database with its logs."""
        if os.path.isdir(lpath):
            self.makedirs(rpath)
            return
        with self._key(rpath) as key:
            transfer = Transfer(LocalFileSystem._strip_protocol(lpath), key, is_file=True)
        self._upload([transfer], lpath, _OneFile(callback), {**options, "mode": mode})

    def _upload(
        self,
        transfers: list[Transfer],
        sources: Paths,
        callback: Any,
        options: dict[str, Any],
        is_atomic: bool = False,
    ) -> None:
        _refuse_conditions(options)
        may_replace = not _creates(options.get("mode"))
        for transfer in transfers:
            self._check_write(transfer.destination, replace=may_replace or not transfer.is_file)
        metadata = check_metadata(options.get("metadata"))
        writing = self._atomically() if is_atomic else nullcontext(self._writable())
        with writing as objects, objects.bulk() as changes:
            upload = Upload(self.store, objects, transfers, sources, metadata, may_replace)
            upload.run(changes, callback)

    def get(
        self,
        rpath: Paths,
        lpath: Paths,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        overwrite: bool = False,
        **options: Any,
    ) -> None:
        """Without `overwrite`, spare each local file that is neither named nor in the store."""
        refuse_empty(lpath)
        transfers = plan(Sources(self, rpath), rpath, LocalFileSystem(), lpath, recursive, maxdepth)
        for key in (t.source for t in transfers if ".." in t.source.split("/")[-t.depth :]):
            if key not in as_list(rpath):
                raise InvalidValue(f"{printable(key)} would be written outside the destination")
        if is_called_by_a_cache():
            fill_cache(self.view._objects, transfers)
        else:
            Download(self, transfers, lpath, overwrite).run(callback)

    def get_file(
        self, rpath: str, lpath: Any = None, callback: Any = DEFAULT_CALLBACK, **options: Any
    ) -> None:
        """Write an object to a stream or a path. A path gets all of it, or is left as it was."""
        if is_called_by_a_cache():
            with self._key(rpath) as key:
                self.view._objects.read(key, partial(cache_file, Path(lpath)))
            return
        info, out = self.info(rpath), options.get("outfile") or lpath
        if not hasattr(out, "write"):
            make_directories(Path(out).absolute().parent if info["type"] == "file" else Path(out))
            if info["type"] != "file":
                return
        callback.set_size(info["size"])
        with self._key(rpath) as key:
            self.view.get_file(key, out, progress=callback.relative_update)

    def copy(
        self,
        path1: Paths,
        path2: Paths,
        recursive: bool = False,
        maxdepth: int | None = None,
        on_error: str | None = None,
        **options: Any,
    ) -> None:
        """Copy paths. A missing source is an error, even in a tree, unless `on_error` says not."""
        _refuse_conditions(options, "mode")
        ignored = (FileNotFoundError,) if on_error == "ignore" else ()
        if ignored and isinstance(path1, list):
            there = [self.exists(path) or is_pattern(self, path) for path in path1]
            path2 = list(compress(path2, there)) if isinstance(path2, list) else path2
            path1 = list(compress(path1, there))
        self._batch()
        with suppress(*ignored):
            transfers = plan_copies(self, path1, path2, recursive, maxdepth)
            self._copy(transfers, is_move=False, ignores_missing=bool(ignored))

    def cp_file(self, path1: str, path2: str, **options: Any) -> None:
        self.copy([path1], [path2], **options)

    def mv(
        self,
        path1: Paths,
        path2: Paths,
        recursive: bool = False,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        """Delete just what is copied. fsspec's own deletes all matches, even the copy."""
        _refuse_conditions(options, "mode")
        sources, places = (self._strip_protocol(as_list(path)) for path in (path1, path2))
        refuse_the_root(self, path1, "moved")
        refuse_empty(path2)
        if sources == places:
            return
        known = Sources(self, [] if recursive else path1)
        for source in as_list(path1):
            if not recursive and set(expand(known, source, False, maxdepth).values()) == {False}:
                raise _needs_recursion(source)
        transfers = plan_copies(self, path1, path2, recursive, maxdepth)
        self._copy(transfers, is_move=True)
        self._made.difference_update(each.source for each in transfers if not each.is_file)

    def rm_file(self, path: str) -> None:
        objects = self._writable()
        if self._strip_protocol(path):
            with self._key(path) as key:
                objects.delete(as_key(key))

    def rm(self, path: Paths, recursive: bool = False, maxdepth: int | None = None) -> None:
        refuse_the_root(self, path, "removed")
        # A directory vanishes with its last file, so pick out the files before deleting any.
        found: dict[str, bool] = {}
        known = Sources(self, path)
        for each in as_list(path):
            matches = expand(known, each, recursive, maxdepth)
            if not (matches or recursive or is_pattern(self, each)):
                raise missing(each)
            found |= matches
        if as_list(path) and not found:
            raise missing(path)
        if found and not recursive and not any(found.values()):
            raise _needs_recursion(path)
        with self._changing() as changes:
            for name, is_file in found.items():
                if is_file:
                    changes.delete(name)
                elif recursive and maxdepth is None:
                    self._remove_directory(changes, name)
                    self._forget_directories(name)

    def _copy(
        self, transfers: list[Transfer], is_move: bool, ignores_missing: bool = False
    ) -> None:
        def fail(source: str, error: FountainstoreError) -> None:
            if not isinstance(error, ObjectNotFound):
                raise error
            if not (ignores_missing or source.endswith("/")):  # A directory need have no object.
                raise missing(source) from None

        self._check_write("", replace=True)
        copies = []
        for source, key, is_file, depth in transfers:
            if not is_file:
                self._remember_directory(key)
                source, key = f"{source}/", as_directory(key)
            copies.append(Copy(source, key, depth))
        objects = self._writable()
        Copier(objects, objects, is_move=is_move, on_error=fail).run(sorted(copies))

    def _check_write(self, path: str, replace: bool) -> None:
        self._batch()
        if not replace and self.exists(path):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), path)

    @contextmanager
    def _key(self, path: str) -> Iterator[str]:
        """Yield a path's key, and raise what a file system would if it has no object."""
        if not (key := self._strip_protocol(path)):
            raise _is_a_directory(path)
        try:
            yield key
        except ObjectNotFound:
            raise missing(key) from None


class _OneFile(Callback):  # type: ignore[misc]
    """The callback for a call on one file, whose own callback counts the bytes."""

    def __init__(self, child: Any) -> None:
        super().__init__()
        self.branched = lambda source, destination: nullcontext(child)


def _creates(mode: str | None) -> bool:
    if mode not in (None, "overwrite", "create"):
        raise InvalidValue(f"mode must be 'overwrite' or 'create', not {mode!r}")
    return mode == "create"


def _refuse_conditions(options: dict[str, Any], *others: str) -> None:
    """fsspec's methods ignore unknown options. To ignore a condition would be to overwrite."""
    for name in sorted(options.keys() & {"if_absent", "if_version", *others}):
        raise InvalidValue(
            f"this call takes no {name}. To write only what is absent, open with 'xb', or put or "
            f"pipe with mode='create'. For other conditions, use `fs.store.put`."
        )


def _is_a_directory(path: object) -> IsADirectoryError:
    return IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path)


def _needs_recursion(path: object) -> IsADirectoryError:
    return IsADirectoryError(errno.EISDIR, "a directory takes recursive=True", path)
