"""All the entries of one key, and the rules for what readers see and what gc may free.

Nothing here does any I/O. A `Moment` selects a point in that history.
"""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import chain, pairwise
from typing import NamedTuple

from msgspec.structs import replace

from fountainstore.errors import REINDEX, NotKept, Purged, Unavailable, printable
from fountainstore.index.entry import DELETED, FILE, PURGE, Entry
from fountainstore.index.horizon import Retention, first_to_include
from fountainstore.index.segment import CorruptRange
from fountainstore.index.sync_records import Recorded, surviving
from fountainstore.index.uploads import SegmentEntry, Upload
from fountainstore.local.metadata import looks_alike
from fountainstore.system.tags import VERSION
from fountainstore.system.times import EPOCH, datetime_of, spell_time, time_of

When = datetime | timedelta | str

SLACK_NS = 60 * 10**9  # How far two correct clocks may differ.


class Moment(NamedTuple):
    """A point in the past: a time, or a version, which does not depend on any clock."""

    text: str  # In a form that `Moment.of` accepts.
    last_ns: int | None = None  # The last nanosecond that it includes. None for a version.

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
    def is_in_the_future(self) -> bool:
        return (self.last_ns or 0) > time.time_ns() + SLACK_NS

    def includes(self, entry: Entry) -> bool:
        if self.last_ns is None:
            return entry.arrival <= self.text
        return entry.written_ns <= self.last_ns

    def is_before(self, version: str, time_ns: int) -> bool:
        """Return True if a write with this version and time came later."""
        return self.text < version if self.last_ns is None else self.last_ns < time_ns


class Horizons(NamedTuple):
    """Readers use the horizon of all the segments. Freeing uses that of the committed ones."""

    seen: Retention
    committed: Retention


