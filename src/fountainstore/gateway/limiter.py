"""Limit concurrent large transfers, so that many clients need little more memory than a few."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from fountainstore.system.buffers import one_of_many

SLOTS = 8  # In each of the two processes.
_MAX_WAIT_SECONDS = 0.5  # The head of the queue starts after this, even if no slot is free.
_RECHECK_SECONDS = 45  # Clients give up after 60.


class TransferLimiter:
    """A soft limit. Transfers start in order of arrival, and then never wait for one another."""

    def __init__(self) -> None:
        self._room = threading.Condition()
        self._queue: deque[threading.Event] = deque()  # Only the head's event is set.
        self._is_active: dict[threading.Event, bool] = {}  # For each that has begun.

    @contextmanager
    def slot(self, can_wait: Callable[[], bool]) -> Iterator[Callable[[bool], None]]:
        """Wait for a slot. Yield a function to mark the transfer active or idle, which frees it.

        A long wait calls `can_wait` periodically, and ends at once if that returns False.
        """
        ticket = threading.Event()
        self._wait(ticket, can_wait)
        try:
            with one_of_many():
                yield partial(self._mark, ticket)
        finally:
            with self._room:
                del self._is_active[ticket]
                self._room.notify()

    def _wait(self, ticket: threading.Event, can_wait: Callable[[], bool]) -> None:
        with self._room:
            self._queue.append(ticket)
            self._queue[0].set()
        try:
            while not ticket.wait(_RECHECK_SECONDS) and can_wait():
                pass
            with self._room:
                if ticket.is_set():
                    self._room.wait_for(self._has_room, _MAX_WAIT_SECONDS)
                self._is_active[ticket] = True
        finally:
            with self._room:
                self._queue.remove(ticket)
                if self._queue:
                    self._queue[0].set()

    def _has_room(self) -> bool:
        return sum(self._is_active.values()) < SLOTS

    def _mark(self, ticket: threading.Event, is_active: bool) -> None:
        with self._room:
            if ticket in self._is_active:
                self._is_active[ticket] = is_active
                self._room.notify()
