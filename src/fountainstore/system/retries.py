"""The one retry rule for reads that race with writers.

Readers take no lock, so the files that they need may be replaced at any time. There are three
reasons to try again, and each has its own error:

- `StaleListing`: a file that was listed is gone. List again.
- `Unrecoverable`, if a repair or gc has moved the bytes: continue where they are now.
- `ObjectChanged`: the version was overwritten. Start over with the new one.

Retries that are nested share one budget, so their numbers add up instead of multiplying.
"""

from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Error = TypeVar("Error", bound=Exception)

RETRIES = 100


class _Budget:
    def __init__(self) -> None:
        self.left = RETRIES

    def run(self, function: Callable[..., Item], *arguments: object) -> Item:
        """Call a function, and have any retries inside it spend this budget."""
        token = _current.set(self)
        try:
            return function(*arguments)
        finally:
            _current.reset(token)


_current: ContextVar[_Budget | None] = ContextVar("retry budget", default=None)


def retry(
    attempt: Callable[[], Item], on: type[Error], note: Callable[[Error], None] | None = None
) -> Item:
    """Return the result of `attempt`. If it raises `on`, `note` the error and call it again."""

    def recover(error: Error) -> bool:
        if note:
            note(error)
        return True

    return next(retry_stream(lambda: [attempt()], on, recover))


def retry_stream(
    attempt: Callable[[], Iterable[Item]], on: type[Error], recover: Callable[[Error], bool]
) -> Iterator[Item]:
    """Like `retry` while `recover` agrees. `attempt` must continue after the last item yielded.

    Each item refunds the retries that this stream has spent, so a long read survives any number
    of moves as long as it makes progress.
    """
    budget = _current.get() or _Budget()
    at_start = budget.left
    while True:
        try:
            for item in budget.run(attempt):
                yield item
                budget.left = at_start
            return
        except on as error:
            if budget.left <= 0 or not budget.run(recover, error):
                raise
            budget.left -= 1
