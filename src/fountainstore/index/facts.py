"""Describe an object from its entry, and from the manifest of the pack that holds it."""

from typing import NamedTuple

from fountainstore.blobs.folder import Folder
from fountainstore.blobs.info import WHOLE_COPIES, Listed, ObjectInfo
from fountainstore.index.entry import Entry, Home
from fountainstore.shards.description import Manifest
from fountainstore.system.times import datetime_of
from fountainstore.targets.protocol import INDEX


class Facts(NamedTuple):
    """What all the objects in one place have in common."""

    codec: str | None
    parity: int
    proof: str
    folder: str
    space: int = 1
    stored_size: int = 1

    @classmethod
    def of(cls, manifest: Manifest, folder: Folder | None = None) -> "Facts":
        blob, stored_size = ObjectInfo.of(manifest, folder), manifest.contents.stored_size
        return cls(blob.codec, blob.parity, blob.proof, blob.folder, blob.space, stored_size)

    @classmethod
    def of_copies(cls, parity: int) -> "Facts":
        return cls(None, parity, WHOLE_COPIES, INDEX)

    @classmethod
    def unknown(cls, folder: str) -> "Facts":
        why = "not proved: its manifest cannot be read"
        return cls(None, 0, why, folder.rpartition("/")[0] + "/", 0)


def listed(entry: Entry, facts: Facts, last_write: str = "") -> Listed:
    info = info_of(entry, facts)
    return Listed(info, entry.attributes, entry, entry.traits, last_write, entry.headers)


def info_of(entry: Entry, facts: Facts) -> ObjectInfo:
    """The first of several parts stands for them all."""
    parts, status = entry.parts, entry.attributes[0] if entry.attributes else None
    extent, space = parts[0], facts.space
    if extent.home not in (Home.OWN_PACK, Home.KEY_FOLDER):
        stored = sum(each.end for each in parts) if parts[1:] else extent.end - extent.start
        space = space * stored // max(facts.stored_size, 1)
    return ObjectInfo(
        entry.key,
        entry.size,
        entry.blake3.hex(),
        entry.version,
        datetime_of(entry.written_ns),
        status.mtime_ns if status else None,
        status.mode if status else None,
        extent.compressed,
        facts.codec,
        facts.parity,
        facts.proof,
        space,
        facts.folder,
        dict(entry.metadata),
        entry.traits.kind,
    )
