"""Read one version of an object while others may be overwriting, repairing or moving it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import (
    InvalidValue,
    ObjectChanged,
    Unavailable,
    Unrecoverable,
    printable,
    require_int,
)
from fountainstore.local.metadata import PLAIN
from fountainstore.local.outputs import Write
from fountainstore.packs.info import NO_METADATA, ObjectInfo
from fountainstore.packs.reader import BlobReader
from fountainstore.shards.description import Contents
from fountainstore.shards.salvage import salvage
from fountainstore.system.files import Data

TRIES = 50


class VersionReader(ABC):
    """One version of an object, followed to wherever its bytes go."""

    cluster: Cluster
    key: str
    state: ClusterState
    contents: Contents
    stored: BlobReader | None  # The blob that holds it, if any does.
    file_metadata = PLAIN
    headers = NO_METADATA

    @property
    @abstractmethod
    def info(self) -> ObjectInfo:
        """Describe the version."""

    @abstractmethod
    def _read(self, start: int, end: int) -> Iterator[Data]:
        """Yield a range from where the bytes were last seen."""

    @abstractmethod
    def _follow(self) -> bool:
        """Look again, and say whether anything has moved. Raise if the version is gone."""

    def pin(self) -> None:
        if self.stored:
            self.stored.pin()

    def clip(self, start: int, end: int | None) -> tuple[int, int]:
        """Check a range, and cut it to the object as a slice would."""
        size = self.contents.size
        start = require_int("start", start, 0, 2**63)
        end = max(size, start) if end is None else require_int("end", end, 0, 2**63)
        if end < start:
            raise InvalidValue(f"the range ends at {end:,}, before it starts at {start:,}")
        return min(start, size), min(end, size)

    def read(self, start: int, end: int) -> Iterator[Data]:
        """Yield a range within the object, or raise `ObjectChanged` if the version is gone."""
        for tries_left in reversed(range(TRIES)):
            try:
                for piece in self._read(start, end):
                    yield piece
                    start += len(piece)
                return
            except Unrecoverable:
                if not (self._follow() and tries_left):
                    raise

    def salvage(self, write: Write) -> list[tuple[int, int]]:
        """Write what is left, with zeros for the rest. Return the missing ranges."""
        self.pin()
        if self.stored and self.stored.stripes:
            return salvage(self.stored.stripes, self.contents, write)
        write(b"".join(self.read(0, self.contents.size)))
        return []

    def close(self) -> None:
        if self.stored:
            self.stored.close()

    def warn_of_damage(self) -> None:
        """Report what the listing and the reads have shown."""
        warn_of_absences(self.cluster, self.state)
        for warning in self.stored.warnings() if self.stored else ():
            self.cluster.warn(warning)


def require_current(cluster: Cluster, state: ClusterState, key: str) -> None:
    """Refuse a read if the targets that are away may hold a later write, unless it is allowed."""
    if not (state.has_read_quorum or cluster.allows_stale):
        raise Unavailable(
            f"{printable(key)} is unavailable: so many targets are away that they may hide a newer "
            f"version or a deletion. {state.offline_note()} Reconnect one and try again. "
            f"--allow-stale reads the newest version within reach, and `get --salvage` saves "
            f"what is left of it."
        )


def warn_of_absences(cluster: Cluster, state: ClusterState) -> None:
    cluster.warn_of(state.offline)
    if not state.has_read_quorum:
        cluster.warn("Too many targets are offline: they may hide a newer version or a deletion.")


def replaced(key: str) -> ObjectChanged:
    return ObjectChanged(f"{printable(key)} was overwritten or deleted while it was read")


def keeps_changing(key: str) -> ObjectChanged:
    return ObjectChanged(f"{printable(key)} keeps changing faster than it can be read")
