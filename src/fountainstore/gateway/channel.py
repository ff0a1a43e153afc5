"""The line to a client, for the thread that serves its request. Each call waits for the loop."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from fountainstore.gateway import limits
from fountainstore.gateway.connection import TRANSPORT, Lingering, declares_a_body
from fountainstore.gateway.errors import HungUp, S3Error
from fountainstore.gateway.journal import Note
from fountainstore.gateway.messages import Response, as_bytes, as_text
from fountainstore.system.files import Data

Result = TypeVar("Result")
Message = Mapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]

PIECE_BYTES = 1 << 20  # To hand less to a thread would cost more than it takes to store.
_SLICE_BYTES = 512 << 10  # A transport copies what the client does not take at once.
_SLOW_SECONDS = 0.5  # For a piece.
_SOCKET_BYTES = 4 << 20  # What a client's system may take from it, as if it were sent.
_AHEAD_BYTES = 3 << 19  # It takes more only once a third of that has gone.


class RequestChannel:
    def __init__(self, scope: Message, receive: Receive, send: Send) -> None:
        self.scope, self._receive, self._send = scope, receive, send
        self._loop = asyncio.get_running_loop()
        self._transport: Lingering = scope["state"][TRANSPORT]
        self.note = Note(scope["client"], scope["method"], as_text(scope["raw_path"]))
        # It is told False when a slow client keeps us waiting, and True when that is over.
        self.mark_at_work: Callable[[bool], None] = lambda _: None
        self._ahead: deque[Future[tuple[bytes, bool]]] = deque()
        headers = dict(scope["headers"])
        # While this is set, the client may or may not be holding its body back.
        self._owes_continue = b"expect" in headers
        self._has_body = declares_a_body(headers)
        self._must_close = False

    def pieces(self) -> Iterator[bytes]:
        """Yield the request's body, as it was sent."""
        has_more, self._owes_continue = self._has_body or self._owes_continue, False
        while has_more:
            coming = self._ahead.popleft() if self._ahead else self._start(self._gather())
            piece, has_more = coming.result()
            self.note.received += len(piece)
            yield piece

    def keep_sending(self, size: int | None) -> bool:
        """Take a little of a body before its time, so that its client does not give up.

        Return False if that is of no use, since the client may be waiting for the answer.
        """
        if self._ahead and not self._ahead[-1].done():
            return True
        if self._ahead and (self._ahead[-1].exception() or not self._ahead[-1].result()[1]):
            return False
        if size is None or size - len(self._ahead) * _AHEAD_BYTES <= _SOCKET_BYTES:
            return False
        self._ahead.append(self._start(self._gather(_AHEAD_BYTES)))
        return True

    def answer(self, response: Response) -> None:
        """If the body fails, the connection is broken, so that no client takes it for whole."""
        body, headers = response.body, {**response.headers, "x-amz-request-id": self.note.id}
        if isinstance(body, bytes) and response.status not in (204, 304):
            headers.setdefault("content-length", str(len(body)))
        if self._owes_continue or self._must_close:
            headers["connection"] = "close"
        encoded = [(as_bytes(name), as_bytes(value)) for name, value in headers.items()]
        start = {"type": "http.response.start", "status": response.status, "headers": encoded}
        self.note.status = response.status
        try:
            for piece in () if isinstance(body, bytes) else body:
                self._wait(self._write(start, piece, has_more=True))
                start = {}
            self._wait(self._write(start, body if isinstance(body, bytes) else b"", has_more=False))
        except BaseException:
            self.hang_up()
            raise

    def hang_up(self) -> None:
        self._wait(self._leave())

    async def _leave(self) -> None:
        self._transport.abort()
        while (await self._receive())["type"] == "http.request":  # Until uvicorn has heard of it.
            pass

    def _wait(self, work: Coroutine[Any, Any, Result]) -> Result:
        return self._start(work).result()

    def _start(self, work: Coroutine[Any, Any, Result]) -> Future[Result]:
        async def timed() -> Result:
            mark = self.mark_at_work
            alarm = self._loop.call_later(_SLOW_SECONDS, mark, False)
            try:
                return await work
            finally:
                alarm.cancel()
                mark(True)

        return asyncio.run_coroutine_threadsafe(timed(), self._loop)

    async def _gather(self, wanted: int = PIECE_BYTES) -> tuple[bytes, bool]:
        gathered, size, has_more = [], 0, True
        while has_more and size < wanted:
            try:
                async with asyncio.timeout(limits.IDLE_SECONDS):
                    message = await self._receive()
            except TimeoutError:
                self._must_close = True
                why = f"Nothing of the body came for {limits.IDLE_SECONDS} seconds."
                raise S3Error("RequestTimeout", why) from None
            if message["type"] != "http.request":
                raise HungUp("the client went away")
            gathered.append(message["body"])
            size, has_more = size + len(message["body"]), message["more_body"]
        return b"".join(gathered), has_more

    async def _write(self, start: Message, data: Data, has_more: bool) -> None:
        view = memoryview(b"" if self.scope["method"] == "HEAD" else data)
        messages = [start] if start else []
        for first in range(0, max(len(view), 1), _SLICE_BYTES):
            body, goes_on = view[first : first + _SLICE_BYTES], first + _SLICE_BYTES < len(view)
            messages.append(
                {"type": "http.response.body", "body": body, "more_body": goes_on or has_more}
            )
        for message in messages:
            if self._transport.is_closing():
                if view or start or has_more:  # Once it has every byte, it need not stay.
                    raise HungUp("the client went away")
                await self._leave()
            await self._deliver(message)
            self.note.sent += len(message.get("body", b""))

    async def _deliver(self, message: Message) -> None:
        """The system asks for more only once megabytes have gone, so we watch what is left."""
        left = None
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(limits.IDLE_SECONDS / 2):
                    return await self._send(message)
            if left == (left := self._transport.unsent()):
                raise HungUp("the client stopped reading")
