"""Move objects to new packs: the same versions, at a higher revision."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from fountainstore.blobs.catalog import look_up
from fountainstore.blobs.info import ObjectInfo
from fountainstore.blobs.stored import StoredObject
from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.index.entry import FILE, Entry
from fountainstore.index.get import find_blob
from fountainstore.index.index import Index
from fountainstore.index.intake import Intake
from fountainstore.index.transaction import Slot, Transaction, slot_of
from fountainstore.index.view import View
from fountainstore.shards.layout_cache import Layouts
from fountainstore.system.files import aborting


def entries_in(view: View, blob: str, keys: Iterable[str]) -> list[Entry]:
    """Return the entries by which these keys firmly need a blob, in the order of their bytes.

    Those that only a later release understands are left where they are.
    """
    needed = (each for key in sorted(set(keys)) for each in view.history(key).needed_in(blob))
    plain = (e for e, segment in needed if segment.is_firm and e.kind == FILE and not e.extents[1:])
    return sorted(plain, key=lambda entry: entry.extent.start)


class Mover:
    """Gathers the entries of old blobs into new packs."""

    def __init__(self, index: Index, layouts: Layouts, parity: int, frees: bool = True) -> None:
        self._index = index
        self._new_transaction = partial(Transaction, index, layouts, parity, frees)
        self._transaction = self._new_transaction()
        self.moved: set[Slot] = set()
        self.unreadable: list[Entry] = []
        self.bytes_written = 0
        self.version = ""  # That of the last commit.

    @property
    def is_empty(self) -> bool:
        """Whether all that was taken is committed."""
        return not self._transaction.members

    def take(self, blob: str, entries: list[Entry]) -> None:
        """Move whichever of these can still be read."""
        if not entries:
            return
        fleet, key = self._index.fleet, entries[0].key
        with (
            aborting(self._transaction),
            suppress(Unrecoverable, Unsupported),
            StoredObject(*find_blob(fleet, look_up(fleet, blob), key), key) as stored,
        ):
            for entry in entries:
                with suppress(Unrecoverable), aborting(intake := self._intake(entry)):
                    for piece in stored.stored_bytes(entry.extent.start, entry.extent.end):
                        intake.write(bytes(piece))
                    self._transaction.add(intake.finish(entry))
        self.unreadable += [
            each for each in entries if slot_of(each) not in self._transaction.members
        ]
        if self._transaction.fills_a_pack or self._transaction.packs:
            self.commit()

    def commit(self) -> None:
        transaction, self._transaction = self._transaction, self._new_transaction()
        if transaction.members:
            with aborting(transaction):
                self.version = transaction.commit().entries[0].revision
            self.moved.update(transaction.members)
            self.bytes_written += sum(
                ObjectInfo.of(pack.manifest).space for pack in transaction.packs
            )

    def _intake(self, entry: Entry) -> Intake:
        return Intake(entry.key, self._transaction.begin_pack)