@dataclass(slots=True)
class History:
    """One key's entries, each with the segment that holds it."""

    key: str
    found: list[SegmentEntry]  # Objects, tombstones and purges, the highest first. It may be empty.
    horizons: Horizons
    metadata_updates: Sequence[SegmentEntry] = ()  # The highest first.
    corruptions: Sequence[CorruptRange] = ()  # Those that cover this key.
    uploads: Mapping[str, Upload] = field(default_factory=dict)
    sync_records: Sequence[Recorded] = ()  # The highest first. Only the empty key has any.
    # Cached, since maintenance asks about each blob in turn and every version may have its own.
    _kept_by_blob: dict[str, list[SegmentEntry]] | None = None
    _needed_by_blob: dict[str, list[SegmentEntry]] | None = None

    @property
    def corruption(self) -> CorruptRange | None:
        """A corrupt range that may hide a newer version than the highest known one."""
        if not self.corruptions:
            return None
        return self._hiding(self.found[0][0].position if self.found else "")

    @property
    def current(self) -> Entry | None:
        """The entry that a reader gets, or None if the key is deleted or was never put."""
        self._require_nothing_hidden(self.corruption)
        if not self.found or self.found[0][0].is_deleted:
            return None
        return self._states()[0] if self.metadata_updates else self.found[0][0]

    def at(self, moment: Moment | None) -> Entry | None:
        """Return what was `current` then, or raise if that is no longer known (invariant 15)."""
        if not moment:
            return self.current
        oldest, retained = self.horizons.seen.version, list[Entry]()
        if not moment.is_time and moment.text < oldest:
            if moment.text in self.horizons.seen.versions_of(self.key):
                oldest = moment.text
            else:
                retained = self._retained_states()
        states = self._states(oldest)
        # A plain write may outrank a conditional one with a higher version, which stays readable.
        named = (e for e in states + retained if e.kind == FILE and e.version == moment.text)
        entry = next(chain(named, filter(moment.includes, states)), None)
        self._require_nothing_hidden(self._hiding(self.source_of(entry).position if entry else ""))
        last = entry or (states[-1] if states else None)
        if last and last.kind == PURGE:
            if entry or not moment.is_time:
                raise Purged(f"the past of {printable(self.key)} was purged")
        elif last and not entry and last.ends_history(oldest):
            nearest = nearest_snapshots(moment, self.horizons.seen, f"{self.key}/")
            unknown = f"{printable(self.key)} is no longer known as it was at {moment.text}"
            raise NotKept(f"{unknown}. {nearest}" if nearest else unknown)
        return entry if entry and not entry.is_deleted else None

    @property
    def versions(self) -> list[Entry]:
        """The states of the key that have not expired, newest first."""
        self._require_nothing_hidden(self._hiding(""))
        states = {state.order: state for state in self._states() + self._retained_states()}
        return [state for state in states.values() if state.kind != PURGE]

    def clock_warning(self, moment: Moment | None) -> str | None:
        """Return a warning if the versions' times are out of order, so a time may mislead."""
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
        """Return the version of the last write to the key, even if it changed only metadata."""
        entries = (entry for entry, _ in (*self.found, *self.metadata_updates))
        return max(each.version for each in entries if not moment or moment.includes(each))

    def source_of(self, state: Entry) -> Entry:
        """Return the entry that holds a state's bytes. A metadata update has none of its own."""
        return next(entry for entry, _ in self.found if entry.position <= state.position)

    @property
    def kept(self) -> list[SegmentEntry]:
        """The entries that readers use: the highest revision of each unexpired version."""
        return self._under(self.horizons.seen, only_committed=False)

    @property
    def needed(self) -> list[SegmentEntry]:
        """The entries whose bytes must not be freed (invariant 7).

        They are the `kept` ones, and those that would be kept if an uncommitted write were lost.
        """
        return self._under(self.horizons.committed, only_committed=True)

    def kept_in(self, blob: str) -> list[SegmentEntry]:
        """Return the `kept` and `open_parts` entries whose bytes lie in a blob."""
        if self._kept_by_blob is None:
            self._kept_by_blob = _by_blob(self.kept + self.open_parts)
        return self._kept_by_blob.get(blob, [])

    def needed_in(self, blob: str) -> list[SegmentEntry]:
        """Return the `needed` and `pending_parts` entries that need a blob."""
        if self._needed_by_blob is None:
            self._needed_by_blob = _by_blob(self.needed + self.pending_parts)
        return self._needed_by_blob.get(blob, [])

    @property
    def pending_parts(self) -> list[SegmentEntry]:
        """The parts that may yet become an object, as their upload has no committed end."""
        uploads = (each for each in self.uploads.values() if not each.is_over)
        return [part for upload in uploads for part in upload.parts]

    @property
    def open_parts(self) -> list[SegmentEntry]:
        """The parts of open uploads, which are the only parts ever reported lost."""
        return [part for upload in self.uploads.values() if upload.begin for part in upload.parts]

    def open_upload(self, id: str) -> Upload | None:
        self._require_nothing_hidden(self._hiding(id))
        upload = self.uploads.get(id)
        return upload if upload and upload.begin else None

    @property
    def committed(self) -> Entry | None:
        """The highest committed entry. Nothing below it can ever win again."""
        return next((entry for entry, segment in self.found if segment.is_committed), None)

    @property
    def is_gone(self) -> bool:
        """Whether only tombstones are kept."""
        return all(entry.kind == DELETED for entry, _ in self.kept)

    def survivors(self, retention: Retention) -> list[Entry]:
        """Return the entries that a merge must keep, which include tombstones (invariant 11)."""
        entries = [entry for entry, _ in self._under(retention, only_committed=False)]
        if self.metadata_updates:
            updates = (update for update, _ in self.metadata_updates)
            entries += _surviving_updates(retention.versions_of(self.key), entries, updates)
        for upload in self.uploads.values():
            entries += upload.survivors
        if self.sync_records:
            entries += (each.entry for each in surviving(self.sync_records, retention.can_read))
        return entries

    def survivors_of_forget(self, retention: Retention) -> list[Entry]:
        """Return what `gc --forget` keeps: the survivors, less deleted keys and ended uploads."""
        finished = {id for id, upload in self.uploads.items() if upload.is_over}
        is_gone = self.is_gone
        return [
            entry
            for entry in self.survivors(retention)
            if entry.sync or not (entry.event.upload in finished if entry.event else is_gone)
        ]

    def has_entry_for(self, member: Entry) -> bool:
        """Return True if the index has this entry of a pack's table, or a higher one."""
        if member.event and (upload := self.uploads.get(member.event.upload)):
            return upload.has_entry_for(member)
        return bool(self.found) and self.found[0][0].order >= member.order

    def holds_or_has_expired(self, member: Entry) -> bool:
        """Return True if a committed entry holds this pack member's bytes, or has expired them.

        Hashes are compared too, since a pack's table may give a lower version than its write got.
        """
        horizon = first_to_include(self.horizons.committed.versions_of(self.key), member.version)
        return any(
            entry.ends_history(horizon)
            or entry.version == member.version
            or (member.blake3 and entry.blake3 == member.blake3)
            for entry, segment in self.needed
            if segment.is_committed and entry.order >= member.order
        )

    def supersedes(self, member: Entry, folder: str) -> bool:
        """Return True if the bytes of this entry in this blob can never be needed again."""
        return self.is_past(member) and not self.needed_in(folder)

    def superseded_blobs(self) -> dict[str, Entry]:
        """Return the blobs that this key has used and no longer needs, with an entry for each."""
        parts = (part for upload in self.uploads.values() for part in upload.parts)
        past = (e for e, _ in (*self.found[1:], *parts) if e.extents and self.is_past(e))
        blobs = {name: entry for entry in past for name in entry.folders}
        return {name: entry for name, entry in blobs.items() if not self.needed_in(name)}

    def is_past(self, member: Entry) -> bool:
        """Return True if no entry of this key but those now `needed` can need a member's bytes.

        That takes a committed entry at least as high (invariant 7), with no corrupt range that
        could hide a use (12). A part takes a committed end of its upload.
        """
        if member.event or member.parts:
            if self.corruptions:
                return False
            if member.event and (upload := self.uploads.get(member.event.upload)):
                return upload.is_over
        if not (committed := self.committed) or committed.order < member.order:
            return False
        return not self._hiding(member.position) or self.holds_or_has_expired(member)

    def is_accepted_loss(self, entry: Entry) -> bool:
        """Return True for an old version whose loss the operator has accepted."""
        is_flagged = any(extent.is_lost for extent in entry.extents)
        return is_flagged and entry.version != self.found[0][0].version

    def label(self, entry: Entry) -> str:
        """Name an entry in a report, so that an old version is not taken for the current one."""
        if entry.event:
            return f"{self.key} (unfinished upload)"
        is_current = entry.version == self.found[0][0].version
        return self.key if is_current else f"{self.key} (version {entry.version})"

    def _under(self, retention: Retention, only_committed: bool) -> list[SegmentEntry]:
        if len(self.found) < 2:
            return self.found
        return _down_to(retention.versions_of(self.key), self.found, only_committed)

    def _retained_states(self) -> list[Entry]:
        """Return the key's state in each retained snapshot that has one, newest first."""
        if not (snapshots := self.horizons.seen.versions_of(self.key)[1:]):
            return []
        states = self._states(snapshots[-1])
        found = (next((e for e in states if e.ends_history(each)), None) for each in snapshots)
        return list(filter(None, found))

    def _states(self, oldest: str = "") -> list[Entry]:
        """Return the kept entries with their metadata updates applied, newest first.

        They end with the state at the horizon, or at `oldest`. Below the horizon they have gaps.
        An update applies only to the entry just below it, and only if their hashes match.
        Otherwise one that raced with an overwrite would describe the wrong bytes.
        """
        states: list[Entry] = []
        updates = [update for update, _ in reversed(self.metadata_updates)]
        for entry, _ in self.kept:
            above = []
            while updates and updates[-1].version > entry.version:
                above.append(updates.pop())
            own = [each for each in above if entry.extents and each.blake3 == entry.blake3]
            for state in _with_updates(entry, own):
                states.append(state)
                if state.ends_history(oldest or self.horizons.seen.version):
                    return states
        return states

    def _hiding(self, position: str) -> CorruptRange | None:
        return next((each for each in self.corruptions if each.hides(self.key, position)), None)

    def _require_nothing_hidden(self, corruption: CorruptRange | None) -> None:
        """Raise `Unavailable`, so that damage never reads as "not found" (invariant 13)."""
        if corruption:
            raise Unavailable(
                f"{printable(self.key)} is unavailable: no copy of its part of the index can be "
                f"read ({corruption.why}). {REINDEX}"
            )


