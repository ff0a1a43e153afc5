"""List a bucket's objects."""

from fountainstore.gateway.backend import OWNER, page, require_bucket
from fountainstore.gateway.call import Call
from fountainstore.gateway.documents import Fields, legible, timestamp
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.headers import checksum_of, quoted_etag
from fountainstore.gateway.messages import Response
from fountainstore.gateway.operations.paging import Paging, as_token, from_token
from fountainstore.gateway.sources import NO_VERSION
from fountainstore.index.entry import Entry
from fountainstore.index.view import View


class _Page(Paging):
    def __init__(self, call: Call, after: str) -> None:
        super().__init__(call.request, "max-keys")
        self._bucket = call.request.bucket

        def find(view: View) -> list[tuple[str | None, Entry]]:
            found = page(view, self.prefix, self.delimiter, self.root + after, self.most + 1)
            if not found:
                require_bucket(view, self._bucket)
            return found

        found = call.backend.look(find)
        self.found, self.last = (
            found[: self.most],
            None,
        )  # The name to go on from, if there is more.
        if self.found and found[self.most :]:
            self.last = self.name(self.found[-1][0] or self.found[-1][1].key)

    def answer(self, root: str, own: Fields, element: str, each: Fields) -> Response:
        """`each` is added to every object's element."""
        groups = [group for group, _ in self.found if group]
        objects = [{**self._describe(entry), **each} for group, entry in self.found if not group]
        common = {"Name": legible(self._bucket), **self.fields(groups, self.last is not None)}
        return Response.of(root, {**common, "MaxKeys": self.asked, **own, element: objects})

    def _describe(self, entry: Entry) -> Fields:
        checksum = checksum_of(entry)
        return {
            "Key": self.spell(self.name(entry.key)),
            "LastModified": timestamp(entry.written_ns),
            "ETag": quoted_etag(entry),
            "ChecksumAlgorithm": checksum and checksum.algorithm,
            "ChecksumType": checksum and checksum.kind,
            "Size": entry.size,
            "StorageClass": "STANDARD",
        }


def list_objects(call: Call) -> Response:
    query = call.request.query
    found = _Page(call, marker := query.get("marker", ""))
    own = {"Marker": found.spell(marker), "NextMarker": found.spell(found.last)}
    if (prefix := query.get("prefix", "")) == legible(prefix):
        own["Prefix"] = prefix  # Of this version alone, clients do not decode it.
    return found.answer("ListBucketResult", own, "Contents", {"Owner": OWNER})


def list_objects_v2(call: Call) -> Response:
    query = call.request.query
    if query["list-type"] != "2":
        raise S3Error("InvalidArgument", "The list-type must be 2.")
    token, start = query.get("continuation-token"), query.get("start-after")
    found = _Page(call, from_token(token) if token else start or "")
    own = {
        "KeyCount": len(found.found),
        "ContinuationToken": token,
        "NextContinuationToken": found.last and as_token(found.last),
        "StartAfter": found.spell(start or None),
    }
    owner = OWNER if query.get("fetch-owner", "").lower() == "true" else None
    return found.answer("ListBucketResult", own, "Contents", {"Owner": owner})


def list_object_versions(call: Call) -> Response:
    marker, version = (call.request.query.get(f"{n}-marker", "") for n in ("key", "version-id"))
    if version and not (marker and version == NO_VERSION):
        raise S3Error("InvalidArgument", "A version-id-marker is null, and needs a key-marker.")
    found = _Page(call, marker)
    own = {
        "KeyMarker": found.spell(marker),
        "VersionIdMarker": version,
        "NextKeyMarker": found.spell(found.last),
        "NextVersionIdMarker": found.last and NO_VERSION,
    }
    each = {"VersionId": NO_VERSION, "IsLatest": True, "Owner": OWNER}
    return found.answer("ListVersionsResult", own, "Version", each)
