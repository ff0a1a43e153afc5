"""Go through the whole index, and sort the keys by the blobs that hold their bytes."""

from dataclasses import dataclass, field
from functools import cache

from fountainstore.index.index import Index
from fountainstore.index.segment import Ruin, Segment
from fountainstore.index.view import View
from fountainstore.targets.protocol import INDEX

MOSTLY_DEAD = 0.25  # A pack with more than this share of dead bytes is worth rewriting.
_NO_UTF8 = b"\xff"


@dataclass(slots=True)
class Use:
    """The objects that one blob holds."""

    objects: int = 0  # Those that readers get from it.
    size: int = 0
    stored: int = 0  # The bytes in it that are or may be needed.
    copies: int = 1 << 16  # The fewest domains that hold the entry of one of the keys.
    is_firm: bool = True  # Whether all the entries that name it are sure to stay.
    _keys: bytearray = field(default_factory=bytearray)  # A list would take four times the memory.

    def add(self, key: str, size: int) -> None:
        self._keys += key.encode() + _NO_UTF8
        self.objects, self.size = self.objects + 1, self.size + size

    @property
    def keys(self) -> list[str]:
        return [key.decode() for key in self._keys.split(_NO_UTF8)[:-1]]

    def dead_share(self, members: int) -> float:
        """Return the share that nobody needs of a pack whose `members` take so many bytes."""
        return max(0, members - self.stored) / members if members else 0


@dataclass
class Census:
    """Tiny objects count as held by `index/` and the name of their entry's segment."""

    view: View
    uses: dict[str, Use] = field(default_factory=dict)
    ruins: list[Ruin] = field(default_factory=list)
    keys: int = 0
    superseded: int = 0  # Entries that a merge would drop.
    tombstones: int = 0

    @classmethod
    def take(cls, index: Index, view: View, prefix: str = "") -> "Census":
        census, ruins = cls(view), list[Ruin]()

        @cache
        def domains(*segments: Segment) -> int:
            links = {link for s in segments for link, size in s.sizes.items() if size == s.size}
            return view.survey.domains(t for t, link in view.survey.online.items() if link in links)

        for history in index.scan(view, ruins, prefix):
            winner, segment = history.found[0]
            census.keys += 1
            census.superseded += len(history.found) - 1
            census.tombstones += winner.is_deleted
            for entry in history.needed:
                for extent in (extent for extent in entry.extents if extent.blob):
                    use = census._use(entry.folder_of(extent))
                    use.stored += extent.end - extent.start
                    use.is_firm &= segment.is_firm
            if not (winner.is_deleted or history.ruin):
                use = census._use(next(iter(winner.folders), INDEX + segment.name))
                use.add(winner.key, winner.size)
                holding = (s for entry, s in history.found if entry.order == winner.order)
                use.copies = min(use.copies, domains(*holding))
        census.ruins = [ruin for ruin in dict.fromkeys(ruins) if view.counts(ruin)]
        return census

    def _use(self, name: str) -> Use:
        if not (use := self.uses.get(name)):
            use = self.uses[name] = Use()
        return use
