"""Gather an object in parts, and then join them where they lie.

Anyone may end an upload and free its parts, so whoever joins them first pins them.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress

from blake3 import blake3
from msgspec.structs import replace

from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import FountainstoreError, Unrecoverable, printable
from fountainstore.index.entry import FILE, UPLOAD_EVENT, Entry, Extent, ExtentKind, UploadEvent
from fountainstore.index.index import Index
from fountainstore.index.uploads import Upload
from fountainstore.index.view import View
from fountainstore.legacy.get import same_files
from fountainstore.objects.base import Description
from fountainstore.objects.group_commit import Decide, GroupCommitter
from fountainstore.objects.ingest import PendingEntry
from fountainstore.objects.locating import find_blob
from fountainstore.objects.packs import PackWriter
from fountainstore.objects.reader import VersionReader
from fountainstore.objects.transaction import Transaction
from fountainstore.packs.catalog import list_blob, not_found
from fountainstore.packs.info import ObjectInfo
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.reader import BlobReader
from fountainstore.shards.frames import FrameWriter
from fountainstore.shards.layout import Layouts
from fountainstore.system.files import Data, aborting


class NoUpload(FountainstoreError):
    """The upload has ended, or never began."""


def require_upload(view: View, key: str, id: str) -> Upload:
    if not view.state.has_read_quorum:
        raise not_found(view.state, key)
    if not (upload := view.history(key).open_upload(id)):
        raise NoUpload(f"{printable(key)} has no such upload: it may have been completed or ended")
    return upload


def beginning(description: Description, id: str) -> PendingEntry:
    metadata, headers = dict(description.metadata), dict(description.headers)
    event = _event(description.key, UploadEvent(id, "begin"))
    return PendingEntry(replace(event, metadata=metadata, headers=headers))


def ending(key: str, id: str, pin: str = "") -> PendingEntry:
    return PendingEntry(_event(key, UploadEvent(id, "end", pin=pin)))


def _event(key: str, event: UploadEvent) -> Entry:
    return Entry(key, "", "", 0, UPLOAD_EVENT, event=event)


def write_part(
    pack: PackWriter,
    event: UploadEvent,
    pieces: Iterable[Data],
    describe: Callable[[], Description],
) -> PendingEntry:
    """Fill a pack with one part, which need not be described before its last byte."""
    with aborting(pack):
        frames = FrameWriter(pack.write)
        for piece in pieces:
            frames.write(piece)
        description = describe()
        part = Entry.of(
            description, frames.finish(description.attributes), ExtentKind.PART, pack.version
        )
        pack.finish([part := replace(part, kind=UPLOAD_EVENT, event=event)])
    return PendingEntry(part, pack=pack)


class _Part(VersionReader):
    """A part keeps its pack, though a repair or a drain may move the shards."""

    stored: BlobReader

    def __init__(self, cluster: Cluster, entry: Entry) -> None:
        if [extent.kind for extent in entry.extents] != [ExtentKind.PART]:
            raise Unrecoverable(
                f"a part of {printable(entry.key)} is recorded wrongly. Send it again."
            )
        self.cluster, self.key, self.contents = (
            cluster,
            entry.key,
            entry.contents_of(entry.extents[0]),
        )
        self._open(list_blob(cluster, entry.folder_of(entry.extents[0])))

    @property
    def info(self) -> ObjectInfo:
        return ObjectInfo.of(self.stored.manifest, self.stored.folder)

    def _open(self, folder: BlobListing) -> None:
        self.stored = BlobReader(*find_blob(self.cluster, folder, self.key), self.key)
        self.state = self.stored.folder.state

    def _read(self, start: int, end: int) -> Iterator[Data]:
        return self.stored.read(start, end, self.contents)

    def _follow(self) -> bool:
        folder = list_blob(self.cluster, self.stored.folder.name)
        if has_moved := not same_files(self.stored.folder, folder):
            self.close()
            self._open(folder)
        return has_moved


class UploadCompletion:
    """Some parts of an upload, on their way to being its object: first `read`, then `finish`."""

    def __init__(
        self, index: Index, layouts: Layouts, begin: Entry, parts: Sequence[Entry]
    ) -> None:
        assert begin.event
        self._index, self._layouts, self._begin, self._parts = index, layouts, begin, parts
        self._key, self._id = begin.key, begin.event.upload
        self._hasher, self._packs = blake3(), list[PackWriter]()

    def read(self) -> Iterator[Data]:
        """Yield the whole object. That gives its digest, and shows that it is all there."""
        try:
            for part in self._parts:
                for piece in self._read(part):
                    self._hasher.update(piece)
                    yield piece
        except Unrecoverable:
            self._require_open()  # If it has ended, its parts were freed and not lost.
            raise

    @property
    def blake3(self) -> bytes:
        """The digest of the object, once it has been read."""
        return self._hasher.digest()

    def finish(
        self,
        headers: Mapping[str, str],
        committer: GroupCommitter,
        decide: Decide,
        like: Entry | None = None,
    ) -> Entry:
        """Make the object and end the upload, in one write that `decide` may refuse.

        It gets the attributes and traits of `like`, and its metadata unless the upload has any.
        """
        assert len(self._packs) == len(self._parts)
        listing = Transaction(self._index, self._layouts).begin_pack(self._key)
        pin, may_count = UploadEvent(self._id, "pin", pin=listing.version), False
        committer.make([PendingEntry(_event(self._key, pin))], decide)

        # Pin, and then look. Whoever frees parts sees their end, and then looks for a pin.
        def look(view: View) -> None:
            nonlocal may_count
            require_upload(view, self._key, self._id)
            decide(view)
            may_count = True

        try:
            with aborting(listing):
                listing.finish(
                    [whole := self._whole(listing.version, headers, like or self._begin)]
                )
            end = ending(self._key, self._id, listing.version)
            return committer.make(
                [PendingEntry(whole, pack=listing, parts=self._packs), end], look
            )[0]
        except Exception:
            if not may_count:
                with suppress(FountainstoreError):  # Then gc lets it go.
                    committer.make([PendingEntry(_event(self._key, replace(pin, what="unpin")))])
            raise

    def _require_open(self) -> None:
        self._index.with_view(lambda view: require_upload(view, self._key, self._id))

    def _read(self, entry: Entry) -> Iterator[Data]:
        """A part may be days old, so it first makes up for what has become of the targets."""
        with closing(part := _Part(self._index.cluster, entry)):
            yield from part.read(0, part.contents.size)
        part.warn_of_damage()
        stored, blob = part.stored, entry.extents[0].blob
        pack = PackWriter(part.cluster, self._layouts, part.state, blob, 0, self._key)
        damaged = [shard for shard, source in stored.sources.items() if source.faults]
        pack.resume(stored.folder, stored.manifest, damaged)
        self._packs.append(pack)

    def _whole(self, listing: str, headers: Mapping[str, str], like: Entry) -> Entry:
        parts = [part.extents[0] for part in self._parts]
        return Entry(
            *(self._key, "", "", self._parts[-1].written_ns, FILE),
            size=sum(part.size for part in parts),
            blake3=self.blake3,
            attributes=like.attributes,
            metadata=self._begin.metadata or like.metadata,
            extents=(Extent(ExtentKind.PART, listing, 0, 0, 0, False), *parts),
            file_metadata=like.file_metadata,
            headers=dict(headers),
        )
