"""Read the whole index, and group the versions that are kept by the blobs that they need."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

from fountainstore.backends.protocol import INDEX
from fountainstore.index.entry import CLOCK_KEY, Entry
from fountainstore.index.history import History
from fountainstore.index.index import Index
from fountainstore.index.segment import CorruptRange, Segment
from fountainstore.index.view import View
from fountainstore.objects.open_blobs import OpenBlobs
from fountainstore.objects.ranges import Ranges, RangeWalker
from fountainstore.packs.names import pack_folder

_ELSEWHERE, _END_OF_KEY, _END = b"\xfd", b"\xfe", b"\xff"  # UTF-8 has none of them.


@dataclass(slots=True)
class Counts:
    objects: int = 0  # The current ones.
    size: int = 0
    old_versions: int = 0

    def add(self, entry: Entry, is_current: bool) -> None:
        if entry.is_object and is_current:
            self.objects += 1
            self.size += entry.size
        elif entry.is_object:
            self.old_versions += 1


@dataclass(slots=True)
class BlobUsage:
    """The versions that need one blob. One that needs several is counted with its first."""

    objects: int = 0  # The current ones that are counted with it.
    whole: Counts = field(default_factory=Counts)  # The versions that have all their bytes in it.
    copies: int = 1 << 16  # The fewest domains that hold the entry of one of the keys.
    is_committed: bool = True  # Whether all the entries that name it are committed.
    is_only_lent: bool = True  # False once an entry is sure to be one that its table lists.
    has_parts: bool = False  # Whether an unfinished upload needs it, so that it cannot be moved.
    has_lost: bool = False  # Whether an accepted loss needs it, so that it cannot be moved.
    has_lists: bool = False  # Whether an entry that needs it keeps its extents in lists.
    directories: set[str] = field(default_factory=set)  # Their labels. They have no bytes to lose.
    # The rest is known only if the live set is measured.
    live: Ranges = field(default_factory=Ranges)  # What is or may be needed.
    current: Ranges = field(default_factory=Ranges)  # What more than old versions need.
    is_measured: bool = True  # False if a list that names it cannot be read.
    _names: bytearray = field(default_factory=bytearray)  # A list would take four times the memory.

    def add(self, entry: Entry, label: str, is_first: bool) -> None:
        key, is_counted = entry.key, is_first and not entry.event
        self._names += key.encode() + _END_OF_KEY + label[len(key) :].encode()
        self._names += _END if is_counted else _ELSEWHERE + _END
        if entry.file_metadata.kind == "directory":
            self.directories.add(label)
        if is_counted and entry.is_object and label == key:
            self.objects += 1

    @property
    def labels(self) -> list[str]:
        """The names of its versions in reports. That of a current version is just its key."""
        names = self._names.translate(None, _END_OF_KEY + _ELSEWHERE).split(_END)[:-1]
        return [name.decode() for name in names]

    @property
    def counted_labels(self) -> list[str]:
        """The labels of the versions that are counted with it."""
        names = self._names.replace(_END_OF_KEY, b"").split(_END)[:-1]
        return [name.decode() for name in names if not name.endswith(_ELSEWHERE)]

    @property
    def keys(self) -> list[str]:
        names = self._names.split(_END)[:-1]
        return list(dict.fromkeys(name.partition(_END_OF_KEY)[0].decode() for name in names))

    @property
    def can_move(self) -> bool:
        return self.is_committed and self.is_measured and not (self.has_lost or self.has_parts)


@dataclass
class LiveSet:
    """The blobs that are in use. Inline objects are listed under `index/` and their segment."""

    view: View
    usages: dict[str, BlobUsage] = field(default_factory=dict)
    spread: dict[tuple[str, ...], Counts] = field(default_factory=dict)  # Those in several blobs.
    corruptions: list[CorruptRange] = field(default_factory=list)
    keys: int = 0
    superseded: int = 0  # Entries that a merge would drop.
    tombstones: int = 0  # Those that are all that is left of their keys.
    ended_uploads: int = 0
    unshared_size: int = 0  # What the versions would take in blobs, if none shared any bytes.

    @classmethod
    def take(cls, index: Index, view: View, prefix: str = "", measures: bool = False) -> "LiveSet":
        """With `measures`, also find the ranges that are in use, which reads the extents' lists."""
        live_set, corruptions = cls(view), list[CorruptRange]()

        @cache
        def domains(*segments: Segment) -> int:
            holders = {handle for s in segments for handle, n in s.sizes.items() if n == s.size}
            return view.state.domains(t for t, h in view.state.online.items() if h in holders)

        with OpenBlobs(index.cluster, view.state) as blobs:
            walkers = RangeWalker(blobs, live_set._note_old), RangeWalker(blobs, live_set._note_new)
            for history in index.scan(view, corruptions, prefix):
                live_set._count(history, domains)
                if measures:
                    live_set._measure(history, *walkers)
        live_set.corruptions = list(dict.fromkeys(corruptions))
        return live_set

    @property
    def shared_size(self) -> int:
        """The stored bytes that sharing saves."""
        blobs = (usage for name, usage in self.usages.items() if not name.startswith(INDEX))
        return max(0, self.unshared_size - sum(usage.live.size for usage in blobs))

    def labels_in(self, name: str) -> list[str]:
        """Return the labels of the versions in a blob, except directories."""
        usage = self.usages.get(name) or BlobUsage()
        return [label for label in usage.labels if label not in usage.directories]

    def _count(self, history: History, domains: Callable[..., int]) -> None:
        self.keys += 1
        found, waiting, events = history.found, [], len(history.sync_records)
        if history.uploads:
            uploads, waiting = history.uploads.values(), history.pending_parts
            events += sum(len(upload.events) for upload in uploads)
            self.ended_uploads += sum(upload.is_over for upload in uploads)
        if len(found) > 1 or history.metadata_updates or events:
            survivors = history.survivors(history.horizons.seen)
            self.superseded += len(found) + len(history.metadata_updates) + events - len(survivors)
        if history.is_gone and (found or history.metadata_updates) and history.key != CLOCK_KEY:
            self.tombstones += 1
        for entry, segment in history.needed + waiting:
            if entry.home:
                self._usage(pack_folder(entry.home)).is_only_lent = False
            for usage in map(self._usage, entry.folders):
                usage.is_only_lent &= entry.borrows
                usage.has_lost |= bool(entry.extents) and entry.extents[0].is_lost
                usage.has_parts |= bool(entry.event)
                usage.has_lists |= bool(entry.packs)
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
        names, is_current = entry.folders or [INDEX + segment.name], label == entry.key
        for number, usage in enumerate(map(self._usage, names)):
            usage.add(entry, label, is_first=not number)
            usage.copies = min(usage.copies, copies)
        if len(names) > 1 and len(blobs := tuple(entry.data_folders)) > 1:
            self.spread.setdefault(blobs, Counts()).add(entry, is_current)
        else:
            self.usages[names[0]].whole.add(entry, is_current)

    def _measure(self, history: History, old: RangeWalker, new: RangeWalker) -> None:
        for entry, segment in history.needed + history.pending_parts:
            is_current = entry.event or entry.version == history.found[0][0].version
            if entry.inline:
                note = self._note_new if is_current else self._note_old
                name = INDEX + segment.name
                start = usage.live.size if (usage := self.usages.get(name)) else 0
                note(name, start, start + len(entry.inline))
                continue
            self.unshared_size += entry.stored_size
            if not (new if is_current else old).walk(entry):
                for name in entry.data_folders:
                    self._usage(name).is_measured = False

    def _note_old(self, name: str, start: int, end: int) -> None:
        self._usage(name).live.add(start, end)

    def _note_new(self, name: str, start: int, end: int) -> None:
        usage = self._usage(name)
        usage.live.add(start, end)
        usage.current.add(start, end)

    def _usage(self, name: str) -> BlobUsage:
        if not (usage := self.usages.get(name)):
            usage = self.usages[name] = BlobUsage()
        return usage


def readable_versions(history: History) -> list[tuple[Entry, Segment]]:
    """Return the kept versions, except the newest if a corrupt range may hide a later one."""
    return history.kept[1:] if history.corruption else history.kept
