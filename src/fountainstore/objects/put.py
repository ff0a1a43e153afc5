"""Put one object, in a transaction of its own."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from fountainstore.objects.ingest import EntryWriter
from fountainstore.objects.locating import StorageInfo, info_of
from fountainstore.objects.reclaiming import Reclaimer
from fountainstore.objects.transaction import Transaction
from fountainstore.packs.info import Description, ObjectInfo, parity_of_copies
from fountainstore.system.files import Data, aborting


class VersionWriter(ABC):
    """A new version that is being written. Nobody sees it before `commit`."""

    @abstractmethod
    def write(self, data: Data) -> None:
        """Take the next bytes. The caller must not change them afterwards."""

    @abstractmethod
    def commit(self) -> ObjectInfo:
        """Make the version visible and durable. If this raises, call `abort`."""

    @abstractmethod
    def abort(self) -> None:
        """Remove whatever was written."""

    def write_all(self, pieces: Iterable[Data]) -> ObjectInfo:
        """Write these pieces and commit, or abort."""
        with aborting(self):
            for piece in pieces:
                self.write(piece)
            return self.commit()


class Put(VersionWriter):
    """Stores one object, and commits it."""

    def __init__(
        self, transaction: Transaction, reclaimer: Reclaimer, description: Description
    ) -> None:
        self._transaction, self._reclaimer, self._description = transaction, reclaimer, description
        transaction.begin(description.key)
        self._writer = EntryWriter(description.key, transaction)

    def write(self, data: Data) -> None:
        with self._reclaimer.if_full(), aborting(self):
            self._writer.write(data)

    def commit(self) -> ObjectInfo:
        with self._reclaimer.if_full(), aborting(self), self._transaction as transaction:
            transaction.add(self._writer.finish(self._description))
        [entry], state, holders = transaction.result
        if folders := entry.data_folders:
            return info_of(entry, StorageInfo.of(transaction.manifest_of(folders[0])))
        return info_of(entry, StorageInfo.of_copies(parity_of_copies(state, holders)))

    def abort(self) -> None:
        self._writer.abort()
        self._transaction.abort()
