"""Let large transfers take turns, so that many clients need little more memory than a few."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from fountainstore.system.buffers import one_of_many

PLACES = 8  # In each of the two processes.
_PACE_SECONDS = 0.5  # However long the others take, the first in the queue waits no longer.
_PATIENCE_SECONDS = 45  # Clients give up after 60.


class TransferLimiter:
    """Transfers begin in the order in which they came, and once begun they wait for no other."""

    def __init__(self) -> None:
        self._room = threading.Condition()
        self._queue: deque[threading.Event] = deque()  # That of the first is set.
        self._is_at_work: dict[threading.Event, bool] = {}  # For each that has begun.

    @contextmanager
    def turn(self, can_wait: Callable[[], bool]) -> Iterator[Callable[[bool], None]]:
        """Yield a way to say whether the transfer is at work. If not, it takes up no place.

        One that has waited long is asked whether it `can_wait` as long again.
        """
        ticket = threading.Event()
        self._wait(ticket, can_wait)
        try:
            with one_of_many():
                yield partial(self._mark, ticket)
        finally:
            with self._room:
                del self._is_at_work[ticket]
                self._room.notify()

    def _wait(self, ticket: threading.Event, can_wait: Callable[[], bool]) -> None:
        with self._room:
            self._queue.append(ticket)
            self._queue[0].set()
        try:
            while not ticket.wait(_PATIENCE_SECONDS) and can_wait():
                pass
            with self._room:
                if ticket.is_set():
                    self._room.wait_for(self._has_room, _PACE_SECONDS)
                self._is_at_work[ticket] = True
        finally:
            with self._room:
                self._queue.remove(ticket)
                if self._queue:
                    self._queue[0].set()

    def _has_room(self) -> bool:
        return sum(self._is_at_work.values()) < PLACES

    def _mark(self, ticket: threading.Event, is_at_work: bool) -> None:
        with self._room:
            if ticket in self._is_at_work:
                self._is_at_work[ticket] = is_at_work
                self._room.notify()
