"""Rewrite the packs that are partly dead, and combine the very small ones."""

from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import msgspec

from fountainstore.errors import CannotKeepPromise, Unrecoverable, Unsupported
from fountainstore.index.entry import CONTINUED, PURGE, Entry
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.legacy.adoption import entry_key
from fountainstore.maintenance.check.dead_space import MOSTLY_DEAD, DeadSpace, worth_rewriting
from fountainstore.maintenance.check.live_set import LiveSet
from fountainstore.maintenance.check.reports import Fault
from fountainstore.maintenance.gc.sweeper import BlobSummary, Sweeper
from fountainstore.objects.freeing import are_superseded
from fountainstore.objects.moving import Mover, each_entry_in, entries_in, with_room_for
from fountainstore.objects.tables import Table, read_table, tables_in
from fountainstore.objects.transaction import PACK_BYTES, PACK_MEMBERS, EntryId, entry_id
from fountainstore.packs.catalog import list_blob
from fountainstore.packs.failures import lack_of_targets
from fountainstore.packs.names import pack_folder
from fountainstore.shards.layout import Layouts

SMALL_BYTES = 1 << 20
SMALL_AT_ONCE = 8  # Small packs are combined once there are so many.

_Taken = list[tuple[Table, list[Entry] | None]]  # Blobs, with what `_to_move` gave for each.


