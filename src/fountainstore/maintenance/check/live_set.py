"""Read the whole index, and group the versions that are kept by the blobs that hold them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

from fountainstore.backends.protocol import INDEX
from fountainstore.index.entry import CLOCK_KEY, Entry, Extent, ExtentKind
from fountainstore.index.history import History
from fountainstore.index.index import Index
from fountainstore.index.segment import CorruptRange, Segment
from fountainstore.index.view import View

MOSTLY_DEAD = 0.25  # A pack with more than this share of dead bytes is worth rewriting.
_END_OF_KEY, _END = b"\xfe", b"\xff"  # UTF-8 has neither.


@dataclass(slots=True)
class BlobUsage:
    """The objects that one blob holds."""

    objects: int = 0  # The current ones that readers get from it.
    size: int = 0
    old_versions: int = 0
    old_stored: int = 0  # Their bytes in it.
    stored: int = 0  # The bytes in it that are or may be needed.
    copies: int = 1 << 16  # The fewest domains that hold the entry of one of the keys.
    is_committed: bool = True  # Whether all the entries that name it are committed.
    is_upload: bool = False  # Whether it is a pack of an upload, which is never moved.
    is_part: bool = False  # Whether its object is counted with another blob, or is unfinished.
    has_lost: bool = False  # Whether it holds an accepted loss, which cannot be moved.
    directories: set[str] = field(default_factory=set)  # Their labels. They have no bytes to lose.
    _names: bytearray = field(default_factory=bytearray)  # A list would take four times the memory.

    def add(self, entry: Entry, label: str, extent: Extent | None) -> None:
        key = entry.key
        self.is_upload = extent is not None and extent.kind == ExtentKind.PART
        self.is_part = self.is_upload and (bool(entry.event) or extent is not entry.extents[0])
        self._names += key.encode() + _END_OF_KEY + label[len(key) :].encode() + _END
        if entry.file_metadata.kind == "directory":
            self.directories.add(label)
        if label != key:
            if entry.is_object and not self.is_part:
                self.old_versions += 1
            if extent and not entry.event:
                self.old_stored += extent.end - extent.start
        elif entry.is_object and not self.is_part:
            self.objects += 1
            self.size += entry.size

    @property
    def labels(self) -> list[str]:
        """The names of its versions in reports. That of a current version is just its key."""
        return [name.decode() for name in self._names.replace(_END_OF_KEY, b"").split(_END)[:-1]]

    @property
    def keys(self) -> list[str]:
        names = self._names.split(_END)[:-1]
        return list(dict.fromkeys(name.partition(_END_OF_KEY)[0].decode() for name in names))

    def dead_share(self, members: int) -> float:
        """Return the share of a pack that is no longer needed, given its members' total size."""
        return max(0, members - self.stored) / members if members else 0


@dataclass
class LiveSet:
    """The blobs that are in use. Inline objects are listed under `index/` and their segment."""

    view: View
    usages: dict[str, BlobUsage] = field(default_factory=dict)
    multipart: list[list[str]] = field(default_factory=list)  # The blobs of each object in parts.
    corruptions: list[CorruptRange] = field(default_factory=list)
    keys: int = 0
    superseded: int = 0  # Entries that a merge would drop.
    tombstones: int = 0  # Those that are all that is left of their keys.
    ended_uploads: int = 0

    @classmethod
    def take(cls, index: Index, view: View, prefix: str = "") -> "LiveSet":
        live_set, corruptions = cls(view), list[CorruptRange]()

        @cache
        def domains(*segments: Segment) -> int:
            holders = {handle for s in segments for handle, n in s.sizes.items() if n == s.size}
            return view.state.domains(t for t, h in view.state.online.items() if h in holders)

        for history in index.scan(view, corruptions, prefix):
            live_set._count(history, domains)
        live_set.corruptions = list(dict.fromkeys(corruptions))
        return live_set

    def labels_in(self, name: str) -> list[str]:
        """Return the labels of the versions in a blob, except directories."""
        usage = self.usages.get(name) or BlobUsage()
        return [label for label in usage.labels if label not in usage.directories]

    def _count(self, history: History, domains: Callable[..., int]) -> None:
        self.keys += 1
        found, waiting, events = history.found, [], 0
        if history.uploads:
            uploads, waiting = history.uploads.values(), history.pending_parts
            events = sum(len(upload.events) for upload in uploads)
            self.ended_uploads += sum(upload.is_finished for upload in uploads)
        if len(found) > 1 or history.metadata_updates or events:
            survivors = history.survivors(history.horizons.seen)
            self.superseded += len(found) + len(history.metadata_updates) + events - len(survivors)
        if history.is_gone and (found or history.metadata_updates) and history.key != CLOCK_KEY:
            self.tombstones += 1
        for entry, segment in history.needed + waiting:
            for extent in (extent for extent in entry.extents if extent.blob):
                usage = self._usage(entry.folder_of(extent))
                usage.stored += extent.end - extent.start
                usage.has_lost |= extent.is_lost
                if not segment.is_committed or (found and not found[0][1].is_committed):
                    usage.is_committed = False
        holding: dict[tuple[str, str], list[Segment]] = {}
        if len(found) > 1:  # Several segments may hold the same entry.
            for entry, segment in found:
                holding.setdefault(entry.order, []).append(segment)
        for entry, segment in readable_versions(history) + waiting:
            if not (entry.is_deleted or history.is_accepted_loss(entry)):
                copies = domains(*holding.get(entry.order, [segment]))
                self._add(entry, history.label(entry), segment, copies)

    def _add(self, entry: Entry, label: str, segment: Segment, copies: int) -> None:
        if entry.is_multipart:
            self.multipart.append(entry.folders)
        for extent in entry.extents or [None]:
            name = entry.folder_of(extent) if extent and extent.blob else INDEX + segment.name
            usage = self._usage(name)
            usage.add(entry, label, extent)
            usage.copies = min(usage.copies, copies)

    def _usage(self, name: str) -> BlobUsage:
        if not (usage := self.usages.get(name)):
            usage = self.usages[name] = BlobUsage()
        return usage


def readable_versions(history: History) -> list[tuple[Entry, Segment]]:
    """Return the kept versions, except the newest if a corrupt range may hide a later one."""
    return history.kept[1:] if history.corruption else history.kept
