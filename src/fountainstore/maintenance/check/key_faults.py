"""Turn what was found of packs into what it means for each key."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache

from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.index.entry import Entry, ExtentKind
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.maintenance.check.live_set import LiveSet
from fountainstore.maintenance.check.reports import (
    Fault,
    FaultKind,
    Findings,
    RepairReport,
    unreadable_fault,
)
from fountainstore.objects.reader import read_inline
from fountainstore.packs.catalog import find_named, list_blob
from fountainstore.packs.failures import no_shards
from fountainstore.packs.losses import note_losses
from fountainstore.packs.reader import BlobReader

STRANDED = "it can be read, but other parts of its pack are lost"
MOST_FAULTS = 100_000  # After so many, a fault is told once for its pack.
_MOVABLE = ExtentKind.SHARED_PACK, ExtentKind.OWN_PACK


class KeyFaultMapper:
    """A blob that no key needs any more is no concern, so the index is looked at again."""

    def __init__(self, index: Index, live_set: LiveSet) -> None:
        self._index, self._live_set = index, live_set
        self._look = cache(index.load_view)
        self._keys_now: dict[str, list[str]] = {}  # Of the blobs that are in trouble.
        self._fates: dict[str | None, Fault] = {}  # Of the keys in packs that are partly lost.
        self.stranded: dict[str, dict[str, Entry]] = {}  # By pack and label.
        self.not_current: dict[str, Entry] = {}  # The lost old versions and parts, by label.

    def apply(self, report: Findings, missing: Iterable[str]) -> None:
        """`missing` are the blobs that the index names, and of which no file was found."""
        state = self._live_set.view.state
        report.faults += [unreadable_fault(name, no_shards(name, state)) for name in missing]
        lost = dict.fromkeys([*report.lost, *missing])
        note_losses(self._index.cluster, self._live_set.view.state, lost)
        faulty = dict.fromkeys([*lost, *(f.key for f in report.faults + report.unknown if f.key)])
        views = self._index.prefetching(self._look(), faulty, self._keys_then) if faulty else ()
        for view, name in views:
            entries = self._entries(view, name)
            self._keys_now[name] = list(entries)
            if name not in lost or not entries:
                continue
            if readable := self._readable(name, entries):
                self.stranded[name] = readable
            self._note_lost({label: e for label, e in entries.items() if label not in readable})
        saved = {key for keys in self.stranded.values() for key in keys}
        report.lost = sorted({key for name in lost for key in self._keys_now[name]} - saved)
        report.faults = [
            fault if fault.target else self._fates.get(fault.key, fault)
            for fault in self._by_key(report.faults)
        ]
        report.faults.sort(key=_in_key_order)
        report.unknown = sorted(self._by_key(report.unknown), key=_in_key_order)
        if isinstance(report, RepairReport):
            labels_in = self._live_set.labels_in
            report.mended = list(_for_each_key(report.mended, report.repaired, labels_in))
            keys = (key for name in report.repaired for key in labels_in(name))
            report.repaired = list(dict.fromkeys(keys))

    def examine_entries(self, report: Findings, key: str, read: bool) -> None:
        """Check a key's versions that have no blob: they are tiny, or of a kind we do not know."""
        history = self._index.with_view(lambda view: view.history(key), self._look())
        for entry, _ in history.kept[bool(history.corruption) :]:
            if entry.is_deleted or entry.folders or history.is_accepted_loss(entry):
                continue
            label = history.label(entry)
            report.objects += entry.is_object and label == key
            try:
                if not entry.extent.blob and read:
                    deque(read_inline(entry, 0, entry.size), maxlen=0)
            except Unsupported as error:
                report.unknown.append(unreadable_fault(label, error))
            except Unrecoverable as error:
                report.faults.append(unreadable_fault(label, error))
                report.lost.append(label)
                self._note_lost({label: entry})

    def _note_lost(self, entries: dict[str, Entry]) -> None:
        self.not_current |= {label: e for label, e in entries.items() if label != e.key}

    def _by_key(self, faults: list[Fault]) -> Iterator[Fault]:
        return _for_each_key(faults, [], self._keys_now.__getitem__)

    def _keys_then(self, name: str) -> list[str]:
        return usage.keys if (usage := self._live_set.usages.get(name)) else []

    def _entries(self, view: View, name: str) -> dict[str, Entry]:
        """Return the versions that still need a blob, by their labels."""

        def find(view: View) -> dict[str, Entry]:
            histories = map(view.history, self._keys_then(name))
            held = ((h, entry) for h in histories for entry, _ in h.kept_in(name))
            return {
                history.label(entry): entry
                for history, entry in held
                if entry.file_metadata.kind != "directory" and not history.is_accepted_loss(entry)
            }

        return self._index.with_view(find, view)

    def _readable(self, name: str, entries: dict[str, Entry]) -> dict[str, Entry]:
        """Return the versions whose own stretch of a lost pack can still be read."""
        packed = [each for each in entries.items() if each[1].extents[0].kind in _MOVABLE]
        cluster, readable = self._index.cluster, {}
        with suppress(Unrecoverable, Unsupported):
            folder, manifest = find_named(cluster, list_blob(cluster, name), name)
            if replace(folder, state=replace(folder.state, offline={})).lacks_symbols(manifest):
                return {}
            with BlobReader(folder, manifest, name) as stored:
                for label, entry in sorted(packed, key=lambda each: each[1].extent.start):
                    try:
                        deque(stored.read(0, entry.size, entry.contents), maxlen=0)
                    except Unrecoverable as error:
                        self._fates[label] = unreadable_fault(label, error)
                    else:
                        self._fates[label] = Fault(label, None, STRANDED, FaultKind.DAMAGED)
                        readable[label] = entry
        return dict(sorted(readable.items()))


def _for_each_key(
    faults: list[Fault], order: list[str], keys_in: Callable[[str], list[str]]
) -> Iterator[Fault]:
    """Tell the faults of blobs, first of those in `order`, as faults of their keys."""
    by_blob: dict[str, list[Fault]] = {name: [] for name in ("", *order)}
    for fault in faults:
        by_blob.setdefault(fault.key or "", []).append(fault)
    yield from by_blob.pop("")
    told, summary = 0, set[Fault]()  # The parts of one object often have the same fault.
    for name, own in by_blob.items():
        keys, more = keys_in(name), ""
        if told >= MOST_FAULTS and len(keys) > 1:
            keys, more = keys[:1], f" (also of {len(keys) - 1:,} more objects in its pack)"
        told += len(keys) * len(own)
        faults = [Fault(k, f.target, f.problem + more, f.kind) for k in keys for f in own]
        yield from (fault for fault in faults if fault not in summary)
        summary.update(faults if len(keys) == 1 else ())


def _in_key_order(fault: Fault) -> tuple[bool, str]:
    """The order of the packs means nothing to the user."""
    return fault.key is None, fault.key or ""
