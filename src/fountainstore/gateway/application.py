"""Serve one request: authenticate it, find its operation, and answer.

Find the operation that a request means.
"""

import asyncio
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from types import GeneratorType

from fountainstore.errors import FountainstoreError, OutOfResources
from fountainstore.gateway.backend import OWNER, Backend
from fountainstore.gateway.bodies import require_no_version
from fountainstore.gateway.channel import Message, Receive, RequestChannel, Send
from fountainstore.gateway.context import RequestContext
from fountainstore.gateway.errors import HungUp, S3Error, as_s3_error, not_built
from fountainstore.gateway.headers import CONTENT_HEADERS, refuse_features
from fountainstore.gateway.hosts import host_name, require_path_style
from fountainstore.gateway.journal import log
from fountainstore.gateway.limiter import TransferLimiter
from fountainstore.gateway.messages import Request, Response
from fountainstore.gateway.operations import buckets, completion, listing, reads, uploads, writes
from fountainstore.gateway.payload import Payload
from fountainstore.gateway.signatures import Keys, authenticate, is_presigned
from fountainstore.system.threads import spawn

_COPY = "x-amz-copy-source"
_PAGE = "prefix delimiter encoding-type"
_READ = " ".join(["versionId", "partNumber", *(f"response-{name}" for name in CONTENT_HEADERS)])


@dataclass(frozen=True)
class Operation:
    method: str
    marks: str  # The parameters that choose it, and the header of a copy.
    run: Callable[[RequestContext], Response]
    parameters: str = ""  # The others that it takes.

    @property
    def name(self) -> str:
        function = self.run.func if isinstance(self.run, partial) else self.run
        return function.__name__.title().replace("_", "")

    @property
    def writes(self) -> bool:
        return self.method not in ("GET", "HEAD")

    @property
    def streams(self) -> bool:
        """Whether it reads the body itself."""
        return self.run in (writes.put_object, uploads.upload_part)

    @property
    def has_checksum(self) -> bool:
        """Whether a checksum among the headers is that of the body."""
        return self.run is not completion.complete_multipart_upload


# In each list the first that fits counts.
_OF_THE_SERVICE = [
    Operation("GET", "", buckets.list_buckets, "prefix max-buckets continuation-token"),
]
_OF_A_BUCKET = [
    Operation("GET", "location", buckets.get_bucket_location),
    Operation("GET", "acl", buckets.get_acl),
    *(
        Operation("GET", name, partial(buckets.get_setting, name))
        for name in (*buckets.SETTINGS, *buckets.ABSENT)
    ),
    Operation(
        *("GET", "uploads", uploads.list_multipart_uploads),
        f"{_PAGE} max-uploads key-marker upload-id-marker",
    ),
    Operation(
        *("GET", "versions", listing.list_object_versions),
        f"{_PAGE} max-keys key-marker version-id-marker",
    ),
    Operation(
        *("GET", "list-type", listing.list_objects_v2),
        f"{_PAGE} max-keys continuation-token start-after fetch-owner",
    ),
    Operation("GET", "", listing.list_objects, f"{_PAGE} max-keys marker"),
    Operation("HEAD", "", buckets.head_bucket),
    Operation("PUT", "acl", buckets.put_acl),
    Operation("PUT", "", buckets.create_bucket),
    Operation("POST", "delete", writes.delete_objects),
    Operation("DELETE", "", buckets.delete_bucket),
]
_OF_AN_OBJECT = [
    Operation("GET", "uploadId", uploads.list_parts, "max-parts part-number-marker"),
    Operation("GET", "attributes", reads.get_object_attributes, "versionId"),
    Operation("GET", "acl", buckets.get_acl, "versionId"),
    Operation("GET", "tagging", buckets.get_object_tagging, "versionId"),
    Operation("GET", "", reads.get_object, _READ),
    Operation("HEAD", "", reads.head_object, _READ),
    Operation("PUT", f"uploadId {_COPY}", uploads.upload_part_copy, "partNumber"),
    Operation("PUT", "uploadId", uploads.upload_part, "partNumber"),
    Operation("PUT", "acl", buckets.put_acl, "versionId"),
    Operation("PUT", _COPY, writes.copy_object),
    Operation("PUT", "", writes.put_object),
    Operation("POST", "uploads", uploads.create_multipart_upload),
    Operation("POST", "uploadId", completion.complete_multipart_upload),
    Operation("DELETE", "uploadId", uploads.abort_multipart_upload),
    Operation("DELETE", "", writes.delete_object, "versionId"),
]


