"""Put and copy objects.

Delete objects. To delete one that is not there succeeds.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from fountainstore.gateway import limits
from fountainstore.gateway.backend import DIRECTORY, current, is_sure, require_bucket
from fountainstore.gateway.bodies import copy_source, open_source, require_no_version
from fountainstore.gateway.checksums import Checksum, as_algorithm, hashing
from fountainstore.gateway.conditions import require_for_copy, require_for_delete, require_for_write
from fountainstore.gateway.context import SMALL_BYTES, RequestContext
from fountainstore.gateway.documents import Fields, fields_of, malformed, parse, timestamp
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.headers import checksum_of, content_headers_in, metadata_in, quoted_etag
from fountainstore.gateway.messages import Request, Response, key_of
from fountainstore.index.entry import Entry
from fountainstore.index.view import View
from fountainstore.local.metadata import PLAIN
from fountainstore.objects.changes import tombstone
from fountainstore.objects.ingest import EntryWriter, PendingEntry
from fountainstore.packs.failures import lack_of_targets
from fountainstore.packs.info import Description, new_link_mask
from fountainstore.system.files import Data

_NOTHING = bytes.fromhex("d41d8cd98f00b204e9800998ecf8427e")  # The MD5 of no bytes.


def put_object(context: RequestContext) -> Response:
    request, payload = context.request, context.payload
    description = described_by(request)
    pieces = payload.pieces("MD5")
    if payload.size is None or payload.size > SMALL_BYTES:
        _refuse_early(context)
        context.take_turn()
    entry = _store(context, description, pieces, payload.digests, payload.algorithm)
    checksum = checksum_of(entry)
    return Response(headers={"etag": quoted_etag(entry), **(checksum.headers if checksum else {})})


def copy_object(context: RequestContext) -> Response:
    request, (bucket, name) = context.request, copy_source(context.request)
    directive = request.headers.get("x-amz-metadata-directive", "COPY")
    if directive not in ("COPY", "REPLACE"):
        raise S3Error("InvalidArgument", "x-amz-metadata-directive must be COPY or REPLACE.")
    if "x-amz-copy-source-range" in request.headers:
        raise S3Error("InvalidRequest", "Only a part can be copied from a range.")
    asked = request.headers.get("x-amz-checksum-algorithm")
    algorithm, description = asked and as_algorithm(asked), described_by(request)
    _refuse_early(context)

    def choose(entry: Entry) -> range:
        require_for_copy(entry, request)
        is_changed = directive == "REPLACE" or asked or "x-amz-storage-class" in request.headers
        if entry.key == request.key and not is_changed:
            raise S3Error("InvalidRequest", "To copy an object onto itself, replace its metadata.")
        return range(entry.size)

    def copy() -> Response:
        source, digests = open_source(context, bucket, name, choose), dict[str, bytes]()
        old, new = source.entry, copy_of(source.entry, request.key)
        if directive == "REPLACE":  # That is of what S3 can set. The mode, time and kind stay.
            new = new._replace(metadata=description.metadata, headers=description.headers)
        kept = algorithm or ((checksum := checksum_of(old)) and checksum.algorithm) or None
        pieces = hashing(source.pieces, {"MD5", kept or "MD5"}, digests)
        base = old if old.key == request.key else None
        return copy_result("CopyObjectResult", _store(context, new, pieces, digests, kept, base))

    return context.patiently(copy)


def copy_of(entry: Entry, key: str) -> Description:
    """Describe a copy, without its digests. A directory whose key loses its slash is a file."""
    headers = content_headers_in(entry.headers)
    if entry.file_metadata.kind == "directory" and not key.endswith("/"):
        return Description(key, (), entry.metadata, PLAIN, headers)
    own = Description(entry.key, entry.attributes, entry.metadata, entry.file_metadata, headers)
    return own if key == entry.key else own.copied_to(key, link_mask=new_link_mask())


def copy_result(root: str, entry: Entry) -> Response:
    fields = {"LastModified": timestamp(entry.written_ns), "ETag": quoted_etag(entry)}
    if checksum := checksum_of(entry):
        fields |= checksum.field if entry.event else checksum.fields
    return Response.of(root, fields)


def described_by(request: Request) -> Description:
    metadata, headers = metadata_in(request), content_headers_in(request.headers)
    return Description(request.key, (), metadata, PLAIN, headers)


def require_writable(view: View, request: Request) -> None:
    require_for_write(current(view, request.bucket, request.name), request)


def digest_headers(digests: Mapping[str, bytes], algorithm: str | None) -> dict[str, str]:
    checksum = Checksum.of(algorithm, digests[algorithm]).header if algorithm else {}
    return {"etag": digests["MD5"].hex(), **checksum}


def _refuse_early(context: RequestContext) -> None:
    with context.backend.writing(context.request.key):
        context.backend.with_view(lambda view: require_writable(view, context.request))


def _store(
    context: RequestContext,
    description: Description,
    pieces: Iterable[Data],
    digests: Mapping[str, bytes],
    algorithm: str | None,
    base: Entry | None = None,
) -> Entry:
    """The `digests` are known once the pieces have all come. A `base` must still be current."""

    def decide(view: View) -> None:
        require_writable(view, context.request)
        if base and not ((now := view.history(base.key).current) and now.version == base.version):
            raise S3Error("OperationAborted", "The object changed while it was copied onto itself.")

    def describe() -> Description:
        file_metadata = description.file_metadata
        if (
            description.key.endswith("/")
            and digests["MD5"] == _NOTHING
            and file_metadata.kind != "directory"
        ):
            file_metadata = DIRECTORY
        headers = {**description.headers, **digest_headers(digests, algorithm)}
        return description._replace(file_metadata=file_metadata, headers=headers)

    writer = EntryWriter(description.key, context.backend.begin_pack(), SMALL_BYTES)
    member = writer.write_all(pieces, describe)
    with context.backend.writing(description.key):
        [entry] = context.backend.committer.commit([member], decide)
    return entry


class _Wish(NamedTuple):
    name: str
    version: str | None
    etag: str | None
    size: str | None
    time: str | None


def delete_object(context: RequestContext) -> Response:
    names = "if-match", "x-amz-if-match-size", "x-amz-if-match-last-modified-time"
    wish = _Wish(context.request.name, None, *map(context.request.headers.get, names))
    for refusal in _delete(context, [wish]).values():
        raise refusal
    return Response(204)


def delete_objects(context: RequestContext) -> Response:
    document = parse(context.document, "Delete")
    objects = [fields_of(element) for element in document.iterfind("Object")]
    if not (0 < len(objects) <= limits.KEYS and all(each.get("Key") for each in objects)):
        raise malformed(f"it must have 1 to {limits.KEYS:,} objects, each with a key")
    names = "VersionId", "ETag", "Size", "LastModifiedTime"
    wishes = [_Wish(each["Key"], *map(each.get, names)) for each in objects]
    refusals = _delete(context, wishes)

    def describe(wish: _Wish) -> Fields:
        why = {"Code": r.code, "Message": r.message} if (r := refusals.get(wish)) else {}
        return {"Key": wish.name, "VersionId": wish.version, **why}

    is_quiet = document.findtext("Quiet", "").strip().lower() == "true"
    deleted = [describe(wish) for wish in wishes if not (is_quiet or wish in refusals)]
    return Response.of("DeleteResult", {"Deleted": deleted, "Error": list(map(describe, refusals))})


def _delete(context: RequestContext, wishes: Sequence[_Wish]) -> Mapping[_Wish, S3Error]:
    """Delete these in one write, and return why any of them stays."""
    bucket, refusals = context.request.bucket, dict[_Wish, S3Error]()

    def decide(view: View) -> list[PendingEntry]:
        require_bucket(view, bucket)
        refusals.clear()
        members = []
        for wish in wishes:
            try:
                members += _tombstones(view, bucket, wish)
            except S3Error as refusal:
                refusals[wish] = refusal
        # A bucket that is only its keys would vanish with the last. Full disks take no marker.
        state = view.state
        has_room = not lack_of_targets(state, state.writable, state.settings.parity)
        if members and has_room and not view.history(key_of(bucket, "")).current:
            members.append(context.backend.marker(bucket))
        return members

    context.backend.committer.commit(
        [tombstone(f"{bucket}/{wish.name}") for wish in wishes], decide
    )
    return refusals


def _tombstones(view: View, bucket: str, wish: _Wish) -> list[PendingEntry]:
    require_no_version(wish.version)
    if old := view.history(key := key_of(bucket, wish.name)).current:
        require_for_delete(old, wish.etag, wish.size, wish.time)
    is_gone = not (old or view.state.offline) and is_sure(view, key)
    return [] if is_gone else [tombstone(key)]
