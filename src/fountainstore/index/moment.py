"""A point in a store's past."""

import time
from datetime import datetime, timedelta
from typing import NamedTuple

from fountainstore.errors import NotKept
from fountainstore.index.entry import Entry
from fountainstore.index.segment_format import Horizon
from fountainstore.system.tags import VERSION
from fountainstore.system.times import EPOCH, datetime_of, spell_time, time_of

When = datetime | timedelta | str

SLACK_NS = 60 * 10**9  # By so much, clocks that are right may differ.


class Moment(NamedTuple):
    """A time, or the write of one version, which no wrong clock can displace."""

    text: str  # As it can be given again.
    last_ns: int | None = None

    @classmethod
    def of(cls, when: When) -> "Moment":
        if isinstance(when, str) and VERSION.fullmatch(when.strip()):
            return cls(when.strip())
        then = time_of(when)
        return cls(spell_time(then), (then - EPOCH) // timedelta(microseconds=1) * 1000 + 999)

    @property
    def is_time(self) -> bool:
        return self.last_ns is not None

    @property
    def is_to_come(self) -> bool:
        return (self.last_ns or 0) > time.time_ns() + SLACK_NS

    def includes(self, entry: Entry) -> bool:
        if self.last_ns is None:
            return entry.arrival <= self.text
        return entry.written_ns <= self.last_ns

    def require_known(self, horizon: Horizon, keeps: bool) -> None:
        """Raise unless the whole store is known as it was then."""
        if self.text < horizon.version if self.last_ns is None else self.last_ns < horizon.since_ns:
            since = spell_time(datetime_of(horizon.since_ns))
            advice = (
                "`history KEY` lists one key's versions, which `--at` also takes."
                if keeps
                else "It keeps no old versions. To begin: `fountainstore keep 30d`"
            )
            raise NotKept(
                f"the store's history reaches back to {since}, not to {self.text}. {advice}"
            )
