"""The entries of the index. Each describes one version of one key, and never changes."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from fountainstore.errors import InvalidType, InvalidValue
from fountainstore.local.metadata import PLAIN, FileMetadata
from fountainstore.packs.failures import unsupported
from fountainstore.packs.info import Description
from fountainstore.packs.names import folder_of, pack_folder
from fountainstore.shards.description import (
    MAX_KEY_BYTES,
    Attributes,
    Contents,
    Manifest,
    Nanoseconds,
    Size,
    VersionId,
)
from fountainstore.shards.frames import ZSTD

MAX_METADATA_BYTES = 4096
# The kinds of entry. A purge stands in for all the versions below it, which were erased.
DELETED, FILE, METADATA_UPDATE, PURGE, UPLOAD_EVENT = range(5)
CLOCK_KEY = ""  # No object has it. Its tombstones record the time at which gc ran.

IdOrNone = Annotated[str, Meta(pattern=r"^(?:[0-9a-f]{40})?\Z")]


class ExtentKind(IntEnum):
    """What holds an extent."""

    INLINE = 0
    SHARED_PACK = 1
    OWN_PACK = 2
    FORMAT_1 = 3  # A blob in its key's folder, from before the migration.
    PART = 4  # A pack of an upload, which is never moved.


class Extent(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """`size` bytes of an object, stored as frames from `start` to `end` of a blob or entry."""

    kind: ExtentKind
    blob: IdOrNone  # The version of the pack or blob.
    start: Size
    end: Size
    size: Size
    compressed: bool
    blake3: bytes = b""  # Of a part.
    is_lost: bool = False  # Whether the operator has accepted that its version cannot be read.

    @classmethod
    def of(cls, contents: Contents, kind: ExtentKind, blob: str) -> "Extent":
        size, compressed = contents.size, ZSTD in contents.transforms
        return cls(kind, blob, contents.start, contents.stored_size, size, compressed)

    def __post_init__(self) -> None:
        if self.start > self.end or bool(self.blob) != bool(self.kind):
            raise ValueError("an extent contradicts itself")


class UploadEvent(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """One event of a multipart upload."""

    upload: VersionId
    what: Literal["begin", "part", "pin", "unpin", "end"]
    number: Size = 0  # Of a part.
    pin: IdOrNone = ""  # The pack of a completion. An unpin or an end releases it.


class Entry(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A version of a key. It gets a higher revision when its bytes are moved."""

    key: Annotated[str, Meta(max_length=MAX_KEY_BYTES)]
    version: IdOrNone  # Empty until it is written.
    revision: IdOrNone
    written_ns: Nanoseconds
    kind: int = DELETED
    size: Size = 0
    blake3: bytes = b""
    attributes: Attributes = ()
    metadata: dict[str, str] = {}
    extents: tuple[Extent, ...] = ()
    inline: bytes = b""
    file_metadata: FileMetadata = PLAIN
    headers: dict[str, str] = {}  # The S3 gateway's: content headers, checksums and the ETag.
    event: UploadEvent | None = None
    packs: tuple[VersionId, ...] = ()  # The packs that it needs beside those of its own extents.
    borrows: bool = False  # Whether it needs a blob whose table does not list it.
    part_sizes: tuple[Size, ...] = ()  # Of an object that was uploaded in parts.
    additions: dict[str, msgspec.Raw] = {}  # For later releases. Merges and moves keep them.

    @classmethod
    def of(
        cls,
        description: Description,
        contents: Contents,
        kind: ExtentKind = ExtentKind.INLINE,
        blob: str = "",
    ) -> "Entry":
        """Describe an object that is one extent."""
        return cls(
            description.key,
            version="",
            revision="",
            written_ns=contents.written_ns,
            kind=FILE,
            size=contents.size,
            blake3=bytes.fromhex(contents.blake3),
            attributes=contents.attributes,
            metadata=dict(description.metadata),
            extents=(Extent.of(contents, kind, blob),),
            file_metadata=description.file_metadata,
            headers=dict(description.headers),
        )

    @classmethod
    def of_manifest(cls, manifest: Manifest) -> "Entry":
        """Describe an object of format 1, which stays in its own blob."""
        description, version = Description(manifest.key), manifest.version
        entry = cls.of(description, manifest.contents, ExtentKind.FORMAT_1, version)
        return msgspec.structs.replace(entry, version=version)

    @property
    def is_placeholder(self) -> bool:
        """Whether it stands for a format 1 object whose manifest the migration could not read."""
        return self.kind == FILE and not self.blake3 and any(each.is_lost for each in self.extents)

    @property
    def order(self) -> tuple[str, str]:
        """Its rank among the entries of its key. The highest wins."""
        return self.version, self.revision

    @property
    def arrival(self) -> str:
        """The write that made it. For the tombstone of one old version, that is its revision."""
        return max(self.order) if self.kind == DELETED else self.version

    @property
    def is_deleted(self) -> bool:
        return self.kind in (DELETED, PURGE)

    @property
    def frees_space(self) -> bool:
        """Whether it only deletes or releases something, so that even a full disk must take it."""
        return self.event.what in ("unpin", "end") if self.event else self.is_deleted

    @property
    def continues_upload(self) -> bool:
        """Whether it is the begin, a part or a pin of an upload."""
        return self.event is not None and not self.frees_space

    @property
    def is_move(self) -> bool:
        """Whether this unwritten entry only gives an existing version's bytes a new place."""
        return bool(self.version and self.extents)

    @property
    def is_object(self) -> bool:
        """Whether reports count it as an object. They do not count directories."""
        return not (self.is_deleted or self.event) and self.file_metadata.kind != "directory"

    def ends_history(self, horizon: str) -> bool:
        """Return True if the versions below it have expired or were purged."""
        return self.kind == PURGE or self.arrival <= horizon

    @property
    def extent(self) -> Extent:
        if self.kind != FILE or len(self.extents) != 1:
            why = "it is of a kind that needs a later fountainstore. Upgrade fountainstore."
            raise unsupported(self.key, why)
        return self.extents[0]

    @property
    def is_multipart(self) -> bool:
        """Whether its bytes are an upload's parts. Its first extent is then an empty pack."""
        return len(self.extents) > 1 and all(each.kind == ExtentKind.PART for each in self.extents)

    @property
    def parts(self) -> tuple[Extent, ...]:
        """The extents that hold its bytes, in order."""
        return self.extents[1:] if self.is_multipart and self.kind == FILE else (self.extent,)

    @property
    def contents(self) -> Contents:
        """Describe the object. The stored range is that of its first part."""
        return self._describe(self.parts[0], self.size, self.blake3)

    def contents_of(self, part: Extent) -> Contents:
        """Describe one of its extents, as a `FrameReader` needs it."""
        whole = part if self.is_multipart else self
        return self._describe(part, whole.size, whole.blake3)

    def _describe(self, extent: Extent, size: int, digest: bytes) -> Contents:
        start, end, hash = extent.start, extent.end, digest.hex()
        transforms = (ZSTD,) if extent.compressed else ()
        return Contents(size, hash, end, transforms, self.written_ns, self.attributes, start)

    @property
    def folders(self) -> list[str]:
        """The names of the blobs that it needs."""
        own = (self.folder_of(extent) for extent in self.extents if extent.blob)
        return list(dict.fromkeys([*own, *map(pack_folder, self.packs)]))

    def folder_of(self, extent: Extent) -> str:
        if extent.kind == ExtentKind.FORMAT_1:
            return folder_of(self.key) + extent.blob
        return pack_folder(extent.blob)

    def placed(
        self, kind: ExtentKind, blob: str = "", start: int = 0, inline: bytes = b""
    ) -> "Entry":
        """Return the entry with its stored bytes somewhere else."""
        old, digest = self.extent, self.blake3 if kind == ExtentKind.PART else b""
        end = start + old.end - old.start
        extent = Extent(kind, blob, start, end, old.size, old.compressed, digest)
        return msgspec.structs.replace(self, extents=(extent,), inline=inline)

    def stamped(self, version: str, now_ns: int | None = None) -> "Entry":
        """Return the entry with a write's version and time.

        An entry that has a version keeps it, and gets a revision instead (invariant 9). All changes
        of one write share a time, so that a read of the past sees all or none of them.
        """
        keeps_time = now_ns is None or self.is_move or self.kind == PURGE
        written_ns = self.written_ns if keeps_time else now_ns
        if self.version:
            return msgspec.structs.replace(self, revision=version, written_ns=written_ns)
        return msgspec.structs.replace(self, version=version, written_ns=written_ns)


def check_metadata(metadata: object) -> dict[str, str]:
    """Validate a user's metadata, and return a plain copy."""
    if metadata is None:
        return {}
    if not isinstance(metadata, Mapping):
        raise InvalidType(f"metadata must be a dict of text, not {type(metadata).__name__}")
    size = 0
    for name, value in metadata.items():
        if not (isinstance(name, str) and isinstance(value, str)):
            raise InvalidType(f"metadata must map text to text, not {name!r} to {value!r}")
        if not name:
            raise InvalidValue("a name in the metadata is empty")
        try:
            size += len(name.encode()) + len(value.encode())
        except UnicodeEncodeError:
            raise InvalidValue(f"the metadata {name!r} is not valid Unicode") from None
    if size > MAX_METADATA_BYTES:
        raise InvalidValue(
            f"metadata may take {MAX_METADATA_BYTES:,} bytes of UTF-8, and this takes {size:,}"
        )
    return {str.__str__(name): str.__str__(value) for name, value in metadata.items()}