def _by_blob(found: list[SegmentEntry]) -> dict[str, list[SegmentEntry]]:
    blobs: dict[str, list[SegmentEntry]] = {}
    for each in found:
        for name in each[0].folders:
            blobs.setdefault(name, []).append(each)
    return blobs


def _down_to(
    versions: Sequence[str], found: list[SegmentEntry], only_committed: bool
) -> list[SegmentEntry]:
    """Return the highest revision of each entry that a key's readable `versions` need.

    Those are all down to the one that ends the history, and then the one of each retained snapshot.
    With `only_committed`, an uncommitted entry is returned but displaces nothing below it.
    """
    kept, decided, answered = [], None, 0
    for entry, segment in found:
        if entry.version == decided:
            continue
        if not answered or entry.ends_history(versions[answered]):
            kept.append((entry, segment))
        if segment.is_committed or not only_committed:
            while entry.ends_history(versions[answered]):
                if (answered := answered + 1) == len(versions):
                    return kept
            decided = entry.version
    return kept


def _surviving_updates(
    versions: Sequence[str], entries: list[Entry], updates: Iterable[Entry]
) -> list[Entry]:
    """Return the metadata updates that a key's readable `versions` need, beside these entries.

    One is kept even without its object, which may be in another segment.
    """
    oldest = {v: next((e.version for e in entries if e.ends_history(v)), "") for v in versions}
    kept, done = [], set[object]()
    for update in updates:
        # Skip duplicates. An update up to the horizon also expires older ones of its bytes, unless
        # a snapshot lies between them.
        version = first_to_include(versions, update.version)
        alike = version, update.blake3
        if update.version > oldest[version] and done.isdisjoint((update.version, alike)):
            kept.append(update)
            done.add(alike if update.ends_history(version) else update.version)
    return kept


