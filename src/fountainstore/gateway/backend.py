"""The store as buckets. A bucket is the first segment of a key."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import islice
from typing import TypeVar

from fountainstore.cluster.state import ClusterState
from fountainstore.errors import Unavailable
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.messages import key_of
from fountainstore.index.entry import Entry
from fountainstore.index.replication import replicate_writes
from fountainstore.index.segment import CorruptRange
from fountainstore.index.view import View
from fountainstore.local.metadata import FileMetadata
from fountainstore.objects.group_commit import GroupCommitter, Turn
from fountainstore.objects.ingest import BeginPack, EntryWriter, PendingEntry
from fountainstore.objects.listing import cut_short_by
from fountainstore.objects.objects import Objects
from fountainstore.objects.transaction import Transaction
from fountainstore.packs.info import Description

Result = TypeVar("Result")

OWNER = {"ID": "fountainstore", "DisplayName": "fountainstore"}
DIRECTORY = FileMetadata("directory")
_STEPS_BEFORE_A_LEAP = 64  # A leap reads a block of each segment, and a step next to nothing.
_LAST = chr(0x10FFFF)


class Backend:
    def __init__(self, objects: Objects, turn: Turn = nullcontext) -> None:
        self.objects = objects
        self.index, self.layouts, self.reclaimer = objects.index, objects.layouts, objects.reclaimer
        self.committer = GroupCommitter(objects.index, objects.layouts, turn)

    def with_view(self, use: Callable[[View], Result]) -> Result:
        return self.index.with_view(lambda view: use(require_sight(view)), skip_slow=True)

    def is_bucket(self, name: str) -> bool:
        return self.with_view(lambda view: has_bucket(view, name))

    def replicate_writes(self, key: str) -> None:
        """Make the last word on a key sure to stay, though its writer was cut off."""
        self.with_view(
            lambda view: None if is_sure(view, key) else replicate_writes(self.index, view)
        )

    @contextmanager
    def writing(self, key: str) -> Iterator[None]:
        """A client that repeats a failed write may take a 412 to mean that its first try counts."""
        try:
            yield
        except S3Error as refusal:
            if refusal.code == "PreconditionFailed":
                self.replicate_writes(key)
            raise

    def begin_pack(self) -> BeginPack:
        return Transaction(self.index, self.layouts).begin_pack

    def marker(self, bucket: str) -> PendingEntry:
        """Return what records a bucket that has no keys."""
        description = Description(key_of(bucket, ""), file_metadata=DIRECTORY)
        return EntryWriter(description.key, self.begin_pack()).finish(description)


def require_sight(view: View) -> View:
    require_read_quorum(view.state)
    return view


def require_read_quorum(state: ClusterState) -> None:
    """S3 has no way to warn that an answer may be out of date."""
    if not state.has_read_quorum:
        raise Unavailable(f"too many targets are away. {state.offline_note()}")


def require_bucket(view: View, bucket: str) -> None:
    if not has_bucket(view, bucket):
        raise S3Error("NoSuchBucket", "There is no such bucket.", BucketName=bucket)


def has_bucket(view: View, bucket: str) -> bool:
    marker = key_of(bucket, "")
    return bool(require_sight(view).history(marker).current or page(view, marker, "", marker, 1))


def current(view: View, bucket: str, name: str) -> Entry | None:
    """Return an object's entry, unless there is none in a bucket that is there."""
    if not (entry := require_sight(view).history(key_of(bucket, name)).current):
        require_bucket(view, bucket)
    return entry


def is_sure(view: View, key: str) -> bool:
    """Say whether the last word on a key is sure to stay."""
    found = view.history(key).found
    return not found or found[0][1].is_committed


def no_key(name: str) -> S3Error:
    error = S3Error("NoSuchKey", "There is no such key.", Key=name)
    error.headers["x-amz-delete-marker"] = "false"
    return error


def group_of(key: str, prefix: str, delimiter: str) -> str | None:
    """Return the common prefix that stands for a key in a listing, if any does."""
    place = key.find(delimiter, len(prefix)) if delimiter else -1
    return key[: place + len(delimiter)] if place >= 0 else None


def page(
    view: View, prefix: str, delimiter: str, after: str, most: int
) -> list[tuple[str | None, Entry]]:
    """Return the objects after a key. The first with a common prefix stands for them all."""
    corruptions: list[CorruptRange] = []
    found = list(islice(_walk(view, corruptions, prefix, delimiter, after), most))
    require_no_corruption(view, corruptions)
    return found


def require_no_corruption(view: View, corruptions: list[CorruptRange]) -> None:
    for corruption in filter(view.counts, corruptions):
        raise cut_short_by(corruption)


def _walk(
    view: View, corruptions: list[CorruptRange], prefix: str, delimiter: str, after: str
) -> Iterator[tuple[str | None, Entry]]:
    histories, steps = view.scan(corruptions, prefix, after + "\0"), 0
    while history := next(histories, None):
        group = group_of(history.key, prefix, delimiter)
        if group and group <= after:
            if (steps := steps + 1) > _STEPS_BEFORE_A_LEAP:
                histories, steps = (
                    view.scan(corruptions, prefix, max(group + _LAST, history.key)),
                    0,
                )
        elif entry := history.current:
            yield group, entry
            after, steps = group or after, 0
