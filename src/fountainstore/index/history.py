"""All that the index says of one key, and what follows from it. Nothing here does any I/O."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from msgspec.structs import replace

from fountainstore.errors import REINDEX, NotKept, Purged, Unavailable, printable
from fountainstore.index.entry import DELETED, PURGE, Entry, Extent
from fountainstore.index.moment import SLACK_NS, Moment
from fountainstore.index.segment import Ruin
from fountainstore.index.steps import Found, Upload
from fountainstore.local.traits import looks_alike


class Horizons(NamedTuple):
    """Readers go by every segment's horizon. What is freed goes by the firm ones alone."""

    seen: str
    firm: str


@dataclass(slots=True)
class History:
    key: str
    found: list[Found]  # The winner first, and no retouches or steps. It may be empty.
    horizons: Horizons
    retouches: Sequence[Found] = ()  # The highest first.
    ruins: Sequence[Ruin] = ()  # Those whose range has this key.
    uploads: Mapping[str, Upload] = field(default_factory=dict)
    # Maintenance asks about one blob after another, and a key may have a blob for each version.
    _kept_by_blob: dict[str, list[Found]] | None = None
    _needed_by_blob: dict[str, list[Found]] | None = None

    @property
    def ruin(self) -> Ruin | None:
        """Set if a later version may be hidden."""
        return self._hiding(self.found[0][0].version if self.found else "") if self.ruins else None

    @property
    def current(self) -> Entry | None:
        """The entry that a reader gets, unless the key is deleted or was never put."""
        self._require_nothing_hidden(self.ruin)
        if not self.found or self.found[0][0].is_deleted:
            return None
        return self._states()[0] if self.retouches else self.found[0][0]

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
        entries = (entry for entry, _ in (*self.found, *self.retouches))
        return max(each.version for each in entries if not moment or moment.includes(each))

    def source_of(self, state: Entry) -> Entry:
        """Return the entry that has the bytes of a state, which may be a retouched one."""
        return next(entry for entry, _ in self.found if entry.version <= state.version)

    @property
    def kept(self) -> list[Found]:
        """The entries that readers go by: the highest of each version that has not expired."""
        return _down_to(self.horizons.seen, self.found, only_firm=False)

    @property
    def needed(self) -> list[Found]:
        """Those that are kept, or would be if a write that is under way came to nothing."""
        return _down_to(self.horizons.firm, self.found, only_firm=True)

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
    def firm(self) -> Entry | None:
        """The highest entry that is sure to stay. Nothing below it can ever win again."""
        return next((entry for entry, segment in self.found if segment.is_firm), None)

    @property
    def is_gone(self) -> bool:
        """Whether nothing but the record of a deletion is kept."""
        return all(entry.kind == DELETED for entry, _ in self.kept)

    def survivors(self, horizon: str) -> list[Entry]:
        """Return what a merge must repeat. It may see a retouch without the object below it."""
        entries = [entry for entry, _ in _down_to(horizon, self.found, only_firm=False)]
        floor = entries[-1].version if entries and entries[-1].ends_history(horizon) else ""
        done: set[object] = set()
        for retouch, _ in self.retouches:
            if retouch.version > floor and done.isdisjoint((retouch.version, retouch.blake3)):
                entries.append(retouch)
                done.add(retouch.blake3 if retouch.ends_history(horizon) else retouch.version)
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
            if not (entry.step.upload in finished if entry.step else is_gone)
        ]

    def knows(self, member: Entry) -> bool:
        """Say whether the index has this entry of a pack's table, or a later word."""
        if member.step and (upload := self.uploads.get(member.step.upload)):
            return upload.knows(member)
        return bool(self.found) and self.found[0][0].order >= member.order

    def accounts_for(self, member: Entry) -> bool:
        """Say whether a firm entry has the bytes that a pack lists so, or has let them expire.

        A pack's table may give a lower version than its write got.
        """
        return any(
            entry.ends_history(self.horizons.firm)
            or entry.version == member.version
            or (member.blake3 and entry.blake3 == member.blake3)
            for entry, segment in self.needed
            if segment.is_firm and entry.order >= member.order
        )

    def is_done_with(self, member: Entry, folder: str) -> bool:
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
        if member.step or member.is_joined:
            if self.ruins or any(upload.pins for upload in self.uploads.values()):
                return False
            if member.step and (upload := self.uploads.get(member.step.upload)):
                return upload.is_over
        if not (firm := self.firm) or firm.order < member.order:
            return False
        return not self._hiding(member.version) or self.accounts_for(member)

    def is_accepted_loss(self, entry: Entry) -> bool:
        """Say whether this is an old version whose loss is no longer to be reported."""
        is_flagged = any(extent.is_lost for extent in entry.extents)
        return is_flagged and entry.version != self.found[0][0].version

    def label(self, entry: Entry) -> str:
        """Name a version in a report. An old one must not be taken for the key's object."""
        if entry.step:
            return f"{self.key} (unfinished upload)"
        is_current = entry.version == self.found[0][0].version
        return self.key if is_current else f"{self.key} (version {entry.version})"

    def _states(self) -> list[Entry]:
        """A retouch counts only for the version just below it, and only if that has its bytes."""
        states: list[Entry] = []
        retouches = [retouch for retouch, _ in reversed(self.retouches)]
        for entry, _ in self.kept:
            above = []
            while retouches and retouches[-1].version > entry.version:
                above.append(retouches.pop())
            own = [each for each in above if entry.extents and each.blake3 == entry.blake3]
            for state in _retouched(entry, own):
                states.append(state)
                if state.ends_history(self.horizons.seen):
                    return states
        return states

    def _hiding(self, version: str) -> Ruin | None:
        return next((ruin for ruin in self.ruins if ruin.hides(self.key, version)), None)

    def _require_nothing_hidden(self, ruin: Ruin | None) -> None:
        if ruin:
            raise Unavailable(
                f"{printable(self.key)} is unavailable: no copy of its part of the index can be "
                f"read ({ruin.why}). {REINDEX}"
            )


def _by_blob(found: list[Found]) -> dict[str, list[Found]]:
    blobs: dict[str, list[Found]] = {}
    for each in found:
        for name in set(each[0].folders):
            blobs.setdefault(name, []).append(each)
    return blobs


def _down_to(horizon: str, found: list[Found], only_firm: bool) -> list[Found]:
    """An entry that is sure outdoes the lower ones of its version, and may end the history."""
    if len(found) < 2:
        return found
    kept, decided = [], None
    for entry, segment in found:
        if entry.version != decided:
            kept.append((entry, segment))
            if segment.is_firm or not only_firm:
                if entry.ends_history(horizon):
                    break
                decided = entry.version
    return kept


def _retouched(entry: Entry, retouches: list[Entry]) -> list[Entry]:
    """Return an object's states, newest first. A new fingerprint alone makes no new version."""
    states = [entry]
    for retouch in reversed(retouches):
        before = states[-1]
        state = replace(before, attributes=retouch.attributes, traits=retouch.traits)
        if looks_alike(state, before):
            states[-1] = state
        else:
            states.append(replace(state, version=retouch.version, written_ns=retouch.written_ns))
    return states[::-1]
