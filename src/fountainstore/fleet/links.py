"""Ask many targets something at once, and remember those that keep us waiting."""

import errno
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from fountainstore.errors import raise_if_exhausted
from fountainstore.shards.reads import PATIENCE_SECONDS
from fountainstore.system.threads import Call, spawn, spawn_all, wait_while_alive
from fountainstore.targets.protocol import Target

Result = TypeVar("Result")

_SLOW_SECONDS = 300  # How long a target that kept a read waiting is read last.
_MOST_UNANSWERED = 16


@dataclass(eq=False)
class Link:
    """A location, and what we remember of how it answers."""

    target: Target
    slow_until: float = 0.0
    _unanswered: list[tuple[Call[Any], float]] = field(default_factory=list)

    @property
    def is_slow(self) -> bool:
        return time.monotonic() < self.slow_until

    @property
    def is_hung(self) -> bool:
        """Whether a call that was left behind has been silent for its time-out."""
        self._unanswered = [each for each in self._unanswered if not each[0].done()]
        return any(call.due(timeout) <= time.monotonic() for call, timeout in self._unanswered)

    @property
    def is_backed_up(self) -> bool:
        """Whether so many calls wait for it that a read, which can do without, adds no more."""
        return len(self._unanswered) >= _MOST_UNANSWERED

    def mark_slow(self) -> None:
        if not self.is_slow:
            self.slow_until = time.monotonic() + _SLOW_SECONDS

    def leave_behind(self, call: Call[Any], timeout: float) -> None:
        self.mark_slow()
        self._unanswered.append((call, timeout))


def ask_all(
    links: Iterable[Link],
    question: Callable[[Link], Result],
    timeout: float,
    spare: int = 0,
    brief: bool = True,
) -> dict[Link, Result | OSError]:
    """Ask every link at once. Up to `spare` of them are not waited for if they are slow."""
    links = list(links)
    near, calls = [], {}
    for link in (link for link in links if not (link.is_hung or (spare and link.is_backed_up))):
        if link.target.is_local and not link.is_slow:
            near.append(link)
        else:
            calls[link] = spawn(question, link)
    calls.update(zip(near, spawn_all([partial(question, n) for n in near], brief), strict=True))
    if not all(call.done() for call in calls.values()):  # Disks have mostly answered by now.
        if spare:
            _wait_for_most(calls, len(links) - spare, timeout)
        else:
            wait_while_alive(calls.values(), timeout)
    return {link: _answer(link, calls.get(link), timeout) for link in links}


def ask_in_turn(
    links: Iterable[Link], question: Callable[[Link], Result], timeout: float
) -> Iterator[tuple[Link, Result | OSError]]:
    """Yield answers as they come. The next link is asked when one is spurned, or is late."""
    waiting = deque(links)
    running: dict[Call[Result], Link] = {}
    while waiting or running:
        if waiting and not (link := waiting.popleft()).is_hung:
            running[spawn(question, link)] = link
        if waiting:
            wait(running, PATIENCE_SECONDS, FIRST_COMPLETED)
            for call, link in running.items():
                if not call.done():
                    link.mark_slow()
            over = [call for call in running if call.done()]
        else:
            over = wait_while_alive(running, timeout, first=True) or list(running)
        for call in over:
            link = running.pop(call)
            yield link, _answer(link, call, timeout)


def _wait_for_most(calls: Mapping[Link, Call[Any]], needed: int, timeout: float) -> None:
    # Where all are equally slow to answer, none is left behind for that.
    began = time.monotonic()
    usual = [call for link, call in calls.items() if not link.is_slow]
    if usual and not wait_while_alive(usual, timeout, first=True):
        return
    wait(usual, min(max(PATIENCE_SECONDS, time.monotonic() - began), timeout))
    while sum(call.done() and not call.exception() for call in calls.values()) < needed:
        late = [call for call in calls.values() if not call.done()]
        if not wait_while_alive(late, timeout, first=True):
            return


def _answer(link: Link, call: Call[Result] | None, timeout: float) -> Result | OSError:
    if call and call.done():
        try:
            return call.result()
        except OSError as error:
            raise_if_exhausted(error)
            return error
    if call:
        link.leave_behind(call, timeout)
    return TimeoutError(errno.ETIMEDOUT, "it does not answer")
