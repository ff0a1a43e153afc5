"""The entries of the index. Each describes one version of one key, and never changes."""

import time
from collections.abc import Collection, Mapping
from typing import Annotated, Literal

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from fountainstore.errors import InvalidType, InvalidValue
from fountainstore.index.extent import MAX_CHUNK_BYTES, Extent, ExtentKind, IdOrNone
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
INLINE_BYTES = 2048  # Up to here, a copy in each target's segment is smaller than shards would be.
NO_BASE = "0" * 40  # The base of a conditional write to a key that has no entry.
# The kinds of entry. A purge stands in for all the versions below it, which were erased.
DELETED, FILE, METADATA_UPDATE, PURGE, UPLOAD_EVENT = range(5)
CONTINUED = 5  # Only in a pack's table: the object's entry is in the table of a later pack.
SYNC_RECORD = 6
CLOCK_KEY = ""  # No object has it. It has the sync records, and tombstones for the runs of gc.


class UploadEvent(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """One event of a multipart upload."""

    upload: VersionId
    what: Literal["begin", "part", "pin", "unpin", "end"]  # Only format 2 wrote pins and unpins.
    number: Size = 0  # Of a part.


class SyncRecord(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Says that a sync has begun to change a prefix, or that it has finished."""

    id: VersionId  # The same in both records of one sync.
    prefix: Annotated[str, Meta(max_length=MAX_KEY_BYTES, pattern=r"(\A|/)\Z")]
    started_ns: Nanoseconds
    is_finished: bool = False
    files: Size = 0  # What the prefix then holds.
    size: Annotated[int, Meta(ge=0)] = 0
    added: Size = 0
    changed: Size = 0
    deleted: Size = 0
    added_size: Annotated[int, Meta(ge=0)] = 0
    skipped: Size = 0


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
    packs: tuple[VersionId, ...] = ()  # Those that the extents in its lists name.
    home: IdOrNone = ""  # The pack whose table lists it, if it needs that one for nothing else.
    borrows: bool = False  # Whether it needs a blob whose table does not list it.
    part_sizes: tuple[Size, ...] = ()  # Of an object that was uploaded in parts.
    additions: dict[str, msgspec.Raw] = {}  # For later releases. Merges and moves keep them.
    base: IdOrNone = ""  # Of a conditional write: the last plain write of its key that it saw.
    sync: SyncRecord | None = None

    @classmethod
    def of_sync(cls, record: SyncRecord) -> "Entry":
        return cls(CLOCK_KEY, "", "", 0, SYNC_RECORD, sync=record)

    @classmethod
    def of(
        cls, description: Description, size: int, blake3: bytes, extents: tuple[Extent, ...] = ()
    ) -> "Entry":
        return cls(
            description.key,
            version="",
            revision="",
            written_ns=time.time_ns(),
            kind=FILE,
            size=size,
            blake3=blake3,
            attributes=description.attributes,
            metadata=dict(description.metadata),
            extents=extents,
            file_metadata=description.file_metadata,
            headers=dict(description.headers),
            part_sizes=description.part_sizes,
        )

    @classmethod
    def of_format_1(cls, key: str, version: str, contents: Contents) -> "Entry":
        """Describe an object of format 1, which stays in its own blob."""
        size, stored, compressed = contents.size, contents.stored_size, ZSTD in contents.transforms
        extent = Extent(ExtentKind.FORMAT_1, version, contents.start, stored, size, compressed)
        digest = bytes.fromhex(contents.blake3)
        entry = cls.of(Description(key, contents.attributes), size, digest, (extent,))
        return replace(entry, version=version, written_ns=contents.written_ns)

    @classmethod
    def of_manifest(cls, manifest: Manifest) -> "Entry":
        return cls.of_format_1(manifest.key, manifest.version, manifest.contents)

    @property
    def is_placeholder(self) -> bool:
        """Whether it stands for a format 1 object whose manifest the migration could not read."""
        return self.kind == FILE and not self.blake3 and any(each.is_lost for each in self.extents)

    @property
    def position(self) -> str:
        """Its version's place among those of its key, to be compared as text.

        A conditional write stands directly above its base. So it loses to any plain write that it
        did not see, and that write counts as the later one (invariant 18).
        """
        return self.base + self.version

    @property
    def order(self) -> tuple[str, str]:
        """Its rank among the entries of its key. The highest wins."""
        return self.base + self.version, self.revision

    @property
    def arrival(self) -> str:
        """The write that made it. For the tombstone of one old version, that is its revision."""
        return max(self.version, self.revision) if self.kind == DELETED else self.version

    @property
    def is_deleted(self) -> bool:
        return self.kind in (DELETED, PURGE)

    @property
    def frees_space(self) -> bool:
        """Whether it only deletes or releases something, so that even a full disk must take it."""
        return self.event.what == "end" if self.event else self.is_deleted

    @property
    def continues_upload(self) -> bool:
        """Whether it is the begin or a part of an upload."""
        return self.event is not None and self.event.what in ("begin", "part")

    @property
    def is_move(self) -> bool:
        """Whether this unwritten entry only gives an existing version's bytes a new place."""
        return bool(self.version) and self.kind == FILE

    @property
    def awaits_a_pack(self) -> bool:
        """Whether it holds its bytes only until enough others have gathered to fill a pack."""
        if not (INLINE_BYTES < len(self.inline) <= self.size <= MAX_CHUNK_BYTES):
            return False
        is_compressed = len(self.inline) < self.size
        chunk = Extent(ExtentKind.CHUNKS, "", 0, len(self.inline), self.size, is_compressed)
        return self.kind == FILE and self.extents == (chunk,) and len(self.blake3) == 32

    @property
    def is_object(self) -> bool:
        """Whether reports count it as an object. They do not count directories."""
        has_no_file = self.is_deleted or self.event or self.sync
        return not has_no_file and self.file_metadata.kind != "directory"

    def ends_history(self, horizon: str) -> bool:
        """Return True if the versions below it have expired or were purged."""
        return self.kind == PURGE or self.arrival <= horizon

    def require_supported(self) -> None:
        if self.kind not in (FILE, UPLOAD_EVENT) or not self.extents:
            why = "it is of a kind that needs a later fountainstore. Upgrade fountainstore."
            raise unsupported(self.key, why)

    @property
    def parts(self) -> tuple[int, ...]:
        """The sizes of the parts that it was uploaded in, if it was."""
        if len(self.extents) > 1 and self.extents[0].is_empty_part:  # As format 2 records them.
            return tuple(extent.size for extent in self.extents[1:])
        return self.part_sizes

    @property
    def stored_size(self) -> int:
        return sum(extent.stored_size for extent in self.extents)

    @property
    def contents(self) -> Contents:
        """Describe the object. Only one of format 1 or 2 can be read by this alone."""
        first, digest = self.extents[0], self.blake3.hex()
        transforms = (ZSTD,) if any(extent.compressed for extent in self.extents) else ()
        written_ns, attributes = self.written_ns, self.attributes
        return Contents(
            self.size, digest, first.end, transforms, written_ns, attributes, first.start
        )

    @property
    def folders(self) -> list[str]:
        """The names of the blobs that it needs."""
        return [*self.data_folders, pack_folder(self.home)] if self.home else self.data_folders

    @property
    def data_folders(self) -> list[str]:
        """The names of the blobs that hold its bytes and its lists."""
        own = (self.folder_of(extent) for extent in self.extents if extent.blob)
        return list(dict.fromkeys([*own, *map(pack_folder, self.packs)]))

    def folder_of(self, extent: Extent) -> str:
        if extent.kind == ExtentKind.FORMAT_1:
            return folder_of(extent.key or self.key) + extent.blob
        return pack_folder(extent.blob)

    def with_bytes_of(self, source: "Entry") -> "Entry":
        """Return the entry with the bytes of another, which may have another key."""
        extents = tuple(
            replace(each, key=each.key or source.key) if each.kind == ExtentKind.FORMAT_1 else each
            for each in source.extents
            if not each.is_empty_part
        )
        return replace(
            self, extents=extents, inline=source.inline, packs=source.packs, part_sizes=source.parts
        )

    def listed_in(self, home: str, own: Collection[str] = ()) -> "Entry":
        """Return the entry for the table of the pack `home`, if any. `own` packs list it too."""
        named = {*(extent.blob for extent in self.extents), *self.packs}
        borrows = any(blob and blob != home and blob not in own for blob in named)
        home = "" if home in named else home
        is_same = (home, borrows) == (self.home, self.borrows)
        return self if is_same else replace(self, home=home, borrows=borrows)

    def stamped(self, version: str, now_ns: int | None = None) -> "Entry":
        """Return the entry with a write's version and time.

        An entry that has a version keeps it, and gets a revision instead (invariant 9). All changes
        of one write share a time, so that a read of the past sees all or none of them.
        """
        keeps_time = now_ns is None or self.is_move or self.kind == PURGE
        written_ns = self.written_ns if keeps_time else now_ns
        if self.version:
            return replace(self, revision=version, written_ns=written_ns)
        return replace(self, version=version, written_ns=written_ns)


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