def route(request: Request) -> Operation:
    if request.name and not request.bucket:
        raise S3Error("InvalidBucketName", "The bucket's name is empty.")
    level = _OF_AN_OBJECT if request.name else _OF_A_BUCKET if request.bucket else _OF_THE_SERVICE
    marks = request.query.keys() | (request.headers.keys() & {_COPY})
    fitting = (o for o in level if o.method == request.method and marks >= set(o.marks.split()))
    operation = next(fitting, None)
    taken = f"x-id {operation.marks} {operation.parameters}".split() if operation else ()
    for name, value in request.query.items():
        # A stray parameter may name an operation that we lack. It must not fall to another.
        if name not in taken and not (value and operation and not operation.writes):
            raise not_built(f"{request.method} with ?{name}")
    if not (operation or request.bucket):  # As when a client creates a bucket that the Host names.
        why = f"{request.method} needs a bucket in the path. Use path-style addressing."
        raise S3Error("MethodNotAllowed", why)
    if not operation:
        raise S3Error("MethodNotAllowed", f"{request.method} means nothing here.")
    require_no_version(request.query.get("versionId"))
    refuse_features(request)
    for name in ("x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner"):
        if request.headers.get(name, OWNER["ID"]) != OWNER["ID"]:
            raise S3Error("AccessDenied", f"The owner of every bucket is {OWNER['ID']}.")
    return operation


class Application:
    """Each request has a thread to itself, so a slow client holds up no other."""

    def __init__(
        self, backend: Backend, keys: Keys, is_read_only: bool, host_names: Iterable[str] = ()
    ) -> None:
        self._host_names = set(map(host_name, host_names))
        self._backend, self._keys, self._is_read_only = backend, keys, is_read_only
        self._uploads, self._others = (
            TransferLimiter(),
            TransferLimiter(),
        )  # Only an upload can be kept waiting.

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        line = RequestChannel(scope, receive, send)
        try:
            await asyncio.wrap_future(spawn(self._serve, line))
        except OutOfResources as error:
            headers = [(b"connection", b"close"), (b"content-length", b"0")]
            await send({"type": "http.response.start", "status": 503, "headers": headers})
            await send({"type": "http.response.body"})
            line.note.status, line.note.problem = 503, str(error)
            line.note.write()

    def _serve(self, line: RequestChannel) -> None:
        note, workers = line.note, list[Future[Response]]()
        try:
            with ExitStack() as resources, ExitStack() as work:
                work.callback(wait, workers)
                response = self._respond(line, resources, workers)
                if isinstance(response.body, GeneratorType):
                    work.enter_context(closing(response.body))
                line.answer(response)
                note.problem = note.problem or response.problem
        except HungUp as error:
            note.problem = str(error)
            error.__traceback__ = None
            with suppress(HungUp):
                line.hang_up()
        except Exception as error:
            note.problem = f"the connection was broken: {_explain(error).message}"
        note.write()

    def _respond(
        self, line: RequestChannel, resources: ExitStack, workers: list[Future[Response]]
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
                limiter = self._uploads if operation.streams else self._others
                turn = limiter.turn(lambda: operation.streams and line.keep_sending(payload.size))
                line.mark_at_work = resources.enter_context(turn)

            document = b"" if operation.streams else payload.document()
            context = RequestContext(
                self._backend, request, payload, document, take_turn, resources, workers
            )
            if operation.writes:
                self._backend.reclaimer.before_write()
            with self._backend.reclaimer.if_full():
                return operation.run(context)
        except HungUp:
            raise
        except Exception as error:
            response = Response.refusal(refusal := _explain(error), line.note.id)
            if refusal.status in (500, 503) and not may_know_why:  # It would name the disks.
                line.note.problem = response.problem
                return Response.refusal(S3Error(refusal.code, "The log says why."), line.note.id)
            return response


def _explain(error: Exception) -> S3Error:
    if not isinstance(error, S3Error | FountainstoreError | OSError):
        log.error("a request met a fault in fountainstore", exc_info=error)
    error.__traceback__ = None  # Its frames hold buffers, and are often part of a cycle.
    return as_s3_error(error)
