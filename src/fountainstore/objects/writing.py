"""Gather many changes: into one batch, or into the slices of a bulk.

A lone put.
"""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from typing import Self

from fountainstore.errors import (
    FountainstoreError,
    InvalidValue,
    ObjectNotFound,
    StoreFull,
    printable,
)
from fountainstore.index.entry import METADATA_UPDATE, PURGE, Entry
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.objects.base import Description, VersionWriter
from fountainstore.objects.ingest import (
    CompressionQueue,
    ObjectBuffer,
    PendingEntry,
    Unframed,
    size_of,
    take_in,
)
from fountainstore.objects.locating import StorageInfo, info_of, no_object
from fountainstore.objects.reclaiming import Reclaimer
from fountainstore.objects.transaction import PACK_BYTES, Transaction
from fountainstore.packs.catalog import not_found
from fountainstore.packs.info import ObjectInfo, parity_of_copies
from fountainstore.packs.writer import INLINE_BYTES
from fountainstore.shards.frames import FrameWriter
from fountainstore.shards.layout import Layouts
from fountainstore.system.files import Data, aborting
from fountainstore.system.tags import version_before, version_for_copy
from fountainstore.system.threads import spawn

SLICE_MEMBERS = 20_000
SLICE_SECONDS = 30
_KEY_WEIGHT = 16  # So a slice has at most 2 MiB of keys, and its tombstones fit the reserve.


class Put(VersionWriter):
    """One object, streamed into a pack of its own unless it is tiny."""

    def __init__(
        self, index: Index, layouts: Layouts, reclaimer: Reclaimer, description: Description
    ) -> None:
        self._reclaimer = reclaimer
        self._description, self._transaction = description, Transaction(index, layouts)
        self._context = self._transaction.context(self._transaction.load_view(description.key))
        begin_pack = partial(self._transaction.begin_pack, context=self._context)
        self._buffer: ObjectBuffer | None = ObjectBuffer(description.key, begin_pack, INLINE_BYTES)
        self._frames = FrameWriter(self._buffer.write)

    def write(self, data: Data) -> None:
        with self._reclaimer.if_full(), aborting(self):
            self._frames.write(data)

    def commit(self) -> ObjectInfo:
        with self._reclaimer.if_full(), aborting(self):
            return self._commit()

    def _commit(self) -> ObjectInfo:
        assert self._buffer
        contents = self._frames.finish(self._description.attributes)
        member = self._buffer.finish(Entry.of(self._description, contents))
        self._transaction.add(member)
        self._buffer = None
        state = self._context.view.state
        is_late = state.settings.keep_seconds and not state.is_recent  # History goes by its end.
        done = self._transaction.commit(None if is_late else self._context)
        if member.pack:
            return info_of(done.entries[0], StorageInfo.of(member.pack.manifest))
        return info_of(
            done.entries[0], StorageInfo.of_copies(parity_of_copies(done.state, done.holders))
        )

    def abort(self) -> None:
        (self._buffer or self._transaction).abort()


def tombstone(key: str, version: str | None = None) -> PendingEntry:
    """Return a deletion. That of one `version` outranks it, and loses to whatever replaced it."""
    return PendingEntry(
        Entry(key, version_for_copy(version) if version else "", "", time.time_ns())
    )


def require_object(index: Index, view: View | None, key: str) -> None:
    def check(view: View) -> None:
        if not (entry := view.history(key).current):
            raise not_found(view.state, key)
        if not entry.is_object and any(each.current for each in view.scan([], key, f"{key}\0")):
            raise no_object(key)

    index.with_view(check, view)


class _Gathering(ABC):
    """Changes that any thread may add. A failure that may have dropped one of them ends all."""

    def __init__(self, index: Index, layouts: Layouts, reclaimer: Reclaimer) -> None:
        self._index, self._new_transaction = index, partial(Transaction, index, layouts)
        self._transaction, self._queue = self._new_transaction(), CompressionQueue()
        self._reclaimer, self._lock = reclaimer, threading.Lock()
        self._failure: BaseException | None = None

    def put(self, description: Description, pieces: Iterator[Data]) -> int:
        self._require_open()
        self._add(item := take_in(description, pieces, self._transaction.begin_pack))
        return size_of(item)

    def __enter__(self) -> Self:
        self._reclaimer.before_write()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        with self._lock, self._reclaimer.if_full():
            try:
                self._end(kind)
                if isinstance(error := details[0], StoreFull):
                    raise error
            except BaseException:
                self._transaction.abort()
                raise
            finally:
                self._failure = InvalidValue(
                    "this batch has ended. Use it inside its `with` block."
                )

    def _require_open(self) -> None:
        if self._failure:
            raise self._failure

    def _add(self, item: PendingEntry | Unframed) -> None:
        with self._exclusively():
            self._accept(item)

    @contextmanager
    def _exclusively(self) -> Iterator[None]:
        with self._lock:
            self._require_open()
            try:
                yield
            except BaseException as error:
                self._failure = error
                raise

    def _accept(self, item: PendingEntry | Unframed) -> None:
        self._take(self._queue.push(item))

    @abstractmethod
    def _take(self, members: list[PendingEntry]) -> None:
        """Add these to the change."""

    @abstractmethod
    def _end(self, error: type[BaseException] | None) -> None:
        """Commit or abort, now that the block has ended."""


