"""A store as it was."""

from collections.abc import Callable
from dataclasses import replace

from fountainstore.index.moment import Moment
from fountainstore.index.objects import IndexedObjects
from fountainstore.local.attributes import Shortfalls
from fountainstore.store.browsable import Browsable


class Past(Browsable):
    """What `Store.at` returns. Once that time has expired, each read raises `NotKept`."""

    def __init__(self, present: Callable[[], IndexedObjects], moment: Moment) -> None:
        self._present, self._moment, self._shortfalls = present, moment, Shortfalls()
        present().require_known(moment)

    @property
    def when(self) -> str:
        """The time or version that it shows, as `Store.at` takes it."""
        return self._moment.text

    @property
    def _objects(self) -> IndexedObjects:
        return replace(self._present(), moment=self._moment)

    def __repr__(self) -> str:
        return f"<Past at {self.when}>"
