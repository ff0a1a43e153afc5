"""A slow reader of formats 1 to 3, from the pages docs/format*.md alone."""

from functools import cached_property, partial

import msgspec

from format.plain_blobs import (
    blob,
    checked,
    contents_of,
    files_in,
    folder,
    matching,
    pack_folder,
)
from format.plain_entries import OBJECT
from format.plain_errors import Lost, Unsupported
from format.plain_extents import FORMAT_1, LIST, bytes_of, walk
from format.plain_index import Index
from format.plain_targets import Targets

__all__ = ["Lost", "Reader", "Unsupported", "pack_on", "pack_table", "read"]


def read(targets, key, at_ns=None, password=None):
    """Return an object from these target directories, or None if there is no such object."""
    return Reader(targets, password).read(key, at_ns)


def pack_table(targets, pack, master=None):
    """Return what a pack records of itself: its `entries` and its `chunks`, as arrays."""
    stored, contents = pack_on(targets, pack, master)
    assert contents["transforms"][-1] == "pack"
    table = msgspec.msgpack.decode(contents_of(stored, contents))
    return {"entries": table, "chunks": []} if isinstance(table, list) else table


def pack_on(targets, pack, master):
    return blob(files_in(targets, pack_folder(pack)), pack_folder(pack) + "/", pack, master)


class Reader:
    """A store as it was when it was first read. Only `read` supports format 1."""

    def __init__(self, directories, password=None):
        self.targets, self.packs = Targets(directories, password), {}

    @cached_property
    def index(self):
        if not self.targets.is_indexed:
            raise Unsupported("format 1 has no index")
        return Index(self.targets)

    def listing(self, at_ns=None):
        """Return the keys of the objects in order, with those of links and directories."""
        return self.index.listing(at_ns)

    def describe(self, key, at_ns=None, version=None):
        """Return an object's entry as its metadata updates have left it, or None."""
        entry = self.index.find(key, at_ns, version)
        if entry and (entry.kind != OBJECT or not entry.extents):
            raise Unsupported(f"the kind {entry.kind}, or no extents")
        return entry

    def read(self, key, at_ns=None, version=None):
        if not self.targets.is_indexed:
            return self.read_format_1(key)
        if not (entry := self.describe(key, at_ns, version)):
            return None
        if sum(extent.size for extent in entry.extents) != entry.size:
            raise Lost("the size of the object")
        stored = partial(self.stored_bytes, entry)
        data = b"".join(bytes_of(each, stored) for each, _ in self.walk(entry) if each.kind != LIST)
        return checked(data, entry.blake3.hex())

    def read_format_1(self, key):
        files = files_in(self.targets.online.values(), folder(key))
        published = matching(files, r"([0-9a-f]{40})\.(?:\d+\.manifest|deleted)")
        version = max((version for _, version in published), default="")
        if not matching(files, rf"{version}\.\d+\.manifest"):
            return None
        return contents_of(*blob(files, key, version))

    def walk(self, entry):
        """Return each extent of an entry with its depth, including those in its lists."""
        return list(walk(entry.extents, partial(self.stored_bytes, entry)))

    def stored_bytes(self, entry, extent):
        online = self.targets.online.values()
        if not extent.blob:
            whole = entry.inline
        elif extent.kind == FORMAT_1:
            key = extent.key or entry.key
            whole, _ = blob(files_in(online, folder(key)), key, extent.blob)
        else:
            if extent.blob not in self.packs:
                self.packs[extent.blob], _ = pack_on(online, extent.blob, self.targets.master)
            whole = self.packs[extent.blob]
        return whole[extent.start : extent.end]