class Atomic(_Gathering):
    """Changes that are seen all together when the block ends, or else never."""

    def __init__(self, index: Index, layouts: Layouts, reclaimer: Reclaimer) -> None:
        super().__init__(index, layouts, reclaimer)
        self._seen: View | None = None
        self._exists: dict[str, bool] = {}  # For the keys that this batch changes.

    def put(self, description: Description, pieces: Iterator[Data]) -> int:
        size = super().put(description, pieces)
        self._exists[description.key] = True
        return size

    def delete(self, key: str, version: str | None = None) -> None:
        self._require_open()
        if key not in self._exists:
            self._require_object(key)
        elif not self._exists[key]:
            raise ObjectNotFound(f"there is no object {printable(key)}: this batch deletes it")
        self._add(tombstone(key, version))
        self._exists[key] = False

    def _require_object(self, key: str) -> None:
        """One look serves many deletes. Only an object that it does not show takes another."""
        with suppress(ObjectNotFound):
            if self._seen:
                return require_object(self._index, self._seen, key)
        self._seen = self._index.load_view()
        return require_object(self._index, self._seen, key)

    def _take(self, members: list[PendingEntry]) -> None:
        for member in members:
            self._transaction.add(member)
            if self._transaction.fills_a_pack:
                self._transaction.write_pack()

    def _end(self, error: type[BaseException] | None) -> None:
        if error:
            self._transaction.abort()
            return
        self._require_open()  # The caller may have caught a failure, and gone on.
        self._take(self._queue.drain())
        if self._transaction.members:
            self._transaction.commit()


class Bulk(_Gathering):
    """Changes that are committed in slices, each while the next is gathered."""

    def __init__(self, index: Index, layouts: Layouts, reclaimer: Reclaimer) -> None:
        super().__init__(index, layouts, reclaimer)
        self._committing: tuple[Transaction, Future[None]] | None = None
        self._size, self._due = 0, time.monotonic() + SLICE_SECONDS
        self._has_looked = False

    def put(self, description: Description, pieces: Iterator[Data]) -> int:
        if not self._has_looked:  # A store that takes nothing says so before a slice is read.
            self._transaction.load_view(description.key)
            self._has_looked = True
        return super().put(description, self._minding_the_time(pieces))

    def _minding_the_time(self, pieces: Iterator[Data]) -> Iterator[Data]:
        """What is finished must not wait for a large object."""
        for piece in pieces:
            yield piece
            if time.monotonic() >= self._due:
                with self._exclusively():
                    self._end_slice_if_due()

    def delete(self, key: str, version: str | None = None) -> None:
        self._add(tombstone(key, version))

    def update_metadata(self, description: Description, blake3: str) -> None:
        """Give an object other attributes and traits, as long as it has these bytes."""
        key, attributes, file_metadata = (
            description.key,
            description.attributes,
            description.file_metadata,
        )
        digest = bytes.fromhex(blake3)
        self._add(
            PendingEntry(
                Entry(
                    key,
                    "",
                    "",
                    0,
                    METADATA_UPDATE,
                    0,
                    digest,
                    attributes,
                    file_metadata=file_metadata,
                )
            )
        )

    def purge(self, entry: Entry, since_ns: int) -> None:
        """Erase a key's versions below a committed entry, of which the first was written then."""
        self._add(
            PendingEntry(Entry(entry.key, version_before(entry.version), "", since_ns, PURGE))
        )

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        try:
            super().__exit__(kind, *details)
        finally:
            if self._committing:
                self._committing[0].is_cancelled = True

    def _accept(self, item: PendingEntry | Unframed) -> None:
        super()._accept(item)
        self._end_slice_if_due()

    def _end_slice_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self._take(self._queue.drain())
            self._end_slice()

    def _take(self, members: list[PendingEntry]) -> None:
        for member in members:
            self._transaction.add(member)
            self._size += member.pack.size if member.pack else len(member.stored)
            self._size += _KEY_WEIGHT * len(member.entry.key) * member.entry.is_deleted
            is_full = self._size >= PACK_BYTES or len(self._transaction.members) >= SLICE_MEMBERS
            if is_full or self._transaction.fills_a_pack:
                self._end_slice()

    def _end(self, error: type[BaseException] | None) -> None:
        """What was added before an error is stored, as it would be one by one. Ctrl-C is heeded."""
        if error and (self._failure or not issubclass(error, Exception)):
            self._transaction.abort()
            return
        with suppress(*[FountainstoreError] * bool(error)):
            self._require_open()
            self._take(self._queue.drain())
            self._end_slice()
            self._wait()

    def _end_slice(self) -> None:
        self._wait()  # So that a later slice outranks an earlier one.
        ended, self._transaction = self._transaction, self._new_transaction()
        self._size, self._due = 0, time.monotonic() + SLICE_SECONDS
        if ended.members:
            self._committing = ended, spawn(_commit, ended)

    def _wait(self) -> None:
        if self._committing:
            self._committing[1].result()


def _commit(transaction: Transaction) -> None:
    with aborting(transaction):
        transaction.commit()
