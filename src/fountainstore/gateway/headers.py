"""What S3 says of an object beside its bytes: from a request into an entry, and out again."""

import re
from base64 import b64encode
from collections.abc import Mapping
from email.utils import formatdate

from fountainstore.gateway import limits
from fountainstore.gateway.checksums import Checksum
from fountainstore.gateway.errors import S3Error, not_built
from fountainstore.gateway.messages import Request, as_bytes
from fountainstore.index.entry import Entry

CONTENT_HEADERS = (
    *("cache-control", "content-disposition", "content-encoding", "content-language"),
    *("content-type", "expires"),
)
_META = "x-amz-meta-"
_TOKEN = re.compile(r"[-!#$%&'*+.^_`|~0-9a-zA-Z]+")
_CONTROL = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f]")
_OWNER_ALONE = "private", "bucket-owner-full-control", "bucket-owner-read"
_ACLS = (
    *(*_OWNER_ALONE, "public-read", "public-read-write", "authenticated-read"),
    *("aws-exec-read", "log-delivery-write"),
)

# How the headers that ask for more than we have begin, with the values that ask for nothing.
_FEATURES = {
    "x-amz-acl": ("ACLs", *_OWNER_ALONE),
    "x-amz-grant-": ("ACLs",),
    "x-amz-tagging-directive": ("tags", "COPY", "REPLACE"),
    "x-amz-tagging": ("tags", ""),
    "x-amz-object-lock-": ("locks", "OFF"),
    "x-amz-bucket-object-lock-": ("locks", "false", "False"),
    "x-amz-server-side-encryption": ("encryption by the request",),
    "x-amz-copy-source-server-side-encryption": ("encryption by the request",),
    "x-amz-storage-class": ("storage classes", "STANDARD"),
    "x-amz-website-redirect-location": ("websites",),
    "x-amz-write-offset-bytes": ("appending",),
    "x-amz-object-ownership": ("ACLs", "BucketOwnerEnforced"),
}


def refuse_features(request: Request) -> None:
    """A client must not be left to think that it has got what it asked for."""
    if request.headers.get("x-amz-acl", "private") not in _ACLS:
        raise S3Error("InvalidArgument", "x-amz-acl names no canned ACL.")
    for name, value in request.headers.items():
        for start, (feature, *harmless) in _FEATURES.items() if name.startswith("x-amz-") else ():
            if name.startswith(start):
                if value in harmless:
                    break
                raise not_built(f"{feature} ({name})")


def metadata_in(request: Request) -> dict[str, str]:
    pairs = ((name, value) for name, value in request.headers.items() if name.startswith(_META))
    metadata = {name.removeprefix(_META): _unicode(value) for name, value in pairs}
    if not all(map(_TOKEN.fullmatch, metadata)):
        raise S3Error("InvalidArgument", "A name in the metadata is empty, or no header's name.")
    if _size_of(metadata) > limits.METADATA_BYTES:
        raise S3Error("MetadataTooLarge", f"Metadata may take {limits.METADATA_BYTES:,} bytes.")
    return metadata


def content_headers_in(headers: Mapping[str, str]) -> dict[str, str]:
    found = {name: _unicode(headers[name]) for name in CONTENT_HEADERS if headers.get(name)}
    codings = [each.strip() for each in found.get("content-encoding", "").split(",")]
    if "aws-chunked" in codings:  # That was of the request, and is not of the object.
        found["content-encoding"] = ", ".join(each for each in codings if each != "aws-chunked")
    if _size_of(found) > limits.CONTENT_HEADER_BYTES:
        message = f"The content headers may take {limits.CONTENT_HEADER_BYTES:,} bytes."
        raise S3Error("RequestHeaderSectionTooLarge", message)
    return {name: value for name, value in found.items() if value}


def etag_of(entry: Entry) -> str:
    """An object from another door has no MD5, and a dash tells clients so."""
    return entry.headers.get("etag") or f"{entry.blake3[:16].hex()}-1"


def quoted_etag(entry: Entry) -> str:
    return f'"{etag_of(entry)}"'


def checksum_of(entry: Entry) -> Checksum | None:
    return Checksum.among(entry.headers)


def identity_of(entry: Entry) -> dict[str, str]:
    modified = formatdate(entry.written_ns // 10**9, usegmt=True)
    return {"etag": as_header(quoted_etag(entry)), "last-modified": modified}


def describe(entry: Entry, request: Request) -> dict[str, str]:
    """Return the headers of a get, but for those of its range."""
    asked = {name: request.query.get(f"response-{name}") for name in CONTENT_HEADERS}
    content = {"content-type": "binary/octet-stream", **content_headers_in(entry.headers)}
    content |= {name: value for name, value in asked.items() if value}
    headers = {name: as_header(value) for name, value in content.items()}
    return {**headers, **identity_of(entry), **_metadata_headers(entry), "accept-ranges": "bytes"}


def _metadata_headers(entry: Entry) -> dict[str, str]:
    """What came in by another door may have names that no header can have."""
    headers = {
        _META + name.lower(): as_header(value) if value.isascii() else _encoded(value)
        for name, value in entry.metadata.items()
        if _TOKEN.fullmatch(name)
    }
    missing = len(entry.metadata) - len(headers)
    return headers | ({"x-amz-missing-meta": str(missing)} if missing else {})


def as_header(text: str) -> str:
    r"""Return text as a header can have it.

    >>> as_header("one\r\ntwo")
    '=?UTF-8?B?b25lDQp0d28=?='
    """
    return _encoded(text) if _CONTROL.search(text) or text != text.strip(" \t") else text


def _encoded(text: str) -> str:
    return f"=?UTF-8?B?{b64encode(text.encode()).decode()}?="


def _unicode(value: str) -> str:
    """A header that is not UTF-8 is Latin-1."""
    try:
        return as_bytes(value).decode()
    except UnicodeDecodeError:
        return as_bytes(value).decode("latin-1")


def _size_of(texts: Mapping[str, str]) -> int:
    return sum(len(name.encode()) + len(value.encode()) for name, value in texts.items())
