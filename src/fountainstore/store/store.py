"""The `Store`: the public face of everything in this package."""

from __future__ import annotations

import builtins
import io
import os
import weakref
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Literal, Self, overload

from fountainstore.blobs.info import ObjectInfo, OnError
from fountainstore.blobs.names import encode_key
from fountainstore.blobs.objects import Description, Objects
from fountainstore.blobs.reading import Reading
from fountainstore.codecs.protocol import DEFAULT_WIDTH, Option
from fountainstore.errors import (
    FountainstoreError,
    InvalidValue,
    Unavailable,
    require_int,
)
from fountainstore.fleet import founding
from fountainstore.fleet.admission import TargetSpec
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.settings import DEFAULT_CODEC, FILE_NAME, NEWEST_FORMAT
from fountainstore.index.either import objects_of
from fountainstore.index.entry import check_metadata
from fountainstore.index.index import Index
from fountainstore.index.publish import first_files
from fountainstore.local.attributes import Shortfalls
from fountainstore.local.inputs import Input
from fountainstore.local.outputs import is_stream, writing
from fountainstore.shards.description import CodecChoice
from fountainstore.shards.layout_cache import Layouts
from fountainstore.store.arguments import Location, as_depth, as_output, as_path
from fountainstore.store.batch import Batch
from fountainstore.store.streams import ObjectReader, ObjectWriter
from fountainstore.system.progress import Progress, no_progress
from fountainstore.trees.delete import delete_tree
from fountainstore.trees.get import get_tree
from fountainstore.trees.keys import HERE, warning_for
from fountainstore.trees.put import put_tree
from fountainstore.trees.report import TreeReport
from fountainstore.upkeep.broom import GRACE_SECONDS, Broom
from fountainstore.upkeep.membership import Membership
from fountainstore.upkeep.pack_gc import collect
from fountainstore.upkeep.planning import choose_goal
from fountainstore.upkeep.reindex import rebuild_index
from fountainstore.upkeep.repair import Repair
from fountainstore.upkeep.reports import (
    GcReport,
    OnObject,
    RepairReport,
    ScrubReport,
    Status,
    TargetStatus,
    UpgradeReport,
    ignore_key,
)
from fountainstore.upkeep.scrub import scrub
from fountainstore.upkeep.status import describe_targets, status
from fountainstore.upkeep.upgrade import upgrade


