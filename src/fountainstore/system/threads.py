"""Run work on threads.

These are daemon threads, made on demand. The standard executor joins its threads at exit, so one
read from a hung disk would keep the process alive, and a bounded pool deadlocks under nesting.
"""

import errno
import functools
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ALL_COMPLETED, FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from fountainstore.errors import OutOfResources

Item = TypeVar("Item")
Result = TypeVar("Result")

CORES = min(os.cpu_count() or 1, 4)
DEPTH = 2  # Batches in flight. Memory grows with this, so more cores do not raise it.
_IDLE_SECONDS = 30
_MOMENT_SECONDS, _LONGEST_TURN_SECONDS = 0.003, 0.05

_running = threading.local()


def lock_that_forks_wait_for() -> AbstractContextManager[bool]:
    """Return a lock that `fork` acquires first. A child could never get one that was held."""
    lock = threading.RLock()
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )
    return lock


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Like Python 3.12's: without the lock that all instances of a class would share."""

        def __init__(self, function):
            super().__init__(function)
            self.lock = nullcontext()


def in_batches(items: Iterable[Item], count: int) -> Iterator[list[Item]]:
    """Batch items by their number alone."""
    return in_groups(items, lambda _: 1, count, count)


def in_groups(
    items: Iterable[Item],
    weigh: Callable[[Item], int],
    weight: int,
    count: int,
    growing: bool = False,
) -> Iterator[list[Item]]:
    """Batch items up to a `weight` or `count`. `growing` starts small, to spread a short job.

    >>> list(in_groups([5, 1, 1, 1, 1], int, weight=4, count=3))
    [[5], [1, 1, 1], [1]]
    """
    group: list[Item] = []
    total = 0
    for seen, item in enumerate(items):
        group.append(item)
        total += weigh(item)
        if total >= weight or len(group) >= (min(seen // 8, count) if growing else count):
            yield group
            group, total = [], 0
    if group:
        yield group


class Call(Future[Result]):
    """A call to be made on another thread. While it makes progress it gives a `sign_of_life`."""

    def __init__(self, function: Callable[[], Result]) -> None:
        super().__init__()
        self._function = function
        self.last_sign = time.monotonic(), 1.0
        self.is_unwanted = False  # If set, its next `sign_of_life` raises.

    def due(self, timeout: float, since: float = 0.0) -> float:
        """Return the time at which the call will have been silent for too long."""
        heard, patience = self.last_sign
        return max(heard, since) + timeout * patience

    def run(self, before_answering: Callable[[], None] = lambda: None) -> None:
        _running.call = self
        try:
            answer = partial(self.set_result, self._function())
        except BaseException as error:
            answer = partial(self.set_exception, error)
        _running.call = None  # This and the function may hold large buffers.
        del self._function
        before_answering()
        answer()
        del answer


def sign_of_life(patience: float = 1.0) -> None:
    """Tell whoever waits for this thread's call that it is making progress.

    `patience` announces a step that shows no progress, and may take that many time-outs.
    """
    if call := getattr(_running, "call", None):
        if call.is_unwanted:
            raise OSError(errno.ECANCELED, "it was given up")
        call.last_sign = time.monotonic(), patience


def wait_while_alive(
    calls: Collection[Call[Any]], timeout: float | None, first: bool = False
) -> list[Call[Any]]:
    """Wait for all the calls, or the `first`, unless they stall. Return those that ended."""
    began, left = time.monotonic(), timeout
    until = FIRST_COMPLETED if first else ALL_COMPLETED
    while (late := wait(calls, left, until).not_done) and not (first and len(late) < len(calls)):
        assert timeout is not None
        due = max(call.due(timeout, began) for call in calls if call in late)
        if (left := min(due - time.monotonic(), timeout)) <= 0:
            break
    return [call for call in calls if call.done()]


class _Workers:
    def __init__(self) -> None:
        self.calls: SimpleQueue[Call[Any]] = SimpleQueue()
        self.idle: deque[None] = deque()  # A token for each thread that no call has claimed.
        self.callers: deque[None] = deque()  # And one for each thread that is in `spawn_all`.

    def claim_idle(self) -> bool:
        try:
            self.idle.pop()
        except IndexError:
            return False
        return True

    def work(self) -> None:
        while True:
            try:
                # Idle before the answer, so that the caller's next call needs no new thread.
                self.calls.get(timeout=_IDLE_SECONDS).run(partial(self.idle.append, None))
            except Empty:
                if self.claim_idle():
                    return


_workers = _Workers()
os.register_at_fork(after_in_child=_workers.__init__)  # type: ignore[misc]


def spawn(function: Callable[..., Result], *arguments: Any) -> Call[Result]:
    """Start a call at once. The caller bounds how many it has in flight."""
    if not _workers.claim_idle():
        try:
            threading.Thread(target=_workers.work, name="fountainstore", daemon=True).start()
        except RuntimeError as error:
            raise OutOfResources(
                "this process cannot start another thread. Raise its limit on threads "
                "(`ulimit -u`, a container's pids) or on memory (`ulimit -v`)."
            ) from error
    _workers.calls.put(call := Call(partial(function, *arguments)))
    return call


def spawn_all(functions: Sequence[Callable[[], Result]], brief: bool) -> list[Call[Result]]:
    """Start calls that must not hold each other up, on no more threads than that takes.

    Waking a thread costs more than listing a local directory. So if the calls are `brief`, or other
    callers keep the cores busy anyway, one thread runs them in turn for a few milliseconds. Each
    call that has not begun by then gets its own thread.
    """
    calls = [Call(function) for function in functions]
    waiting = deque(calls)

    def work() -> None:
        with suppress(IndexError):
            while True:
                waiting.popleft().run()

    callers = _workers.callers
    callers.append(None)
    try:
        moments = len(callers) if brief else len(callers) - 1
        if calls and moments:
            wait([spawn(work)], min(moments * _MOMENT_SECONDS, _LONGEST_TURN_SECONDS))
        for _ in range(len(waiting)):
            spawn(work)
    finally:
        callers.pop()
    return calls


class Pipeline(Generic[Result]):
    """Keep up to `depth` calls in flight, and hand back their results in order."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._running: deque[Future[Result]] = deque()

    def push(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """Start a call once there is room. Return the result that made room, if any."""
        finished = [self._running.popleft().result()] if len(self._running) >= self._depth else []
        self._running.append(spawn(function, *arguments))
        return finished

    def take_if_done(self) -> list[Result]:
        """Return the oldest call's result, if that takes no waiting."""
        is_done = self._running and self._running[0].done()
        return [self._running.popleft().result()] if is_done else []

    def drain(self) -> Iterator[Result]:
        """Yield the remaining results."""
        while self._running:
            yield self._running.popleft().result()

    def discard(self) -> None:
        """Let the running calls end, and drop what they return or raise."""
        wait(self._running)
        self._running.clear()


def map_in_lanes(
    function: Callable[[Item], Result], items: Sequence[Item], lanes: int
) -> list[Result]:
    """Like `map`, on up to `lanes` threads that each take the next item. This thread is one."""
    waiting, results = deque(enumerate(items)), dict[int, Result]()

    def work() -> None:
        while True:
            try:
                number, item = waiting.popleft()
            except IndexError:
                return
            try:
                results[number] = function(item)
            except BaseException:
                waiting.clear()
                raise

    others = [spawn(work) for _ in range(min(lanes, len(items)) - 1)]
    try:
        work()
    except Exception:
        wait(others)
        raise
    for call in others:
        call.result()
    return [results[number] for number in range(len(items))]


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], depth: int
) -> Iterator[Result]:
    """Like `map`, but work on up to `depth` items ahead of the consumer."""
    pipeline: Pipeline[Result] = Pipeline(depth)
    try:
        for item in items:
            yield from pipeline.push(function, item)
        yield from pipeline.drain()
    except Exception:
        pipeline.discard()
        raise
