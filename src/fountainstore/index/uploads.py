"""Gather an object in parts, and then join them where they lie.

Anyone may end an upload and free its parts, so whoever joins them first pins them.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from blake3 import blake3
from msgspec.structs import replace

from fountainstore.blobs.catalog import absence, look_up
from fountainstore.blobs.get import same_files
from fountainstore.blobs.objects import Description
from fountainstore.blobs.reading import TRIES
from fountainstore.blobs.stored import StoredObject
from fountainstore.errors import FountainstoreError, Unrecoverable, printable
from fountainstore.index.commits import Commits, Decide
from fountainstore.index.entry import FILE, STEP, Entry, Extent, Home, Step
from fountainstore.index.get import find_blob
from fountainstore.index.index import Index
from fountainstore.index.intake import Member
from fountainstore.index.packs import PackWriter
from fountainstore.index.steps import Upload
from fountainstore.index.transaction import Transaction
from fountainstore.index.view import View
from fountainstore.shards.frames import FrameWriter
from fountainstore.shards.layout_cache import Layouts
from fountainstore.system.files import Data, aborting


class NoUpload(FountainstoreError):
    """The upload has ended, or never began."""


def require_upload(view: View, key: str, id: str) -> Upload:
    if not view.survey.sees_everything:
        raise absence(view.survey, key)
    if not (upload := view.history(key).open_upload(id)):
        raise NoUpload(f"{printable(key)} has no such upload: it may have been completed or ended")
    return upload


def beginning(description: Description, id: str) -> Member:
    metadata, headers = dict(description.metadata), dict(description.headers)
    step = _step(description.key, Step(id, "begin"))
    return Member(replace(step, metadata=metadata, headers=headers))


def ending(key: str, id: str, pin: str = "") -> Member:
    return Member(_step(key, Step(id, "end", pin=pin)))


def _step(key: str, step: Step) -> Entry:
    return Entry(key, "", "", 0, STEP, step=step)


def write_part(
    pack: PackWriter, step: Step, pieces: Iterable[Data], describe: Callable[[], Description]
) -> Member:
    """Fill a pack with one part, which need not be described before its last byte."""
    with aborting(pack):
        frames = FrameWriter(pack.write)
        for piece in pieces:
            frames.write(piece)
        part = Entry.of(describe(), frames.finish(()), Home.PART, pack.version)
        pack.finish([part := replace(part, kind=STEP, step=step)])
    return Member(part, pack=pack)


class Joining:
    """Some parts of an upload, on their way to being its object: first `read`, then `finish`."""

    def __init__(
        self, index: Index, layouts: Layouts, begin: Entry, parts: Sequence[Entry]
    ) -> None:
        assert begin.step
        self._index, self._layouts, self._begin, self._parts = index, layouts, begin, parts
        self._key, self._id = begin.key, begin.step.upload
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

    def finish(self, headers: Mapping[str, str], commits: Commits, decide: Decide) -> Entry:
        """Make the object and end the upload, in one write that `decide` may refuse."""
        assert len(self._packs) == len(self._parts)
        listing = Transaction(self._index, self._layouts).begin_pack(self._key)
        pin, may_count = Step(self._id, "pin", pin=listing.version), False
        commits.make([Member(_step(self._key, pin))], decide)

        # Pin, and then look. Whoever frees parts sees their end, and then looks for a pin.
        def look(view: View) -> None:
            nonlocal may_count
            require_upload(view, self._key, self._id)
            decide(view)
            may_count = True

        try:
            with aborting(listing):
                listing.finish([whole := self._whole(listing.version, headers)])
            end = ending(self._key, self._id, listing.version)
            return commits.make([Member(whole, pack=listing, parts=self._packs), end], look)[0]
        except Exception:
            if not may_count:
                with suppress(FountainstoreError):  # Then gc lets it go.
                    commits.make([Member(_step(self._key, replace(pin, what="unpin")))])
            raise

    def _require_open(self) -> None:
        self._index.using(lambda view: require_upload(view, self._key, self._id))

    def _read(self, part: Entry) -> Iterator[Data]:
        """A part may be days old, so it first makes up for what has become of the targets."""
        if [extent.home for extent in part.extents] != [Home.PART]:
            raise Unrecoverable(
                f"a part of {printable(self._key)} is recorded wrongly. Send it again."
            )
        fleet, [extent] = self._index.fleet, part.extents
        folder, done = look_up(fleet, part.folder_of(extent)), 0
        for tries_left in reversed(range(TRIES)):
            folder, manifest = find_blob(fleet, folder, self._key)
            try:
                with StoredObject(folder, manifest, self._key) as stored:
                    for piece in stored.read(done, extent.size, part.contents_of(extent)):
                        yield piece
                        done += len(piece)
                break
            except Unrecoverable:  # A repair or a drain may only have moved its shards.
                if same_files(folder, folder := look_up(fleet, folder.name)) or not tries_left:
                    raise
        for warning in stored.warnings():
            fleet.warn(warning)
        pack = PackWriter(fleet, self._layouts, folder.survey, extent.blob, 0, self._key)
        damaged = [shard for shard, source in stored.sources.items() if source.faults]
        pack.take_over(folder, manifest, damaged)
        self._packs.append(pack)

    def _whole(self, listing: str, headers: Mapping[str, str]) -> Entry:
        parts = [part.extents[0] for part in self._parts]
        return Entry(
            *(self._key, "", "", self._parts[-1].written_ns, FILE),
            size=sum(part.size for part in parts),
            blake3=self._hasher.digest(),
            metadata=self._begin.metadata,
            extents=(Extent(Home.PART, listing, 0, 0, 0, False), *parts),
            headers=dict(headers),
        )
