"""The objects of format 2: entries in an index, and bytes in packs."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from fountainstore.errors import FountainstoreError, InvalidValue, ObjectNotFound, Purged
from fountainstore.index.history import Moment
from fountainstore.index.index import Index
from fountainstore.index.replication import replicate_writes
from fountainstore.local.metadata import Kind
from fountainstore.objects.base import Description, Objects
from fountainstore.objects.listing import iterate
from fountainstore.objects.locating import Get, Located, info_of, listed, locate, open_located
from fountainstore.objects.read_ahead import read_ahead
from fountainstore.objects.reader import require_current
from fountainstore.objects.reclaiming import Reclaimer
from fountainstore.objects.transaction import Transaction
from fountainstore.objects.writing import Atomic, Bulk, Put, require_object, tombstone
from fountainstore.packs.info import Listed, ObjectInfo, OnError, ignore_error
from fountainstore.packs.names import encode_key
from fountainstore.system.files import Data


@dataclass(frozen=True)
class IndexedObjects(Objects):
    index: Index
    reclaimer: Reclaimer
    moment: Moment | None = None  # If it is set, they are read as they were then.

    def require_known(self, moment: Moment) -> None:
        """A version that is kept can be read alone, even if the store of its day is not."""
        if moment.is_time:
            self.index.load_view(skip_slow=True).require_known(moment)
        if moment.is_to_come:
            raise InvalidValue(f"{moment.text} is yet to come. Give a time in the past.")

    def begin(self, description: Description) -> Put:
        self.reclaimer.before_write()
        with self.reclaimer.if_full():
            return Put(self.index, self.layouts, self.reclaimer, description)

    def open(self, key: str, salvaging: bool = False) -> Get:
        return open_located(self.index, self._locate(key, salvaging), self.moment)

    def _locate(self, key: str, salvaging: bool = False) -> Located:
        encode_key(key)
        located = locate(self.index, key, self.moment, skip_slow=not salvaging)
        is_the_named_version = self.moment and self.moment.text == located.entry.version
        if not (salvaging or is_the_named_version):
            require_current(self.cluster, located.view.state, key)
        return located

    def stat(self, key: str) -> ObjectInfo:
        located = self._locate(key)
        return info_of(located.entry, located.storage())

    def iterate(
        self, prefix: str, on_error: OnError = ignore_error, brief: bool = False
    ) -> Iterator[Listed]:
        return iterate(self.index, prefix, self.moment, on_error, brief)

    def can_give_back(self, key: str, blake3: str, kind: Kind) -> bool:
        with suppress(FountainstoreError):
            for entry in self.index.with_view(lambda view: view.history(key)).versions:
                if entry.blake3.hex() == blake3 and entry.file_metadata.kind == kind:
                    then = replace(self, moment=Moment(entry.version))
                    if Objects.can_give_back(then, key, blake3, kind):
                        return True
        return False

    def begin_comparing(self, dry_run: bool) -> str:
        """Make sure that what is listed will stay. Return a version for the store as it is now."""
        view = self.index.load_view()
        if not dry_run:
            replicate_writes(self.index, view)
        return max(view.names, default="")

    def only(self, key: str, on_error: OnError) -> Iterator[Listed]:
        """List one key, which may be known of a time at which the whole store is not."""
        try:
            located = self._locate(key)
        except Purged as error:
            on_error(key, error)
        except ObjectNotFound:
            return
        else:
            yield listed(located.entry, located.storage())

    def delete(self, key: str) -> None:
        encode_key(key)
        view = self.index.load_view()
        require_object(self.index, view, key)
        transaction = Transaction(self.index, self.layouts)
        transaction.add(tombstone(key))
        transaction.commit(
            transaction.context(transaction.load_view(key, deletes_only=True, view=view))
        )

    def batch(self) -> Atomic:
        return Atomic(self.index, self.layouts, self.reclaimer)

    def bulk(self) -> Bulk:
        return Bulk(self.index, self.layouts, self.reclaimer)

    def read_ahead(self, wanted: Iterable[Listed]) -> Iterator[tuple[Listed, Data | None]]:
        return read_ahead(self.cluster, wanted)
