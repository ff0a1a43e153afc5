"""Read an object that an upload has joined from parts, each in a pack of its own."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate

from fountainstore.blobs.catalog import glance, look_up
from fountainstore.blobs.folder import Folder
from fountainstore.blobs.get import same_files
from fountainstore.blobs.stored import StoredObject
from fountainstore.errors import Unrecoverable, printable
from fountainstore.index.entry import Entry
from fountainstore.index.get import Get, Located, find_blob
from fountainstore.index.index import Index
from fountainstore.index.moment import Moment
from fountainstore.local.outputs import Write
from fountainstore.shards.frames import FRAME_BYTES, checked
from fountainstore.shards.salvage import salvage
from fountainstore.system.files import Data


def open_located(index: Index, located: Located, moment: Moment | None = None) -> Get:
    return (Joined if located.entry.is_joined else Get)(index, located, moment)


def offsets_of(entry: Entry) -> list[int]:
    """Return where each part begins in the object, and then its end."""
    offsets = list(accumulate((part.size for part in entry.parts), initial=0))
    if entry.is_joined and offsets[-1] != entry.size:
        raise Unrecoverable(
            f"{printable(entry.key)} cannot be recovered: its recorded sizes contradict each other."
        )
    return offsets


def as_a_whole(entry: Entry, pieces: Iterable[Data]) -> Iterator[Data]:
    """Each part has a digest of its own, but only the object's says that they belong so."""
    return checked(pieces, entry.contents, f"{printable(entry.key)} cannot be recovered: ")


class Joined(Get):
    """Only the part that is being read is open, so the others do not outlast an overwrite."""

    _folder: Folder  # Of the part that was last turned to.

    def _open(self, located: Located) -> None:
        super()._open(located)
        self._entry, self._parts = located.entry, located.entry.parts
        self._offsets = offsets_of(located.entry)

    def _read(self, start: int, end: int) -> Iterator[Data]:
        pieces = self._read_parts(start, end)
        return as_a_whole(self._entry, pieces) if end - start == self._entry.size else pieces

    def _read_parts(self, start: int, end: int) -> Iterator[Data]:
        while start < end:
            number = bisect_right(self._offsets, start) - 1
            base, stop = self._offsets[number], min(end, self._offsets[number + 1])
            contents = self._entry.contents_of(self._parts[number])
            yield from self._turn_to(number).read(start - base, stop - base, contents)
            start = stop

    def _turn_to(self, number: int) -> StoredObject:
        name = self._entry.folder_of(self._parts[number])
        if not (self.stored and self.stored.folder.name == name):
            self.warn_of_damage()
            self.close()
            self.stored, self._folder = None, glance(self.survey, name)
            self.stored = StoredObject(*find_blob(self.fleet, self._folder, self.key), self.key)
        return self.stored

    def _has_other_files(self, now: Located) -> bool:
        return not same_files(self._folder, look_up(self.fleet, self._folder.name))

    def salvage(self, write: Write) -> list[tuple[int, int]]:
        missing: list[tuple[int, int]] = []
        for number, base in enumerate(self._offsets[:-1]):
            for start, end in self._salvage_part(number, write):
                joins = missing and missing[-1][1] == base + start
                missing.append((missing.pop()[0] if joins else base + start, base + end))
        return missing

    def _salvage_part(self, number: int, write: Write) -> list[tuple[int, int]]:
        contents = self._entry.contents_of(self._parts[number])
        try:
            stored = self._turn_to(number)
            tiny = b"" if stored.stripes else b"".join(stored.read(0, contents.size, contents))
        except Unrecoverable:
            for start in range(0, contents.size, FRAME_BYTES):
                write(bytes(min(FRAME_BYTES, contents.size - start)))
            return [(0, contents.size)] * bool(contents.size)
        if stored.stripes:
            return salvage(stored.stripes, contents, write)
        write(tiny)
        return []
