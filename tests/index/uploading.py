"""Uploads as the gateway makes them, with no server."""

from collections import deque

from fountainstore.index.entry import UploadEvent
from fountainstore.objects.group_commit import GroupCommitter
from fountainstore.objects.ingest import EntryWriter
from fountainstore.objects.parts import borrowing, has_source, parts_of, range_part, whole_source
from fountainstore.objects.pins import Pin
from fountainstore.objects.transaction import Transaction
from fountainstore.objects.uploads import UploadCompletion, beginning, ending, require_upload
from fountainstore.packs.info import Description
from fountainstore.system.files import aborting


class Upload:
    """With an `id` it is one that another has begun."""

    def __init__(self, store, key, *parts, id=None):
        self._index, self._layouts, self.key = store._index, store._layouts, key
        store.unlock()
        self._committer = GroupCommitter(self._index, self._layouts, store._auto_gc)
        self.id = id or self._index.load_view().next_name()
        if not id:
            self._committer.commit([beginning(Description(key), self.id)])
        for number, data in enumerate(parts, 1):
            self.send(number, data)

    def send(self, number, data):
        event = UploadEvent(self.id, "part", number)
        writer = EntryWriter(self.key, Transaction(self._index, self._layouts), 0, event)
        part = writer.write_all([data], lambda: Description(self.key))
        self._committer.commit([part], self._require_open)

    def copy(self, number, source, span):
        """Make a range of an object a part. Return False if the object cannot be borrowed."""
        entry = self._index.with_view(lambda view: view.current(source))
        description, pin = Description(self.key), Pin(self._index, self._layouts)
        entries = [range_part(entry, span, description, UploadEvent(self.id, "part", number))]
        if not has_source(self._find(), entry):
            if not (borrowed := borrowing(entry, description, self.id, pin)):
                return False
            entries.append(borrowed)
        self._committer.commit(entries, self._require_open)
        return True

    def complete(self):
        parts = [*parts_of(upload := self._find()).values()]
        completion = UploadCompletion(self._index, self._committer, upload.begin, parts)
        with aborting(completion):
            if not (parts and (source := whole_source(parts)) and completion.share(source)):
                deque(completion.read(), maxlen=0)
        return completion.finish({}, lambda view: None)

    def abort(self):
        self._committer.commit([ending(self.key, self.id)], self._require_open, is_exclusive=True)

    def _find(self):
        return self._index.with_view(lambda view: require_upload(view, self.key, self.id))

    def _require_open(self, view):
        require_upload(view, self.key, self.id)
