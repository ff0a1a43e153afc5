"""Find and open the current version of a blob."""

from collections.abc import Iterator

from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import (
    Unrecoverable,
)
from fountainstore.objects.reader import TRIES, VersionReader, keeps_changing, replaced
from fountainstore.packs.catalog import list_blob, load_manifest, require_live, require_no_index
from fountainstore.packs.info import ObjectInfo
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.names import folder_of
from fountainstore.packs.reader import BlobReader
from fountainstore.shards.description import Manifest
from fountainstore.system.files import Data


def find(cluster: Cluster, key: str, folder: BlobListing) -> tuple[BlobListing, Manifest]:
    """Return a key's current manifest, looking again if it is replaced under our hands."""
    for _ in range(TRIES):
        require_live(folder, key)
        try:
            manifest = load_manifest(folder)
        except Unrecoverable:
            if same_files(folder, folder := list_blob(cluster, folder.name)):
                raise
            continue
        # A manifest that had to be pieced together may only have been caught in mid-removal.
        if not manifest.is_pieced_together or same_files(
            folder, folder := list_blob(cluster, folder.name)
        ):
            return folder, manifest
    raise keeps_changing(key)


def find_key(cluster: Cluster, key: str, skip_slow: bool = True) -> tuple[BlobListing, Manifest]:
    folder = list_blob(cluster, folder_of(key), skip_slow)
    require_no_index(folder.state)
    return find(cluster, key, folder)


def same_files(before: BlobListing, after: BlobListing) -> bool:
    """Say whether two looks at a folder saw the same version, in the same places."""

    def facts(folder: BlobListing) -> object:
        files = folder.files_of(folder.live, "manifest", "shard")
        return set(folder.state.online), {(file.target, file.name) for file in files}

    return facts(before) == facts(after)


class Get(VersionReader):
    """An object that is one blob, named by its key."""

    stored: BlobReader

    def __init__(self, cluster: Cluster, key: str, skip_slow: bool = True) -> None:
        folder, manifest = find_key(cluster, key, skip_slow)
        self.cluster, self.key, self.state = cluster, key, folder.state
        self.stored, self.contents = BlobReader(folder, manifest), manifest.contents

    @property
    def info(self) -> ObjectInfo:
        return ObjectInfo.of(self.stored.manifest, self.stored.folder)

    def _read(self, start: int, end: int) -> Iterator[Data]:
        return self.stored.read(start, end)

    def _follow(self) -> bool:
        before, manifest = self.stored.folder, self.stored.manifest
        folder = list_blob(self.cluster, before.name)
        if folder.live != manifest.version and folder.state.has_read_quorum:
            raise replaced(self.key) from None
        if folder.live != manifest.version or same_files(before, folder):
            return False
        self.stored.close()
        self.stored, self.state = BlobReader(folder, manifest), folder.state
        return True
