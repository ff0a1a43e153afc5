"""Work out which ranges of which blobs entries need."""

from array import array
from collections.abc import Callable, Iterable, Iterator

from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.index.entry import Entry
from fountainstore.index.extent import Extent, ExtentKind
from fountainstore.objects.extents import ExtentReader, OpenBlob
from fountainstore.shards.byte_ranges import Range

_FEWEST_TO_JOIN = 64


class Ranges:
    """A set of offsets in one blob. Its memory follows the number of gaps, not of additions."""

    __slots__ = ("_bounds", "_most")

    def __init__(self) -> None:
        self._bounds, self._most = array("q"), _FEWEST_TO_JOIN

    def add(self, start: int, end: int) -> None:
        if self._bounds and self._bounds[-1] == start:
            self._bounds[-1] = end
            return
        self._bounds.extend((start, end))
        if len(self._bounds) > self._most:
            self._bounds = array("q", (bound for each in self for bound in each))
            self._most = max(_FEWEST_TO_JOIN, 2 * len(self._bounds))

    def __iter__(self) -> Iterator[Range]:
        """Yield the ranges in order, with those that touch joined."""
        first = last = 0
        for start, end in sorted(zip(self._bounds[::2], self._bounds[1::2], strict=True)):
            if start > last:
                if first < last:
                    yield first, last
                first = start
            last = max(last, end)
        if first < last:
            yield first, last

    @property
    def size(self) -> int:
        return sum(end - start for start, end in self)


class RangeWalker:
    """Reports the stored ranges of entries. A piece of a list that they share is read only once."""

    def __init__(self, open_blob: OpenBlob, report: Callable[[str, int, int], None]) -> None:
        """`report` gets a blob's name, and the start and end of a range."""
        self._open_blob, self._report = open_blob, report
        self._walked: set[tuple[str, int]] = set()

    def walk(self, entry: Entry) -> bool:
        """Return False if some of the entry's lists cannot be read."""
        try:
            self._walk(entry, entry.extents, 0)
        except (Unrecoverable, Unsupported):
            return False
        return True

    def _walk(self, entry: Entry, extents: Iterable[Extent], level: int) -> None:
        for extent in extents:
            if extent.blob:
                self._report(entry.folder_of(extent), extent.start, extent.end)
            if extent.kind == ExtentKind.LIST and (extent.blob, extent.start) not in self._walked:
                self._walk(
                    entry, ExtentReader(entry, self._open_blob).listed_in(extent, level), level + 1
                )
                self._walked.add((extent.blob, extent.start))
