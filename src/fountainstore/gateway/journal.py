"""The log: one line a request. It never has a query or a header, so never a signature."""

import logging
import secrets
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime

from fountainstore.errors import printable

log = logging.getLogger("fountainstore.gateway")


@dataclass
class Note:
    client: tuple[str, int] | None
    method: str = "-"
    path: str = "-"  # As it was sent, so with no space in it.
    operation: str = "-"
    status: int = 0  # None was sent to a client that had gone.
    received: int = 0
    sent: int = 0
    problem: str = ""
    id: str = field(default_factory=lambda: secrets.token_hex(8).upper())
    began: float = field(default_factory=time.monotonic)

    def write(self) -> None:
        now = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        words = (
            *(now, self.id, self.client[0] if self.client else "-", self.method, self.path),
            *(self.operation, self.status or "-", f"in={self.received}", f"out={self.sent}"),
            *(f"{(time.monotonic() - self.began) * 1000:.0f}ms", self.problem),
        )
        log.info("%s", printable(" ".join(map(str, words)).rstrip()))
