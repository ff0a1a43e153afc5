"""Begin, list and abort multipart uploads."""

from collections.abc import Iterator
from itertools import islice

from fountainstore.gateway import limits
from fountainstore.gateway.backend import OWNER, group_of, require_bucket, require_no_ruin
from fountainstore.gateway.call import Call
from fountainstore.gateway.checksums import COMPOSITE, FULL, as_algorithm
from fountainstore.gateway.conditions import require_time
from fountainstore.gateway.documents import Fields, legible, timestamp
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.headers import checksum_of, quoted_etag
from fountainstore.gateway.messages import Request, Response
from fountainstore.gateway.operations.paging import Paging
from fountainstore.gateway.operations.writes import described_by
from fountainstore.index.entry import Entry
from fountainstore.index.segment import Ruin
from fountainstore.index.steps import Upload
from fountainstore.index.uploads import beginning, ending, require_upload
from fountainstore.index.view import View

ALGORITHM, KIND = "x-amz-checksum-algorithm", "x-amz-checksum-type"


def find_upload(view: View, request: Request) -> tuple[Upload, Entry]:
    """Return the request's upload, and its first step."""
    require_bucket(view, request.bucket)
    upload = require_upload(view, request.key, request.query["uploadId"])
    assert upload.begin
    return upload, upload.begin


def identity(request: Request) -> Fields:
    return {"Bucket": legible(request.bucket), "Key": legible(request.name)}


def create_multipart_upload(call: Call) -> Response:
    request, checksum = call.request, _checksum_asked(call.request)
    description = described_by(request)
    description = description._replace(headers={**description.headers, **checksum})
    id = call.backend.look(lambda view: view.next_name())
    members = [beginning(description, id)]
    call.backend.commits.make(members, lambda view: require_bucket(view, request.bucket))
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
    kinds = [COMPOSITE] * (algorithm != "CRC64NVME") + [FULL] * algorithm.startswith("CRC")
    if kind and kind not in kinds:
        raise S3Error("InvalidRequest", f"The type of a {algorithm} must be {' or '.join(kinds)}.")
    return {ALGORITHM: algorithm, KIND: kind or kinds[0]}


def abort_multipart_upload(call: Call) -> Response:
    request, condition = call.request, "x-amz-if-match-initiated-time"

    def decide(view: View) -> None:
        _, begin = find_upload(view, request)
        if condition in request.headers:
            require_time(begin, request.headers[condition], condition)

    call.backend.commits.make([ending(request.key, request.query["uploadId"])], decide)
    return Response(204)


def list_parts(call: Call) -> Response:
    request = call.request
    after = request.number("part-number-marker", 0)
    most = min(request.number("max-parts", limits.KEYS), limits.KEYS)
    upload, begin = call.backend.look(lambda view: find_upload(view, request))
    parts = [(number, part) for number, part in upload.latest_parts.items() if number > after]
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


def _describe_part(number: int, part: Entry) -> Fields:
    fields = {"PartNumber": number, "LastModified": timestamp(part.written_ns), "Size": part.size}
    checksum = checksum_of(part)
    return {**fields, "ETag": quoted_etag(part), **(checksum.field if checksum else {})}


def _describe(id: str, begin: Entry) -> Fields:
    return {
        "UploadId": id,
        "Initiator": OWNER,
        "Owner": OWNER,
        "StorageClass": "STANDARD",
        "ChecksumAlgorithm": begin.headers.get(ALGORITHM),
        "ChecksumType": begin.headers.get(KIND),
    }


def list_multipart_uploads(call: Call) -> Response:
    request, paging = call.request, Paging(call.request, "max-uploads")
    marker, id_marker = (request.query.get(f"{name}-marker", "") for name in ("key", "upload-id"))

    def find(view: View) -> list[tuple[str, str, Entry | None]]:
        require_bucket(view, request.bucket)
        after, ruins = (paging.root + marker, marker and id_marker), list[Ruin]()
        found = list(islice(_uploads(view, ruins, paging, *after), paging.most + 1))
        require_no_ruin(view, ruins)
        return found

    found = call.backend.look(find)
    found, is_truncated = found[: paging.most], bool(paging.most and found[paging.most :])
    uploads = [
        {"Key": paging.spell(paging.name(key)), "Initiated": timestamp(begin.written_ns)}
        | dict(_describe(id, begin))
        for key, id, begin in found
        if begin
    ]
    fields = {
        "Bucket": legible(request.bucket),
        "KeyMarker": paging.spell(marker),
        "UploadIdMarker": legible(id_marker),
        "NextKeyMarker": paging.spell(paging.name(found[-1][0])) if found else "",
        "NextUploadIdMarker": found[-1][1] if found else "",
        "MaxUploads": paging.most,
        **paging.fields([key for key, _, begin in found if not begin], is_truncated),
        "Upload": uploads,
    }
    return Response.of("ListMultipartUploadsResult", fields)


def _uploads(
    view: View, ruins: list[Ruin], paging: Paging, after: str, after_id: str
) -> Iterator[tuple[str, str, Entry | None]]:
    """Yield each upload's key, id and first step, or else a common prefix alone."""
    for history in view.uploading(ruins, paging.prefix):
        group = group_of(key := history.key, paging.prefix, paging.delimiter)
        for id, upload in sorted(history.uploads.items()):
            is_later = (group or key) > after or (not group and key == after and "" < after_id < id)
            if is_later and upload.begin:
                yield (group, "", None) if group else (key, id, upload.begin)
                after = group or after
