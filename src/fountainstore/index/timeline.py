"""Note which blocks of a segment each write has entries in, so that a diff can skip the rest."""

from collections.abc import Sequence

import msgspec

from fountainstore.index.entry import PURGE, Entry
from fountainstore.shards.description import Nanoseconds, Size, VersionId
from fountainstore.system.tags import TAG_LENGTH

TIMELINE = ""  # Its name in the reverse index. No blob has it.
LEAST_BLOCKS = 16  # A smaller segment is quick to read whole.
MOST_GROUPS = 8192
_FIRST_VERSION, _LAST_NS = "0" * 40, 2**63 - 1


class Writes(msgspec.Struct, array_like=True, gc=False):
    """One write, or a group of neighbouring ones, with the range of their versions and times."""

    first: VersionId
    last: VersionId
    first_ns: Nanoseconds
    last_ns: Nanoseconds
    blocks: list[Size]


class Timeline:
    """Collects a segment's writes. If they are too many, it groups those that are close in rank."""

    def __init__(self, oldest: str) -> None:
        """No diff can begin below the version `oldest`, so earlier writes are left out."""
        self._oldest, self._shift, self._groups = oldest, 4 * TAG_LENGTH, dict[int, Writes]()

    def add(self, block: int, entries: Sequence[Entry]) -> None:
        for arrival, time_ns in {(each.arrival, each.written_ns) for each in entries if each.key}:
            if arrival and arrival >= self._oldest:
                self._add(Writes(arrival, arrival, time_ns, time_ns, [block]))
        # A purge stands for the writes that it has erased, and those may have come at any time.
        for arrival in {each.arrival for each in entries if each.kind == PURGE}:
            if arrival >= self._oldest:
                self._add(Writes(_FIRST_VERSION, arrival, 0, _LAST_NS, [block]))
        while len(self._groups) > MOST_GROUPS:
            finer, self._groups, self._shift = self.writes, {}, self._shift + 1
            for writes in finer:
                self._add(writes)

    @property
    def writes(self) -> list[Writes]:
        for group in self._groups.values():
            group.blocks = sorted(set(group.blocks))
        return [self._groups[number] for number in sorted(self._groups)]

    def _add(self, writes: Writes) -> None:
        group = self._groups.setdefault(int(writes.first, 16) >> self._shift, writes)
        if group is not writes:
            group.first, group.last = min(group.first, writes.first), max(group.last, writes.last)
            group.first_ns = min(group.first_ns, writes.first_ns)
            group.last_ns = max(group.last_ns, writes.last_ns)
            if group.blocks[-1:] != writes.blocks:
                group.blocks += writes.blocks
