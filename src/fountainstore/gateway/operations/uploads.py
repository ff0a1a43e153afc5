"""Begin, list and abort multipart uploads, and receive their parts."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

from fountainstore.gateway import limits
from fountainstore.gateway.buckets import (
    OWNER,
    require_bucket,
    require_no_corruption,
)
from fountainstore.gateway.checksums import COMPOSITE, FULL, as_algorithm
from fountainstore.gateway.conditions import require_time
from fountainstore.gateway.context import SMALL_BYTES, RequestContext
from fountainstore.gateway.documents import Fields, timestamp, xml_safe
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.headers import checksum_of, quoted_etag
from fountainstore.gateway.messages import Request, Response, as_number
from fountainstore.gateway.operations.listing import Paging
from fountainstore.gateway.operations.writes import (
    described_by,
    digest_headers,
)
from fountainstore.index.entry import Entry, UploadEvent
from fountainstore.index.segment import CorruptRange
from fountainstore.index.uploads import Upload
from fountainstore.index.view import View
from fountainstore.objects.ingest import EntryWriter
from fountainstore.objects.parts import Part, parts_of
from fountainstore.objects.uploads import beginning, ending, require_upload
from fountainstore.objects.walk import common_prefix
from fountainstore.packs.info import Description
from fountainstore.system.files import Data

ALGORITHM, KIND = "x-amz-checksum-algorithm", "x-amz-checksum-type"


def find_upload(view: View, request: Request) -> tuple[Upload, Entry]:
    """Return the request's upload, and the entry that began it."""
    require_bucket(view, request.bucket)
    upload = require_upload(view, request.key, request.query["uploadId"])
    assert upload.begin
    return upload, upload.begin


def identity(request: Request) -> Fields:
    return {"Bucket": xml_safe(request.bucket), "Key": xml_safe(request.name)}


def create_multipart_upload(context: RequestContext) -> Response:
    request, checksum = context.request, _checksum_asked(context.request)
    description = described_by(request)
    description = description._replace(headers={**description.headers, **checksum})
    id = context.buckets.with_view(lambda view: view.next_name())
    pending = [beginning(description, id)]
    context.buckets.committer.commit(pending, lambda view: require_bucket(view, request.bucket))
    response = Response.of("InitiateMultipartUploadResult", {**identity(request), "UploadId": id})
    response.headers |= checksum
    return response


def _checksum_asked(request: Request) -> dict[str, str]:
    name, kind = request.headers.get(ALGORITHM), request.headers.get(KIND, "").upper()
    if not name:
        if kind:
            raise S3Error("InvalidRequest", f"{KIND} needs {ALGORITHM}.")
        return {}
    algorithm = as_algorithm(name)
    kinds = [] if algorithm == "CRC64NVME" else [COMPOSITE]
    if algorithm.startswith("CRC"):
        kinds.append(FULL)
    if kind and kind not in kinds:
        raise S3Error("InvalidRequest", f"The type of a {algorithm} must be {' or '.join(kinds)}.")
    return {ALGORITHM: algorithm, KIND: kind or kinds[0]}


def abort_multipart_upload(context: RequestContext) -> Response:
    request, condition = context.request, "x-amz-if-match-initiated-time"

    def decide(view: View) -> None:
        _, begin = find_upload(view, request)
        if condition in request.headers:
            require_time(begin, request.headers[condition], condition)

    end = ending(request.key, request.query["uploadId"])
    context.buckets.committer.commit([end], decide, is_exclusive=True)
    return Response(204)


def list_parts(context: RequestContext) -> Response:
    request = context.request
    after = request.number("part-number-marker", 0)
    most = min(request.number("max-parts", limits.KEYS), limits.KEYS)
    upload, begin = context.buckets.with_view(lambda view: find_upload(view, request))
    parts = [(number, part) for number, part in parts_of(upload).items() if number > after]
    fields = {
        **identity(request),
        **_describe(upload.id, begin),
        "PartNumberMarker": after,
        "NextPartNumberMarker": max((number for number, _ in parts[:most]), default=after),
        "MaxParts": most,
        "IsTruncated": bool(most and parts[most:]),
        "Part": [_describe_part(*each) for each in parts[:most]],
    }
    return Response.of("ListPartsResult", fields)


