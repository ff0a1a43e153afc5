"""uvicorn's HTTP connection, extended with limits on size and time, and a lingering close."""

import asyncio
import fcntl
import logging
import socket
import sys
import termios
from collections.abc import Mapping
from contextlib import suppress
from http import HTTPStatus
from typing import Any, NoReturn, cast

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from fountainstore.gateway import limits
from fountainstore.gateway.access_log import LogEntry
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.messages import Response

logging.getLogger("uvicorn.error").setLevel(logging.ERROR)  # Our access log has the rest.

TRANSPORT = "transport"  # The transport's key in a request's ASGI state.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.005, 0.5
_TOO_LARGE = S3Error(
    "RequestHeaderSectionTooLarge", f"The headers may take {limits.HEAD_BYTES:,} bytes."
)
_NO_UPGRADE = S3Error("BadRequest", "A request with a body cannot have an Upgrade. Use HTTP/1.1.")


class LingeringTransport:
    """A transport that closes only after the client has received all that was written.

    asyncio allows 30 seconds to end a TLS stream, and a slower client would lose the rest.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self.write, self.abort = transport, transport.write, transport.abort
        self._socket = transport.get_extra_info("socket")
        self._closing: asyncio.Task[None] | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def unsent(self) -> int:
        """Return the bytes in our write buffer, plus those in the kernel's if it reports them."""
        size = self._transport.get_write_buffer_size()
        with suppress(OSError, ValueError):  # A closed socket raises ValueError.
            queued = fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4))
            size += int.from_bytes(queued, sys.byteorder)
        return size

    def is_closing(self) -> bool:
        return bool(self._closing) or self._transport.is_closing()

    def close(self) -> None:
        if not self.is_closing():
            self._transport.resume_reading()  # Otherwise a disconnect would go unnoticed.
            self._closing = asyncio.create_task(self._linger())

    async def _linger(self) -> None:
        last_unsent, stalled, pause = None, 0.0, _FIRST_PAUSE
        while self._socket.fileno() >= 0 and (unsent := self.unsent()):
            stalled = stalled + pause if unsent == last_unsent else 0
            last_unsent = unsent
            if stalled > limits.IDLE_SECONDS:
                self.abort()
                return
            await asyncio.sleep(pause := min(2 * pause, _LONGEST_PAUSE))
        if not self._transport.is_closing():
            self._transport.close()
            with suppress(OSError):  # TLS would wait for a reply, which an idle client never sends.
                self._socket.shutdown(socket.SHUT_RD)


def declares_a_body(headers: Mapping[bytes, bytes]) -> bool:
    return b"transfer-encoding" in headers or headers.get(b"content-length", b"0") != b"0"


class Connection(HttpToolsProtocol):
    _deadline: asyncio.TimerHandle | None = None
    _unparsed = 0  # Bytes that the parser has buffered since it last delivered anything.
    _is_in_head = False
    _refusal = S3Error("BadRequest", "This is not valid HTTP.")  # Sent if the parser fails.
    _deferred_error: S3Error | None = None  # Sent once earlier requests are answered.

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(cast(asyncio.Transport, LingeringTransport(transport)))
        self.socket = transport.get_extra_info("socket")
        self.app_state = {TRANSPORT: self.transport}
        self._unanswered: list[RequestResponseCycle] = []
        self._expect_a_request()
        if len(self.connections) > limits.CONNECTIONS:
            self._refuse(S3Error("SlowDown", f"There may be {limits.CONNECTIONS:,} connections."))

    def connection_lost(self, exc: Exception | None) -> None:
        self._cancel_deadline()
        for cycle in self._unanswered:  # uvicorn tells only the last request.
            cycle.disconnected = not cycle.response_complete
            cycle.message_event.set()
        super().connection_lost(exc)

    def eof_received(self) -> None:
        self.transport.close()  # asyncio's own close has no limit on the client's silence.

    def data_received(self, data: bytes) -> None:
        if not (self._deferred_error or self.transport.is_closing()):
            self._unparsed += len(data)
            super().data_received(data)
        if self._unparsed > limits.HEAD_BYTES:
            self._refuse(_TOO_LARGE)

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._is_in_head = True

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._is_in_head:  # Ignore HTTP trailers, which are not signed.
            super().on_header(name, value)

    def on_headers_complete(self) -> None:
        self._is_in_head, self._unparsed = False, 0
        size = len(self.url) + sum(len(name) + len(value) + 4 for name, value in self.headers)
        if size > limits.HEAD_BYTES:
            self._stop_parsing(_TOO_LARGE)
        if self.parser.should_upgrade() and declares_a_body(dict(self.headers)):
            self._stop_parsing(_NO_UPGRADE)  # The parser would take the body for empty.
        super().on_headers_complete()
        cycles = (*self._unanswered, self.cycle)
        self._unanswered = [cycle for cycle in cycles if not cycle.response_complete]
        if self.expect_100_continue:  # Clients soon send the body anyway. Do not buffer it.
            self.flow.pause_reading()
        self._cancel_deadline()

    def on_body(self, body: bytes) -> None:
        self._unparsed = 0
        super().on_body(body)

    def on_response_complete(self) -> None:
        if not self.pipeline:
            self._expect_a_request()
        super().on_response_complete()
        if self._deferred_error:
            self._refuse(self._deferred_error)

    def send_400_response(self, msg: str) -> None:
        self._refuse(self._refusal)

    def _stop_parsing(self, refusal: S3Error) -> NoReturn:
        self._refusal = refusal
        raise ValueError(refusal.message)

    def _expect_a_request(self) -> None:
        self._cancel_deadline()
        self._deadline = self.loop.call_later(limits.HEAD_SECONDS, self.transport.close)

    def _cancel_deadline(self) -> None:
        if self._deadline:
            self._deadline.cancel()

    def _refuse(self, error: S3Error) -> None:
        if self.transport.is_closing():
            return
        self._deferred_error = error = self._deferred_error or error
        if any(not (cycle.more_body or cycle.response_complete) for cycle in self._unanswered):
            return  # An earlier request is still running, and this would pass for its answer.
        response = Response.refusal(error)
        assert isinstance(response.body, bytes)
        if not self.cycle or self.cycle.response_complete or not self.cycle.response_started:
            lines = [f"HTTP/1.1 {error.status} {HTTPStatus(error.status).phrase}"]
            lines += (f"{name}: {value}" for name, value in response.headers.items())
            lines += [f"content-length: {len(response.body)}", "connection: close"]
            self.transport.write("\r\n".join([*lines, "", ""]).encode() + response.body)
        LogEntry(self.client, status=error.status, problem=error.code).write()
        self.transport.close()
