"""Make, find and delete buckets."""

import re
from urllib.parse import quote

from fountainstore.gateway.backend import (
    OWNER,
    has_bucket,
    is_sure,
    page,
    require_bucket,
)
from fountainstore.gateway.call import Call
from fountainstore.gateway.documents import legible, parse, timestamp
from fountainstore.gateway.errors import S3Error, not_built
from fountainstore.gateway.messages import Response, key_of
from fountainstore.gateway.operations.paging import as_token, from_token
from fountainstore.index.intake import Member
from fountainstore.index.uploads import ending
from fountainstore.index.view import View
from fountainstore.index.writing import tombstone

_NAME = re.compile(r"(?!.*(\.\.|\.-|-\.))(?!(\d+\.){3}\d+$)[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]")
_MOST_BUCKETS = 10_000


def list_buckets(call: Call) -> Response:
    query, most = (
        call.request.query,
        call.request.number("max-buckets", _MOST_BUCKETS, 1, _MOST_BUCKETS),
    )
    prefix, after = query.get("prefix", ""), from_token(query.get("continuation-token", ""))

    def find(view: View) -> dict[str, int]:
        """Keys put the bucket `a-b` before `a`, so all are listed, and then sorted."""
        created, last = dict[str, int](), ""
        while found := [] if "/" in prefix else page(view, prefix, "/", last, _MOST_BUCKETS):
            created |= {group[:-1]: entry.written_ns for group, entry in found if group}
            last = found[-1][0] or found[-1][1].key
        return created

    created = call.backend.look(find)
    names = sorted(name for name in created if name > after and name == legible(name))
    buckets = [{"Name": name, "CreationDate": timestamp(created[name])} for name in names[:most]]
    token = as_token(names[most - 1]) if names[most:] else None
    fields = {"Owner": OWNER, "Buckets": {"Bucket": buckets}, "ContinuationToken": token}
    return Response.of("ListAllMyBucketsResult", {**fields, "Prefix": legible(prefix) or None})


def create_bucket(call: Call) -> Response:
    bucket = call.request.bucket
    settings = parse(call.document, "CreateBucketConfiguration") if call.document else None
    if settings is not None and settings.findall("Tags/Tag"):
        raise not_built("tags")

    def decide(view: View) -> list[Member] | None:
        if not (has_bucket(view, bucket) or _NAME.fullmatch(bucket)):
            why = "A bucket's name is 3 to 63 lower-case letters, digits, dots and inner hyphens."
            raise S3Error("InvalidBucketName", why, BucketName=bucket)
        key = key_of(bucket, "")
        return [] if view.history(key).current and is_sure(view, key) else None

    call.backend.commits.make([call.backend.marker(bucket)], decide)
    return Response(headers={"location": f"/{quote(bucket)}"})


def head_bucket(call: Call) -> Response:
    call.backend.look(lambda view: require_bucket(view, call.request.bucket))
    return Response(headers={"x-amz-bucket-region": "us-east-1"})  # As an empty location means.


def get_bucket_location(call: Call) -> Response:
    head_bucket(call)
    return Response.of("LocationConstraint", "")


def delete_bucket(call: Call) -> Response:
    bucket, marker = call.request.bucket, tombstone(call.request.key)

    def decide(view: View) -> list[Member]:
        require_bucket(view, bucket)
        if page(view, key := marker.entry.key, "", key, 1):
            raise S3Error("BucketNotEmpty", "The bucket is not empty.", BucketName=bucket)
        uploads = ((h.key, each) for h in view.uploading([], key) for each in h.uploads.values())
        return [marker, *(ending(key, upload.id) for key, upload in uploads if upload.begin)]

    call.backend.commits.make([marker], decide)
    return Response(204)
