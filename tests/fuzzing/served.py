"""A store with every kind of entry, and a gateway in front of each round's copy of it."""

import os
from unittest.mock import patch

from fountainstore import Store
from fountainstore.gateway.buckets import Buckets
from fuzzing.fuzzer import Fuzzer
from gateway.serving import Bucket, in_this_process, until
from helpers import make_store, noise, text, write_tree

BYSTANDER = noise(3000, "bystander")
PARTS = noise(3000, "first part"), text(2500, "second part")
_TREE = {"file": text(4000), "noise": noise(2500), "empty": b"", os.fsdecode(b"\xe9"): b"escaped"}


def held_by(store):
    listed = store.list()
    return {i.key: (i, b"" if i.kind == "directory" else store.get(i.key)) for i in listed}


class Served(Fuzzer):
    def __init__(self, root):
        super().__init__(root)
        self.enter_context(patch("fountainstore.gateway.limits.LEAST_PART_BYTES", 0))
        store = make_store(self.intact, 3, 1, codec="cauchy", keep="30d")
        self.gateway = self.enter_context(in_this_process(store))
        self.values = {}  # All that each key has held.
        with (
            patch("fountainstore.index.segment_builder.BLOCK_BYTES", 600),
            patch("fountainstore.index.merge.SMALL_AT_ONCE", 6),
        ):
            self._write_a_past(store, write_tree(root / "tree", _TREE))
            self._upload(store, Bucket(self.gateway.client()))
        with patch("fountainstore.index.merge.SMALL_AT_ONCE", 100):
            store.put("bystander", BYSTANDER)  # Its segment is the newest, and is its own.

    def open_a_copy(self):
        self.take_a_copy(self.intact)
        return self.reopen()

    def reopen(self):
        store = Store(self.work / "store")
        self.gateway.server.config.app._buckets = Buckets(store._indexed("the gateway"))
        return store

    def require_no_fault(self):
        until(lambda: not self.gateway.server.server_state.tasks)
        faults, self.gateway.faults[:] = self.gateway.faults[:], []
        assert not faults, faults[0]

    def _note(self, store):
        for key, (_, data) in held_by(store).items():
            self.values.setdefault(key, set()).add(data)

    def _write_a_past(self, store, tree):
        (tree / "link").symlink_to("file")
        (tree / "twin").hardlink_to(tree / "noise")
        (tree / "directory").mkdir()
        for change in (
            lambda: store.sync(tree, "bucket/tree"),
            lambda: store.put("bucket/tiny", b"tiny", metadata={"a": "b"}),
            lambda: store.put("bucket/own", noise(5000, "old")),
            lambda: store.put("bucket/own", text(9000, "new")),
            lambda: store.put("bucket/tree/file", b"overwritten"),
            lambda: store.purge("bucket/tree/file"),
            lambda: store.gc(grace=0),  # It moves what shared that file's pack.
            lambda: (tree / "noise").chmod(0o600),
            lambda: store.sync(tree, "bucket/tree"),
            lambda: store.delete("bucket/tree/empty"),
        ):
            change()
            self._note(store)

    def _upload(self, store, bucket):
        bucket.put("simple", noise(2500, "simple"), ContentType="text/plain", Metadata={"a": "b"})
        bucket.upload("joined", *PARTS, ChecksumAlgorithm="CRC32").complete()
        self.upload = bucket.upload("open", *PARTS)
        self._note(store)