@dataclass
class Repacking:
    sweeper: Sweeper
    index: Index
    layouts: Layouts
    live_set: LiveSet
    to_erase: Collection[str]  # The blobs to rewrite if anything in them is dead.
    # Whether an entry was moved that names other blobs too. It may need less of those now.
    has_touched_others: bool = False
    with_purged: set[str] = field(default_factory=set)  # New packs that a purge has overtaken.
    _dead: dict[str, DeadSpace] = field(default_factory=dict)  # By blob.

    def run(self, blobs: list[BlobSummary]) -> bool:
        """Repack, keeping different parities apart. Return True if no pack had to be skipped."""
        usages, by_parity = self.live_set.usages, dict[int, list[BlobSummary]]()
        self._dead = {b.name: DeadSpace.of(b.name, usages[b.name], b.members_size) for b in blobs}
        usable, is_clean = [], True
        for blob in blobs:
            if usages[blob.name].has_parts:  # An upload may borrow from any pack.
                is_clean &= not self._must_erase(blob)
            elif blob.is_whole and usages[blob.name].can_move:
                usable.append(blob)
                parity = max(blob.parity, self.live_set.view.state.settings.parity)
                by_parity.setdefault(parity, []).append(blob)
            else:
                is_clean = False
        deadest = worth_rewriting(self.index.cluster, (self._dead[blob.name] for blob in usable))
        due = {each.name for each in deadest}
        done = [self._move(self._choose(alike, due), parity) for parity, alike in by_parity.items()]
        return all(done) and is_clean

    def _choose(self, blobs: list[BlobSummary], due: set[str]) -> list[BlobSummary]:
        """Return the blobs to rewrite, in key order, so that neighbouring keys share a pack."""
        combines = sum(map(self._is_small, blobs)) >= SMALL_AT_ONCE
        chosen = (
            blob
            for blob in blobs
            if blob.name in due
            or (combines and self._is_small(blob))
            or self._is_condemned(blob)
            or self._must_erase(blob)
        )
        return sorted(chosen, key=lambda b: (not self._is_condemned(b), self._keys_in(b)[:1]))

    def _is_small(self, blob: BlobSummary) -> bool:
        """A pack of very many copies has few bytes, but could not be combined with another."""
        usage = self.live_set.usages[blob.name]
        return blob.stored_size < SMALL_BYTES and 2 * len(usage.labels) <= PACK_MEMBERS

    def _must_erase(self, blob: BlobSummary) -> bool:
        return blob.name in self.to_erase and (
            self._dead[blob.name].is_reason_to_move(self.index.cluster) or self._lists_dead(blob)
        )

    def _is_condemned(self, blob: BlobSummary) -> bool:
        """Return True if an earlier gc has left its mark on it. That goes only with the blob."""
        return blob.version in self.live_set.view.listing.condemned

    def _keys_in(self, blob: BlobSummary) -> list[str]:
        return self.live_set.usages[blob.name].keys

    def _live_bytes(self, blob: BlobSummary) -> int:
        return self.live_set.usages[blob.name].live.size

    def _dead_share(self, blob: BlobSummary) -> float:
        return self._dead[blob.name].share

    def _lists_dead(self, blob: BlobSummary) -> bool:
        """Check the table: a dead object may take no room, but a reindex would find it."""
        folder, usage = list_blob(self.index.cluster, blob.name), self.live_set.usages[blob.name]
        if not blob.is_pack:
            return entry_key(list_blob(self.index.cluster, folder.directory)) not in usage.keys
        with suppress(Unrecoverable, Unsupported):
            are_alive = partial(_are_alive, read_table(folder))
            return not self.index.with_view(are_alive, self.live_set.view)
        return False

    def _move(self, blobs: list[BlobSummary], parity: int) -> bool:
        """Move what is needed. Old blobs go as each new pack commits, to need little room."""
        report = self.sweeper.report
        state = self.live_set.view.state
        if blobs and lack_of_targets(state, state.writable, parity):
            return self._give_up(blobs, state.unwritable_note())
        if report.dry_run:
            report.files += sum(blob.files for blob in blobs)
            report.bytes_freed += sum(map(self._gain, blobs))
            return True
        size = min(sum(map(self._live_bytes, blobs)), PACK_BYTES)
        if len(blobs) > 1 and not with_room_for(state, state.spaces(), size, parity):
            # One at a time, the smallest first: each makes room for the next.
            dead = sorted(filter(self._dead_share, blobs), key=self._live_bytes)
            return all(self._move([blob], parity) for blob in dead) and len(dead) == len(blobs)
        mover = Mover(self.index, self.layouts, parity, frees=False)
        try:
            return self._move_with(mover, blobs)
        except CannotKeepPromise as error:
            return self._give_up(blobs, error.why or str(error))
        finally:
            report.bytes_freed -= mover.bytes_written

    def _gain(self, blob: BlobSummary) -> int:
        """Estimate what moving a blob frees. Small ones are mostly headers and padding."""
        if blob.stored_size >= SMALL_BYTES or self._dead_share(blob):
            return int(blob.size * self._dead_share(blob))
        return max(0, int(blob.size - self._live_bytes(blob) * blob.space_factor))

    def _give_up(self, blobs: list[BlobSummary], why: str) -> bool:
        if any(self._dead_share(b) > MOSTLY_DEAD or b.name in self.to_erase for b in blobs):
            problem = (
                f"dead space in packs stays, since no new pack could be written. {why} Nothing is "
                f"lost. Make room, or add a target."
            )
            self.sweeper.report.faults.append(Fault(None, None, problem))
        return False

    def _move_with(self, mover: Mover, blobs: list[BlobSummary]) -> bool:
        taken: _Taken = []
        freed, size, count = [], 0, 0
        tables = self.index.prefetching(self.live_set.view, map(self._table_of, blobs), self._keys)
        for blob, (view, table) in zip(blobs, tables, strict=False):
            entries = self.index.with_view(partial(self._to_move, table), view)
            taken.append((table, entries))
            size, count = size + self._live_bytes(blob), count + len(entries or ())
            if size >= PACK_BYTES or count >= PACK_MEMBERS or blob is blobs[-1]:
                freed.append(self._move_together(mover, taken))
                taken, size, count = [], 0, 0
        why = "it cannot be read, so its pack stays as it is. `fountainstore scrub` says more."
        self.sweeper.report.faults += [Fault(key, None, why) for key in self._still_there(mover)]
        return all(freed)

    def _move_together(self, mover: Mover, taken: _Taken) -> bool:
        """Move the entries of some blobs to one pack, and return True if all the blobs then go."""
        if any(entry_id(e) in mover.moved for _, entries in taken for e in entries or ()):
            # They were looked up before an earlier move, and may have left these blobs with it.
            old, view = [table for table, _ in taken], self.index.load_committed_view()
            taken.clear()
            taken += ((t, self.index.with_view(partial(self._to_move, t), view)) for t in old)
        tables = {table.folder.name: table for table, entries in taken if entries is not None}
        entries = list({entry_id(e): e for _, entries in taken for e in entries or ()}.values())

        def find(view: View) -> list[Entry]:
            known, found = {entry_id(entry): entry for entry in entries}, dict[EntryId, Entry]()
            for name, table in tables.items():
                for entry in each_entry_in(view, name, self._keys(table)):
                    old = known.get(id := entry_id(entry))
                    found[id] = old if old and old == entry else entry  # One copy in memory.
            return list(found.values())

        self.has_touched_others |= any(name not in tables for e in entries for name in e.folders)
        moved = mover.move(tables.keys(), entries, find)
        view = self.index.load_committed_view()
        is_any_purged = self.index.with_view(partial(_is_any_purged, moved), view)
        if is_any_purged:
            self.with_purged.add(pack_folder(mover.pack))
        # This view is quick to search, but would not show an entry that stayed behind.
        view = view.since(mover.version if moved else "")
        emptied = [
            table.folder.name
            for table, own in taken
            if own is not None
            and (not own or moved.issuperset(map(entry_id, own)))
            and are_superseded(self.index, view, own, table.folder.name)
        ]
        removed = self.sweeper.remove_unless_borrowed(self.index, emptied, were_moved=True)
        return len(removed) == len(taken)

    def _keys(self, table: Table) -> list[str]:
        """Return the keys in a blob. The live set may lack some, if it changed views midway."""
        return [*table.keys(), *self.live_set.usages[table.folder.name].keys]

    def _table_of(self, blob: BlobSummary) -> Table:
        folder = list_blob(self.index.cluster, blob.name)
        if blob.is_pack:
            return next(tables_in([folder]))
        key = entry_key(list_blob(self.index.cluster, folder.directory))
        return Table(folder, [Entry(key, blob.version, "", 0)])

    def _still_there(self, mover: Mover) -> list[str]:
        """Return the unreadable versions, except those overwritten or moved by another gc."""

        def find(view: View) -> list[str]:
            pairs = ((entry, view.history(entry.key)) for entry in mover.unreadable)
            return sorted({h.label(e) for e, h in pairs if any(e == kept for kept, _ in h.kept)})

        return self.index.with_view(find) if mover.unreadable else []

    def _to_move(self, table: Table, view: View) -> list[Entry] | None:
        """Return the entries to move out of a blob, or None if it could not be freed afterwards."""
        name, keys = table.folder.name, self._keys(table)
        entries = entries_in(view, name, keys)
        moving = set(map(entry_id, entries))
        members: dict[str, list[Entry]] = {}
        for member in table.members:
            members.setdefault(member.key, []).append(member)
        for history in view.each_history(keys):
            here = history.needed_in(name)
            is_movable = all(s.is_committed and entry_id(e) in moving for e, s in here)
            are_past = all(map(history.is_past, members.get(history.key, ())))
            if history.corruptions or not (is_movable and are_past):
                return None
        return entries if members else None


def _is_any_purged(moved: set[EntryId], view: View) -> bool:
    purges = {
        history.key: next((e.version for e, _ in history.found if e.kind == PURGE), "")
        for history in view.each_history(key for key, _ in moved)
    }
    return any(version <= purges[key] for key, version in moved)


def _are_alive(members: list[Entry], view: View) -> bool:
    """Return True if a pack's table tells only of versions that are needed.

    Its entries may have lower versions than their writes got, and may have moved since. So they are
    matched by what they say of the object. A part or a continued object says only its key.
    """
    needed = {
        key: [entry for entry, _ in history.needed + history.pending_parts if not entry.is_deleted]
        for key, history in view.histories({member.key for member in members}).items()
    }
    listed = Counter[tuple[object, ...]]()
    for member in members:
        if not (member.event or member.kind == CONTINUED):
            listed[_described(member)] += 1
        elif all(entry.order < member.order for entry in needed[member.key]):
            return False
    return listed <= Counter(_described(entry) for own in needed.values() for entry in own)


def _described(entry: Entry) -> tuple[object, ...]:
    description = entry.attributes, entry.metadata, entry.file_metadata, entry.headers
    return entry.key, entry.blake3, msgspec.msgpack.encode(description)
