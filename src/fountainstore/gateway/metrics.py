"""The gateway's metrics: those of `status`, and counts of its own requests.

Both processes share what is here, so a scrape gets the same answer whichever takes it.
"""

import hmac
import mmap
import os
import struct
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager

import numpy as np

from fountainstore.errors import FountainstoreError, reason
from fountainstore.gateway.access_log import LogEntry, log
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.messages import Request, Response, as_bytes
from fountainstore.gateway.shared_file import SharedFile
from fountainstore.gateway.signatures import Keys, authenticate, is_presigned
from fountainstore.maintenance.check.reports import Status
from fountainstore.maintenance.metrics import Metric, render, status_metrics
from fountainstore.system.threads import spawn

METRICS_PATH = "//metrics"  # Any other first segment may be a bucket, since it may begin a key.
METRICS_OPERATION, _UNKNOWN = "Metrics", "Unknown"
_TEXT = {"content-type": "text/plain; version=0.0.4; charset=utf-8", "cache-control": "no-store"}
_RECEIVED, _SENT, _MICROSECONDS, _COLUMNS = range(600, 604)  # Below are the HTTP statuses.

FRESH_SECONDS = 60
_IDLE_FACTOR = 50  # `status` may take one part in so many of the time.
_WAIT_SECONDS = 3  # A scrape waits so long for new figures. Prometheus gives up after 10.
_HEAD = struct.Struct("<d")  # When the figures that follow are due to be replaced.


class RequestCounts:
    """Make it before the fork. Each process adds to a table of its own, in memory that both see."""

    def __init__(self, operations: Sequence[str]) -> None:
        names = [*operations, METRICS_OPERATION, _UNKNOWN]
        self._rows = {name: row for row, name in enumerate(names)}
        shape = 2, len(self._rows), _COLUMNS
        memory = mmap.mmap(-1, 8 * int(np.prod(shape)))
        self._tables = np.frombuffer(memory, np.int64).reshape(shape)
        self._main, self._lock = os.getpid(), threading.Lock()

    def add(self, entry: LogEntry) -> None:
        table = self._tables[int(os.getpid() != self._main)]
        row = table[self._rows.get(entry.operation, self._rows[_UNKNOWN])]
        with self._lock:
            row[entry.status] += 1
            row[_RECEIVED] += entry.received
            row[_SENT] += entry.sent
            row[_MICROSECONDS] += int((time.monotonic() - entry.began) * 1e6)

    def metrics(self) -> Iterator[Metric]:
        table = self._tables.sum(axis=0)
        rows = {name: table[row].tolist() for name, row in self._rows.items() if table[row].any()}

        def total(name: str, help: str, value: Callable[[list[int]], float]) -> Metric:
            samples = [({"operation": operation}, value(row)) for operation, row in rows.items()]
            return Metric(f"gateway_{name}_total", help, samples, "counter")

        requests = [
            ({"operation": operation, "code": str(code)}, count)
            for operation, row in rows.items()
            for code, count in enumerate(row[:_RECEIVED])
            if count
        ]
        help = "The requests. The code is 0 if the client left first."
        yield Metric("gateway_requests_total", help, requests, "counter")
        yield total("received_bytes", "The bytes of request bodies.", lambda row: row[_RECEIVED])
        yield total("sent_bytes", "The bytes of response bodies.", lambda row: row[_SENT])
        yield total("request_seconds", "The time they took.", lambda row: row[_MICROSECONDS] / 1e6)


class CachedStatus:
    """Make it before the fork. `status` reads the whole index, so scrapes share its result."""

    def __init__(self) -> None:
        self._text, self._refreshing = SharedFile(), SharedFile()
        self._starting, self._reading = threading.Lock(), threading.Lock()
        self._running: Future[None] | None = None

    def text(self, status: Callable[[], Status]) -> str:
        """Return the latest figures. If they are old, have them replaced, and wait a moment."""
        if self._load()[0] <= time.monotonic():
            with self._starting:
                if not self._running or self._running.done():
                    self._running = spawn(self._refresh, status)
            wait([self._running], _WAIT_SECONDS)
        return self._load()[1]

    def _refresh(self, status: Callable[[], Status]) -> None:
        with self._refreshing.locked():
            if self._load()[0] > (began := time.monotonic()):
                return  # The other process has just done it.
            try:
                metrics = list(status_metrics(status()))
            except Exception as error:
                is_ours = not isinstance(error, FountainstoreError | OSError)
                log.warning("status failed: %s", reason(error), exc_info=is_ours)
                metrics = []
            help = "0 if status failed, so that its figures are missing."
            text = render([*metrics, Metric.single("gateway_status_ok", help, bool(metrics))])
            due = began + max(FRESH_SECONDS, _IDLE_FACTOR * (time.monotonic() - began))
            with self._locked_text() as descriptor:
                os.ftruncate(descriptor, os.pwrite(descriptor, _HEAD.pack(due) + text.encode(), 0))

    def _load(self) -> tuple[float, str]:
        with self._locked_text() as descriptor:
            data = os.pread(descriptor, os.fstat(descriptor).st_size, 0)
        return (_HEAD.unpack_from(data)[0], data[_HEAD.size :].decode()) if data else (0, "")

    @contextmanager
    def _locked_text(self) -> Iterator[int]:
        with self._reading, self._text.locked():
            yield self._text.fileno()


class Metrics:
    """Answers scrapes in one process."""

    def __init__(
        self,
        counts: RequestCounts,
        cached: CachedStatus,
        status: Callable[[], Status],
        token: str = "",
    ) -> None:
        self.counts, self._cached, self._status, self._token = counts, cached, status, token

    def respond(self, request: Request, keys: Keys) -> Response:
        """The figures name disks and prefixes, so they take the token or the secret key."""
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            is_right = hmac.compare_digest(as_bytes(given.strip()), as_bytes(self._token))
            if not (self._token and is_right):
                raise S3Error("AccessDenied", "That is not the gateway's token for metrics.")
        elif is_presigned(request):
            raise S3Error("AccessDenied", "A presigned URL cannot read the metrics.")
        else:
            authenticate(request, keys)
        if request.method not in ("GET", "HEAD"):
            raise S3Error("MethodNotAllowed", "The metrics can only be read.")
        text = self._cached.text(self._status) + render(self.counts.metrics())
        return Response(200, dict(_TEXT), text.encode())
