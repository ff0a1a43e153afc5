"""All that the index says of one key, and what follows from it. Nothing here does any I/O.

A point in a store's past.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from msgspec.structs import replace

from fountainstore.errors import REINDEX, NotKept, Purged, Unavailable, printable
from fountainstore.index.entry import DELETED, PURGE, Entry, Extent
from fountainstore.index.segment import CorruptRange
from fountainstore.index.segment_format import Horizon
from fountainstore.index.uploads import Found, Upload
from fountainstore.local.metadata import looks_alike
from fountainstore.system.tags import VERSION
from fountainstore.system.times import EPOCH, datetime_of, spell_time, time_of

When = datetime | timedelta | str

SLACK_NS = 60 * 10**9  # By so much, clocks that are right may differ.


class Moment(NamedTuple):
    """A time, or the write of one version, which no wrong clock can displace."""

    text: str  # As it can be given again.
    last_ns: int | None = None

    @classmethod
    def of(cls, when: When) -> "Moment":
        if isinstance(when, str) and VERSION.fullmatch(when.strip()):
            return cls(when.strip())
        then = time_of(when)
        return cls(spell_time(then), (then - EPOCH) // timedelta(microseconds=1) * 1000 + 999)

    @property
    def is_time(self) -> bool:
        return self.last_ns is not None

    @property
    def is_to_come(self) -> bool:
        return (self.last_ns or 0) > time.time_ns() + SLACK_NS

    def includes(self, entry: Entry) -> bool:
        if self.last_ns is None:
            return entry.arrival <= self.text
        return entry.written_ns <= self.last_ns

    def require_known(self, horizon: Horizon, keeps: bool) -> None:
        """Raise unless the whole store is known as it was then."""
        if self.text < horizon.version if self.last_ns is None else self.last_ns < horizon.since_ns:
            since = spell_time(datetime_of(horizon.since_ns))
            advice = (
                "`history KEY` lists one key's versions, which `--at` also takes."
                if keeps
                else "It keeps no old versions. To begin: `fountainstore keep 30d`"
            )
            raise NotKept(
                f"the store's history reaches back to {since}, not to {self.text}. {advice}"
            )


class Horizons(NamedTuple):
    """Readers go by every segment's horizon. What is freed goes by the committed ones alone."""

    seen: str
    committed: str


