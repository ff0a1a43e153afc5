"""A pack ends with a table of its entries and its chunks.

A lost index is rebuilt from the entries, and a lost chunk table from the chunks.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from fountainstore.backends.protocol import PACKS, Target
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import Damaged, FountainstoreError, Unrecoverable, Unsupported
from fountainstore.index.entry import Entry
from fountainstore.index.extent import MAX_CHUNK_BYTES
from fountainstore.index.segment_format import decode_with
from fountainstore.packs.catalog import load_manifest
from fountainstore.packs.failures import no_shards
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.names import FileName, Kind, pack_folder, version_in_name
from fountainstore.packs.reader import BlobReader
from fountainstore.packs.writer import PackWriter
from fountainstore.shards.description import Contents, Manifest, Size
from fountainstore.shards.frames import PACK, FrameReader, FrameWriter
from fountainstore.system.files import Data

_MOST_TABLE_BYTES = 256 << 20


class StoredChunk(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """A chunk in a pack."""

    id: Annotated[bytes, Meta(min_length=32, max_length=32)]
    start: Size
    stored_size: Annotated[int, Meta(ge=1, le=MAX_CHUNK_BYTES)]
    size: Annotated[int, Meta(ge=1, le=MAX_CHUNK_BYTES)]
    is_sample: bool  # Whether chunk tables list it.
    is_list: bool = False  # Whether it is a piece of a list of extents, and no object's bytes.


class _Chunks(msgspec.Struct):
    chunks: list[StoredChunk]


class _Entries(msgspec.Struct):
    entries: list[Entry]


# In format 2, a table is only the list of entries.
_entries = msgspec.msgpack.Decoder(_Entries | list[Entry])
_chunks = msgspec.msgpack.Decoder(_Chunks | list[msgspec.Raw])


class Table(NamedTuple):
    """The entries that a pack lists, or why its table cannot be read."""

    folder: BlobListing
    members: list[Entry]
    failure: FountainstoreError | None = None

    def keys(self) -> list[str]:
        return [member.key for member in self.members]


def finish_pack(
    pack: PackWriter, members: Sequence[Entry], chunks: Sequence[StoredChunk], granule: int = 1
) -> None:
    """Append the table of contents to a pack, and make the pack durable."""
    start, frames = pack.size, FrameWriter(pack.write)
    entries = [entry.stamped(pack.version) for entry in members]
    frames.write(msgspec.msgpack.encode({"entries": entries, "chunks": chunks}))
    table = frames.finish(())
    transforms = (*table.transforms, PACK)
    table = msgspec.structs.replace(
        table, start=start, stored_size=pack.size, transforms=transforms
    )
    pack.finish(table, granule)


def mark_indexed(state: ClusterState, packs: Sequence[str]) -> None:
    """Mark packs as indexed, so that gc never takes them for a crash's leftovers (invariant 12)."""
    _mark(state, packs, "indexed")


def mark_lost(state: ClusterState, folders: Iterable[str]) -> None:
    """Tell every machine not to borrow from these packs. Listings do not show their bit rot."""
    packs = (version_in_name(name) for name in folders if name.startswith(PACKS))
    _mark(state, filter(None, packs), "lost")


def _mark(state: ClusterState, packs: Iterable[str], kind: Kind) -> None:
    marks = (FileName(pack, kind).stamped(state.keyring) for pack in packs)
    paths = [f"{pack_folder(mark.version)}{mark}" for mark in marks]

    def touch(_: str, target: Target) -> None:
        for path in paths:
            with suppress(FileExistsError, FileNotFoundError):
                target.touch(path)

    if paths:
        state.ask(state.writable, touch)


def read_table(folder: BlobListing) -> list[Entry]:
    """Return the entries that a pack lists, or raise `Unrecoverable`.

    A table that has outlasted most of its pack does not count. A target that was restored from an
    old copy could otherwise show the objects of a pack that was freed long ago.
    """
    if folder.lacks_symbols(manifest := load_manifest(folder)):
        raise no_shards(folder.name, folder.state)
    with BlobReader(folder, manifest) as reader:
        contents = reader.contents
        with reader.explained():
            return table_of(contents, _pieces_of_table(reader, contents))


def members_size(folder: BlobListing, manifest: Manifest) -> int:
    """Return how many bytes of a pack come before its table."""
    if not folder.state.keyring:
        return manifest.contents.start
    with BlobReader(folder, manifest) as reader:
        return reader.contents.start


def read_chunks(reader: BlobReader) -> list[StoredChunk]:
    """Return the chunks that a blob lists, or raise `Unrecoverable`."""
    if PACK not in (contents := reader.contents).transforms:
        return []
    with reader.explained():
        table = decode_with(_chunks, _whole(contents, _pieces_of_table(reader, contents)))
        chunks = table.chunks if isinstance(table, _Chunks) else []
        if not _fit(chunks, contents.start):
            raise Damaged("its table of chunks does not fit its bytes")
    return chunks


def _fit(chunks: Iterable[StoredChunk], size: int) -> bool:
    """Return True if chunks lie in order within so many bytes, and none is stored larger."""
    end = 0
    for chunk in chunks:
        if chunk.start < end or chunk.stored_size > chunk.size:
            return False
        end = chunk.start + chunk.stored_size
    return end <= size


def tables_in(folders: Iterable[BlobListing]) -> Iterator[Table]:
    for folder in folders:
        try:
            yield Table(folder, read_table(folder) if folder.live else [])
        except (Unrecoverable, Unsupported) as error:
            yield Table(folder, [], error)


def table_of(contents: Contents, pieces: Iterator[Data]) -> list[Entry]:
    table = decode_with(_entries, _whole(contents, pieces))
    entries: list[Entry] = table.entries if isinstance(table, _Entries) else table
    return entries


def _pieces_of_table(reader: BlobReader, contents: Contents) -> Iterator[Data]:
    return FrameReader(contents, reader.stored_bytes).read(0, contents.size)


def _whole(contents: Contents, pieces: Iterator[Data]) -> bytes:
    if PACK not in contents.transforms or contents.size > _MOST_TABLE_BYTES:
        raise Damaged("it has no table of contents")
    return b"".join(pieces)