def nearest_snapshots(moment: Moment, retention: Retention, prefix: str) -> str:
    """Return a sentence that names the retained snapshots on either side of a moment, if any."""
    if not (everywhere := retention.horizon.snapshots):
        return ""
    snapshots = sorted(retention.covering(prefix) or everywhere)
    later = [each for each in snapshots if moment.is_before(each.version, each.time_ns)]
    earlier = [each for each in snapshots if not moment.is_before(each.version, each.time_ns)]
    if any(each.version == moment.text for each in everywhere):
        return (
            "That snapshot is kept, but only with the keys under the prefix of its sync. Give that "
            "prefix with its last slash, as `fountainstore snapshots` shows it."
        )
    names = [
        f"{each.version} of {spell_time(datetime_of(each.time_ns))}"
        for each in earlier[-1:] + later[:1]
    ]
    subject = "snapshots are" if names[1:] else "snapshot is"
    return f"The nearest {subject} {' and '.join(names)}. `fountainstore snapshots` lists them all."


def _with_updates(entry: Entry, updates: list[Entry]) -> list[Entry]:
    """Return an object's states, newest first. A new fingerprint alone makes no new version."""
    states = [entry]
    for update in reversed(updates):
        before = states[-1]
        state = replace(before, attributes=update.attributes, file_metadata=update.file_metadata)
        if looks_alike(state, before):
            states[-1] = state
        else:
            base = entry.base or entry.version
            states.append(
                replace(state, version=update.version, written_ns=update.written_ns, base=base)
            )
    return states[::-1]
