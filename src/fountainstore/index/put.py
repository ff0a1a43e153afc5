"""A lone put."""

from functools import partial

from fountainstore.blobs.info import ObjectInfo, parity_of_copies
from fountainstore.blobs.objects import Description, Writing
from fountainstore.blobs.writer import INLINE_BYTES
from fountainstore.index.entry import Entry
from fountainstore.index.facts import Facts, info_of
from fountainstore.index.index import Index
from fountainstore.index.intake import Intake
from fountainstore.index.reclaiming import Reclaimer
from fountainstore.index.transaction import Transaction
from fountainstore.shards.frames import FrameWriter
from fountainstore.shards.layout_cache import Layouts
from fountainstore.system.files import Data, aborting


class Put(Writing):
    """One object, streamed into a pack of its own unless it is tiny."""

    def __init__(
        self, index: Index, layouts: Layouts, reclaimer: Reclaimer, description: Description
    ) -> None:
        self._reclaimer = reclaimer
        self._description, self._transaction = description, Transaction(index, layouts)
        self._occasion = self._transaction.occasion(self._transaction.look(description.key))
        begin_pack = partial(self._transaction.begin_pack, occasion=self._occasion)
        self._intake: Intake | None = Intake(description.key, begin_pack, INLINE_BYTES)
        self._frames = FrameWriter(self._intake.write)

    def write(self, data: Data) -> None:
        with self._reclaimer.if_full(), aborting(self):
            self._frames.write(data)

    def commit(self) -> ObjectInfo:
        with self._reclaimer.if_full(), aborting(self):
            return self._commit()

    def _commit(self) -> ObjectInfo:
        assert self._intake
        contents = self._frames.finish(self._description.attributes)
        member = self._intake.finish(Entry.of(self._description, contents))
        self._transaction.add(member)
        self._intake = None
        survey = self._occasion.view.survey
        is_late = survey.settings.keep_seconds and not survey.is_recent  # History goes by its end.
        done = self._transaction.commit(None if is_late else self._occasion)
        if member.pack:
            return info_of(done.entries[0], Facts.of(member.pack.manifest))
        return info_of(
            done.entries[0], Facts.of_copies(parity_of_copies(done.survey, done.holders))
        )

    def abort(self) -> None:
        (self._intake or self._transaction).abort()
