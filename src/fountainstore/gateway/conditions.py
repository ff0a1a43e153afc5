"""Conditions on the object that a request reads or replaces."""

from collections.abc import Mapping

from fountainstore.gateway.buckets import no_such_key
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.headers import etag_of
from fountainstore.gateway.messages import Request, as_number, as_seconds
from fountainstore.index.entry import Entry


def is_unchanged(entry: Entry, headers: Mapping[str, str], start: str = "") -> bool:
    """Return True if the answer is "304 Not Modified". Raise if a precondition fails.

    `start` is the prefix of the headers' names. An ETag condition overrides one on the time.
    """
    if wanted := headers.get(f"{start}if-match"):
        _require(matches(entry, wanted), f"{start}If-Match")
    else:
        _require_unmodified(entry, headers, start)
    if known := headers.get(f"{start}if-none-match"):
        return matches(entry, known)
    time = as_seconds(headers.get(f"{start}if-modified-since", ""))
    return time is not None and _modified(entry) <= time


def require_for_copy(entry: Entry, request: Request) -> None:
    start = "x-amz-copy-source-"
    name = "If-None-Match" if f"{start}if-none-match" in request.headers else "If-Modified-Since"
    _require(not is_unchanged(entry, request.headers, start), start + name)


def has_conditions(request: Request) -> bool:
    """Return True if `require_for_write` may refuse a request."""
    return not request.headers.keys().isdisjoint(
        ("if-match", "if-none-match", "if-unmodified-since")
    )


def require_for_write(old: Entry | None, request: Request) -> None:
    if (wanted := request.headers.get("if-match")) is not None:
        if not old:
            raise no_such_key(request.name)
        _require(matches(old, wanted), "If-Match")
    elif old:
        _require_unmodified(old, request.headers)
    if old and (unwanted := request.headers.get("if-none-match")):
        _require(not matches(old, unwanted), "If-None-Match")


def require_for_delete(old: Entry, etag: str | None, size: str | None, time: str | None) -> None:
    if etag is not None:
        _require(matches(old, etag), "If-Match")
    if size is not None:
        _require(old.size == as_number("The size", size), "x-amz-if-match-size")
    if time is not None:
        require_time(old, time, "x-amz-if-match-last-modified-time")


def require_time(entry: Entry, time: str, name: str) -> None:
    if (seconds := as_seconds(time)) is None:
        raise S3Error("InvalidArgument", f"{name} is not a valid time.")
    _require(_modified(entry) == int(seconds), name)


def matches(entry: Entry, etags: str) -> bool:
    listed = {etag.strip().removeprefix("W/").strip('"') for etag in etags.split(",")}
    return not listed.isdisjoint(("*", etag_of(entry)))


def _require_unmodified(entry: Entry, headers: Mapping[str, str], start: str = "") -> None:
    time = as_seconds(headers.get(f"{start}if-unmodified-since", ""))
    _require(time is None or _modified(entry) <= time, f"{start}If-Unmodified-Since")


def _modified(entry: Entry) -> int:
    return entry.written_ns // 10**9


def _require(holds: bool, name: str) -> None:
    if not holds:
        raise S3Error("PreconditionFailed", f"The condition {name} does not hold.", Condition=name)
