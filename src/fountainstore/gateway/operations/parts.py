"""Take the parts of a multipart upload."""

import re
from collections.abc import Iterable, Mapping

from fountainstore.blobs.objects import Description
from fountainstore.gateway import limits
from fountainstore.gateway.call import Call
from fountainstore.gateway.checksums import hashing
from fountainstore.gateway.conditions import require_for_copy
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.headers import checksum_of, quoted_etag
from fountainstore.gateway.messages import Response, as_number
from fountainstore.gateway.operations.uploads import ALGORITHM, find_upload
from fountainstore.gateway.operations.writes import copy_of, copy_result, digest_headers
from fountainstore.gateway.sources import copy_source, open_source
from fountainstore.index.entry import Entry, Step
from fountainstore.index.uploads import write_part
from fountainstore.index.view import View
from fountainstore.system.files import Data

COPY_OF = "copy-of"  # In a part's headers: the BLAKE3 of the object whose start it copies.


def upload_part(call: Call) -> Response:
    payload, (step, algorithm) = call.payload, _begin(call)
    algorithm = algorithm or payload.algorithm
    pieces = payload.pieces("MD5", algorithm or "MD5")
    call.take_turn()
    part = _store(call, step, Description(call.request.key), pieces, payload.digests, algorithm)
    kept = checksum_of(part)
    return Response(headers={"etag": quoted_etag(part), **(kept.header if kept else {})})


def upload_part_copy(call: Call) -> Response:
    request, (bucket, name), (step, algorithm) = (
        call.request,
        copy_source(call.request),
        _begin(call),
    )

    def choose(entry: Entry) -> range:
        require_for_copy(entry, request)
        span = _span_in(request.headers.get("x-amz-copy-source-range"), entry.size)
        if len(span) > limits.PUT_BYTES:
            raise S3Error("EntityTooLarge", f"A part may have {limits.PUT_BYTES:,} bytes.")
        return span

    def copy() -> Response:
        source, digests = open_source(call, bucket, name, choose), dict[str, bytes]()
        pieces = hashing(source.pieces, {"MD5", algorithm or "MD5"}, digests)
        description = Description(request.key)
        if source.span.start == 0 and source.entry.is_object:
            # The parts may add up to the whole source. Completing then finds here what it had.
            description = copy_of(source.entry, request.key)
            headers = {**description.headers, COPY_OF: source.entry.blake3.hex()}
            description = description._replace(headers=headers)
        part = _store(call, step, description, pieces, digests, algorithm)
        return copy_result("CopyPartResult", part)

    return call.patiently(copy)


def _span_in(header: str | None, size: int) -> range:
    if header is None:
        return range(size)
    match = re.fullmatch("bytes=([0-9]{1,19})-([0-9]{1,19})", header)
    if not (match and (span := range(int(match[1]), int(match[2]) + 1))):
        raise S3Error("InvalidArgument", "x-amz-copy-source-range must be bytes=FIRST-LAST.")
    if span.stop > size:
        raise S3Error("InvalidRange", f"The range is beyond the source's {size:,} bytes.")
    return span


def _begin(call: Call) -> tuple[Step, str | None]:
    """Return the part's step, and the checksum that its upload keeps."""
    request = call.request
    number = as_number("partNumber", request.query.get("partNumber", ""), 1, limits.PARTS)
    upload, begin = call.backend.look(lambda view: find_upload(view, request))
    return Step(upload.id, "part", number), begin.headers.get(ALGORITHM)


def _store(
    call: Call,
    step: Step,
    description: Description,
    pieces: Iterable[Data],
    digests: Mapping[str, bytes],
    algorithm: str | None,
) -> Entry:
    key, backend = call.request.key, call.backend

    def describe() -> Description:
        headers = {**description.headers, **digest_headers(digests, algorithm)}
        return description._replace(headers=headers)

    def require_open(view: View) -> None:
        find_upload(view, call.request)

    member = write_part(backend.begin_pack()(key), step, pieces, describe)
    [part] = backend.commits.make([member], require_open)
    return part
