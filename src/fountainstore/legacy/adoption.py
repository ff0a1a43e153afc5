"""Give the blobs of format 1 their entries. No shard is read or written."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import msgspec

from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import ObjectNotFound, Unrecoverable, Unsupported, printable
from fountainstore.index.entry import Entry, ExtentKind
from fountainstore.index.index import Index
from fountainstore.index.publish import record
from fountainstore.index.view import View
from fountainstore.legacy.get import find
from fountainstore.objects.base import Description
from fountainstore.objects.writing import SLICE_MEMBERS
from fountainstore.packs.catalog import describe_key, load_manifest
from fountainstore.packs.info import OnError
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.names import spelt_key
from fountainstore.packs.scan import Scan
from fountainstore.shards.description import Manifest
from fountainstore.shards.frames import ZSTD


def adopt(index: Index, scan: Scan, on_error: OnError, is_late: bool = True) -> list[str]:
    """Record what `unadopted` finds, and return the keys of the objects among it."""
    entries, keys = unadopted(index, scan, on_error, is_late), list[str]()
    while some := list(islice(entries, SLICE_MEMBERS)):
        record(index, some)
        keys += [entry.key for entry in some if not entry.is_deleted]
    return keys


def unadopted(index: Index, scan: Scan, on_error: OnError, is_late: bool = True) -> Iterator[Entry]:
    """Yield each key's newest version or deletion, unless the index has as late a one.

    A put that `is_late`, and ended after the upgrade, is taken only if enough targets hold it:
    one that is restored from an old copy may hold what was deleted before the upgrade.
    """
    if scan.state.keyring:  # It was never in format 1, and a tombstone there is a mere name.
        return
    view = index.load_committed_view()
    for folder in scan:
        if not folder.newest or folder.state.offline or _is_known(index, view, folder):
            continue
        try:
            yield from entry_for(index.cluster, folder, is_late)
        except (Unrecoverable, Unsupported) as error:
            on_error(describe_key(folder), error)


def _is_known(index: Index, view: View, folder: BlobListing) -> bool:
    if (key := key_of(folder)) is None:
        return False
    history = index.with_view(lambda view: view.history(key), view)
    return bool(history.committed and history.committed.version >= (folder.newest or ""))


def entry_for(cluster: Cluster, folder: BlobListing, is_late: bool = False) -> Iterator[Entry]:
    """Yield the entry that says what a key's own folder does, if there is anything to say."""
    assert folder.newest
    if not folder.live:
        if key := key_of(folder):
            modified = max(file.entry.modified for file in folder.files_of(folder.newest))
            yield Entry(key, folder.newest, "", min(max(0, int(modified * 1e9)), 2**63 - 1))
        return
    with suppress(ObjectNotFound):
        folder, manifest = find(cluster, describe_key(folder), folder)
        for transform in set(manifest.contents.transforms) - {ZSTD}:
            raise Unsupported(f"{printable(manifest.key)} needs the transform {transform!r}")
        if is_held(folder, manifest) or not is_late:
            kind, version = ExtentKind.FORMAT_1, manifest.version
            entry = Entry.of(Description(manifest.key), manifest.contents, kind, version)
            yield msgspec.structs.replace(entry, version=version)


def is_held(folder: BlobListing, manifest: Manifest) -> bool:
    if manifest.sharding:
        return not folder.lacks_symbols(manifest)
    return folder.is_replicated(manifest.version)


def key_of(folder: BlobListing) -> str | None:
    """Return the key of a folder. A long one is known only from a manifest."""
    key, is_whole = spelt_key(folder.name) or ("", False)
    if is_whole:
        return key
    for version in reversed(folder.published):
        with suppress(Unrecoverable, Unsupported):
            return load_manifest(folder.only(version)).key
    return None
