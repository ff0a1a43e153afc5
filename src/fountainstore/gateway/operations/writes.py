"""Put, copy and delete objects. Deleting one that does not exist succeeds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from fountainstore.gateway import limits
from fountainstore.gateway.bodies import copy_source, locate, open_body, require_no_version
from fountainstore.gateway.buckets import DIRECTORY, current_entry, is_committed, require_bucket
from fountainstore.gateway.checksums import Checksum, as_algorithm, hashing
from fountainstore.gateway.conditions import require_for_copy, require_for_delete, require_for_write
from fountainstore.gateway.context import SMALL_BYTES, RequestContext
from fountainstore.gateway.documents import Fields, fields_of, malformed, parse, timestamp
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.headers import (
    CONTENT_HEADERS,
    UPLOAD,
    checksum_of,
    content_headers_in,
    metadata_in,
    quoted_etag,
)
from fountainstore.gateway.messages import Request, Response, key_of
from fountainstore.index.entry import Entry
from fountainstore.index.view import View
from fountainstore.local.metadata import PLAIN
from fountainstore.objects.changes import tombstone
from fountainstore.objects.ingest import EntryWriter, PendingEntry, sharing
from fountainstore.packs.failures import lack_of_targets
from fountainstore.packs.info import Description, new_link_mask
from fountainstore.system.files import Data, aborting

_EMPTY_MD5 = bytes.fromhex("d41d8cd98f00b204e9800998ecf8427e")


def put_object(context: RequestContext) -> Response:
    request, payload = context.request, context.payload
    description = described_by(request)
    pieces = payload.pieces("MD5")
    if payload.size is None or payload.size > SMALL_BYTES:
        _refuse_early(context)
        context.acquire_slot()
    entry = _store(context, description, pieces, payload.digests, payload.algorithm)
    checksum = checksum_of(entry)
    return Response(headers={"etag": quoted_etag(entry), **(checksum.headers if checksum else {})})


def copy_object(context: RequestContext) -> Response:
    request = context.request
    bucket, name = copy_source(request)
    directive = request.headers.get("x-amz-metadata-directive", "COPY")
    if directive not in ("COPY", "REPLACE"):
        raise S3Error("InvalidArgument", "x-amz-metadata-directive must be COPY or REPLACE.")
    if "x-amz-copy-source-range" in request.headers:
        raise S3Error("InvalidRequest", "Only a part can be copied from a range.")
    asked = request.headers.get("x-amz-checksum-algorithm")
    algorithm = as_algorithm(asked) if asked else None
    description = described_by(request)
    _refuse_early(context)

    def choose(entry: Entry) -> range:
        require_for_copy(entry, request)
        is_changed = directive == "REPLACE" or asked or "x-amz-storage-class" in request.headers
        if entry.key == request.key and not is_changed:
            raise S3Error("InvalidRequest", "To copy an object onto itself, replace its metadata.")
        return range(entry.size)

    def describe(old: Entry) -> Description:
        new = copy_of(old, request.key)
        if directive == "REPLACE":  # Replace only what S3 can set. The mode, time and kind stay.
            return new._replace(metadata=description.metadata, headers=description.headers)
        return new

    def share() -> Entry | None:
        """Copy without reading, unless a new checksum is asked for or sharing would be unsafe."""
        choose(old := locate(context, bucket, name).entry)
        if algorithm and algorithm != getattr(checksum_of(old), "algorithm", None):
            return None
        new, pin = _as_folder(describe(old), old.size), context.buckets.pack_source().new_pin()
        pending = sharing(old, new._replace(headers={**_digests_in(old), **new.headers}))
        pending, folders = pending._replace(pin=pin), old.data_folders
        with aborting(pending):
            is_safe = len(pin.borrow(folders, needs_full_parity=False)) == len(folders)
        if is_safe:
            return _commit(context, pending, old)
        pending.abort()
        return None

    def read_and_store() -> Entry:
        body, digests = open_body(context, bucket, name, choose), dict[str, bytes]()
        checksum = checksum_of(old := body.entry)
        kept = algorithm or (checksum.algorithm if checksum else None)
        pieces = hashing(body.pieces, {"MD5", kept or "MD5"}, digests)
        return _store(context, describe(old), pieces, digests, kept, old)

    def copy() -> Response:
        return copy_result("CopyObjectResult", share() or read_and_store())

    return context.with_keepalive(copy)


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
    require_for_write(current_entry(view, request.bucket, request.name), request)


def digest_headers(digests: Mapping[str, bytes], algorithm: str | None) -> dict[str, str]:
    checksum = Checksum.of(algorithm, digests[algorithm]).header if algorithm else {}
    return {"etag": digests["MD5"].hex(), **checksum}


def _refuse_early(context: RequestContext) -> None:
    with context.buckets.writing(context.request.key):
        context.buckets.with_view(lambda view: require_writable(view, context.request))


def _store(
    context: RequestContext,
    description: Description,
    pieces: Iterable[Data],
    digests: Mapping[str, bytes],
    algorithm: str | None,
    source: Entry | None = None,
) -> Entry:
    """Write and commit an object. The last piece fills `digests`."""

    def describe() -> Description:
        headers = {**description.headers, **digest_headers(digests, algorithm)}
        return _as_folder(description, digests["MD5"] != _EMPTY_MD5)._replace(headers=headers)

    writer = EntryWriter(description.key, context.buckets.pack_source(), SMALL_BYTES)
    return _commit(context, writer.write_all(pieces, describe), source)


def _commit(context: RequestContext, pending: PendingEntry, source: Entry | None) -> Entry:
    """Commit an object. If it is a copy onto its own `source`, that must still be current."""
    key = pending.entry.key

    def decide(view: View) -> None:
        require_writable(view, context.request)
        now = view.current(key) if source and source.key == key else source
        if source and not (now and now.version == source.version):
            raise S3Error("OperationAborted", "The object changed while it was copied onto itself.")

    with context.buckets.writing(key):
        [entry] = context.buckets.committer.commit([pending], decide)
    return entry


def _as_folder(description: Description, has_bytes: object) -> Description:
    """Describe an empty object whose key ends in a slash as a directory."""
    if (
        description.key.endswith("/")
        and not has_bytes
        and description.file_metadata.kind != "directory"
    ):
        return description._replace(file_metadata=DIRECTORY)
    return description


def _digests_in(entry: Entry) -> dict[str, str]:
    return {k: v for k, v in entry.headers.items() if k not in CONTENT_HEADERS and k != UPLOAD}


class _Deletion(NamedTuple):
    name: str
    version: str | None
    etag: str | None
    size: str | None
    time: str | None


def delete_object(context: RequestContext) -> Response:
    names = "if-match", "x-amz-if-match-size", "x-amz-if-match-last-modified-time"
    deletion = _Deletion(context.request.name, None, *map(context.request.headers.get, names))
    if refusal := _delete(context, [deletion]).get(deletion):
        raise refusal
    return Response(204)


def delete_objects(context: RequestContext) -> Response:
    document = parse(context.document, "Delete")
    objects = [fields_of(element) for element in document.iterfind("Object")]
    if not (0 < len(objects) <= limits.KEYS and all(each.get("Key") for each in objects)):
        raise malformed(f"it must have 1 to {limits.KEYS:,} objects, each with a key")
    names = "VersionId", "ETag", "Size", "LastModifiedTime"
    deletions = [_Deletion(each["Key"], *map(each.get, names)) for each in objects]
    refusals = _delete(context, deletions)

    def describe(deletion: _Deletion) -> Fields:
        why = {"Code": r.code, "Message": r.message} if (r := refusals.get(deletion)) else {}
        return {"Key": deletion.name, "VersionId": deletion.version, **why}

    is_quiet = document.findtext("Quiet", "").strip().lower() == "true"
    deleted = [describe(each) for each in deletions if not (is_quiet or each in refusals)]
    return Response.of("DeleteResult", {"Deleted": deleted, "Error": list(map(describe, refusals))})


def _delete(context: RequestContext, deletions: Sequence[_Deletion]) -> Mapping[_Deletion, S3Error]:
    """Delete the objects in one commit. Return the error of each deletion that was refused."""
    bucket, refusals = context.request.bucket, dict[_Deletion, S3Error]()

    def decide(view: View) -> list[PendingEntry]:
        require_bucket(view, bucket)
        refusals.clear()
        pending = []
        for deletion in deletions:
            try:
                pending += _tombstones(view, bucket, deletion)
            except S3Error as refusal:
                refusals[deletion] = refusal
        # A bucket without a marker would vanish with its last key, so add one if there is room.
        state = view.state
        has_room = not lack_of_targets(state, state.writable, state.settings.parity)
        if pending and has_room and not view.current(key_of(bucket, "")):
            pending.append(context.buckets.marker(bucket))
        return pending

    tombstones = [tombstone(f"{bucket}/{deletion.name}") for deletion in deletions]
    context.buckets.committer.commit(tombstones, decide)
    return refusals


def _tombstones(view: View, bucket: str, deletion: _Deletion) -> list[PendingEntry]:
    require_no_version(deletion.version)
    if old := view.current(key := key_of(bucket, deletion.name)):
        require_for_delete(old, deletion.etag, deletion.size, deletion.time)
    is_gone = not (old or view.state.offline) and is_committed(view, key)
    return [] if is_gone else [tombstone(key)]