class Store:
    """Objects spread over targets, so that any `parity` of the targets may be lost.

    A `Store` holds no lock and nothing that must be closed. Threads and processes may share one.
    """

    def __init__(self, directory: Location) -> None:
        """Open the store whose settings are in this directory."""
        self._begin(directory)
        _ = self._fleet.settings

    def _begin(self, directory: Location) -> Self:
        self.directory = Path(os.path.expanduser(as_path(directory))).absolute()
        self._fleet = Fleet(Path(os.path.abspath(self.directory)))
        self._shortfalls = Shortfalls()
        self._forget()
        _open_stores.add(self)
        return self

    def _forget(self) -> None:
        self._index = Index(self._fleet)
        self._layouts = Layouts(self.directory / "cache", self.directory / FILE_NAME)

    @property
    def _objects(self) -> Objects:
        return objects_of(self._index, self._layouts)

    def _check_key(self, key: str, what: str = "key") -> None:
        encode_key(key, what)
        if warning := warning_for(key, what):
            self._fleet.warn(warning)

    @classmethod
    def create(
        cls,
        directory: Location,
        targets: Iterable[TargetSpec] | None = None,
        parity: int | None = None,
        *,
        codec: str = DEFAULT_CODEC,
        width: int = DEFAULT_WIDTH,
        format: int = NEWEST_FORMAT,
        **options: Option,
    ) -> Self:
        """Make a store. Without `targets` it gets six directories inside its own.

        `parity` is 2, or 1 for two targets. `options` go to the codec. `format=1` makes a store
        that the first release can share.
        """
        store = cls.__new__(cls)._begin(directory)
        choice = CodecChoice(codec, require_int("width", width, -(2**31), 2**31), options)
        format = require_int("format", format, 1, NEWEST_FORMAT)
        files = first_files() if format > 1 else {}
        founding.create(store._fleet, store._layouts, targets, parity, choice, format, files)
        return store

    @classmethod
    def attach(cls, directory: Location, targets: Iterable[TargetSpec]) -> Self:
        """Rebuild a store's directory from enough of its targets, in any order and any place."""
        store = cls.__new__(cls)._begin(directory)
        founding.attach(store._fleet, targets)
        return store

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The settings travel along, so a worker needs only the targets, not our directory."""
        vars(self).update(state)
        _open_stores.add(self)

    def __repr__(self) -> str:
        return f"Store({str(self.directory)!r})"

    @property
    def parity(self) -> int:
        """How many losses new objects survive."""
        return self._fleet.settings.parity

    @property
    def format(self) -> int:
        """The format that the targets are in."""
        settings = self._fleet.survey(impatient=True).settings
        return settings.format - settings.upgrading

    def put(
        self,
        key: str,
        data: Input,
        *,
        metadata: Mapping[str, str] | None = None,
        progress: Progress = no_progress,
    ) -> ObjectInfo:
        """Store bytes, a binary file or a path. When this returns, `parity` losses are survived."""
        self._check_key(key)
        return self._objects.put(Description(key, (), check_metadata(metadata)), data, progress)

    def batch(self) -> Batch:
        """Gather puts and deletes, to be seen together when the block ends. An error drops them."""
        return Batch(self._objects.batch(), self._check_key)

    def get(self, key: str, start: int = 0, end: int | None = None) -> bytes:
        """Return an object, or its bytes from `start` up to `end`."""

        def read(reading: Reading) -> bytes:
            buffer = io.BytesIO()
            buffer.writelines(reading.read(*reading.clip(start, end)))
            return buffer.getvalue()

        return self._objects.with_whole_version(key, read)

    def get_file(
        self,
        key: str,
        file: Location | BinaryIO,
        start: int = 0,
        end: int | None = None,
        *,
        overwrite: bool = True,
        progress: Progress = no_progress,
    ) -> ObjectInfo:
        """Write an object to a binary stream, or to a path.

        A path gets the whole object, with the mode and time that it had, or is left as it was.
        """
        path = as_output(file)
        output = partial(writing, path, overwrite=overwrite, shortfalls=self._shortfalls)
        return self._objects.read(key, output, start, end, progress, retry=not is_stream(path))

    def salvage(self, key: str, file: Location | BinaryIO) -> builtins.list[tuple[int, int]]:
        """Write what is left of an object, with zeros for the rest. Return the missing ranges."""
        with (
            closing(self._objects.open(key, impatient=False)) as reading,
            writing(as_output(file)) as write,
        ):
            return reading.salvage(write)

    @overload
    def open(self, key: str, mode: Literal["rb"] = "rb") -> io.BufferedReader: ...
    @overload
    def open(
        self, key: str, mode: Literal["wb"], *, metadata: Mapping[str, str] | None = None
    ) -> ObjectWriter: ...
    def open(
        self, key: str, mode: str = "rb", *, metadata: Mapping[str, str] | None = None
    ) -> io.BufferedIOBase:
        """Open one version to read and seek in, or a new one that a clean close commits."""
        if mode == "wb":
            self._check_key(key)
            return ObjectWriter(
                self._objects.begin(Description(key, (), check_metadata(metadata))), key
            )
        if mode != "rb":
            raise InvalidValue(f"mode must be 'rb' or 'wb', not {mode!r}")
        if metadata is not None:
            raise InvalidValue("metadata can only be given with the mode 'wb'")
        reading = self._objects.open(key)
        reading.pin()
        return io.BufferedReader(ObjectReader(reading), 1 << 16)

    def stat(self, key: str) -> ObjectInfo:
        """Describe an object without reading it."""
        return self._objects.stat(key)

    def delete(self, key: str) -> None:
        """Delete an object. It stays deleted when an offline target returns."""
        self._objects.delete(key)

    def list(self, prefix: str = "") -> builtins.list[ObjectInfo]:
        """Return the objects whose keys begin with `prefix`, in key order."""
        return builtins.list(self.iterate(prefix))

    def iterate(self, prefix: str = "", on_error: OnError | None = None) -> Iterator[ObjectInfo]:
        """Yield what `list` returns, one at a time.

        By default an object with no readable manifest is a warning, and a list that offline
        targets may have left incomplete ends in `Unavailable`.
        """

        def warn(key: str, error: FountainstoreError) -> None:
            if isinstance(error, Unavailable):
                raise error
            self._fleet.warn(str(error))

        return (each.info for each in self._objects.iterate(prefix, on_error or warn))

    def put_tree(
        self,
        directory: Location,
        prefix: str = "",
        *,
        progress: Progress = no_progress,
        executor: Executor | None = None,
    ) -> TreeReport:
        """Put every file under a directory, each as `prefix/` and its relative path."""
        encode_key(prefix, "prefix", shortest=0)
        if prefix := "" if prefix in HERE else prefix:
            self._check_key(prefix.removesuffix("/") or prefix, "prefix")
        return put_tree(self._objects, as_path(directory), prefix, progress, executor)

    def get_tree(
        self, prefix: str, directory: Location, *, progress: Progress = no_progress
    ) -> TreeReport:
        """Write every object under `prefix/` into a directory, with its mode and time."""
        encode_key(prefix, "prefix", shortest=0)
        return get_tree(self._objects, prefix, as_path(directory), progress)

    def delete_tree(self, prefix: str, *, progress: OnObject = ignore_key) -> TreeReport:
        """Delete the object `prefix`, if there is one, and every object under `prefix/`."""
        encode_key(prefix, "prefix")
        return delete_tree(self._objects, prefix, progress)

    def targets(self) -> builtins.list[TargetStatus]:
        """Describe the targets without listing them."""
        survey = self._fleet.probed().survey()
        return describe_targets(survey, survey.spaces())

    def status(self, *, progress: OnObject = ignore_key) -> Status:
        """Say how safe the objects are, from listings alone."""
        return status(self._fleet.probed(), self._layouts, progress)

    def scrub(
        self,
        prefix: str = "",
        *,
        quick: bool = False,
        deep: bool = False,
        fraction: float = 1,
        max_rate: float | None = None,
        progress: OnObject = ignore_key,
        executor: Executor | None = None,
    ) -> ScrubReport:
        """Check every symbol, header and manifest copy, and change nothing.

        `quick` checks presence and size only; `deep` also encodes again. `fraction` takes a slice
        that moves on each day. `max_rate` is in bytes a second.
        """
        return scrub(
            self._fleet, prefix, as_depth(quick, deep), fraction, max_rate, progress, executor
        )

    def repair(
        self,
        prefix: str = "",
        *,
        dry_run: bool = False,
        parity: int | None = None,
        rebalance: bool = False,
        recode: bool = False,
        reindex: bool = False,
        grace: float = GRACE_SECONDS,
        quick: bool = False,
        deep: bool = False,
        progress: OnObject = ignore_key,
        executor: Executor | None = None,
    ) -> RepairReport:
        """Mend what `scrub` would find, the most endangered objects first.

        `parity` raises that of the objects, and without a prefix that of the store.
        `rebalance` moves shards toward the targets' weights. `recode` puts those objects again
        whose code has run out of symbols. `reindex` first rebuilds lost entries from the packs,
        with `grace` as in `gc`.
        """
        fleet = self._fleet if dry_run else self._fleet.probed()
        goal = choose_goal(fleet.survey(), parity, rebalance, recode)
        report, depth = RepairReport(dry_run=dry_run), as_depth(quick, deep)
        rebuilt = rebuild_index(Broom(fleet, grace, dry_run)) if reindex else RepairReport()
        Repair(fleet, self._layouts, goal, depth, progress, report, executor).run(prefix)
        report.repaired = list(dict.fromkeys(rebuilt.repaired + report.repaired))
        report.mended[:0] = rebuilt.mended
        if parity and not prefix and not dry_run:
            Membership(self._fleet, self._layouts, progress).raise_parity(parity, report)
        return report

    def gc(
        self,
        *,
        grace: float = GRACE_SECONDS,
        dry_run: bool = False,
        forget: bool = False,
        progress: OnObject = ignore_key,
    ) -> GcReport:
        """Free superseded versions, finished deletions and the leftovers of crashes.

        A put counts as crashed once its process is known to be gone, or after `grace` seconds
        without a write. `forget` also drops the record of deletions, and must run alone.
        """
        return collect(Broom(self._fleet, grace, dry_run), self._layouts, forget, progress)

    def upgrade(self, *, progress: OnObject = ignore_key) -> UpgradeReport:
        """Turn format 1 into format 2, which shuts the first release out. No shard is rewritten."""
        return upgrade(self._fleet, progress)

    def add_target(self, target: TargetSpec, *, progress: OnObject = ignore_key) -> RepairReport:
        """Add a target. New objects use it; `repair(rebalance=True)` moves old ones."""
        return Membership(self._fleet, self._layouts, progress).add(target)

    def replace_target(
        self, old: Location, new: TargetSpec, *, progress: OnObject = ignore_key
    ) -> RepairReport:
        """Move or rebuild a target's shards onto a new one, which may be at the same path."""
        return Membership(self._fleet, self._layouts, progress).replace(old, new)

    def remove_target(
        self, target: Location, *, force: bool = False, progress: OnObject = ignore_key
    ) -> RepairReport:
        """Give a target's share to the others, and drop it.

        With `force` it is dropped even if it may hold the last of some objects.
        """
        return Membership(self._fleet, self._layouts, progress).remove(target, force)

    def keep_target(self, target: Location, *, progress: OnObject = ignore_key) -> RepairReport:
        """Let a target that is leaving stay after all."""
        return Membership(self._fleet, self._layouts, progress).keep(target)


def _after_fork() -> None:
    """The parent's threads are gone, and may have held locks or had calls in flight."""
    for store in tuple(_open_stores):
        store._fleet.forget_links()
        store._forget()


_open_stores: weakref.WeakSet[Store] = weakref.WeakSet()
os.register_at_fork(after_in_child=_after_fork)
