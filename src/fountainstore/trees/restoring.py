"""Give one restored object its path: as a file, a link, or another name of a file."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from fountainstore.blobs.info import Listed, ObjectInfo
from fountainstore.blobs.objects import Objects
from fountainstore.blobs.reading import Reading
from fountainstore.errors import FileError, printable, raise_if_exhausted, reason
from fountainstore.local.attributes import Shortfalls, apply_status, is_an_ordinary_time
from fountainstore.local.inputs import Stamp, stamp_of
from fountainstore.local.links import MOST_TARGET_BYTES, new_hard_link, new_symlink
from fountainstore.local.outputs import Write, new_file
from fountainstore.local.traits import Traits
from fountainstore.shards.description import Attributes
from fountainstore.system.files import Data
from fountainstore.system.progress import Progress
from fountainstore.trees.backlog import Backlog
from fountainstore.trees.destination import Destination
from fountainstore.trees.logs import check_local_logs, stored_logs
from fountainstore.trees.obstacles import has_status, make_way, refuse_the_settings


class Supply(NamedTuple):
    """Where an object's bytes are at hand. With none of these, they are read from the store."""

    data: Data | None = None
    staged: str | None = None  # A temporary file that is durable.
    there: os.stat_result | None = None  # The file at its path.


@dataclass
class Placer:
    objects: Objects
    backlog: Backlog
    shortfalls: Shortfalls
    progress: Progress
    overwrite: bool
    _first_names: dict[bytes, str] = field(default_factory=dict)  # Of the files that have several.
    _identities: dict[int, bytes] = field(default_factory=dict)  # By inode, of those found there.

    def place(
        self, listed: Listed, supply: Supply, directory: Destination, path: Path
    ) -> ObjectInfo:
        """Return what was written, which is a later version if the listed one has gone."""
        refuse_the_settings(self.objects, path)
        key, stale_logs = listed.info.key, []
        if listed.traits.kind == "file" and directory.had_a_log_for(path.name):
            stale_logs = self._stale_logs(key, str(path))
        # A directory that this run has made has just looked for the name.
        is_free = supply.staged and directory.was_empty
        if not (is_free or (supply.there and _is_still(path, supply.there))):
            make_way(
                self.objects,
                path,
                key,
                is_directory=False,
                overwrite=self.overwrite,
                coming=listed.info.blake3,
            )
        if self._link_to_sibling(listed, path) or self._use(listed, supply, directory, path):
            info = listed.info
            self.progress(info.size)
        else:
            output = partial(self._guarded_output, path, _stamp_at(path))
            info = self.objects.read(key, output, progress=self.progress)
        for log in stale_logs:
            os.unlink(log)
        if listed.traits.hard_link and info.blake3 == listed.info.blake3:
            self._first_names.setdefault(_identity(listed), str(path))
        return info

    def _stale_logs(self, key: str, path: str) -> list[str]:
        """Return the local logs of a database that no stored log is going to replace."""
        logs = check_local_logs(self.objects, path, key, self.overwrite)
        coming = {path + suffix for suffix in stored_logs(self.objects, key)} if logs else set()
        return [log for log in logs if log not in coming]

    def _use(self, listed: Listed, supply: Supply, directory: Destination, path: Path) -> bool:
        """Make do without another read, and say whether that could be done."""
        status = listed.attributes[0] if listed.attributes else None
        if listed.traits.kind == "link":
            new_symlink(path, bytes(supply.data or self._target_of(listed)), status)
        elif supply.data is not None:
            with self._output(path, listed.attributes, listed.traits) as write:
                write(supply.data)
        elif supply.staged and self.backlog.publish(supply.staged, path):
            if status and not (directory.is_checked and is_an_ordinary_time(status)):
                directory.is_checked = True
                self.shortfalls.check(path, status)
        elif supply.there and self._may_stay(listed, path, supply.there):
            if status and not has_status(supply.there, listed):
                apply_status(path, status)
                self.shortfalls.check(path, status)
        else:
            return False
        return True

    def _may_stay(self, listed: Listed, path: Path, there: os.stat_result) -> bool:
        """Names that were once one file may since have become two."""
        if there.st_nlink > 1:
            identity = _identity(listed)
            if self._identities.setdefault(there.st_dev << 64 | there.st_ino, identity) != identity:
                return False
        return _is_still(path, there)

    def _link_to_sibling(self, listed: Listed, path: Path) -> bool:
        if not (listed.traits.hard_link and (first := self._first_names.get(_identity(listed)))):
            return False
        try:
            new_hard_link(path, first)
        except OSError as error:
            raise_if_exhausted(error)
            self.objects.fleet.warn(f"Some hard links are restored as copies ({reason(error)}).")
            return False
        return True

    def _target_of(self, link: Listed) -> bytes:
        def read(reading: Reading) -> bytes:
            is_sound = reading.traits.kind == "link" and reading.contents.size <= MOST_TARGET_BYTES
            return b"".join(reading.read(0, reading.contents.size)) if is_sound else b""

        return self.objects.with_whole_version(link.info.key, read)

    def _output(
        self, path: Path, attributes: Attributes, traits: Traits
    ) -> AbstractContextManager[Write]:
        return new_file(path, attributes, traits, self.shortfalls)

    @contextmanager
    def _guarded_output(
        self, path: Path, before: Stamp | None, attributes: Attributes, traits: Traits
    ) -> Iterator[Write]:
        """A large object takes a while, and somebody may save work under its name meanwhile."""
        with self._output(path, attributes, traits) as write:
            yield write
            if not self.overwrite and _stamp_at(path) != before:
                raise FileError(
                    f"{printable(str(path))} was changed meanwhile, and is left as it is"
                )


def _identity(listed: Listed) -> bytes:
    """A sync that was cut off may have stored only one of a file's names anew."""
    facts = listed.traits.hard_link, listed.traits.kind, listed.info.blake3, listed.attributes[:1]
    return blake3(repr(facts).encode()).digest(16)


def _stamp_at(path: Path) -> Stamp | None:
    with suppress(OSError):
        return stamp_of(os.lstat(path))
    return None


def _is_still(path: Path, before: os.stat_result) -> bool:
    with suppress(OSError):
        return os.path.samestat(now := os.lstat(path), before) and stamp_of(now) == stamp_of(before)
    return False
