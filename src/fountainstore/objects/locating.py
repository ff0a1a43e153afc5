"""Read an object that an upload has joined from parts, each in a pack of its own.

Describe an object from its entry, and from the manifest of the pack that holds it.
Find a key's entry and open its pack, while writers free packs and gc moves their bytes.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import accumulate
from typing import NamedTuple

from fountainstore.backends.protocol import INDEX
from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import (
    FountainstoreError,
    ObjectNotFound,
    Unrecoverable,
    Unsupported,
    printable,
)
from fountainstore.index.entry import Entry, ExtentKind
from fountainstore.index.history import History, Moment
from fountainstore.index.index import Index
from fountainstore.index.view import View
from fountainstore.legacy.get import find, same_files
from fountainstore.local.outputs import Write
from fountainstore.objects.reader import TRIES, VersionReader, keeps_changing, replaced
from fountainstore.packs.catalog import describe_key, list_blob, list_for_read, not_found
from fountainstore.packs.info import WHOLE_COPIES, Listed, ObjectInfo, parity_of_copies
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.losses import note_losses
from fountainstore.packs.reader import BlobReader
from fountainstore.shards.description import Manifest
from fountainstore.shards.frames import FRAME_BYTES, FrameReader, checked, stored_in
from fountainstore.shards.salvage import salvage
from fountainstore.system.files import Data
from fountainstore.system.times import datetime_of


class StorageInfo(NamedTuple):
    """What all the objects in one place have in common."""

    codec: str | None
    parity: int
    proof: str
    folder: str
    space: int = 1
    stored_size: int = 1

    @classmethod
    def of(cls, manifest: Manifest, folder: BlobListing | None = None) -> "StorageInfo":
        blob, stored_size = ObjectInfo.of(manifest, folder), manifest.contents.stored_size
        return cls(blob.codec, blob.parity, blob.proof, blob.folder, blob.space, stored_size)

    @classmethod
    def of_copies(cls, parity: int) -> "StorageInfo":
        return cls(None, parity, WHOLE_COPIES, INDEX)

    @classmethod
    def unknown(cls, folder: str) -> "StorageInfo":
        why = "not proved: its manifest cannot be read"
        return cls(None, 0, why, folder.rpartition("/")[0] + "/", 0)


def listed(entry: Entry, storage: StorageInfo, last_write: str = "") -> Listed:
    info = info_of(entry, storage)
    return Listed(info, entry.attributes, entry, entry.file_metadata, last_write, entry.headers)


def info_of(entry: Entry, storage: StorageInfo) -> ObjectInfo:
    """The first of several parts stands for them all."""
    parts, status = entry.parts, entry.attributes[0] if entry.attributes else None
    extent, space = parts[0], storage.space
    if extent.kind not in (ExtentKind.OWN_PACK, ExtentKind.FORMAT_1):
        stored = sum(each.end for each in parts) if parts[1:] else extent.end - extent.start
        space = space * stored // max(storage.stored_size, 1)
    return ObjectInfo(
        entry.key,
        entry.size,
        entry.blake3.hex(),
        entry.version,
        datetime_of(entry.written_ns),
        status.mtime_ns if status else None,
        status.mode if status else None,
        extent.compressed,
        storage.codec,
        storage.parity,
        storage.proof,
        space,
        storage.folder,
        dict(entry.metadata),
        entry.file_metadata.kind,
    )


class Located(NamedTuple):
    """A key's current entry, and the blob that it names, or why that cannot be opened."""

    view: View
    entry: Entry
    storage: Callable[[], StorageInfo]  # A plain read does without them.
    blob: tuple[BlobListing, Manifest] | None = None
    failure: FountainstoreError | None = None


