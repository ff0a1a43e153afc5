"""Progress reporting for long operations."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

from fountainstore.system.threads import spawn

Progress = Callable[[int], None]  # Called with the number of bytes just done.


def no_progress(amount: int) -> None:
    """Ignore progress."""


class Meter(ABC):
    """A `Progress` that also shows files and the time left. That costs a pass to count them."""

    @abstractmethod
    def __call__(self, amount: int) -> None:
        """Note bytes that are done."""

    @abstractmethod
    def file_done(self) -> None:
        """Note a file that is done."""

    @abstractmethod
    def expect(self, files: int, size: int) -> None:
        """Set the totals."""


class Tracking:
    """Reports files to a `Meter`. Once work begins, another thread counts the totals."""

    def __init__(self, progress: Progress, sizes: Callable[[], Iterable[int]]) -> None:
        self._meter = progress if isinstance(progress, Meter) else None
        self._sizes = sizes
        self._has_begun = False
        self._has_ended = threading.Event()

    def begin(self) -> None:
        if self._meter and not self._has_begun:
            self._has_begun = True
            spawn(self._count, self._meter)  # Its errors are dropped: the work meets them too.

    def file_done(self) -> None:
        if self._meter:
            self._meter.file_done()

    def close(self) -> None:
        self._has_ended.set()

    def _count(self, meter: Meter) -> None:
        files = total = 0
        for size in self._sizes():
            if self._has_ended.is_set():
                return
            files, total = files + 1, total + size
        meter.expect(files, total)
