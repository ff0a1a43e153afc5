"""Go through the whole index, and sort the keys by the blobs that hold their bytes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

from fountainstore.index.entry import CLOCK_KEY, Entry, Extent, Home
from fountainstore.index.history import History
from fountainstore.index.index import Index
from fountainstore.index.segment import Ruin, Segment
from fountainstore.index.view import View
from fountainstore.targets.protocol import INDEX

MOSTLY_DEAD = 0.25  # A pack with more than this share of dead bytes is worth rewriting.
_END_OF_KEY, _END = b"\xfe", b"\xff"  # UTF-8 has neither.


@dataclass(slots=True)
class Use:
    """The objects that one blob holds."""

    objects: int = 0  # The current ones that readers get from it.
    size: int = 0
    old_versions: int = 0
    old_stored: int = 0  # Their bytes in it.
    stored: int = 0  # The bytes in it that are or may be needed.
    copies: int = 1 << 16  # The fewest domains that hold the entry of one of the keys.
    is_firm: bool = True  # Whether all the entries that name it are sure to stay.
    is_fixed: bool = False  # Whether it is a pack of an upload, which is never moved.
    is_part: bool = False  # Whether its object, if it has one yet, is counted in another blob.
    has_lost: bool = False  # Whether it holds an accepted loss, which cannot be moved.
    directories: set[str] = field(default_factory=set)  # Their labels. They have no bytes to lose.
    _names: bytearray = field(default_factory=bytearray)  # A list would take four times the memory.

    def add(self, entry: Entry, label: str, extent: Extent | None) -> None:
        key = entry.key
        self.is_fixed = extent is not None and extent.home == Home.PART
        self.is_part = self.is_fixed and (bool(entry.step) or extent is not entry.extents[0])
        self._names += key.encode() + _END_OF_KEY + label[len(key) :].encode() + _END
        if entry.traits.kind == "directory":
            self.directories.add(label)
        if label != key:
            self.old_versions += entry.is_object and not self.is_part
            self.old_stored += extent.end - extent.start if extent and not entry.step else 0
        elif entry.is_object and not self.is_part:
            self.objects, self.size = self.objects + 1, self.size + entry.size

    @property
    def labels(self) -> list[str]:
        """What reports call each of its versions."""
        return [name.decode() for name in self._names.replace(_END_OF_KEY, b"").split(_END)[:-1]]

    @property
    def keys(self) -> list[str]:
        names = self._names.split(_END)[:-1]
        return list(dict.fromkeys(name.partition(_END_OF_KEY)[0].decode() for name in names))

    def dead_share(self, members: int) -> float:
        """Return the share that nobody needs of a pack whose `members` take so many bytes."""
        return max(0, members - self.stored) / members if members else 0


@dataclass
class Census:
    """Tiny objects count as held by `index/` and the name of their entry's segment."""

    view: View
    uses: dict[str, Use] = field(default_factory=dict)
    joined: list[list[str]] = field(default_factory=list)  # The blobs of each object in parts.
    ruins: list[Ruin] = field(default_factory=list)
    keys: int = 0
    superseded: int = 0  # Entries that a merge would drop.
    tombstones: int = 0  # Those that are all that is left of their keys.
    ended_uploads: int = 0

    @classmethod
    def take(cls, index: Index, view: View, prefix: str = "") -> "Census":
        census, ruins = cls(view), list[Ruin]()

        @cache
        def domains(*segments: Segment) -> int:
            links = {link for s in segments for link, size in s.sizes.items() if size == s.size}
            return view.survey.domains(t for t, link in view.survey.online.items() if link in links)

        for history in index.scan(view, ruins, prefix):
            census._count(history, domains)
        census.ruins = list(dict.fromkeys(ruins))
        return census

    def labels_in(self, name: str) -> list[str]:
        """Return what reports call the files and links in a blob."""
        use = self.uses.get(name) or Use()
        return [label for label in use.labels if label not in use.directories]

    def _count(self, history: History, domains: Callable[..., int]) -> None:
        kept, found, waiting = history.kept, history.found, []
        self.keys += 1
        steps = 0
        if history.uploads:
            uploads, waiting = history.uploads.values(), history.waiting
            steps = sum(len(upload.steps) for upload in uploads)
            self.ended_uploads += sum(upload.is_finished for upload in uploads)
        if len(found) > 1 or history.retouches or steps:
            survivors = history.survivors(history.horizons.seen)
            self.superseded += len(found) + len(history.retouches) + steps - len(survivors)
        is_deletion = history.is_gone and bool(found or history.retouches)
        self.tombstones += is_deletion and history.key != CLOCK_KEY
        for entry, segment in history.needed + waiting:
            for extent in (extent for extent in entry.extents if extent.blob):
                use = self._use(entry.folder_of(extent))
                use.stored += extent.end - extent.start
                use.has_lost |= extent.is_lost
                use.is_firm &= segment.is_firm and (not found or found[0][1].is_firm)
        holding: dict[tuple[str, str], list[Segment]] = {}
        for entry, segment in found if len(found) > 1 else ():
            holding.setdefault(entry.order, []).append(segment)
        for entry, segment in kept[bool(history.ruin) :] + waiting:
            if not (entry.is_deleted or history.is_accepted_loss(entry)):
                copies = domains(*holding.get(entry.order, [segment]))
                self._add(entry, history.label(entry), segment, copies)

    def _add(self, entry: Entry, label: str, segment: Segment, copies: int) -> None:
        if entry.is_joined:
            self.joined.append(entry.folders)
        for extent in entry.extents or [None]:
            has_blob = extent and extent.blob
            use = self._use(
                entry.folder_of(extent) if extent and has_blob else INDEX + segment.name
            )
            use.add(entry, label, extent)
            use.copies = min(use.copies, copies)

    def _use(self, name: str) -> Use:
        if not (use := self.uses.get(name)):
            use = self.uses[name] = Use()
        return use
