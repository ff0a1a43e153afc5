"""Turn the faults of packs into faults of the keys in them."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache

from fountainstore.errors import FountainstoreError, Unrecoverable, Unsupported
from fountainstore.index.entry import FILE, Entry
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.maintenance.check.live_set import LiveSet, readable_versions
from fountainstore.maintenance.check.reports import (
    Fault,
    FaultKind,
    Findings,
    RepairReport,
    unreadable_fault,
)
from fountainstore.objects.extents import ExtentReader
from fountainstore.objects.open_blobs import OpenBlobs
from fountainstore.packs.catalog import find_named, list_blob
from fountainstore.packs.failures import no_shards
from fountainstore.packs.known_damage import note_losses

MOST_FAULTS = 100_000  # After so many, a pack's faults are reported only for its first key.

Rescuable = dict[str, dict[str, Entry]]  # The readable versions in lost packs, by pack and label.


class KeyFaultMapper:
    """Uses a new view of the index, so that a pack that has been freed meanwhile is no fault."""

    def __init__(self, index: Index, live_set: LiveSet) -> None:
        self._index, self._live_set = index, live_set
        self._fresh_view = cache(index.load_view)
        self._keys_now: dict[str, list[str]] = {}  # By faulty blob.
        self._read_results: dict[str | None, Fault] = {}  # By label, in partly lost packs.
        self.rescuable: Rescuable = {}
        self.rescuable_bytes = 0
        self._lost: set[str] = set()  # Labels.
        self.lost_blobs: set[str] = set()
        self.lost_versions: dict[str, Entry] = {}  # The lost old versions and parts, by label.

    def apply(self, report: Findings, missing: Iterable[str]) -> None:
        """Rewrite the report. `missing` are the blobs that the index names, but no target has."""
        state = self._live_set.view.state
        report.faults += [unreadable_fault(name, no_shards(name, state)) for name in missing]
        lost = dict.fromkeys([*report.lost, *missing])
        self.lost_blobs = set(lost)
        note_losses(self._index.cluster, state, lost)
        faulty = dict.fromkeys([*lost, *(f.key for f in report.faults + report.unknown if f.key)])
        if faulty:
            for view, name in self._index.prefetching(self._fresh_view(), faulty, self._old_keys):
                self._look_up(view, name, is_lost=name in lost)
        report.lost = sorted(self._lost)
        for entries in self.rescuable.values():  # A version may be lost by another of its blobs.
            for label in self._lost & entries.keys():
                del entries[label]
                if self._read_results[label].kind == FaultKind.DAMAGED:
                    del self._read_results[label]
        self.rescuable = {name: entries for name, entries in self.rescuable.items() if entries}
        faults = self._by_key(report.faults)
        report.faults = [f if f.target else self._read_results.get(f.key, f) for f in faults]
        report.faults.sort(key=_in_key_order)
        report.unknown = sorted(self._by_key(report.unknown), key=_in_key_order)
        if isinstance(report, RepairReport):
            labels_in = self._live_set.labels_in
            report.mended = list(_for_each_key(report.mended, report.repaired, labels_in))
            keys = (key for name in report.repaired for key in labels_in(name))
            report.repaired = list(dict.fromkeys(keys))

    def examine_entries(self, report: Findings, key: str, read: bool) -> None:
        """Check a key's versions that have no blob: inline ones, and those of an unknown kind."""
        history = self._index.with_view(lambda view: view.history(key), self._fresh_view())
        for entry, _ in readable_versions(history):
            if entry.is_deleted or entry.folders or history.is_accepted_loss(entry):
                continue
            label = history.label(entry)
            if entry.is_object and label == key:
                report.objects += 1
            try:
                reader = ExtentReader(
                    entry, OpenBlobs(self._index.cluster, self._fresh_view().state)
                )
                if read:
                    deque(reader.read(0, entry.size), maxlen=0)
            except Unsupported as error:
                report.unknown.append(unreadable_fault(label, error))
            except Unrecoverable as error:
                report.faults.append(unreadable_fault(label, error))
                report.lost.append(label)
                self._note_lost({label: entry})

    def _look_up(self, view: View, name: str, is_lost: bool) -> None:
        entries = self._entries(view, name)
        self._keys_now[name] = list(entries)
        if is_lost and entries:
            if readable := self._readable(name, entries):
                self.rescuable[name] = readable
            self._lost |= entries.keys() - readable.keys()
            self._note_lost({label: e for label, e in entries.items() if label not in readable})

    def _note_lost(self, entries: dict[str, Entry]) -> None:
        self.lost_versions |= {label: e for label, e in entries.items() if label != e.key}

    def _by_key(self, faults: list[Fault]) -> Iterator[Fault]:
        return _for_each_key(faults, [], self._keys_now.__getitem__)

    def _old_keys(self, name: str) -> list[str]:
        return usage.keys if (usage := self._live_set.usages.get(name)) else []

    def _entries(self, view: View, name: str) -> dict[str, Entry]:
        """Return the versions that still need a blob, by their labels."""

        def find(view: View) -> dict[str, Entry]:
            histories = map(view.history, self._old_keys(name))
            held = ((h, entry) for h in histories for entry, _ in h.kept_in(name))
            return {
                history.label(entry): entry
                for history, entry in held
                if entry.file_metadata.kind != "directory" and not history.is_accepted_loss(entry)
            }

        return self._index.with_view(find, view)

    def _readable(self, name: str, entries: dict[str, Entry]) -> dict[str, Entry]:
        """Return the versions whose own bytes in a lost pack can still be read."""
        cluster, readable, outcomes = (
            self._index.cluster,
            {},
            dict[object, FountainstoreError | None](),
        )
        is_hopeless, folder = True, list_blob(cluster, name)
        with suppress(Unrecoverable, Unsupported):
            folder, manifest = find_named(cluster, folder, name)
            is_hopeless = bool(manifest.sharding) and not folder.found_shards(manifest.version)
        movable = [
            each for each in entries.items() if each[1].kind == FILE and not each[1].is_placeholder
        ]
        with OpenBlobs(cluster, folder.state, name) as blobs:
            for label, entry in sorted(movable, key=lambda each: each[1].extents[0].start):
                if is_hopeless and name in entry.data_folders:
                    continue
                try:
                    self._read(ExtentReader(entry, blobs), entry, name, outcomes)
                except (Unrecoverable, Unsupported) as error:
                    self._read_results[label] = unreadable_fault(label, error)
                else:
                    problem = "it can be read, but other parts of its pack are lost"
                    self._read_results.setdefault(
                        label, Fault(label, None, problem, FaultKind.DAMAGED)
                    )
                    readable[label] = entry
        return dict(sorted(readable.items()))

    def _read(
        self,
        reader: ExtentReader,
        entry: Entry,
        name: str,
        failures: dict[object, FountainstoreError | None],
    ) -> None:
        """Read an entry's bytes in one blob, or raise. A range that versions share is read once."""
        for span in reader.spans(0, entry.size):
            if not span.extent.blob or entry.folder_of(span.extent) != name:
                continue
            if (where := (span.start, span.end)) not in failures:
                try:
                    deque(reader.read_spans([span]), maxlen=0)
                    failures[where] = None
                    self.rescuable_bytes += span.end - span.start
                except Unrecoverable as error:
                    failures[where] = error
            if failure := failures[where]:
                raise failure


def _for_each_key(
    faults: list[Fault], order: list[str], keys_in: Callable[[str], list[str]]
) -> Iterator[Fault]:
    """Repeat each blob's faults for the keys in it. The blobs in `order` come first."""
    by_blob: dict[str, list[Fault]] = {name: [] for name in ("", *order)}
    for fault in faults:
        by_blob.setdefault(fault.key or "", []).append(fault)
    yield from by_blob.pop("")
    count, seen = 0, set[Fault]()  # The packs of one object often have the same fault.
    for name, own in by_blob.items():
        keys, more = keys_in(name), ""
        if count >= MOST_FAULTS and len(keys) > 1:
            keys, more = keys[:1], f" (also of {len(keys) - 1:,} more objects in its pack)"
        count += len(keys) * len(own)
        faults = [Fault(k, f.target, f.problem + more, f.kind) for k in keys for f in own]
        yield from (fault for fault in faults if fault not in seen)
        seen.update(faults)


def _in_key_order(fault: Fault) -> tuple[bool, str]:
    return fault.key is None, fault.key or ""
