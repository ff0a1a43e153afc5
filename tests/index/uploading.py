"""Uploads as the gateway makes them, with no server."""

from collections import deque

from fountainstore.index.entry import UploadEvent
from fountainstore.objects.group_commit import GroupCommitter
from fountainstore.objects.ingest import EntryWriter
from fountainstore.objects.transaction import Transaction
from fountainstore.objects.uploads import UploadCompletion, beginning, ending, require_upload
from fountainstore.packs.info import Description


class Upload:
    """With an `id` it is one that another has begun."""

    def __init__(self, store, key, *parts, id=None):
        self._index, self._layouts, self.key = store._index, store._layouts, key
        store.unlock()
        self._committer = GroupCommitter(self._index, self._layouts)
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

    def complete(self):
        upload = self._index.with_view(lambda view: require_upload(view, self.key, self.id))
        completion = UploadCompletion(
            self._index, self._layouts, upload.begin, [*upload.latest_parts.values()]
        )
        deque(completion.read(), maxlen=0)
        return completion.finish({}, self._committer, lambda view: None)

    def abort(self):
        self._committer.commit([ending(self.key, self.id)], self._require_open)

    def _require_open(self, view):
        require_upload(view, self.key, self.id)
