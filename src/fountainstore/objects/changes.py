"""Collect many puts and deletes, and commit them all at once or in slices."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import chain, islice
from typing import Self

from fountainstore.errors import (
    Conflict,
    FountainstoreError,
    InvalidValue,
    KeyExists,
    ObjectNotFound,
    StoreFull,
    printable,
)
from fountainstore.index.entry import METADATA_UPDATE, PURGE, Entry, SyncRecord
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.local.inputs import Input, consume
from fountainstore.local.metadata import FileMetadata
from fountainstore.objects.conditions import Condition
from fountainstore.objects.ingest import (
    PIECE_BYTES,
    CompressionQueue,
    EntryWriter,
    PendingEntry,
    sharing,
)
from fountainstore.objects.reader import only_a_directory
from fountainstore.objects.reclaiming import Reclaimer
from fountainstore.objects.transaction import PACK_BYTES, Transaction
from fountainstore.packs.failures import not_found
from fountainstore.packs.info import Description
from fountainstore.packs.names import encode_key
from fountainstore.shards.description import Attributes
from fountainstore.shards.layout import Layouts
from fountainstore.system.files import Data
from fountainstore.system.progress import Progress, no_progress
from fountainstore.system.tags import version_before, version_for_copy
from fountainstore.system.threads import spawn

SLICE_MEMBERS = 20_000
SLICE_SECONDS = 30
# A deleted key counts as so many times its length. A slice of deletions then has at most 2 MiB of
# keys, and its segment fits into the reserve of a full disk.
_KEY_WEIGHT = 16


class SameBytes(Exception):
    """A put was dropped, since it brought the bytes that are stored already."""


def tombstone(key: str, of: Entry | None = None) -> PendingEntry:
    """Return a deletion. That `of` one version ranks just above it, so later puts survive."""
    version, base = (version_for_copy(of.version), of.base or of.version) if of else ("", "")
    return PendingEntry(Entry(key, version, "", time.time_ns(), base=base))


def require_object(key: str, view: View) -> None:
    """Raise unless a key can be deleted. A directory that is not empty cannot."""
    if not (entry := view.current(key)):
        raise not_found(view.state, key)
    if not entry.is_object and any(each.entry for each in view.lookups([], key, f"{key}\0")):
        raise only_a_directory(key)


def _changed_already(condition: Condition) -> Conflict:
    kind = Conflict if condition.version else KeyExists
    return kind(f"this batch has changed {printable(condition.key)} already")


class Changes(ABC):
    """The puts and deletes of a `with` block. Threads may share it.

    An object that cannot be read fails alone. But after an error that may have dropped other
    changes, such as a pack that could not be written, every further call raises that error.
    """

    def __init__(
        self, index: Index, layouts: Layouts, reclaimer: Reclaimer, before_write: Callable[[], None]
    ) -> None:
        """`before_write` is called at the first change, so an empty block writes nothing."""
        self._index, self._layouts, self._own_packs = index, layouts, dict[str, None]()
        self._conditions: dict[str, Condition] = {}
        self._reclaimer, self._before_write = reclaimer, cache(before_write)
        self._transaction, self._queue = self._new_transaction(), CompressionQueue()
        self._keyring = cache(lambda: index.cluster.keyring)
        self._lock = threading.Lock()
        self._failure: BaseException | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._lock, self._reclaimer.if_full():
            try:
                self._end(error)
                if isinstance(error, StoreFull):
                    raise error  # Again, for the reclaimer to see it.
            except BaseException:
                self._transaction.abort()
                raise
            finally:
                ended = "this batch has ended. Use it inside its `with` block."
                self._failure = InvalidValue(ended)

    @contextmanager
    def expecting(self, condition: Condition | None) -> Iterator[None]:
        """Make the change that this block adds conditional. Its commit may raise `Conflict`."""
        if not (condition and self._needs_checking(condition)):
            yield
            return
        self._begin_change()
        self._conditions[condition.key] = condition.checked_early(self._index)
        try:
            yield
        except BaseException:
            del self._conditions[condition.key]
            raise

    def _needs_checking(self, condition: Condition) -> bool:
        if condition.key in self._conditions:
            raise _changed_already(condition)
        return True

    def put(self, description: Description, pieces: Iterator[Data], unless: bytes = b"") -> Entry:
        """Add an object, and return its entry. Only a large object's has its extents yet.

        If its BLAKE3 proves to be `unless`, remove what was written and raise `SameBytes`.
        """

        def describe() -> Description:
            if unless and writer.digest() == unless:
                raise SameBytes
            return description

        self._begin_change()
        first = list(islice(pieces, 2))
        if len(first) < 2 and sum(map(len, first)) <= PIECE_BYTES:
            pending = PendingEntry.of_bytes(description, b"".join(first), self._keyring())
            if pending.entry.blake3 == unless:
                raise SameBytes
        else:
            writer = EntryWriter(
                description.key, self._transaction, base=self._base_of(description.key)
            )
            pending = writer.write_all(chain(first, pieces), describe)
        self._add(pending)
        return pending.entry

    def share(self, description: Description, source: Entry) -> bool:
        """Add an object with the bytes of a stored one. Return False if it must be put instead.

        That is so if a blob of the source is damaged or gone, or if gc is about to delete it.
        """
        self._begin_change()
        with self._exclusively():
            self._take(self._queue.drain())  # Now, so that the pin and the entry are in one slice.
            folders = source.data_folders
            if len(self._transaction.pin.borrow(folders, needs_full_parity=False)) < len(folders):
                return False
            self._take([sharing(source, description).based_on(self._base_of(description.key))])
        return True

    def prepare_to_share(self, sources: Iterable[Entry]) -> set[str]:
        """Pin the blobs of many objects in one round. Return those that can be shared."""
        if not (folders := {name for source in sources for name in source.data_folders}):
            return set()
        self._begin_change()
        with self._exclusively():
            return set(self._transaction.pin.borrow(folders, needs_full_parity=False))

    def put_input(
        self, description: Description, data: Input, progress: Progress = no_progress
    ) -> int:
        """Add bytes, a stream or a path, and return the size.

        A path's own status goes before the given attributes, which are those of its directories.
        """

        def add(pieces: Iterator[Data], own: Attributes, metadata: FileMetadata) -> int:
            attributes = own + description.attributes if own else ()
            whole = description._replace(attributes=attributes, file_metadata=metadata)
            return self.put(whole, pieces).size

        encode_key(description.key)
        return consume(data, progress, add)

    def delete(self, key: str, of: Entry | None = None) -> None:
        """Delete a key. With the deletion `of` one version, a put that has replaced it stays."""
        self._add(tombstone(key, of))

    def _new_transaction(self) -> Transaction:
        transaction = Transaction(self._index, self._layouts, own_packs=self._own_packs)
        transaction.conditions = self._conditions
        return transaction

    def _base_of(self, key: str) -> str:
        return self._conditions[key].base if key in self._conditions else ""

    def _begin_change(self) -> None:
        self._require_no_failure()
        self._before_write()

    def _require_no_failure(self) -> None:
        if self._failure:
            raise self._failure

    def _add(self, item: PendingEntry) -> None:
        self._begin_change()
        with self._exclusively():
            self._accept(item.based_on(self._base_of(item.entry.key)))

    @contextmanager
    def _exclusively(self) -> Iterator[None]:
        """Hold the lock. An error in the block may have dropped changes, so it is remembered."""
        with self._lock:
            self._require_no_failure()
            try:
                yield
            except BaseException as error:
                self._failure = error
                raise

    def _accept(self, item: PendingEntry) -> None:
        self._take(self._queue.push(item))

    @abstractmethod
    def _take(self, ready: list[PendingEntry]) -> None:
        """Add entries whose bytes are compressed to the transaction."""

    @abstractmethod
    def _end(self, error: BaseException | None) -> None:
        """Commit or abort, now that the block has ended."""


class AtomicChanges(Changes):
    """Commits everything at the end of the block, or nothing if the block raises."""

    def __init__(
        self, index: Index, layouts: Layouts, reclaimer: Reclaimer, before_write: Callable[[], None]
    ) -> None:
        super().__init__(index, layouts, reclaimer, before_write)
        self._view: View | None = None
        self._exists: dict[str, bool] = {}  # For each key that this batch changes.

    def _needs_checking(self, condition: Condition) -> bool:
        """A key that this batch has changed already is compared with that change."""
        if condition.key not in self._exists:
            return super()._needs_checking(condition)
        if condition.version or self._exists[condition.key]:
            raise _changed_already(condition)
        return False

    def put(self, description: Description, pieces: Iterator[Data], unless: bytes = b"") -> Entry:
        entry = super().put(description, pieces, unless)
        self._exists[description.key] = True
        return entry

    def share(self, description: Description, source: Entry) -> bool:
        if is_shared := super().share(description, source):
            self._exists[description.key] = True
        return is_shared

    def delete(self, key: str, of: Entry | None = None) -> None:
        self._begin_change()
        if key not in self._exists:
            if not of:  # Otherwise the caller has seen it.
                self._require_object(key)
        elif not self._exists[key]:
            raise ObjectNotFound(f"there is no object {printable(key)}: this batch deletes it")
        super().delete(key, of)
        self._exists[key] = False

    def _require_object(self, key: str) -> None:
        """Check many deletes against one view, and load a new one only if a key is not in it."""
        with suppress(ObjectNotFound):
            if self._view:
                return self._index.with_view(partial(require_object, key), self._view)
        self._view = self._index.load_view()
        return self._index.with_view(partial(require_object, key), self._view)

    def _take(self, ready: list[PendingEntry]) -> None:
        for pending in ready:
            self._transaction.add(pending)

    def _end(self, error: BaseException | None) -> None:
        if error:
            self._transaction.abort()
            return
        with self._transaction:
            self._require_no_failure()  # The caller may have caught it, and carried on.
            self._take(self._queue.drain())


class BulkChanges(Changes):
    """Commits in slices, each in the background while the next is collected."""

    def __init__(
        self, index: Index, layouts: Layouts, reclaimer: Reclaimer, before_write: Callable[[], None]
    ) -> None:
        super().__init__(index, layouts, reclaimer, before_write)
        self._committing: tuple[Transaction, Future[None]] | None = None
        self._size, self._due = 0, time.monotonic() + SLICE_SECONDS
        self._has_checked = False
        self.first_record: SyncRecord | None = None  # It goes with the first change, if any comes.

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            super().__exit__(kind, error, traceback)
        finally:
            if self._committing:
                self._committing[0].is_cancelled = True

    def put(self, description: Description, pieces: Iterator[Data], unless: bytes = b"") -> Entry:
        if not self._has_checked:  # Fail before a whole slice is read, if nothing can be written.
            self._begin_change()
            self._transaction.prepare_write(description.key)
            self._has_checked = True
        return super().put(description, self._ending_due_slices(pieces), unless)

    def flush(self) -> None:
        """Commit all that was added so far, and wait for that."""
        with self._exclusively():
            self._flush()

    def update_metadata(self, description: Description, blake3: str) -> None:
        """Give an object new attributes and file metadata, provided that it has these bytes."""
        entry = Entry(
            description.key,
            version="",
            revision="",
            written_ns=0,
            kind=METADATA_UPDATE,
            blake3=bytes.fromhex(blake3),
            attributes=description.attributes,
            file_metadata=description.file_metadata,
        )
        self._add(PendingEntry(entry))

    def purge(self, entry: Entry, since_ns: int) -> None:
        """Erase a key's versions below a committed entry. The oldest was written at `since_ns`."""
        version = version_before(entry.version)
        self._add(PendingEntry(Entry(entry.key, version, "", since_ns, PURGE, base=entry.base)))

    def record(self, record: SyncRecord) -> None:
        """Add a sync record. It replaces an earlier one that is in the same slice."""
        self._add(PendingEntry(Entry.of_sync(record)))

    def _begin_change(self) -> None:
        super()._begin_change()
        if self.first_record:
            with self._exclusively():
                if record := self.first_record:
                    self._transaction.add(PendingEntry(Entry.of_sync(record)), write_packs=False)
                self.first_record = None

    def _ending_due_slices(self, pieces: Iterator[Data]) -> Iterator[Data]:
        """Pass the pieces on, and commit on time what is finished while a large object is read."""
        for piece in pieces:
            yield piece
            if time.monotonic() >= self._due:
                with self._exclusively():
                    self._end_slice_if_due()

    def _accept(self, item: PendingEntry) -> None:
        super()._accept(item)
        self._end_slice_if_due()

    def _take(self, ready: list[PendingEntry]) -> None:
        for pending in ready:
            self._transaction.add(pending, write_packs=False)  # The commit does, in the background.
            self._size += pending.held_bytes + sum(pack.size for pack in pending.packs)
            self._size += pending.entry.file_metadata.xattr_bytes
            if pending.entry.is_deleted:
                self._size += _KEY_WEIGHT * len(pending.entry.key)
            is_full = self._size >= PACK_BYTES or len(self._transaction.pending) >= SLICE_MEMBERS
            if is_full or self._transaction.fills_a_pack:
                self._end_slice()

    def _end(self, error: BaseException | None) -> None:
        """Commit the rest, even after the caller's own error, as single puts would have been.

        After Ctrl-C, or a failure of ours, nothing more is written.
        """
        if error and (self._failure or not isinstance(error, Exception)):
            self._transaction.abort()
            return
        try:
            self._require_no_failure()
            self._flush()
        except FountainstoreError:
            if not error:  # Otherwise this one would hide it.
                raise

    def _flush(self) -> None:
        self._take(self._queue.drain())
        self._end_slice()
        self._wait()

    def _end_slice_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self._take(self._queue.drain())
            self._end_slice()

    def _end_slice(self) -> None:
        self._wait()  # Slices commit in order, so that a later one gets a higher version.
        ended, self._transaction = self._transaction, self._new_transaction()
        self._size, self._due = 0, time.monotonic() + SLICE_SECONDS
        if ended.pending:
            self._committing = ended, spawn(ended.commit)
        else:
            ended.abort()  # It may have pinned something.

    def _wait(self) -> None:
        if self._committing:
            self._committing[1].result()
