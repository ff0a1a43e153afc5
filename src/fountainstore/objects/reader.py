"""Read one version of an object, while others may overwrite it, repair it or move its bytes."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate

from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import (
    InvalidValue,
    ObjectChanged,
    ObjectNotFound,
    Unrecoverable,
    printable,
    require_int,
)
from fountainstore.index.entry import Entry
from fountainstore.local.outputs import Write
from fountainstore.objects.locating import Located, info_of
from fountainstore.packs.catalog import find_named, list_blob, list_for_read, same_files
from fountainstore.packs.failures import SIZES_DISAGREE, unrecoverable, warn_of_absences
from fountainstore.packs.info import ObjectInfo
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.losses import note_losses
from fountainstore.packs.reader import BlobReader
from fountainstore.shards.frames import FRAME_BYTES, FrameReader, checked, stored_in
from fountainstore.shards.salvage import salvage
from fountainstore.system.files import Data
from fountainstore.system.retries import retry_stream


class VersionReader:
    """Reads the extents of one entry in order. Every read of a store's objects goes through it.

    If a read fails, `locate_again` tells whether the bytes have only moved. The read then
    continues at their new place. One extent's blob is open at a time.
    """

    def __init__(
        self, cluster: Cluster, located: Located, locate_again: Callable[[], Located]
    ) -> None:
        self._cluster, self._locate_again = cluster, locate_again
        self.key, self.headers = located.entry.key, located.entry.headers
        self._use(located)

    def _use(self, located: Located) -> None:
        entry = located.entry
        if located.failure:
            if isinstance(located.failure, Unrecoverable):
                note_losses(self._cluster, located.state, entry.folders)
            raise located.failure
        if not entry.is_object:
            raise only_a_directory(self.key)
        self._located, self._entry, self._offsets = located, entry, offsets_of(entry)
        self.contents, self.file_metadata = entry.contents, entry.file_metadata
        self.blob: BlobReader | None = None
        self._blob_number = 0  # Which extent `blob` holds.
        self._folder: BlobListing | None = None  # Of the extent that was last opened, or tried.
        if located.blob:
            self._folder, self.blob = located.blob.folder, BlobReader(*located.blob, self.key)

    @property
    def info(self) -> ObjectInfo:
        return info_of(self._entry, self._located.storage())

    def hold_open(self) -> None:
        """Open the shard files now. On disks they can then be read even after they are deleted."""
        if self.blob:
            self.blob.hold_open()

    def clip(self, start: int, end: int | None) -> tuple[int, int]:
        """Check a range, and cut it to the object as a slice would."""
        size = self.contents.size
        start = require_int("start", start, 0, 2**63)
        end = max(size, start) if end is None else require_int("end", end, 0, 2**63)
        if end < start:
            raise InvalidValue(f"the range ends at {end:,}, before it starts at {start:,}")
        return min(start, size), min(end, size)

    def read(self, start: int, end: int) -> Iterator[Data]:
        """Yield a range within the object. Raise `ObjectChanged` if this version is gone."""

        def rest() -> Iterator[Data]:
            nonlocal start
            for piece in self._read(start, end):
                yield piece
                start += len(piece)

        try:
            yield from retry_stream(rest, Unrecoverable, self._follow)
        except Unrecoverable:
            note_losses(self._cluster, self._located.state, self._entry.folders)
            raise

    def salvage(self, write: Write) -> list[tuple[int, int]]:
        """Write what is left, with zeros for the rest. Return the missing ranges."""
        self.hold_open()
        missing: list[tuple[int, int]] = []
        for number, base in enumerate(self._offsets[:-1]):
            for start, end in self._salvage_extent(number, write):
                if missing and missing[-1][1] == base + start:
                    missing[-1] = missing[-1][0], base + end
                else:
                    missing.append((base + start, base + end))
        return missing

    def warn_of_damage(self) -> None:
        """Log the offline targets and the damaged shards that were met so far."""
        warn_of_absences(self._cluster, self._located.state)
        for warning in self.blob.warnings() if self.blob else ():
            self._cluster.warn(warning)

    def close(self) -> None:
        if self.blob:
            self.blob.close()

    def _read(self, start: int, end: int) -> Iterator[Data]:
        pieces = self._read_extents(start, end)
        if self._entry.is_multipart and end - start == self._entry.size:
            return checked_as_a_whole(self._entry, pieces)
        return pieces

    def _read_extents(self, start: int, end: int) -> Iterator[Data]:
        offsets = self._offsets
        first = bisect_right(offsets, start, hi=len(offsets) - 1) - 1
        for number in range(first, len(offsets) - 1):
            base, stop = offsets[number], min(end, offsets[number + 1])
            yield from self._read_extent(number, max(0, start - base), stop - base)
            if stop == end:
                return

    def _read_extent(self, number: int, start: int, end: int) -> Iterator[Data]:
        if not (blob := self._open_extent(number)):
            return read_inline(self._entry, start, end)
        return blob.read(start, end, self._entry.contents_of(self._entry.parts[number]))

    def _open_extent(self, number: int) -> BlobReader | None:
        """Return the blob that holds an extent, or None if its bytes are in the entry."""
        extent = self._entry.parts[number]
        if extent.blob and not (self.blob and self._blob_number == number):
            self.warn_of_damage()
            self.close()
            self.blob, self._blob_number = None, number
            self._folder = list_for_read(self._located.state, self._entry.folder_of(extent))
            self.blob = BlobReader(*find_named(self._cluster, self._folder, self.key), self.key)
        return self.blob

    def _follow(self, error: Unrecoverable) -> bool:
        """Locate the version again after a failed read. Return True if its bytes have moved."""
        replaced = f"{printable(self.key)} was overwritten or deleted while it was read"
        try:
            now = self._locate_again()
        except ObjectNotFound:
            raise ObjectChanged(replaced) from None
        except Unrecoverable:
            return False
        if now.entry.version != self._entry.version:
            if now.entry.version > self._entry.version or now.state.has_read_quorum:
                raise ObjectChanged(replaced) from None
            return False  # An older version shows only because the targets with ours are away.
        if now.entry == self._entry and not self._have_shards_moved(now):
            return False
        self.close()
        self._use(now)
        return True

    def _have_shards_moved(self, now: Located) -> bool:
        if not self._folder or now.failure:
            return False
        folder = now.blob.folder if now.blob else list_blob(self._cluster, self._folder.name)
        return not same_files(self._folder, folder)

    def _salvage_extent(self, number: int, write: Write) -> list[tuple[int, int]]:
        contents = self._entry.contents_of(self._entry.parts[number])
        try:
            blob = self._open_extent(number)
            if not (blob and blob.stripes):
                write(b"".join(self._read_extent(number, 0, contents.size)))
                return []
        except Unrecoverable:
            if not self._entry.is_multipart:
                raise
            for start in range(0, contents.size, FRAME_BYTES):
                write(bytes(min(FRAME_BYTES, contents.size - start)))
            return [(0, contents.size)] if contents.size else []
        return salvage(blob.stripes, contents, write)


def only_a_directory(key: str) -> ObjectNotFound:
    return ObjectNotFound(f"there is no object {printable(key)}, only a directory")


def offsets_of(entry: Entry) -> list[int]:
    """Return the offset in the object at which each extent begins, and then the object's size."""
    if not entry.is_multipart:
        return [0, entry.size]
    offsets = list(accumulate((part.size for part in entry.parts), initial=0))
    if offsets[-1] != entry.size:
        raise unrecoverable(entry.key, f"{SIZES_DISAGREE}.")
    return offsets


def checked_as_a_whole(entry: Entry, pieces: Iterable[Data]) -> Iterator[Data]:
    """Check the digest of a multipart object. The parts' own digests do not prove their order."""
    return checked(pieces, entry.contents, f"{printable(entry.key)} cannot be recovered: ")


def read_inline(entry: Entry, start: int, end: int) -> Iterator[Data]:
    """Yield a range of an object whose bytes are in its entry."""
    try:
        if entry.extent.end != len(entry.inline):
            raise Unrecoverable(SIZES_DISAGREE)
        yield from FrameReader(entry.contents, stored_in(entry.inline)).read(start, end)
    except Unrecoverable as error:
        raise unrecoverable(entry.key, f"{error}.") from None
