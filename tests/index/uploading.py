"""Uploads as the gateway makes them, with no server."""

from collections import deque

from fountainstore.blobs.objects import Description
from fountainstore.index.commits import Commits
from fountainstore.index.entry import Step
from fountainstore.index.transaction import Transaction
from fountainstore.index.uploads import Joining, beginning, ending, require_upload, write_part


class Upload:
    """With an `id` it is one that another has begun."""

    def __init__(self, store, key, *parts, id=None):
        self._index, self._layouts, self.key = store._index, store._layouts, key
        store.unlock()
        self._commits = Commits(self._index, self._layouts)
        self.id = id or self._index.look().next_name()
        if not id:
            self._commits.make([beginning(Description(key), self.id)])
        for number, data in enumerate(parts, 1):
            self.send(number, data)

    def send(self, number, data):
        pack = Transaction(self._index, self._layouts).begin_pack(self.key)
        part = write_part(
            pack, Step(self.id, "part", number), [data], lambda: Description(self.key)
        )
        self._commits.make([part], self._require_open)

    def complete(self):
        upload = self._index.using(lambda view: require_upload(view, self.key, self.id))
        joining = Joining(self._index, self._layouts, upload.begin, [*upload.latest_parts.values()])
        deque(joining.read(), maxlen=0)
        return joining.finish({}, self._commits, lambda view: None)

    def abort(self):
        self._commits.make([ending(self.key, self.id)], self._require_open)

    def _require_open(self, view):
        require_upload(view, self.key, self.id)
