"""Each way to read a store and to write to it. They name keys that every old store here has."""

import fsspec

from helpers import noise, places, write_tree
from index.stored import put_all
from legacy.stored import TINY

READS = [
    *("ls", "ls tiny/ --json", "stat plain", "cat empty", "get plain out", "get -r tiny back"),
    *("get plain saved --salvage", "keep", "target list", "status", "scrub", "scrub --deep"),
    *("sync tree tiny --dry-run --delete", "sync tree tiny --dry-run --checksum"),
    *("gc --dry-run", "repair --dry-run"),
]
NEW = noise(9000)


def put_with_open(store, root):
    with store.open("new/a", "wb") as file:
        file.write(NEW)


def delete_in_a_batch(store, root):
    with store.batch() as batch:
        batch.delete(TINY)


def tree(root):
    return write_tree(root / "tree", {"a": NEW})


def fountain(store):
    return fsspec.filesystem("fountain", store=store.directory)


ADDING = {
    "put": lambda store, root: store.put("new/a", NEW, metadata={"a": "b"}),
    "open": put_with_open,
    "batch": lambda store, root: put_all(store, {"new/a": NEW}),
    "put_tree": lambda store, root: store.put_tree(tree(root), "new"),
    "sync": lambda store, root: store.sync(tree(root), "new"),
    "fsspec pipe": lambda store, root: fountain(store).pipe("new/a", NEW),
    "fsspec put": lambda store, root: fountain(store).put(str(tree(root) / "a"), "new/a"),
}
DELETING = {
    "delete": lambda store, root: store.delete(TINY),
    "delete in a batch": delete_in_a_batch,
    "delete_tree": lambda store, root: store.delete_tree("tiny"),
    "fsspec rm": lambda store, root: fountain(store).rm("tiny", recursive=True),
}
OTHERS = {
    "keep": lambda store, root: store.set_keep("1d"),
    "repair": lambda store, root: store.repair(),
    "reindex": lambda store, root: store.repair(reindex=True),
    "gc": lambda store, root: store.gc(),
    "gc that forgets": lambda store, root: store.gc(forget=True),
    "add": lambda store, root: store.add_target(root / "added"),
    "replace": lambda store, root: store.replace_target(places(store)[0], root / "added"),
    "remove": lambda store, root: store.remove_target(places(store)[0]),
}
WRITES = ADDING | DELETING | OTHERS
