"""Rewrite the packs that are partly dead, and gather the very small ones."""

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
SMALL_AT_ONCE = 8  # Small packs are gathered once there are so many.


@dataclass
class Repacking:
    sweeper: Sweeper
    index: Index
    layouts: Layouts
    live_set: LiveSet
    is_thorough: bool  # Whether anything dead at all is reason to rewrite a pack.

    def run(self, blobs: list[BlobSummary]) -> bool:
        """Say whether all that called for it was done. Unlike parities do not share a pack."""
        by_parity: dict[int, list[BlobSummary]] = {}
        blobs = [blob for blob in blobs if not self.live_set.usages[blob.name].is_fixed]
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
        """Return them by their first keys, so that neighbours come to share a pack."""
        gathers = sum(blob.stored_size < SMALL_BYTES for blob in blobs) >= SMALL_AT_ONCE
        chosen = (
            blob
            for blob in blobs
            if self._dead_share(blob) > MOSTLY_DEAD
            or (gathers and blob.stored_size < SMALL_BYTES)
            or (self.is_thorough and (self._dead_share(blob) or self._lists_more(blob)))
        )
        return sorted(chosen, key=lambda blob: self._keys_in(blob)[:1])

    def _keys_in(self, blob: BlobSummary) -> list[str]:
        return self.live_set.usages[blob.name].keys

    def _dead_share(self, blob: BlobSummary) -> float:
        return self.live_set.usages[blob.name].dead_share(blob.members_size)

    def _lists_more(self, blob: BlobSummary) -> bool:
        """An empty object takes no room in a pack, but `--reindex` would find it there."""
        with suppress(Unrecoverable, Unsupported):
            members = read_table(list_blob(self.index.cluster, blob.name)) if blob.is_pack else []
            return len(members) > len(self.live_set.usages[blob.name].labels)
        return False

    def _move(self, blobs: list[BlobSummary], parity: int) -> bool:
        """Old blobs go as soon as each new pack is there, so that little room is needed."""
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
        """Estimate what its move frees. Small blobs are mostly labels, manifests and padding."""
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
        """The live set will not do: it may have gone on from a newer view, and seen only a part."""
        folder = list_blob(self.index.cluster, blob.name)
        if blob.is_pack:
            return next(tables_in([folder]))
        return Table(folder, [Entry(key, blob.version, "", 0) for key in self._keys_in(blob)])

    def _still_there(self, mover: Mover) -> list[str]:
        """A read also fails when its object was overwritten, or moved by another gc."""

        def find(view: View) -> list[str]:
            pairs = ((entry, view.history(entry.key)) for entry in mover.unreadable)
            return sorted(h.label(e) for e, h in pairs if any(e == kept for kept, _ in h.kept))

        return self.index.with_view(find) if mover.unreadable else []

    def _free(self, view: View, mover: Mover, name: str, entries: list[Entry] | None) -> bool:
        """The view shows only the move and what came after, so not an entry that stayed behind."""
        if entries is None or not mover.moved.issuperset(map(entry_id, entries)):
            return False
        return are_superseded(self.index, view, entries, name) and self.sweeper.remove_blob(name)


def _to_move(table: Table, view: View) -> list[Entry] | None:
    """Return the entries whose move would leave a blob needless, if there are such."""
    name = table.folder.name
    entries = entries_in(view, name, table.keys())
    moving = set(map(entry_id, entries))
    for member in table.members:
        history = view.history(member.key)
        here = history.needed_in(name)
        can_go = all(segment.is_committed and entry_id(entry) in moving for entry, segment in here)
        is_known = (
            history.committed
            and history.committed.order >= member.order
            and not history.corruptions
        )
        if not (can_go and is_known):
            return None
    return entries if table.members else None
