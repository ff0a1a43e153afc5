"""Decide whether the bytes that a write holds in memory go into a pack, or into their entries."""

from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from fountainstore.index.entry import FILE, INLINE_BYTES, Entry
from fountainstore.index.extent import Extent, ExtentKind
from fountainstore.objects.ingest import PendingEntry
from fountainstore.objects.packing import ExtentWriter, Finder, OpenPack

# A pack takes several files on each target. So a commit of lone puts may leave so many bytes in its
# segment, from where they are gathered into a pack later.
DEFERRED_BYTES = 512 << 10
_EXTENT_BYTES = 16


def weight_of(pending: PendingEntry) -> int:
    """Return what an entry adds to a pack. A copy has no bytes, but `--reindex` must find it."""
    xattr_bytes = pending.entry.file_metadata.xattr_bytes  # They go into its table.
    if pending.entry.extents:
        return xattr_bytes + min(pending.entry.stored_size, INLINE_BYTES + 1)
    return xattr_bytes + pending.held_bytes + _EXTENT_BYTES * max(0, len(pending.chunks) - 1)


def can_be_packed_later(unplaced: Iterable[PendingEntry]) -> bool:
    """Return True if these are few bytes in all, and each is tiny or an object of one chunk.

    An object that was uploaded in parts borrows from their packs instead.
    """
    total = 0
    for pending in unplaced:
        total += (weight := weight_of(pending))
        entry = pending.entry
        may_wait = len(pending.chunks) == 1 and entry.kind == FILE and not entry.part_sizes
        if total > DEFERRED_BYTES or not (may_wait or weight <= INLINE_BYTES):
            return False
    return True


def fill_pack(pack: OpenPack, finder: Finder, unplaced: Sequence[PendingEntry]) -> list[Entry]:
    """Write the new chunks of these entries, and finish the pack. Return the entries in it."""
    chunks = [chunk for each in unplaced for chunk in each.chunks]
    ids = list(map(finder.id_of, chunks))
    found = zip(ids, chunks, finder.find(ids, chunks), strict=True)
    entries = []
    for entry, own, *_ in unplaced:
        if not entry.extents:  # A copy has them already.
            extents = ExtentWriter(finder, lambda: pack)
            for _ in own:
                extents.add(*next(found))
            entry = extents.finish(entry)
        entries.append(entry.listed_in(pack.writer.version))
    pack.finish(entries)
    return entries


def final_entry(pending: PendingEntry) -> Entry:
    """Return the entry to record. Chunks that got no pack go into it."""
    if not pending.needs_a_place:
        return pending.entry
    if pending.entry.extents:
        return pending.entry.listed_in("")
    extents, inline = list[Extent](), b""
    for _, size, stored in pending.chunks:
        if stored:
            start, inline = len(inline), inline + stored
            extents.append(
                Extent(ExtentKind.CHUNKS, "", start, len(inline), size, len(stored) < size)
            )
        else:
            extents.append(Extent.zeros(size))
    return replace(pending.entry, extents=tuple(extents) or (Extent.zeros(0),), inline=inline)
