"""Find the operation that a request means."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from fountainstore.gateway.backend import OWNER
from fountainstore.gateway.call import Call
from fountainstore.gateway.errors import S3Error, not_built
from fountainstore.gateway.headers import CONTENT_HEADERS, refuse_features
from fountainstore.gateway.messages import Request, Response
from fountainstore.gateway.operations import (
    buckets,
    completion,
    defaults,
    deletes,
    listing,
    parts,
    reads,
    uploads,
    writes,
)
from fountainstore.gateway.sources import require_no_version

_COPY = "x-amz-copy-source"
_PAGE = "prefix delimiter encoding-type"
_READ = " ".join(["versionId", "partNumber", *(f"response-{name}" for name in CONTENT_HEADERS)])


@dataclass(frozen=True)
class Operation:
    method: str
    marks: str  # The parameters that choose it, and the header of a copy.
    run: Callable[[Call], Response]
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
        return self.run in (writes.put_object, parts.upload_part)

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
    Operation("GET", "acl", defaults.get_acl),
    *(
        Operation("GET", name, partial(defaults.get_setting, name))
        for name in (*defaults.SETTINGS, *defaults.ABSENT)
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
    Operation("PUT", "acl", defaults.put_acl),
    Operation("PUT", "", buckets.create_bucket),
    Operation("POST", "delete", deletes.delete_objects),
    Operation("DELETE", "", buckets.delete_bucket),
]
_OF_AN_OBJECT = [
    Operation("GET", "uploadId", uploads.list_parts, "max-parts part-number-marker"),
    Operation("GET", "attributes", reads.get_object_attributes, "versionId"),
    Operation("GET", "acl", defaults.get_acl, "versionId"),
    Operation("GET", "tagging", defaults.get_object_tagging, "versionId"),
    Operation("GET", "", reads.get_object, _READ),
    Operation("HEAD", "", reads.head_object, _READ),
    Operation("PUT", f"uploadId {_COPY}", parts.upload_part_copy, "partNumber"),
    Operation("PUT", "uploadId", parts.upload_part, "partNumber"),
    Operation("PUT", "acl", defaults.put_acl, "versionId"),
    Operation("PUT", _COPY, writes.copy_object),
    Operation("PUT", "", writes.put_object),
    Operation("POST", "uploads", uploads.create_multipart_upload),
    Operation("POST", "uploadId", completion.complete_multipart_upload),
    Operation("DELETE", "uploadId", uploads.abort_multipart_upload),
    Operation("DELETE", "", deletes.delete_object, "versionId"),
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
    if not operation:
        raise S3Error("MethodNotAllowed", f"{request.method} means nothing here.")
    require_no_version(request.query.get("versionId"))
    refuse_features(request)
    for name in ("x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner"):
        if request.headers.get(name, OWNER["ID"]) != OWNER["ID"]:
            raise S3Error("AccessDenied", f"The owner of every bucket is {OWNER['ID']}.")
    return operation
