"""Move objects to new packs: the same versions, at a higher revision."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from fountainstore.blobs.catalog import look_up
from fountainstore.blobs.info import ObjectInfo
from fountainstore.blobs.stored import StoredObject
from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.index.change import Change, Slot, slot_of
from fountainstore.index.entry import FILE, Entry
from fountainstore.index.get import find_blob
from fountainstore.index.index import Index
from fountainstore.index.intake import Intake
from fountainstore.index.view import View
from fountainstore.shards.layout_cache import Layouts
from fountainstore.system.files import aborting


def entries_in(view: View, blob: str, keys: Iterable[str]) -> list[Entry]:
    """Return the entries by which these keys firmly need a blob, in the order of their bytes.

    Those that only a later release understands are left where they are.
    """
    needed = (each for key in sorted(set(keys)) for each in view.history(key).needed)
    plain = (e for e, segment in needed if segment.is_firm and e.kind == FILE and not e.extents[1:])
    return sorted((e for e in plain if e.folders == [blob]), key=lambda entry: entry.extent.start)


class Mover:
    """Gathers the entries of old blobs into new packs."""

    def __init__(self, index: Index, layouts: Layouts, parity: int, frees: bool = True) -> None:
        self._index, self._new_change = index, partial(Change, index, layouts, parity, frees)
        self._change = self._new_change()
        self.moved: set[Slot] = set()
        self.unreadable: list[Entry] = []
        self.bytes_written = 0
        self.version = ""  # That of the last commit.

    @property
    def is_empty(self) -> bool:
        """Whether all that was taken is committed."""
        return not self._change.members

    def take(self, blob: str, entries: list[Entry]) -> None:
        """Move whichever of these can still be read."""
        if not entries:
            return
        fleet, key = self._index.fleet, entries[0].key
        with (
            aborting(self._change),
            suppress(Unrecoverable, Unsupported),
            StoredObject(*find_blob(fleet, look_up(fleet, blob), key), key) as stored,
        ):
            for entry in entries:
                with suppress(Unrecoverable), aborting(intake := self._intake(entry)):
                    for piece in stored.stored_bytes(entry.extent.start, entry.extent.end):
                        intake.write(bytes(piece))
                    self._change.add(intake.finish(entry))
        self.unreadable += [each for each in entries if slot_of(each) not in self._change.members]
        if self._change.fills_a_pack or self._change.packs:
            self.commit()

    def commit(self) -> None:
        change, self._change = self._change, self._new_change()
        if change.members:
            with aborting(change):
                self.version = change.commit().entries[0].revision
            self.moved.update(change.members)
            self.bytes_written += sum(ObjectInfo.of(pack.manifest).space for pack in change.packs)

    def _intake(self, entry: Entry) -> Intake:
        return Intake(entry.key, self._change.begin_pack)
