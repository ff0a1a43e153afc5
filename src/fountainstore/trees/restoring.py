"""Give one restored object its path: as a file, a link, or another name of a file."""

import os
import stat
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from fountainstore.blobs.info import Listed, ObjectInfo
from fountainstore.blobs.objects import Objects
from fountainstore.blobs.reading import Reading
from fountainstore.errors import raise_if_exhausted, reason
from fountainstore.local.attributes import Shortfalls, apply_status
from fountainstore.local.inputs import stamp_of
from fountainstore.local.links import MOST_TARGET_BYTES, new_hard_link, new_symlink
from fountainstore.local.outputs import Write, new_file
from fountainstore.local.traits import Traits
from fountainstore.shards.description import Attributes
from fountainstore.system.files import Data
from fountainstore.system.progress import Progress
from fountainstore.trees.backlog import Backlog
from fountainstore.trees.destination import Destination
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
    _first_names: dict[bytes, str] = field(default_factory=dict)  # Of the files that have several.
    _identities: dict[int, bytes] = field(default_factory=dict)  # By inode, of those found there.

    def place(
        self, listed: Listed, supply: Supply, directory: Destination, path: Path
    ) -> ObjectInfo:
        """Return what was written, which is a later version if the listed one has gone."""
        is_link = listed.traits.kind == "link"
        if not (supply.staged and directory.was_empty):  # Then the directory has just looked.
            make_way(self.objects, path, listed.info.key, _is_a_leaf if is_link else stat.S_ISREG)
        refuse_the_settings(self.objects, path)
        if self._link_to_sibling(listed, path) or self._use(listed, supply, directory, path):
            info = listed.info
            self.progress(info.size)
        else:
            info = self.objects.read(
                listed.info.key, partial(self._output, path), progress=self.progress
            )
        if listed.traits.hard_link and info.blake3 == listed.info.blake3:
            self._first_names.setdefault(_identity(listed), str(path))
        return info

    def _use(self, listed: Listed, supply: Supply, directory: Destination, path: Path) -> bool:
        """Make do without another read, and say whether that could be done."""
        status = listed.attributes[0] if listed.attributes else None
        if listed.traits.kind == "link":
            new_symlink(path, bytes(supply.data or self._target_of(listed)), status)
        elif supply.data is not None:
            with self._output(path, listed.attributes, listed.traits) as write:
                write(supply.data)
        elif supply.staged and self.backlog.publish(supply.staged, path):
            if status and not directory.is_checked:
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


def _identity(listed: Listed) -> bytes:
    """A sync that was cut off may have stored only one of a file's names anew."""
    facts = listed.traits.hard_link, listed.traits.kind, listed.info.blake3, listed.attributes[:1]
    return blake3(repr(facts).encode()).digest(16)


def _is_a_leaf(mode: int) -> bool:
    return stat.S_ISREG(mode) or stat.S_ISLNK(mode)


def _is_still(path: Path, before: os.stat_result) -> bool:
    with suppress(OSError):
        return os.path.samestat(now := os.lstat(path), before) and stamp_of(now) == stamp_of(before)
    return False
