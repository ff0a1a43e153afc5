"""Multipart uploads. Each part is a pack, and the finished object names those packs in place.

Anyone may end an upload and free its parts, so whoever completes it first pins them (invariant 16).
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress

from blake3 import blake3
from msgspec.structs import replace

from fountainstore.errors import FountainstoreError, Unrecoverable, printable
from fountainstore.index.entry import FILE, UPLOAD_EVENT, Entry, Extent, ExtentKind, UploadEvent
from fountainstore.index.index import Index
from fountainstore.index.uploads import Upload
from fountainstore.index.view import View
from fountainstore.objects.group_commit import Decide, GroupCommitter
from fountainstore.objects.ingest import PendingEntry
from fountainstore.objects.locating import Located
from fountainstore.objects.reader import VersionReader
from fountainstore.objects.tables import finish_pack
from fountainstore.objects.transaction import Transaction
from fountainstore.packs.catalog import find_named, list_blob
from fountainstore.packs.failures import not_found
from fountainstore.packs.info import Description
from fountainstore.packs.writer import PackWriter
from fountainstore.shards.layout import Layouts
from fountainstore.system.files import Data, aborting


class NoUpload(FountainstoreError):
    """The upload has ended, or never began."""


def require_upload(view: View, key: str, id: str) -> Upload:
    if not view.state.has_read_quorum:
        raise not_found(view.state, key)
    if not (upload := view.open_upload(key, id)):
        raise NoUpload(f"{printable(key)} has no such upload: it may have been completed or ended")
    return upload


def beginning(description: Description, id: str) -> PendingEntry:
    """Return the entry that begins an upload."""
    metadata, headers = dict(description.metadata), dict(description.headers)
    entry = _entry_for(description.key, UploadEvent(id, "begin"))
    return PendingEntry(replace(entry, metadata=metadata, headers=headers))


def ending(key: str, id: str, pin: str = "") -> PendingEntry:
    """Return the entry that ends an upload, and releases a `pin`."""
    return PendingEntry(_entry_for(key, UploadEvent(id, "end", pin=pin)))


def _entry_for(key: str, event: UploadEvent) -> Entry:
    return Entry(key, "", "", 0, UPLOAD_EVENT, event=event)


class UploadCompletion:
    """Makes an object from the parts of an upload. Call `read` to its end, and then `finish`."""

    def __init__(
        self, index: Index, layouts: Layouts, begin: Entry, parts: Sequence[Entry]
    ) -> None:
        assert begin.event
        self._index, self._layouts, self._begin, self._parts = index, layouts, begin, parts
        self._key, self._id = begin.key, begin.event.upload
        self._hasher, self._packs = blake3(), list[PackWriter]()

    def read(self) -> Iterator[Data]:
        """Yield the whole object. That gives its digest, and shows that every part can be read."""
        try:
            for part in self._parts:
                for piece in self._read_part(part):
                    self._hasher.update(piece)
                    yield piece
        except Unrecoverable:
            # If the upload has ended meanwhile, its parts were freed and not lost.
            self._index.with_view(lambda view: require_upload(view, self._key, self._id))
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
        """Make the object and end the upload, in one commit that `decide` may refuse.

        The object gets the attributes and file metadata of `like`, and its metadata too unless the
        upload has any.
        """
        assert len(self._packs) == len(self._parts)
        # This pack holds only the object's entry, so that gc can abort the write and `--reindex`
        # can find it.
        pack = Transaction(self._index, self._layouts).begin_pack(self._key)
        pin = UploadEvent(self._id, "pin", pin=pack.version)
        committer.commit([PendingEntry(_entry_for(self._key, pin))], decide)
        may_be_committed = False

        # We pin, and then check that the upload is open. Whoever frees parts sees the upload's end,
        # and then looks for pins. So one of us sees the other.
        def check(view: View) -> None:
            nonlocal may_be_committed
            require_upload(view, self._key, self._id)
            decide(view)
            may_be_committed = True

        try:
            entry = self._object_entry(pack.version, headers, like or self._begin)
            with aborting(pack):
                finish_pack(pack, [entry])
            whole = PendingEntry(entry, pack=pack, parts=self._packs)
            return committer.commit([whole, ending(self._key, self._id, pack.version)], check)[0]
        except Exception:
            if not may_be_committed:
                unpin = _entry_for(self._key, replace(pin, what="unpin"))
                with suppress(FountainstoreError):  # Then gc releases the pin.
                    committer.commit([PendingEntry(unpin)])
            raise

    def _read_part(self, part: Entry) -> Iterator[Data]:
        """Yield a part's bytes. It may be days old, so its pack is then repaired if need be."""
        if [extent.kind for extent in part.extents] != [ExtentKind.PART]:
            raise Unrecoverable(
                f"a part of {printable(part.key)} is recorded wrongly. Send it again."
            )
        cluster, as_object = self._index.cluster, replace(part, kind=FILE, event=None)

        def locate() -> Located:
            folder = list_blob(cluster, part.folders[0])
            return Located.in_blob(as_object, find_named(cluster, folder, self._key))

        with closing(VersionReader(cluster, locate(), locate)) as reader:
            yield from reader.read(0, part.size)
        reader.warn_of_damage()

        assert reader.blob
        folder, manifest = reader.blob.folder, reader.blob.manifest
        damaged = [shard for shard, source in reader.blob.sources.items() if source.faults]
        pack = PackWriter(cluster, self._layouts, folder.state, manifest.version, 0, self._key)
        pack.resume(folder, manifest, damaged)
        self._packs.append(pack)

    def _object_entry(self, pack: str, headers: Mapping[str, str], like: Entry) -> Entry:
        parts = [part.extents[0] for part in self._parts]
        return Entry(
            self._key,
            version="",
            revision="",
            written_ns=self._parts[-1].written_ns,
            kind=FILE,
            size=sum(part.size for part in parts),
            blake3=self.blake3,
            attributes=like.attributes,
            metadata=self._begin.metadata or like.metadata,
            extents=(Extent(ExtentKind.PART, pack, 0, 0, 0, False), *parts),
            file_metadata=like.file_metadata,
            headers=dict(headers),
        )
