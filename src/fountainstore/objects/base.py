"""All that the layers above need of objects, whichever format holds them."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import dataclass
from posixpath import dirname
from typing import NamedTuple, Protocol, TypeVar

from msgspec.structs import replace

from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import FountainstoreError, ObjectChanged
from fountainstore.local.inputs import Input, consume
from fountainstore.local.metadata import PLAIN, FileMetadata, Kind
from fountainstore.local.outputs import Write
from fountainstore.objects.reader import TRIES, VersionReader
from fountainstore.packs.info import NO_METADATA, Listed, ObjectInfo, OnError, ignore_error
from fountainstore.packs.names import encode_key
from fountainstore.shards.description import Attributes
from fountainstore.shards.layout import Layouts
from fountainstore.system.files import Data, aborting
from fountainstore.system.progress import Progress, no_progress

Result = TypeVar("Result")
Output = Callable[[Attributes, FileMetadata], AbstractContextManager[Write]]


class Description(NamedTuple):
    """What is known of an object before its bytes."""

    key: str
    attributes: Attributes = ()
    metadata: Mapping[str, str] = NO_METADATA
    file_metadata: FileMetadata = PLAIN
    headers: Mapping[str, str] = NO_METADATA

    def copied_to(self, key: str, directories: int = 0, link_mask: int = 0) -> "Description":
        """Describe a copy under another key, which has all that this object has.

        The status of so many `directories` around it goes along, and of all if it stays among
        them. A `link_mask` gives the copies of hard links a group of their own.
        """
        stays = dirname(key.rstrip("/")) == dirname(self.key.rstrip("/"))
        attributes = self.attributes if stays else self.attributes[: 1 + directories]
        file_metadata = self.file_metadata
        if file_metadata.hard_link:
            file_metadata = replace(file_metadata, hard_link=file_metadata.hard_link ^ link_mask)
        return self._replace(key=key, attributes=attributes, file_metadata=file_metadata)


def new_link_mask() -> int:
    """Return a mask for one copy. A restore must not link the copies to their originals."""
    return (1 + secrets.randbits(61)) << 1  # Even, so that no group, which is odd, becomes 0.


class VersionWriter(ABC):
    """A put under way. Nobody sees it until `commit`, and `abort` leaves no trace."""

    @abstractmethod
    def write(self, data: Data) -> None:
        """Take the next bytes, which must not change afterwards."""

    @abstractmethod
    def commit(self) -> ObjectInfo:
        """Make the object exist. If this raises, call `abort`."""

    @abstractmethod
    def abort(self) -> None:
        """Take back whatever was written."""

    def take(self, pieces: Iterable[Data]) -> ObjectInfo:
        """Write all these pieces and commit, or abort."""
        with aborting(self):
            for piece in pieces:
                self.write(piece)
            return self.commit()


class Changes(Protocol):
    """Many puts and deletes, which threads may share."""

    def put(self, description: Description, pieces: Iterator[Data]) -> int:
        """Add an object, and return its size. If this raises, the others are none the worse."""

    def delete(self, key: str, version: str | None = None) -> None:
        """Delete a key. With a `version`, whatever has replaced that one stays."""


@dataclass(frozen=True)
class Objects(ABC):
    """Put, read, list and delete by key. It can be sent to a worker."""

    cluster: Cluster
    layouts: Layouts

    @abstractmethod
    def begin(self, description: Description) -> VersionWriter:
        """Begin a put."""

    @abstractmethod
    def open(self, key: str, salvaging: bool = False) -> VersionReader:
        """Open a key's current version.

        A reader that is `salvaging` waits for slow targets, and takes a version that may be stale.
        """

    @abstractmethod
    def stat(self, key: str) -> ObjectInfo:
        """Describe a key's current version."""

    @abstractmethod
    def iterate(
        self, prefix: str, on_error: OnError = ignore_error, brief: bool = False
    ) -> Iterator[Listed]:
        """Yield the objects with a prefix in order. A `brief` list may omit their coding."""

    @abstractmethod
    def delete(self, key: str) -> None:
        """Delete an object, so that it stays deleted."""

    @abstractmethod
    def batch(self) -> AbstractContextManager[Changes]:
        """Gather changes that are seen all together when the block ends, or else never."""

    @abstractmethod
    def bulk(self) -> AbstractContextManager[Changes]:
        """Gather changes that take effect in any groups, and all by the time the block ends."""

    @abstractmethod
    def read_ahead(self, wanted: Iterable[Listed]) -> Iterator[tuple[Listed, Data | None]]:
        """Yield each object with its checked bytes, or with None if it is to be `read` alone."""

    def put(
        self, description: Description, data: Input, progress: Progress = no_progress
    ) -> ObjectInfo:
        """Store anything. A path brings its attributes."""

        def store(pieces: Iterator[Data], attributes: Attributes) -> ObjectInfo:
            return self.begin(description._replace(attributes=attributes)).take(pieces)

        encode_key(description.key)
        return consume(data, progress, store)

    def copy(self, source: str, key: str, directories: int, into: Changes, link_mask: int) -> str:
        """Copy an object as `Description.copied_to` says. Return the version that was copied."""

        def copy(reader: VersionReader) -> str:
            contents, info = reader.contents, reader.info
            own = Description(
                source, contents.attributes, info.metadata, reader.file_metadata, reader.headers
            )
            into.put(own.copied_to(key, directories, link_mask), reader.read(0, contents.size))
            return info.version

        return self.with_whole_version(source, copy)

    def can_give_back(self, key: str, blake3: str, kind: Kind) -> bool:
        """Say whether these bytes can be read, right now, as a version of this key."""
        with suppress(FountainstoreError):
            info = self.read(key, lambda attributes, file_metadata: nullcontext(len))
            return (info.blake3, info.kind) == (blake3, kind)
        return False

    def read(
        self,
        key: str,
        output: Output,
        start: int = 0,
        end: int | None = None,
        progress: Progress = no_progress,
        retry: bool = True,
    ) -> ObjectInfo:
        """Write one version out. With `retry`, an overwrite meanwhile opens the output again."""

        def write_out(reader: VersionReader) -> ObjectInfo:
            first, last = reader.clip(start, end)
            contents, file_metadata = reader.contents, reader.file_metadata
            is_whole_file = last - first == contents.size and file_metadata.kind == "file"
            with output(contents.attributes * is_whole_file, file_metadata) as write:
                for piece in reader.read(first, last):
                    write(piece)
                    progress(len(piece))
            return reader.info

        return self.with_whole_version(key, write_out, retry)

    def with_whole_version(
        self, key: str, use: Callable[[VersionReader], Result], retry: bool = True
    ) -> Result:
        """Read an object, starting over with the new version if it is replaced midway."""
        for tries_left in reversed(range(TRIES if retry else 1)):
            with closing(self.open(key)) as reader:
                try:
                    result = use(reader)
                except ObjectChanged:
                    if not tries_left:
                        raise
                    continue
                reader.warn_of_damage()
                break
        return result


def put_into(
    changes: Changes, description: Description, data: Input, progress: Progress = no_progress
) -> int:
    """Add anything, and return its size. A path's own status goes before the given attributes."""

    def add(pieces: Iterator[Data], own: Attributes) -> int:
        attributes = own and own + description.attributes
        return changes.put(description._replace(attributes=attributes), pieces)

    encode_key(description.key)
    return consume(data, progress, add)