def _describe_part(number: int, part: Part) -> Fields:
    entry, checksum = part.entry, checksum_of(part.entry)
    fields = {"PartNumber": number, "LastModified": timestamp(entry.written_ns), "Size": part.size}
    return {**fields, "ETag": quoted_etag(entry), **(checksum.field if checksum else {})}


def _describe(id: str, begin: Entry) -> Fields:
    return {
        "UploadId": id,
        "Initiator": OWNER,
        "Owner": OWNER,
        "StorageClass": "STANDARD",
        "ChecksumAlgorithm": begin.headers.get(ALGORITHM),
        "ChecksumType": begin.headers.get(KIND),
    }


def list_multipart_uploads(context: RequestContext) -> Response:
    request, paging = context.request, Paging(context.request, "max-uploads")
    marker, id_marker = (request.query.get(f"{name}-marker", "") for name in ("key", "upload-id"))

    def find(view: View) -> list[tuple[str, str, Entry | None]]:
        require_bucket(view, request.bucket)
        corruptions: list[CorruptRange] = []
        after_id = id_marker if marker else ""
        listed = _uploads(view, corruptions, paging, paging.root + marker, after_id)
        found = list(islice(listed, paging.most + 1))
        require_no_corruption(view, corruptions)
        return found

    found = context.buckets.with_view(find)
    found, is_truncated = found[: paging.most], bool(paging.most and found[paging.most :])
    uploads = [
        {"Key": paging.encode(paging.name(key)), "Initiated": timestamp(begin.written_ns)}
        | dict(_describe(id, begin))
        for key, id, begin in found
        if begin
    ]
    fields = {
        "Bucket": xml_safe(request.bucket),
        "KeyMarker": paging.encode(marker),
        "UploadIdMarker": xml_safe(id_marker),
        "NextKeyMarker": paging.encode(paging.name(found[-1][0])) if found else "",
        "NextUploadIdMarker": found[-1][1] if found else "",
        "MaxUploads": paging.most,
        **paging.fields([key for key, _, begin in found if not begin], is_truncated),
        "Upload": uploads,
    }
    return Response.of("ListMultipartUploadsResult", fields)


def _uploads(
    view: View, corruptions: list[CorruptRange], paging: Paging, after: str, after_id: str
) -> Iterator[tuple[str, str, Entry | None]]:
    """Yield (key, id, first entry) for an upload, or (prefix, "", None) for a common prefix."""
    for history in view.uploading(corruptions, paging.prefix):
        group = common_prefix(key := history.key, paging.prefix, paging.delimiter)
        for id, upload in sorted(history.uploads.items()):
            is_later = (group or key) > after or (not group and key == after and "" < after_id < id)
            if is_later and upload.begin:
                yield (group, "", None) if group else (key, id, upload.begin)
                after = group or after


def upload_part(context: RequestContext) -> Response:
    payload, description = context.payload, Description(context.request.key)
    _, event, algorithm = begin_part(context)
    algorithm = algorithm or payload.algorithm
    pieces = payload.pieces("MD5", algorithm or "MD5")
    context.acquire_slot()
    part = store_part(context, event, description, pieces, payload.digests, algorithm)
    kept = checksum_of(part)
    return Response(headers={"etag": quoted_etag(part), **(kept.header if kept else {})})


def begin_part(context: RequestContext) -> tuple[Upload, UploadEvent, str | None]:
    """Return a part's upload, the event that records it, and the upload's checksum algorithm."""
    request = context.request
    number = as_number("partNumber", request.query.get("partNumber", ""), 1, limits.PARTS)
    upload, begin = context.buckets.with_view(lambda view: find_upload(view, request))
    return upload, UploadEvent(upload.id, "part", number), begin.headers.get(ALGORITHM)


def store_part(
    context: RequestContext,
    event: UploadEvent,
    description: Description,
    pieces: Iterable[Data],
    digests: Mapping[str, bytes],
    algorithm: str | None,
) -> Entry:
    key, buckets = context.request.key, context.buckets

    def describe() -> Description:
        headers = {**description.headers, **digest_headers(digests, algorithm)}
        return description._replace(headers=headers)

    def require_open(view: View) -> None:
        find_upload(view, context.request)

    writer = EntryWriter(key, buckets.committer.pack_source(), SMALL_BYTES, event)
    [part] = buckets.committer.commit([writer.write_all(pieces, describe)], require_open)
    return part
