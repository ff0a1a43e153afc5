"""Let large transfers take turns, so that memory has a bound however many clients there are."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from fountainstore.system.buffers import one_of_many

PLACES = 40
SLOW_SECONDS = 0.5  # A client that keeps us waiting so long gives up its place, and goes on.
_PATIENCE_SECONDS = 30  # Clients give up after about twice that.


class Place:
    """One transfer's turn."""

    def __init__(self, places: threading.Semaphore) -> None:
        self._places, self._once = places, threading.Lock()
        self._is_held = places.acquire(timeout=_PATIENCE_SECONDS)

    def give_up(self) -> None:
        if self._once.acquire(blocking=False) and self._is_held:
            self._places.release()


class Crowd:
    def __init__(self) -> None:
        self._places = threading.Semaphore(PLACES)

    @contextmanager
    def turn(self) -> Iterator[Place]:
        with ExitStack() as stack:
            stack.callback((place := Place(self._places)).give_up)
            stack.enter_context(one_of_many())
            yield place
