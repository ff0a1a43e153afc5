"""Put and copy objects."""

from collections.abc import Iterable, Mapping

from fountainstore.blobs.objects import Description, new_link_mask
from fountainstore.gateway.backend import DIRECTORY, current
from fountainstore.gateway.call import SMALL_BYTES, Call
from fountainstore.gateway.checksums import Checksum, as_algorithm, hashing
from fountainstore.gateway.conditions import require_for_copy, require_for_write
from fountainstore.gateway.documents import timestamp
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.headers import checksum_of, content_headers_in, metadata_in, quoted_etag
from fountainstore.gateway.messages import Request, Response
from fountainstore.gateway.sources import copy_source, open_source
from fountainstore.index.entry import Entry
from fountainstore.index.intake import Intake, stream_in
from fountainstore.index.view import View
from fountainstore.local.traits import PLAIN
from fountainstore.system.files import Data

_NOTHING = bytes.fromhex("d41d8cd98f00b204e9800998ecf8427e")  # The MD5 of no bytes.


def put_object(call: Call) -> Response:
    request, payload = call.request, call.payload
    description = described_by(request)
    pieces = payload.pieces("MD5")
    if payload.size is None or payload.size > SMALL_BYTES:
        _refuse_early(call)
        call.take_turn()
    entry = _store(call, description, pieces, payload.digests, payload.algorithm)
    checksum = checksum_of(entry)
    return Response(headers={"etag": quoted_etag(entry), **(checksum.headers if checksum else {})})


def copy_object(call: Call) -> Response:
    request, (bucket, name) = call.request, copy_source(call.request)
    directive = request.headers.get("x-amz-metadata-directive", "COPY")
    if directive not in ("COPY", "REPLACE"):
        raise S3Error("InvalidArgument", "x-amz-metadata-directive must be COPY or REPLACE.")
    if "x-amz-copy-source-range" in request.headers:
        raise S3Error("InvalidRequest", "Only a part can be copied from a range.")
    asked = request.headers.get("x-amz-checksum-algorithm")
    algorithm, description = asked and as_algorithm(asked), described_by(request)
    _refuse_early(call)

    def choose(entry: Entry) -> range:
        require_for_copy(entry, request)
        is_changed = directive == "REPLACE" or asked or "x-amz-storage-class" in request.headers
        if entry.key == request.key and not is_changed:
            raise S3Error("InvalidRequest", "To copy an object onto itself, replace its metadata.")
        return range(entry.size)

    def copy() -> Response:
        source, digests = open_source(call, bucket, name, choose), dict[str, bytes]()
        old, new = source.entry, copy_of(source.entry, request.key)
        if directive == "REPLACE":  # That is of what S3 can set. The mode, time and kind stay.
            new = new._replace(metadata=description.metadata, headers=description.headers)
        kept = algorithm or ((checksum := checksum_of(old)) and checksum.algorithm) or None
        pieces = hashing(source.pieces, {"MD5", kept or "MD5"}, digests)
        base = old if old.key == request.key else None
        return copy_result("CopyObjectResult", _store(call, new, pieces, digests, kept, base))

    return call.patiently(copy)


def copy_of(entry: Entry, key: str) -> Description:
    """Describe a copy, without its digests. A directory whose key loses its slash is a file."""
    headers = content_headers_in(entry.headers)
    if entry.traits.kind == "directory" and not key.endswith("/"):
        return Description(key, (), entry.metadata, PLAIN, headers)
    own = Description(entry.key, entry.attributes, entry.metadata, entry.traits, headers)
    return own if key == entry.key else own.copied_to(key, link_mask=new_link_mask())


def copy_result(root: str, entry: Entry) -> Response:
    fields = {"LastModified": timestamp(entry.written_ns), "ETag": quoted_etag(entry)}
    if checksum := checksum_of(entry):
        fields |= checksum.field if entry.step else checksum.fields
    return Response.of(root, fields)


def described_by(request: Request) -> Description:
    metadata, headers = metadata_in(request), content_headers_in(request.headers)
    return Description(request.key, (), metadata, PLAIN, headers)


def require_writable(view: View, request: Request) -> None:
    require_for_write(current(view, request.bucket, request.name), request)


def digest_headers(digests: Mapping[str, bytes], algorithm: str | None) -> dict[str, str]:
    checksum = Checksum.of(algorithm, digests[algorithm]).header if algorithm else {}
    return {"etag": digests["MD5"].hex(), **checksum}


def _refuse_early(call: Call) -> None:
    with call.backend.writing(call.request.key):
        call.backend.look(lambda view: require_writable(view, call.request))


def _store(
    call: Call,
    description: Description,
    pieces: Iterable[Data],
    digests: Mapping[str, bytes],
    algorithm: str | None,
    base: Entry | None = None,
) -> Entry:
    """The `digests` are known once the pieces have all come. A `base` must still be current."""

    def decide(view: View) -> None:
        require_writable(view, call.request)
        if base and not ((now := view.history(base.key).current) and now.version == base.version):
            raise S3Error("OperationAborted", "The object changed while it was copied onto itself.")

    def describe() -> Description:
        traits = description.traits
        if (
            description.key.endswith("/")
            and digests["MD5"] == _NOTHING
            and traits.kind != "directory"
        ):
            traits = DIRECTORY
        headers = {**description.headers, **digest_headers(digests, algorithm)}
        return description._replace(traits=traits, headers=headers)

    intake = Intake(description.key, call.backend.begin_pack(), SMALL_BYTES)
    member = stream_in(intake, pieces, describe)
    with call.backend.writing(description.key):
        [entry] = call.backend.commits.make([member], decide)
    return entry