@dataclass(slots=True)
class History:
    key: str
    found: list[Found]  # The winner first, and no metadata updates or steps. It may be empty.
    horizons: Horizons
    metadata_updates: Sequence[Found] = ()  # The highest first.
    corruptions: Sequence[CorruptRange] = ()  # Those whose range has this key.
    uploads: Mapping[str, Upload] = field(default_factory=dict)
    # Maintenance asks about one blob after another, and a key may have a blob for each version.
    _kept_by_blob: dict[str, list[Found]] | None = None
    _needed_by_blob: dict[str, list[Found]] | None = None

    @property
    def corruption(self) -> CorruptRange | None:
        """Set if a later version may be hidden."""
        return (
            self._hiding(self.found[0][0].version if self.found else "")
            if self.corruptions
            else None
        )

    @property
    def current(self) -> Entry | None:
        """The entry that a reader gets, unless the key is deleted or was never put."""
        self._require_nothing_hidden(self.corruption)
        if not self.found or self.found[0][0].is_deleted:
            return None
        return self._states()[0] if self.metadata_updates else self.found[0][0]

    def at(self, moment: Moment | None) -> Entry | None:
        """Return what was `current` then, or by default is now."""
        if not moment:
            return self.current
        states = self._states()
        entry = next(filter(moment.includes, states), None)
        self._require_nothing_hidden(self._hiding(self.source_of(entry).version if entry else ""))
        last = entry or (states[-1] if states else None)
        if last and last.kind == PURGE:
            if entry or not moment.is_time:
                raise Purged(f"the past of {printable(self.key)} was purged")
        elif last and not entry and last.ends_history(self.horizons.seen):
            raise NotKept(f"{printable(self.key)} is no longer known as it was at {moment.text}")
        return entry if entry and not entry.is_deleted else None

    @property
    def versions(self) -> list[Entry]:
        """Each state of the key that is kept, newest first."""
        self._require_nothing_hidden(self._hiding(""))
        return [entry for entry in self._states() if entry.kind != PURGE]

    def doubt(self, moment: Moment | None) -> str | None:
        """Say why the answer for a time may be wrong."""
        if not (moment and moment.is_time and self.found[1:]):
            return None
        times = [entry.written_ns for entry in self._states()]
        if all(newer + SLACK_NS >= older for newer, older in pairwise(times)):
            return None
        return (
            "Some versions' times are out of order, so a clock was wrong. See `history KEY`, and "
            "give `--at` a version."
        )

    def last_write(self, moment: Moment | None) -> str:
        """Return the version of the last write to it, be that only of a fingerprint."""
        entries = (entry for entry, _ in (*self.found, *self.metadata_updates))
        return max(each.version for each in entries if not moment or moment.includes(each))

    def source_of(self, state: Entry) -> Entry:
        """Return the entry that has the bytes of a state, which may be a retouched one."""
        return next(entry for entry, _ in self.found if entry.version <= state.version)

    @property
    def kept(self) -> list[Found]:
        """The entries that readers go by: the highest of each version that has not expired."""
        return _down_to(self.horizons.seen, self.found, only_committed=False)

    @property
    def needed(self) -> list[Found]:
        """Those that are kept, or would be if a write that is under way came to nothing."""
        return _down_to(self.horizons.committed, self.found, only_committed=True)

    def kept_in(self, blob: str) -> list[Found]:
        """Return the `kept` and `awaited` entries whose bytes lie in a blob."""
        if self._kept_by_blob is None:
            self._kept_by_blob = _by_blob(self.kept + self.awaited)
        return self._kept_by_blob.get(blob, [])

    def needed_in(self, blob: str) -> list[Found]:
        """Return the `needed` entries whose bytes lie in a blob."""
        if self._needed_by_blob is None:
            self._needed_by_blob = _by_blob(self.needed)
        return self._needed_by_blob.get(blob, [])

    @property
    def waiting(self) -> list[Found]:
        """The parts that may yet become an object."""
        uploads = (each for each in self.uploads.values() if not each.is_finished)
        return [part for upload in uploads for part in upload.parts]

    @property
    def awaited(self) -> list[Found]:
        """Those whose loss would be one. A pin may come late, to parts that were rightly freed."""
        return [part for upload in self.uploads.values() if upload.begin for part in upload.parts]

    def open_upload(self, id: str) -> Upload | None:
        self._require_nothing_hidden(self._hiding(id))
        upload = self.uploads.get(id)
        return upload if upload and upload.begin else None

    @property
    def committed(self) -> Entry | None:
        """The highest entry that is sure to stay. Nothing below it can ever win again."""
        return next((entry for entry, segment in self.found if segment.is_committed), None)

    @property
    def is_gone(self) -> bool:
        """Whether nothing but the record of a deletion is kept."""
        return all(entry.kind == DELETED for entry, _ in self.kept)

    def survivors(self, horizon: str) -> list[Entry]:
        """Return what a merge must repeat. It may see a metadata update without the object below it."""
        entries = [entry for entry, _ in _down_to(horizon, self.found, only_committed=False)]
        floor = entries[-1].version if entries and entries[-1].ends_history(horizon) else ""
        done: set[object] = set()
        for metadata_update, _ in self.metadata_updates:
            if metadata_update.version > floor and done.isdisjoint(
                (metadata_update.version, metadata_update.blake3)
            ):
                entries.append(metadata_update)
                done.add(
                    metadata_update.blake3
                    if metadata_update.ends_history(horizon)
                    else metadata_update.version
                )
        for upload in self.uploads.values():
            entries += upload.survivors
        return entries

    def unforgettable(self, horizon: str) -> list[Entry]:
        """Return the survivors, less the record of what is deleted or has ended."""
        finished = {id for id, upload in self.uploads.items() if upload.is_finished}
        is_gone = self.is_gone
        return [
            entry
            for entry in self.survivors(horizon)
            if not (entry.event.upload in finished if entry.event else is_gone)
        ]

    def knows(self, member: Entry) -> bool:
        """Say whether the index has this entry of a pack's table, or a later word."""
        if member.event and (upload := self.uploads.get(member.event.upload)):
            return upload.knows(member)
        return bool(self.found) and self.found[0][0].order >= member.order

    def accounts_for(self, member: Entry) -> bool:
        """Say whether a committed entry has the bytes that a pack lists so, or has let them expire.

        A pack's table may give a lower version than its write got.
        """
        return any(
            entry.ends_history(self.horizons.committed)
            or entry.version == member.version
            or (member.blake3 and entry.blake3 == member.blake3)
            for entry, segment in self.needed
            if segment.is_committed and entry.order >= member.order
        )

    def supersedes(self, member: Entry, folder: str) -> bool:
        """Say whether the bytes of this entry in this blob can never be needed again."""
        return self._is_past(member) and not self.needed_in(folder)

    def needless(self) -> dict[str, Extent]:
        """Return the blobs that its entries name and that it is done with."""
        parts = (part for upload in self.uploads.values() for part in upload.parts)
        past = (e for e, _ in (*self.found[1:], *parts) if e.extents and self._is_past(e))
        blobs = {e.folder_of(extent): extent for e in past for extent in e.extents if extent.blob}
        return {name: extent for name, extent in blobs.items() if not self.needed_in(name)}

    def _is_past(self, member: Entry) -> bool:
        """Say whether only the entries that are `needed` now can ever need its bytes."""
        if member.event or member.is_multipart:
            if self.corruptions or any(upload.pins for upload in self.uploads.values()):
                return False
            if member.event and (upload := self.uploads.get(member.event.upload)):
                return upload.is_over
        if not (committed := self.committed) or committed.order < member.order:
            return False
        return not self._hiding(member.version) or self.accounts_for(member)

    def is_accepted_loss(self, entry: Entry) -> bool:
        """Say whether this is an old version whose loss is no longer to be reported."""
        is_flagged = any(extent.is_lost for extent in entry.extents)
        return is_flagged and entry.version != self.found[0][0].version

    def label(self, entry: Entry) -> str:
        """Name a version in a report. An old one must not be taken for the key's object."""
        if entry.event:
            return f"{self.key} (unfinished upload)"
        is_current = entry.version == self.found[0][0].version
        return self.key if is_current else f"{self.key} (version {entry.version})"

    def _states(self) -> list[Entry]:
        """A metadata update counts only for the version just below it, and only if that has its bytes."""
        states: list[Entry] = []
        metadata_updates = [
            metadata_update for metadata_update, _ in reversed(self.metadata_updates)
        ]
        for entry, _ in self.kept:
            above = []
            while metadata_updates and metadata_updates[-1].version > entry.version:
                above.append(metadata_updates.pop())
            own = [each for each in above if entry.extents and each.blake3 == entry.blake3]
            for state in _with_updates(entry, own):
                states.append(state)
                if state.ends_history(self.horizons.seen):
                    return states
        return states

    def _hiding(self, version: str) -> CorruptRange | None:
        return next(
            (corruption for corruption in self.corruptions if corruption.hides(self.key, version)),
            None,
        )

    def _require_nothing_hidden(self, corruption: CorruptRange | None) -> None:
        if corruption:
            raise Unavailable(
                f"{printable(self.key)} is unavailable: no copy of its part of the index can be "
                f"read ({corruption.why}). {REINDEX}"
            )


def _by_blob(found: list[Found]) -> dict[str, list[Found]]:
    blobs: dict[str, list[Found]] = {}
    for each in found:
        for name in set(each[0].folders):
            blobs.setdefault(name, []).append(each)
    return blobs


def _down_to(horizon: str, found: list[Found], only_committed: bool) -> list[Found]:
    """An entry that is sure outdoes the lower ones of its version, and may end the history."""
    if len(found) < 2:
        return found
    kept, decided = [], None
    for entry, segment in found:
        if entry.version != decided:
            kept.append((entry, segment))
            if segment.is_committed or not only_committed:
                if entry.ends_history(horizon):
                    break
                decided = entry.version
    return kept


def _with_updates(entry: Entry, metadata_updates: list[Entry]) -> list[Entry]:
    """Return an object's states, newest first. A new fingerprint alone makes no new version."""
    states = [entry]
    for metadata_update in reversed(metadata_updates):
        before = states[-1]
        state = replace(
            before,
            attributes=metadata_update.attributes,
            file_metadata=metadata_update.file_metadata,
        )
        if looks_alike(state, before):
            states[-1] = state
        else:
            states.append(
                replace(
                    state, version=metadata_update.version, written_ns=metadata_update.written_ns
                )
            )
    return states[::-1]
