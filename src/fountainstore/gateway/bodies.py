"""Open an object for a get or a copy, and select the range of bytes to read."""

import re
from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain, islice
from typing import NamedTuple

from fountainstore.errors import ObjectChanged, ObjectNotFound
from fountainstore.gateway.buckets import current_entry, no_such_key, require_read_quorum
from fountainstore.gateway.context import SMALL_BYTES, RequestContext
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.messages import Request, as_bytes, key_of, unquoted
from fountainstore.index.entry import Entry
from fountainstore.objects.locating import Located
from fountainstore.system.files import Data
from fountainstore.system.retries import retry

NO_VERSION = "null"


class ObjectBody(NamedTuple):
    entry: Entry
    span: range
    pieces: Iterator[Data]


def open_body(
    context: RequestContext, bucket: str, name: str, choose: Callable[[Entry], range]
) -> ObjectBody:
    """Open the range that `choose` picks. Read its first piece now, to fail before answering."""
    acquire_slot = cache(context.acquire_slot)

    def attempt() -> ObjectBody:
        located = locate(context, bucket, name)
        if not (span := choose(located.entry)):
            return ObjectBody(located.entry, span, iter(()))
        if len(span) > SMALL_BYTES:
            acquire_slot()
        reader = context.buckets.objects.reader_for(located)
        context.resources.callback(reader.close)
        context.resources.callback(reader.warn_of_damage)
        if len(span) > SMALL_BYTES:
            reader.hold_open()
        pieces = reader.read(span.start, span.stop)
        return ObjectBody(located.entry, span, chain(list(islice(pieces, 1)), pieces))

    return retry(attempt, ObjectChanged)


def locate(context: RequestContext, bucket: str, name: str) -> Located:
    try:
        located = context.buckets.objects.locate(key_of(bucket, name), lazy=True)
    except ObjectNotFound:
        context.buckets.with_view(lambda view: current_entry(view, bucket, name))
        raise no_such_key(name) from None
    require_read_quorum(located.state)
    if located.failure and located.entry.is_placeholder:  # It would pass for an empty object.
        raise located.failure
    return located


def copy_source(request: Request) -> tuple[str, str]:
    """Return the bucket and the name that a request copies."""
    path, _, query = request.headers["x-amz-copy-source"].partition("?versionId=")
    bucket, _, name = unquoted(as_bytes(path)).removeprefix("/").partition("/")
    if not (bucket and name):
        raise S3Error("InvalidArgument", "x-amz-copy-source must be a bucket, a slash and a key.")
    require_no_version(query or None)
    return bucket, name


def require_no_version(version: str | None) -> None:
    if version not in (None, NO_VERSION):
        raise S3Error("InvalidArgument", "A bucket has no versions, so a version's id is null.")


def range_in(header: str, size: int) -> range | None:
    """Parse a Range header. Return None if it is malformed or has several ranges.

    >>> range_in("bytes=2-", 5), range_in("bytes=-9", 5), range_in("bytes=3-1", 5)
    (range(2, 5), range(0, 5), None)
    """
    if not (match := re.fullmatch(r"bytes=([0-9]{0,30})-([0-9]{0,30})", header.strip().lower())):
        return None
    first, last = (int(text) if text else None for text in match.groups())
    if first is not None and (last is None or first <= last):
        span = range(first, size if last is None else min(last + 1, size))
    elif first is None and last is not None and (size or not last):
        span = range(max(0, size - last), size)
    else:
        return None
    if not span:
        error = S3Error("InvalidRange", "The range is past the end.", ActualObjectSize=str(size))
        error.headers["content-range"] = f"bytes */{size}"
        raise error
    return span
