"""Restore a directory tree. What cannot be restored is reported, and the rest goes on."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import chain, islice, repeat
from pathlib import Path
from shlex import quote

from fountainstore.errors import FileError, FountainstoreError, ObjectNotFound, naming, printable
from fountainstore.local.databases import database_name, is_database
from fountainstore.local.metadata import FileMetadata, escape, unescape
from fountainstore.local.shortfalls import Shortfall, Shortfalls
from fountainstore.local.staging import DeviceRefused
from fountainstore.maintenance.check.reports import HEALTHY
from fountainstore.objects.objects import Objects
from fountainstore.packs.info import Listed
from fountainstore.shards.description import Attributes, FileStatus
from fountainstore.system.files import Data, make_directories
from fountainstore.system.progress import Progress, Tracking
from fountainstore.trees.destination import Destination, already_there, make_way, refuse_a_target
from fountainstore.trees.keys import as_directory, is_a_name, local_name, prefix_to_read
from fountainstore.trees.logs import is_outdated, remove_if_empty
from fountainstore.trees.report import Renamed, Skipped, TreeReport, skipped_for
from fountainstore.trees.restoring import FEWEST_FILES, Backlog, Placer, Supply


def get_tree(
    objects: Objects, prefix: str, root: Path, overwrite: bool, progress: Progress
) -> TreeReport:
    under = as_directory(prefix_to_read(objects, prefix))
    return _Restore(objects, under, root, overwrite, progress).run()


class _Restore:
    """One run. Keys come in order, so only the directories on the way to one file are open."""

    def __init__(
        self, objects: Objects, prefix: str, root: Path, overwrite: bool, progress: Progress
    ) -> None:
        self._objects, self._prefix, self._root = objects, prefix, root
        self._report, self._backlog = TreeReport(), Backlog()
        self._shortfalls = Shortfalls(defers=True)
        self._placer = Placer(objects, self._backlog, self._shortfalls, progress, overwrite)
        self._tracking = Tracking(progress, self._sizes)
        self._open: list[tuple[str, Destination]] = []
        self._entered: object = None  # The arguments of the last `_enter`, to skip a repeat.
        self._there: dict[str, os.stat_result] = {}  # Files that need not be fetched, by key.
        self._last_file: Listed | None = None  # The last that was no sidecar.
        self._failed: set[str] = set()

    def run(self) -> TreeReport:
        listing = self._objects.iterate(self._prefix, self._skip, brief=True)
        wanted = one_for_each_path(self._objects, listing, self._report.add)
        first = list(islice(wanted, FEWEST_FILES + 1))
        wanted = chain(first, wanted)
        if os.path.isdir(self._root):
            wanted = map(self._look_for, wanted)
        with closing(self._backlog), closing(self._tracking):
            self._tracking.begin()
            try:
                for listed, data in self._objects.read_ahead(wanted):
                    self._try(self._restore, listed, data, len(first) > FEWEST_FILES)
            finally:
                self._close_down_to(0)
                with naming(f"{printable(str(self._root))} cannot be synced"):
                    self._backlog.finish()
                self._shortfalls.report()
        if self._prefix and not (first or self._report.skipped):
            raise ObjectNotFound(f"there is no object under {printable(self._prefix)}")
        return self._report

    def _sizes(self) -> Iterator[int]:
        listing = self._objects.iterate(self._prefix, brief=True)
        return (each.info.size for each in listing if each.file_metadata.kind != "directory")

    def _try(self, step: Callable[..., None], listed: Listed, *arguments: object) -> None:
        try:
            with naming("it cannot be written"):
                step(listed, *arguments)
        except DeviceRefused:
            self._shortfalls.note(self._root.joinpath(*self._parts_of(listed)), [Shortfall.DEVICES])
        except FountainstoreError as error:
            self._skip(listed.info.key, error)

    def _skip(self, key: str, error: FountainstoreError) -> None:
        self._failed.add(key)
        self._report.add(skipped_for(key, error))

    def _parts_of(self, listed: Listed) -> list[str]:
        """Return the names on the way from the root to an object, and its own."""
        path = listed.info.key[len(self._prefix) :]
        parts = path.split("/")[: -1 if listed.file_metadata.kind == "directory" else None]
        return list(map(unescape if listed.file_metadata.is_escaped else local_name, parts))

    def _look_for(self, listed: Listed) -> Listed:
        """Check if the file is already in place, and if so keep it from being fetched again."""
        parts = self._parts_of(listed)
        path = os.path.join(self._root, *parts)
        if all(map(is_a_name, parts)) and (status := already_there(path, listed)):
            self._there[listed.info.key] = status
            return listed._replace(entry=None)
        return listed

    def _restore(self, listed: Listed, data: Data | None, is_one_of_many: bool) -> None:
        parts, file_metadata = self._parts_of(listed), listed.file_metadata
        if file_metadata.kind == "directory":
            self._enter(parts, listed.info.version, listed.attributes, file_metadata)
            return
        *way, name = parts
        there, staged = self._there.pop(listed.info.key, None), None
        directory = self._enter(way, listed.info.version, listed.attributes[1:])
        if (file := self._last_file) and database_name(listed.info.key) == file.info.key:
            step = partial(self._place_sidecar, database=file, supply=Supply(data, there=there))
            self._backlog.then(lambda _: self._try(step, listed, directory, name))
            return
        self._last_file = listed
        is_plain_file = file_metadata.kind == "file" and not file_metadata.has_holes
        if data is not None and is_one_of_many and is_plain_file:
            staged = self._backlog.stage(directory, name, data, listed)
        if not staged:
            self._place(listed, Supply(data, there=there), directory, name)
            return

        def place(is_durable: bool) -> None:
            supply = Supply(staged=staged if is_durable else None)
            self._try(self._place, listed, supply, directory, name)
            self._backlog.drop(staged.path)

        self._backlog.then(place)

    def _place_sidecar(
        self, listed: Listed, directory: Destination, name: str, *, database: Listed, supply: Supply
    ) -> None:
        """Place a file that is named like a sidecar, unless its database failed or is newer."""
        key = database.info.key
        if is_database(f"{directory.path}/{database_name(name)}"):
            if key in self._failed:
                raise FileError(f"it belongs to {printable(key)}, which was not restored")
            if is_outdated(listed, database):
                why = f"it belongs to an older version of {printable(key)}"
                self._report.add(Skipped(listed.info.key, why, HEALTHY))
                return
            if not supply.there:
                remove_if_empty(directory.path / name)
        self._place(listed, supply, directory, name)

    def _place(self, listed: Listed, supply: Supply, directory: Destination, name: str) -> None:
        info, why = directory.place(name, partial(self._placer.place, listed, supply, directory))
        self._report.add(Renamed(info.key, why) if why else info)
        self._tracking.file_done()

    def _enter(
        self, way: list[str], version: str, around: Attributes, own: FileMetadata | None = None
    ) -> Destination:
        """Open the directories along a path, and close those that the restore has left.

        `own` is from the object of the last one, whose key sorts before all that it holds.
        """
        if self._entered == (way, version, around):
            return self._open[-1][1]
        self._entered, arguments = None, (way, version, around)
        way = ["", *way]
        # `around` runs from the inside out, and may be shorter or longer than the path.
        statuses = reversed(list(islice(chain(around, repeat(None)), len(way))))
        for depth, (name, status) in enumerate(zip(way, statuses, strict=True)):
            if depth >= len(self._open) or self._open[depth][0] != name:
                self._close_down_to(depth)
                its_own = own if depth == len(way) - 1 else None
                self._open.append((name, self._descend(way[1 : depth + 1], status, its_own)))
            self._open[depth][1].note(version, status)
        self._close_down_to(len(way))
        self._entered = arguments
        return self._open[-1][1]

    def _descend(
        self, way: list[str], status: FileStatus | None, own: FileMetadata | None
    ) -> Destination:
        if not way:
            make_directories(self._root.parent)
            if os.path.lexists(self._root) and not self._root.is_dir():
                raise FileError(f"{printable(str(self._root))} is in the way")
            refuse_a_target(self._objects, self._root)
            return Destination(self._root, status, own, is_top=True)
        key = self._prefix + escape("/".join(way))

        def make(path: Path) -> Destination:
            make_way(self._objects, path, key, "directory", self._placer.overwrite)
            refuse_a_target(self._objects, path)
            return Destination(path, status, own, will_be_synced=self._backlog.covers)

        made, why = self._open[-1][1].place(way[-1], make)
        if why:
            self._report.add(Renamed(f"{key}/", why))
        return made

    def _close_down_to(self, depth: int) -> None:
        while len(self._open) > depth:
            self._backlog.then(partial(self._close, self._open.pop()[1]))

    def _close(self, directory: Destination, _: bool) -> None:
        directory.close(self._shortfalls)


def one_for_each_path(
    objects: Objects, listing: Iterator[Listed], skip: Callable[[Skipped], None]
) -> Iterator[Listed]:
    """Yield the objects to restore. Of `a` and `a/b`, which cannot both be files, the newer wins.

    Keys that are named like sidecars come right after their database, since they depend on it.
    """

    def newest_under(tree: str) -> str:
        return max(map(_rank_of, objects.iterate(tree, brief=True)), default="")

    def leave_out(key: str, winner: str) -> None:
        why = f"{winner} has its path. If it is not needed: fountainstore rm {quote(key)}"
        skip(Skipped(key, printable(why)))

    held: list[Listed] = []  # `a.txt` sorts between `a` and `a/b`, so `a` has to wait.
    sidecars: dict[str, list[Listed]] = {}  # Of the keys that are held.
    file_over_tree = None
    for listed in listing:
        key = listed.info.key
        while held and key >= (tree := f"{held[-1].info.key}/"):
            file = held.pop()
            if not key.startswith(tree):
                yield file
            elif _rank_of(file) > newest_under(tree):
                file_over_tree = tree
                yield file
            else:
                leave_out(file.info.key, f"the newer directory {tree}")
            yield from sidecars.pop(file.info.key, ())
        if file_over_tree and key.startswith(file_over_tree):
            leave_out(key, f"the newer file {file_over_tree[:-1]}")
        elif listed.file_metadata.kind == "directory":
            yield listed
        elif (base := database_name(key)) and any(each.info.key == base for each in held):
            sidecars.setdefault(base, []).append(listed)
        else:
            held.append(listed)
    for file in reversed(held):
        yield file
        yield from sidecars.pop(file.info.key, ())


def _rank_of(listed: Listed) -> str:
    return max(listed.info.version, listed.last_write)
