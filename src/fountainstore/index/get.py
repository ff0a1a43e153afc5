"""Find a key's entry and open its pack, while writers free packs and gc moves their bytes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from fountainstore.blobs.catalog import absence, describe_key, glance, look_up
from fountainstore.blobs.folder import Folder
from fountainstore.blobs.get import find, same_files
from fountainstore.blobs.info import ObjectInfo, parity_of_copies
from fountainstore.blobs.losses import note_losses
from fountainstore.blobs.reading import TRIES, Reading, replaced, restless
from fountainstore.blobs.stored import StoredObject
from fountainstore.errors import (
    FountainstoreError,
    ObjectNotFound,
    Unrecoverable,
    Unsupported,
    printable,
)
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.survey import Survey
from fountainstore.index.entry import Entry
from fountainstore.index.facts import Facts, info_of
from fountainstore.index.history import History
from fountainstore.index.index import Index
from fountainstore.index.moment import Moment
from fountainstore.index.view import View
from fountainstore.shards.description import Manifest
from fountainstore.shards.frames import FrameReader, stored_in
from fountainstore.system.files import Data


class Located(NamedTuple):
    """A key's current entry, and the blob that it names, or why that cannot be opened."""

    view: View
    entry: Entry
    facts: Callable[[], Facts]  # A plain read does without them.
    blob: tuple[Folder, Manifest] | None = None
    failure: FountainstoreError | None = None


def locate(index: Index, key: str, moment: Moment | None, impatient: bool = True) -> Located:
    """A pack that is not there counts as lost only if the index still names it afterwards."""
    before = None
    for _ in range(TRIES):
        view, history = index.using(lambda view: (view, view.history(key)), None, impatient)
        if moment and moment.is_time:
            view.require_known(moment)
        if doubt := history.doubt(moment):
            index.fleet.warn(doubt)
        if not (entry := history.at(moment)):
            if moment and not moment.is_time:  # Only a version that is kept is known for sure.
                view.require_known(moment)
            raise absence(view.survey, key)
        if entry.is_joined:  # Each part is opened when it is read.
            first = entry.folder_of(entry.parts[0])
            return Located(view, entry, partial(facts_of_blob, index.fleet, view.survey, first))
        if not entry.extent.blob:
            return Located(view, entry, partial(facts_of_copies, view, history, entry))
        [name] = entry.folders
        folder = glance(view.survey, name) if impatient else look_up(index.fleet, name)
        try:
            folder, manifest = find_blob(index.fleet, folder, key)
            return Located(view, entry, partial(Facts.of, manifest, folder), (folder, manifest))
        except (Unrecoverable, Unsupported) as error:
            if entry == before:
                return Located(view, entry, partial(Facts.unknown, name), failure=error)
        before, impatient = entry, False
    raise restless(key)


def find_blob(fleet: Fleet, folder: Folder, key: str) -> tuple[Folder, Manifest]:
    """Return the manifest of a blob that the index names, or say what that means for a key."""
    try:
        if folder.live:
            return find(fleet, describe_key(folder), folder)
    except ObjectNotFound:
        pass
    except (Unrecoverable, Unsupported) as error:
        raise type(error)(retold(str(error), folder.name, key)) from None
    raise Unrecoverable(missing_pack(key, folder.survey.offline_note()))


def no_object(directory: str) -> ObjectNotFound:
    return ObjectNotFound(f"there is no object {printable(directory)}, only a directory")


def missing_pack(key: str, note: str = "") -> str:
    return f"{printable(key)} cannot be recovered: no target has its shards. {note}".strip()


def retold(message: str, blob: str, key: str) -> str:
    """Return what was said of a pack as said of one key in it."""
    return message.replace(blob, printable(key))


def facts_of_blob(fleet: Fleet, survey: Survey, name: str) -> Facts:
    try:
        folder, manifest = find_blob(fleet, glance(survey, name), name)
    except (Unrecoverable, Unsupported):  # It may only have been freed since the look.
        return Facts.unknown(name)
    return Facts.of(manifest, folder)


def facts_of_copies(view: View, history: History, state: Entry) -> Facts:
    """A tiny object is as safe as the segments that hold its entry."""
    winner = history.source_of(state)
    names = (segment.name for entry, segment in history.found if entry.order == winner.order)
    holders = {target for name in names for target in view.shelf.copies.get(name, ())}
    return Facts.of_copies(parity_of_copies(view.survey, holders))


class Get(Reading):
    """An object that an entry describes."""

    def __init__(self, index: Index, located: Located, moment: Moment | None) -> None:
        self._index, self.fleet, self._moment = index, index.fleet, moment
        self.key, self.headers = located.entry.key, located.entry.headers
        self._open(located)

    @property
    def info(self) -> ObjectInfo:
        return info_of(self._located.entry, self._located.facts())

    def _open(self, located: Located) -> None:
        if located.failure:
            if isinstance(located.failure, Unrecoverable):
                note_losses(self.fleet, located.view.survey, located.entry.folders)
            raise located.failure
        if not located.entry.is_object:
            raise no_object(self.key)
        self._located, self.contents = located, located.entry.contents
        self.stored = StoredObject(*located.blob, self.key) if located.blob else None
        self.survey, self.traits = located.view.survey, located.entry.traits

    def read(self, start: int, end: int) -> Iterator[Data]:
        try:
            yield from super().read(start, end)
        except Unrecoverable:
            note_losses(self.fleet, self.survey, self._located.entry.folders)
            raise

    def _read(self, start: int, end: int) -> Iterator[Data]:
        if self.stored:
            return self.stored.read(start, end, self.contents)
        return read_inline(self._located.entry, start, end)

    def _follow(self) -> bool:
        before = self._located
        try:
            now = locate(self._index, self.key, self._moment, impatient=False)
        except ObjectNotFound:
            raise replaced(self.key) from None
        except Unrecoverable:
            return False
        if now.entry.version != before.entry.version:
            if now.entry.version > before.entry.version or now.view.survey.sees_everything:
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
