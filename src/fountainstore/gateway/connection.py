"""uvicorn's HTTP connection, with the limits that it lacks."""

import asyncio
import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import NoReturn, cast

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from fountainstore.gateway import limits
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.journal import Note
from fountainstore.gateway.messages import Response
from fountainstore.gateway.transport import Lingering

logging.getLogger("uvicorn.error").setLevel(logging.ERROR)  # We say the rest ourselves.

TRANSPORT = "transport"  # In a request's state.
_TOO_LARGE = S3Error(
    "RequestHeaderSectionTooLarge", f"The headers may take {limits.HEAD_BYTES:,} bytes."
)
_NO_UPGRADE = S3Error("BadRequest", "A request with a body cannot have an Upgrade. Use HTTP/1.1.")


def declares_a_body(headers: Mapping[bytes, bytes]) -> bool:
    return b"transfer-encoding" in headers or headers.get(b"content-length", b"0") != b"0"


class Connection(HttpToolsProtocol):
    _deadline: asyncio.TimerHandle | None = None
    _unparsed = 0  # Bytes since the last that were of any use. The parser holds them all.
    _is_in_head = False
    _refusal = S3Error("BadRequest", "This is not valid HTTP.")  # If the parser fails.
    _owed: S3Error | None = None  # A refusal that waits for the answers before it.

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(cast(asyncio.Transport, Lingering(transport)))
        self.socket = transport.get_extra_info("socket")
        self.app_state = {TRANSPORT: self.transport}
        self._unanswered: list[RequestResponseCycle] = []
        self._expect_a_request()
        if len(self.connections) > limits.CONNECTIONS:
            self._refuse(S3Error("SlowDown", f"There may be {limits.CONNECTIONS:,} connections."))

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_the_clock()
        for cycle in self._unanswered:  # uvicorn tells only the last request.
            cycle.disconnected = not cycle.response_complete
            cycle.message_event.set()
        super().connection_lost(exc)

    def eof_received(self) -> None:
        self.transport.close()  # asyncio's own close has no limit on the client's silence.

    def data_received(self, data: bytes) -> None:
        if not (self._owed or self.transport.is_closing()):
            self._unparsed += len(data)
            super().data_received(data)
        if self._unparsed > limits.HEAD_BYTES:
            self._refuse(_TOO_LARGE)

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._is_in_head = True

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._is_in_head:  # Otherwise it is a trailer of HTTP, which nobody has signed.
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
        if self.expect_100_continue:  # Clients soon send it anyway. It can wait outside our memory.
            self.flow.pause_reading()
        self._stop_the_clock()

    def on_body(self, body: bytes) -> None:
        self._unparsed = 0
        super().on_body(body)

    def on_response_complete(self) -> None:
        if not self.pipeline:
            self._expect_a_request()
        super().on_response_complete()
        if self._owed:
            self._refuse(self._owed)

    def send_400_response(self, msg: str) -> None:
        self._refuse(self._refusal)

    def _stop_parsing(self, refusal: S3Error) -> NoReturn:
        self._refusal = refusal
        raise ValueError(refusal.message)

    def _expect_a_request(self) -> None:
        self._stop_the_clock()
        self._deadline = self.loop.call_later(limits.HEAD_SECONDS, self.transport.close)

    def _stop_the_clock(self) -> None:
        if self._deadline:
            self._deadline.cancel()

    def _refuse(self, error: S3Error) -> None:
        if self.transport.is_closing():
            return
        self._owed = error = self._owed or error
        if any(not (cycle.more_body or cycle.response_complete) for cycle in self._unanswered):
            return  # That request has come whole and will be done. This would pass for its answer.
        response = Response.refusal(error)
        assert isinstance(response.body, bytes)
        if not self.cycle or self.cycle.response_complete or not self.cycle.response_started:
            headers = {
                **response.headers,
                "content-length": len(response.body),
                "connection": "close",
            }
            lines = [f"HTTP/1.1 {error.status} {HTTPStatus(error.status).phrase}"]
            lines += (f"{name}: {value}" for name, value in headers.items())
            self.transport.write("\r\n".join([*lines, "", ""]).encode() + response.body)
        Note(self.client, status=error.status, trouble=error.code).write()
        self.transport.close()
