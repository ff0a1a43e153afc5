"""fsspec's transactions, each as one atomic batch.

A transaction belongs to the code that began it, which a context variable tracks. That reaches into
asyncio's tasks and threads, and so into zarr's. Other threads may work for it or have nothing to do
with it, so their writes are refused: either guess could lose a write, or show half a transaction.
"""

import os
import threading
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

import fsspec.transaction

from fountainstore.errors import InvalidValue
from fountainstore.objects.objects import Objects
from fountainstore.objects.open_batch import OpenBatch
from fountainstore.store.reading import ReadMethods

OUTSIDE = (
    "this file system is in a transaction that this thread is not part of. To take part, enter "
    "the same transaction object with `with`. To write apart from it, make another file system."
)
ELSEWHERE = "a transaction does not reach other processes, so this file system cannot write here"


class _Block(NamedTuple):
    transaction: "Transaction"
    is_outermost: bool


_blocks: ContextVar[tuple[_Block, ...]] = ContextVar("transactions", default=())


class BatchView(ReadMethods):
    """The store as it will be once a batch has committed."""

    def __init__(self, batch: OpenBatch, stored: ReadMethods) -> None:
        self._batch, self._shortfalls = batch, stored._shortfalls

    @property
    def _objects(self) -> Objects:
        return self._batch.objects


class Transaction(fsspec.transaction.Transaction):  # type: ignore[misc]
    """It may be entered again, from any thread. Only the outermost block commits."""

    batch: OpenBatch

    def __init__(self, fs: Any) -> None:
        super().__init__(fs)
        self.process = os.getpid()
        self.made: set[str] = set()  # The file system's empty directories, as it sees them.
        self.cached_files: list[str] = []  # The copies that fsspec's caches have of its writes.
        self.may_be_adopted = False  # Whether a `with` would be that of `start_transaction()`.
        self._made_before: set[str] = set()
        self._inner_blocks, self._has_ended, self._lock = 0, False, threading.Lock()

    @property
    def is_open(self) -> bool:
        return self in self.fs._transactions

    def __enter__(self) -> Self:
        if self.may_be_adopted and entered(self.fs) is self:
            self.may_be_adopted = False
        else:
            self.start()
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self.complete(commit=kind is None)

    def start(self) -> None:
        with self._lock:
            if self._has_ended:
                raise InvalidValue("this transaction has ended. Take another from the file system.")
            if is_outermost := not self.is_open:
                self.fs._require_the_present()
                self.batch = OpenBatch(self.fs.store._migrated())
                self._made_before = set(self.fs._made_outside)
                self.made = set(self._made_before)
                self.fs._transactions.append(self)
            else:
                self._inner_blocks += 1
        still_open = (block for block in _blocks.get() if block.transaction.is_open)
        _blocks.set((*still_open, _Block(self, is_outermost)))

    def complete(self, commit: bool = True) -> None:
        """End the innermost block. If one has failed, the outermost stores nothing either."""
        is_outermost = self._leave()
        with self._lock:
            if not self.is_open:
                if commit:
                    raise InvalidValue("no transaction is open, so nothing was committed")
                return
            if not is_outermost:
                self._inner_blocks -= 1
                if not commit:
                    self.batch.forbid_commit("a block inside it has failed.")
                return
            if self._inner_blocks:
                self.batch.forbid_commit("another thread is still inside it.")
            self._has_ended = True
        try:
            self._end(commit)
        finally:
            self.fs._transactions.remove(self)

    def _leave(self) -> bool:
        """Take the caller out of its innermost block. Return False if that was an inner one."""
        blocks = list(_blocks.get())
        own = [number for number, block in enumerate(blocks) if block.transaction is self]
        is_outermost = not own or blocks.pop(own[-1]).is_outermost
        _blocks.set(tuple(blocks))
        return is_outermost

    def _end(self, commit: bool) -> None:
        if self.process != os.getpid():  # A forked child must neither finish nor undo it.
            return
        try:
            if not commit:
                self.batch.abort()
                return
            self.batch.commit()
            self.cached_files.clear()
            self.fs._made_outside -= self._made_before - self.made
            self.fs._made_outside |= self.made - self._made_before
        finally:
            for path in self.cached_files:  # Or the cache would serve what was never stored.
                with suppress(OSError):
                    os.unlink(path)


def entered(fs: Any) -> Transaction | None:
    """Return the open transaction of a file system that the caller has entered, if any."""
    own = (block.transaction for block in reversed(_blocks.get()) if block.transaction.fs is fs)
    return next((each for each in own if each.is_open), None)


def current(fs: Any) -> Transaction | None:
    """Return the transaction that the caller's reads and writes are part of, if any.

    A thread that Python did not start, such as pyarrow's, only runs what a library was asked to do.
    It cannot enter a transaction by itself, so it is part of the one that is open.
    """
    if not (transactions := list(fs._transactions)):
        return None
    is_native = isinstance(threading.current_thread(), threading._DummyThread)
    found = entered(fs) or (transactions[0] if is_native and len(transactions) == 1 else None)
    return found if found and found.process == os.getpid() else None
