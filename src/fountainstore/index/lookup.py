"""What a reader gets for one key, now or at a moment in the past. Nothing here does any I/O."""

from fountainstore.index.entry import NO_BASE, Entry
from fountainstore.index.history import History, Moment


class Lookup:
    """The answer for one key, found without reading the versions that are older than it.

    The history behind it lacks those versions, so it stays private: asked what may be freed, merged
    or listed as a version, it would answer wrongly. For those questions use `View.history`.
    """

    __slots__ = ("_history", "_moment", "key")

    def __init__(self, history: History, moment: Moment | None) -> None:
        self.key, self._history, self._moment = history.key, history, moment

    @property
    def entry(self) -> Entry | None:
        """The object, or None if there is none. It raises if that is not known."""
        return self._history.at(self._moment)

    @property
    def is_recorded(self) -> bool:
        """Whether the index has any object, tombstone or purge of the key."""
        return bool(self._history.found)

    @property
    def is_committed(self) -> bool:
        """Whether the highest of those is committed, or there is none."""
        found = self._history.found
        return not found or found[0][1].is_committed

    @property
    def base(self) -> str:
        """The base of a conditional write that compares with this."""
        found = self._history.found
        return found[0][0].base or found[0][0].version if found else NO_BASE

    @property
    def clock_warning(self) -> str | None:
        return self._history.clock_warning(self._moment)

    @property
    def last_write(self) -> str:
        """The version of the last write, if metadata updates may have hidden it, or else ""."""
        return self._history.last_write(self._moment) if self._history.metadata_updates else ""

    def segments_with(self, entry: Entry) -> list[str]:
        """Return the names of the segments that hold the entry with the object's bytes."""
        order = self._history.source_of(entry).order
        return [segment.name for each, segment in self._history.found if each.order == order]
