"""A pack ends with a table of its entries, from which a lost index can be rebuilt."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from fountainstore.backends.protocol import Target
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import Damaged, FountainstoreError, Unrecoverable, Unsupported
from fountainstore.index.entry import Entry
from fountainstore.index.segment_format import decode_entries
from fountainstore.packs.catalog import load_manifest
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.names import FileName, pack_folder
from fountainstore.packs.reader import BlobReader
from fountainstore.packs.writer import PackWriter
from fountainstore.shards.description import Contents
from fountainstore.shards.frames import PACK, FrameReader, FrameWriter
from fountainstore.system.files import Data

_MOST_TABLE_BYTES = 256 << 20


class Table(NamedTuple):
    """The entries that a pack lists, or why its table cannot be read."""

    folder: BlobListing
    members: list[Entry]
    failure: FountainstoreError | None = None

    def keys(self) -> list[str]:
        return [member.key for member in self.members]


def finish_pack(pack: PackWriter, members: Sequence[Entry]) -> None:
    """Append the table of contents to a pack, and make the pack durable."""
    start, frames = pack.size, FrameWriter(pack.write)
    frames.write(msgspec.msgpack.encode([entry.stamped(pack.version) for entry in members]))
    table = frames.finish(())
    transforms = (*table.transforms, PACK)
    pack.finish(
        msgspec.structs.replace(table, start=start, stored_size=pack.size, transforms=transforms)
    )


def mark_indexed(state: ClusterState, packs: Sequence[str]) -> None:
    """Mark packs as indexed, so that gc never takes them for a crash's leftovers (invariant 12)."""
    marks = (FileName(pack, "indexed").stamped(state.keyring) for pack in packs)
    paths = [f"{pack_folder(mark.version)}{mark}" for mark in marks]

    def touch(_: str, target: Target) -> None:
        for path in paths:
            with suppress(FileExistsError, FileNotFoundError):
                target.touch(path)

    if paths:
        state.ask(state.writable, touch)


def read_table(folder: BlobListing) -> list[Entry]:
    """Return a pack's table of contents, or raise `Unrecoverable`."""
    with BlobReader(folder, load_manifest(folder)) as reader:
        contents = reader.contents
        with reader.explained():
            pieces = FrameReader(contents, reader.stored_bytes).read(0, contents.size)
            return table_of(contents, pieces)


def tables_in(folders: Iterable[BlobListing]) -> Iterator[Table]:
    for folder in folders:
        try:
            yield Table(folder, read_table(folder) if folder.live else [])
        except (Unrecoverable, Unsupported) as error:
            yield Table(folder, [], error)


def table_of(contents: Contents, pieces: Iterator[Data]) -> list[Entry]:
    if PACK not in contents.transforms or contents.size > _MOST_TABLE_BYTES:
        raise Damaged("it has no table of contents")
    return decode_entries(b"".join(pieces))