def locate(index: Index, key: str, moment: Moment | None, skip_slow: bool = True) -> Located:
    """A pack that is not there counts as lost only if the index still names it afterwards."""
    before = None
    for _ in range(TRIES):
        view, history = index.with_view(lambda view: (view, view.history(key)), None, skip_slow)
        if moment and moment.is_time:
            view.require_known(moment)
        if doubt := history.doubt(moment):
            index.cluster.warn(doubt)
        if not (entry := history.at(moment)):
            if moment and not moment.is_time:  # Only a version that is kept is known for sure.
                view.require_known(moment)
            raise not_found(view.state, key)
        if entry.is_multipart:  # Each part is opened when it is read.
            first = entry.folder_of(entry.parts[0])
            return Located(view, entry, partial(blob_storage, index.cluster, view.state, first))
        if not entry.extent.blob:
            return Located(view, entry, partial(inline_storage, view, history, entry))
        [name] = entry.folders
        folder = list_for_read(view.state, name) if skip_slow else list_blob(index.cluster, name)
        try:
            folder, manifest = find_blob(index.cluster, folder, key)
            return Located(
                view, entry, partial(StorageInfo.of, manifest, folder), (folder, manifest)
            )
        except (Unrecoverable, Unsupported) as error:
            if entry == before:
                return Located(view, entry, partial(StorageInfo.unknown, name), failure=error)
        before, skip_slow = entry, False
    raise keeps_changing(key)


def find_blob(cluster: Cluster, folder: BlobListing, key: str) -> tuple[BlobListing, Manifest]:
    """Return the manifest of a blob that the index names, or say what that means for a key."""
    try:
        if folder.live:
            return find(cluster, describe_key(folder), folder)
    except ObjectNotFound:
        pass
    except (Unrecoverable, Unsupported) as error:
        raise type(error)(retold(str(error), folder.name, key)) from None
    raise Unrecoverable(missing_pack(key, folder.state.offline_note()))


def no_object(directory: str) -> ObjectNotFound:
    return ObjectNotFound(f"there is no object {printable(directory)}, only a directory")


def missing_pack(key: str, note: str = "") -> str:
    return f"{printable(key)} cannot be recovered: no target has its shards. {note}".strip()


def retold(message: str, blob: str, key: str) -> str:
    """Return what was said of a pack as said of one key in it."""
    return message.replace(blob, printable(key))


def blob_storage(cluster: Cluster, state: ClusterState, name: str) -> StorageInfo:
    try:
        folder, manifest = find_blob(cluster, list_for_read(state, name), name)
    except (Unrecoverable, Unsupported):  # It may only have been freed since the look.
        return StorageInfo.unknown(name)
    return StorageInfo.of(manifest, folder)


def inline_storage(view: View, history: History, state: Entry) -> StorageInfo:
    """A tiny object is as safe as the segments that hold its entry."""
    winner = history.source_of(state)
    names = (segment.name for entry, segment in history.found if entry.order == winner.order)
    holders = {target for name in names for target in view.listing.copies.get(name, ())}
    return StorageInfo.of_copies(parity_of_copies(view.state, holders))


class Get(VersionReader):
    """An object that an entry describes."""

    def __init__(self, index: Index, located: Located, moment: Moment | None) -> None:
        self._index, self.cluster, self._moment = index, index.cluster, moment
        self.key, self.headers = located.entry.key, located.entry.headers
        self._open(located)

    @property
    def info(self) -> ObjectInfo:
        return info_of(self._located.entry, self._located.storage())

    def _open(self, located: Located) -> None:
        if located.failure:
            if isinstance(located.failure, Unrecoverable):
                note_losses(self.cluster, located.view.state, located.entry.folders)
            raise located.failure
        if not located.entry.is_object:
            raise no_object(self.key)
        self._located, self.contents = located, located.entry.contents
        self.stored = BlobReader(*located.blob, self.key) if located.blob else None
        self.state, self.file_metadata = located.view.state, located.entry.file_metadata

    def read(self, start: int, end: int) -> Iterator[Data]:
        try:
            yield from super().read(start, end)
        except Unrecoverable:
            note_losses(self.cluster, self.state, self._located.entry.folders)
            raise

    def _read(self, start: int, end: int) -> Iterator[Data]:
        if self.stored:
            return self.stored.read(start, end, self.contents)
        return read_inline(self._located.entry, start, end)

    def _follow(self) -> bool:
        before = self._located
        try:
            now = locate(self._index, self.key, self._moment, skip_slow=False)
        except ObjectNotFound:
            raise replaced(self.key) from None
        except Unrecoverable:
            return False
        if now.entry.version != before.entry.version:
            if now.entry.version > before.entry.version or now.view.state.has_read_quorum:
                raise replaced(self.key) from None
            return False
        if now.entry == before.entry and not self._has_other_files(now):
            return False
        self.close()
        self._open(now)
        return True

    def _has_other_files(self, now: Located) -> bool:
        before = self._located.blob
        return bool(now.blob and before and not same_files(before[0], now.blob[0]))


