"""Rewrite the packs that are partly dead, and combine the very small ones."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from fountainstore.errors import CannotKeepPromise, Unrecoverable, Unsupported
from fountainstore.index.entry import Entry
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.maintenance.check.live_set import MOSTLY_DEAD, LiveSet
from fountainstore.maintenance.check.reports import Fault
from fountainstore.maintenance.gc.sweeper import BlobSummary, Sweeper
from fountainstore.objects.freeing import are_superseded
from fountainstore.objects.moving import Mover, entries_in, with_room_for
from fountainstore.objects.tables import Table, read_table, tables_in
from fountainstore.objects.transaction import PACK_BYTES, entry_id
from fountainstore.packs.catalog import list_blob
from fountainstore.packs.failures import lack_of_targets
from fountainstore.shards.layout import Layouts

SMALL_BYTES = 1 << 20
SMALL_AT_ONCE = 8  # Small packs are combined once there are so many.


@dataclass
class Repacking:
    sweeper: Sweeper
    index: Index
    layouts: Layouts
    live_set: LiveSet
    is_thorough: bool  # Whether to rewrite every pack that has any dead member.

    def run(self, blobs: list[BlobSummary]) -> bool:
        """Repack, keeping different parities apart. Return True if no pack had to be skipped."""
        by_parity: dict[int, list[BlobSummary]] = {}
        blobs = [blob for blob in blobs if not self.live_set.usages[blob.name].is_upload]
        usable = list(filter(self._can_move, blobs))
        for blob in usable:
            parity = max(blob.parity, self.live_set.view.state.settings.parity)
            by_parity.setdefault(parity, []).append(blob)
        done = [self._move(self._choose(alike), parity) for parity, alike in by_parity.items()]
        return all(done) and len(usable) == len(blobs)

    def _can_move(self, blob: BlobSummary) -> bool:
        usage = self.live_set.usages[blob.name]
        return blob.is_whole and usage.is_committed and not usage.has_lost

    def _choose(self, blobs: list[BlobSummary]) -> list[BlobSummary]:
        """Return the blobs to rewrite, in key order, so that neighbouring keys share a pack."""
        combines = sum(blob.stored_size < SMALL_BYTES for blob in blobs) >= SMALL_AT_ONCE
        chosen = (
            blob
            for blob in blobs
            if self._dead_share(blob) > MOSTLY_DEAD
            or (combines and blob.stored_size < SMALL_BYTES)
            or (self.is_thorough and (self._dead_share(blob) or self._has_dead_members(blob)))
        )
        return sorted(chosen, key=lambda blob: self._keys_in(blob)[:1])

    def _keys_in(self, blob: BlobSummary) -> list[str]:
        return self.live_set.usages[blob.name].keys

    def _dead_share(self, blob: BlobSummary) -> float:
        return self.live_set.usages[blob.name].dead_share(blob.members_size)

    def _has_dead_members(self, blob: BlobSummary) -> bool:
        """Check the table: a dead empty object takes no room, but a reindex would find it."""
        with suppress(Unrecoverable, Unsupported):
            members = read_table(list_blob(self.index.cluster, blob.name)) if blob.is_pack else []
            return len(members) > len(self.live_set.usages[blob.name].labels)
        return False

    def _move(self, blobs: list[BlobSummary], parity: int) -> bool:
        """Move the live objects. Old blobs go as each new pack commits, to need little room."""
        report = self.sweeper.report
        state = self.live_set.view.state
        if blobs and lack_of_targets(state, state.writable, parity):
            return self._give_up(blobs, state.unwritable_note())
        if report.dry_run:
            report.files += sum(blob.files for blob in blobs)
            report.bytes_freed += sum(map(self._gain, blobs))
            return True
        live = {blob: self.live_set.usages[blob.name].stored for blob in blobs}
        size = min(sum(live.values()), PACK_BYTES)
        if len(blobs) > 1 and not with_room_for(state, state.spaces(), size, parity):
            # One at a time, the smallest first: each makes room for the next.
            dead = sorted(filter(self._dead_share, blobs), key=live.__getitem__)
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
        return max(0, int(blob.size - self.live_set.usages[blob.name].stored * blob.space_factor))

    def _give_up(self, blobs: list[BlobSummary], why: str) -> bool:
        if any(map(self._dead_share, blobs)):
            problem = (
                f"dead space in packs stays, since no new pack could be written. {why} Nothing is "
                f"lost. Make room, or add a target."
            )
            self.sweeper.report.faults.append(Fault(None, None, problem))
        return False

    def _move_with(self, mover: Mover, blobs: list[BlobSummary]) -> bool:
        taken: dict[str, list[Entry] | None] = {}
        freed: list[bool] = []
        tables = map(self._table_of, blobs)
        for before, table in self.index.prefetching(self.live_set.view, tables, Table.keys):
            name = table.folder.name
            taken[name] = entries = self.index.with_view(partial(_to_move, table), before)
            mover.take(name, entries or [])
            if name == blobs[-1].name:
                mover.commit()
            if mover.is_empty:
                view = self.index.load_committed_view().since(mover.version)
                freed += (self._free(view, mover, *each) for each in taken.items())
                taken, mover.moved = {}, set()
        why = "it cannot be read, so its pack stays as it is. `fountainstore scrub` says more."
        self.sweeper.report.faults += [Fault(key, None, why) for key in self._still_there(mover)]
        return all(freed)

    def _table_of(self, blob: BlobSummary) -> Table:
        """Return a blob's members. The live set may lack some, if it had to change views midway."""
        folder = list_blob(self.index.cluster, blob.name)
        if blob.is_pack:
            return next(tables_in([folder]))
        return Table(folder, [Entry(key, blob.version, "", 0) for key in self._keys_in(blob)])

    def _still_there(self, mover: Mover) -> list[str]:
        """Return the unreadable versions, except those overwritten or moved by another gc."""

        def find(view: View) -> list[str]:
            pairs = ((entry, view.history(entry.key)) for entry in mover.unreadable)
            return sorted(h.label(e) for e, h in pairs if any(e == kept for kept, _ in h.kept))

        return self.index.with_view(find) if mover.unreadable else []

    def _free(self, view: View, mover: Mover, name: str, entries: list[Entry] | None) -> bool:
        """Remove a blob if all its entries moved. `view` would not show one that stayed behind."""
        if entries is None or not mover.moved.issuperset(map(entry_id, entries)):
            return False
        return are_superseded(self.index, view, entries, name) and self.sweeper.remove_blob(name)


def _to_move(table: Table, view: View) -> list[Entry] | None:
    """Return the entries to move out of a blob, or None if it could not be freed afterwards."""
    name = table.folder.name
    entries = entries_in(view, name, table.keys())
    moving = set(map(entry_id, entries))
    for member in table.members:
        history = view.history(member.key)
        here = history.needed_in(name)
        can_go = all(segment.is_committed and entry_id(entry) in moving for entry, segment in here)
        is_known = history.committed and history.committed.order >= member.order
        if history.corruptions or not (can_go and is_known):
            return None
    return entries if table.members else None
