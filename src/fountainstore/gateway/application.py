"""Serve one request: authenticate it, find its operation, and answer."""

import asyncio
from collections.abc import Iterable
from concurrent.futures import Future, wait
from contextlib import ExitStack, closing, suppress
from types import GeneratorType

from fountainstore.errors import FountainstoreError, OutOfResources
from fountainstore.gateway.backend import Backend
from fountainstore.gateway.call import Call
from fountainstore.gateway.crowd import Crowd
from fountainstore.gateway.errors import HungUp, S3Error, as_s3_error
from fountainstore.gateway.hosts import host_name, require_path_style
from fountainstore.gateway.journal import log
from fountainstore.gateway.line import Line, Message, Receive, Send
from fountainstore.gateway.messages import Request, Response
from fountainstore.gateway.payload import Payload
from fountainstore.gateway.routes import route
from fountainstore.gateway.signatures import Keys, authenticate, is_presigned
from fountainstore.system.threads import spawn


class Application:
    """Each request has a thread to itself, so a slow client holds up no other."""

    def __init__(
        self, backend: Backend, keys: Keys, is_read_only: bool, host_names: Iterable[str] = ()
    ) -> None:
        self._host_names = set(map(host_name, host_names))
        self._backend, self._keys, self._is_read_only = backend, keys, is_read_only
        self._uploads, self._others = Crowd(), Crowd()  # Only an upload can be kept waiting.

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        line = Line(scope, receive, send)
        try:
            await asyncio.wrap_future(spawn(self._serve, line))
        except OutOfResources as error:
            headers = [(b"connection", b"close"), (b"content-length", b"0")]
            await send({"type": "http.response.start", "status": 503, "headers": headers})
            await send({"type": "http.response.body"})
            line.note.status, line.note.trouble = 503, str(error)
            line.note.write()

    def _serve(self, line: Line) -> None:
        note, workers = line.note, list[Future[Response]]()
        try:
            with ExitStack() as resources, ExitStack() as work:
                work.callback(wait, workers)
                response = self._respond(line, resources, workers)
                if isinstance(response.body, GeneratorType):
                    work.enter_context(closing(response.body))
                line.answer(response)
                note.trouble = note.trouble or response.trouble
        except HungUp as error:
            note.trouble = str(error)
            error.__traceback__ = None
            with suppress(HungUp):
                line.hang_up()
        except Exception as error:
            note.trouble = f"the connection was broken: {_explain(error).message}"
        note.write()

    def _respond(
        self, line: Line, resources: ExitStack, workers: list[Future[Response]]
    ) -> Response:
        scope, may_know_why = line.scope, False
        try:
            raw = scope["raw_path"], scope["query_string"], scope["headers"]
            request = Request.parse(scope["method"], *raw)
            may_know_why = not is_presigned(request)
            signer = authenticate(request, self._keys)
            require_path_style(request, self._host_names, self._backend.is_bucket)
            operation = route(request)
            line.note.operation = operation.name
            if operation.writes and self._is_read_only:
                raise S3Error("AccessDenied", "This gateway is read-only.")
            payload = Payload(request, line.pieces(), signer, operation.has_checksum)

            def take_turn() -> None:
                crowd = self._uploads if operation.streams else self._others
                turn = crowd.turn(lambda: operation.streams and line.keep_sending(payload.size))
                line.mark_at_work = resources.enter_context(turn)

            document = b"" if operation.streams else payload.document()
            call = Call(self._backend, request, payload, document, take_turn, resources, workers)
            if operation.writes:
                self._backend.reclaimer.before_write()
            with self._backend.reclaimer.if_full():
                return operation.run(call)
        except HungUp:
            raise
        except Exception as error:
            response = Response.refusal(refusal := _explain(error), line.note.id)
            if refusal.status in (500, 503) and not may_know_why:  # It would name the disks.
                line.note.trouble = response.trouble
                return Response.refusal(S3Error(refusal.code, "The log says why."), line.note.id)
            return response


def _explain(error: Exception) -> S3Error:
    if not isinstance(error, S3Error | FountainstoreError | OSError):
        log.error("a request met a fault in fountainstore", exc_info=error)
    error.__traceback__ = None  # Its frames hold buffers, and are often part of a cycle.
    return as_s3_error(error)