def read_inline(entry: Entry, start: int, end: int) -> Iterator[Data]:
    try:
        if entry.extent.end != len(entry.inline):
            raise Unrecoverable("its recorded sizes contradict each other")
        yield from FrameReader(entry.contents, stored_in(entry.inline)).read(start, end)
    except Unrecoverable as error:
        raise Unrecoverable(f"{printable(entry.key)} cannot be recovered: {error}.") from None


def open_located(index: Index, located: Located, moment: Moment | None = None) -> Get:
    return (Joined if located.entry.is_multipart else Get)(index, located, moment)


def offsets_of(entry: Entry) -> list[int]:
    """Return where each part begins in the object, and then its end."""
    offsets = list(accumulate((part.size for part in entry.parts), initial=0))
    if entry.is_multipart and offsets[-1] != entry.size:
        raise Unrecoverable(
            f"{printable(entry.key)} cannot be recovered: its recorded sizes contradict each other."
        )
    return offsets


def as_a_whole(entry: Entry, pieces: Iterable[Data]) -> Iterator[Data]:
    """Each part has a digest of its own, but only the object's says that they belong so."""
    return checked(pieces, entry.contents, f"{printable(entry.key)} cannot be recovered: ")


class Joined(Get):
    """Only the part that is being read is open, so the others do not outlast an overwrite."""

    _folder: BlobListing  # Of the part that was last turned to.

    def _open(self, located: Located) -> None:
        super()._open(located)
        self._entry, self._parts = located.entry, located.entry.parts
        self._offsets = offsets_of(located.entry)

    def _read(self, start: int, end: int) -> Iterator[Data]:
        pieces = self._read_parts(start, end)
        return as_a_whole(self._entry, pieces) if end - start == self._entry.size else pieces

    def _read_parts(self, start: int, end: int) -> Iterator[Data]:
        while start < end:
            number = bisect_right(self._offsets, start) - 1
            base, stop = self._offsets[number], min(end, self._offsets[number + 1])
            contents = self._entry.contents_of(self._parts[number])
            yield from self._turn_to(number).read(start - base, stop - base, contents)
            start = stop

    def _turn_to(self, number: int) -> BlobReader:
        name = self._entry.folder_of(self._parts[number])
        if not (self.stored and self.stored.folder.name == name):
            self.warn_of_damage()
            self.close()
            self.stored, self._folder = None, list_for_read(self.state, name)
            self.stored = BlobReader(*find_blob(self.cluster, self._folder, self.key), self.key)
        return self.stored

    def _has_other_files(self, now: Located) -> bool:
        return not same_files(self._folder, list_blob(self.cluster, self._folder.name))

    def salvage(self, write: Write) -> list[tuple[int, int]]:
        missing: list[tuple[int, int]] = []
        for number, base in enumerate(self._offsets[:-1]):
            for start, end in self._salvage_part(number, write):
                joins = missing and missing[-1][1] == base + start
                missing.append((missing.pop()[0] if joins else base + start, base + end))
        return missing

    def _salvage_part(self, number: int, write: Write) -> list[tuple[int, int]]:
        contents = self._entry.contents_of(self._parts[number])
        try:
            stored = self._turn_to(number)
            tiny = b"" if stored.stripes else b"".join(stored.read(0, contents.size, contents))
        except Unrecoverable:
            for start in range(0, contents.size, FRAME_BYTES):
                write(bytes(min(FRAME_BYTES, contents.size - start)))
            return [(0, contents.size)] * bool(contents.size)
        if stored.stripes:
            return salvage(stored.stripes, contents, write)
        write(tiny)
        return []
