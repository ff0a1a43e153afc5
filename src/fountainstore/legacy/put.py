"""Write a new version of a format 1 object. The order of the steps is the crash safety."""

from contextlib import suppress

import msgspec

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.markers import update_markers
from fountainstore.errors import (
    FountainstoreError,
    OutOfResources,
    printable,
)
from fountainstore.objects.base import VersionWriter
from fountainstore.packs.catalog import (
    garbage_of,
    list_blob,
    remove,
    remove_versions,
    require_format_1,
)
from fountainstore.packs.info import ObjectInfo
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.names import folder_of
from fountainstore.packs.writer import TAKEN_FOR_CRASHED, BlobWriter
from fountainstore.shards.description import (
    Attributes,
    Manifest,
)
from fountainstore.shards.frames import FrameWriter
from fountainstore.shards.layout import Layouts
from fountainstore.system.files import Data
from fountainstore.system.tags import next_version, version_for_copy


class Put(BlobWriter, VersionWriter):
    """An object that is one blob, named by its key."""

    def __init__(
        self,
        cluster: Cluster,
        layouts: Layouts,
        key: str,
        attributes: Attributes,
        recoding: Manifest | None = None,
    ) -> None:
        """With `recoding`, this is to be that version again, at its parity or the store's."""
        folder, self._recoding = list_blob(cluster, folder_of(key)), recoding
        require_format_1(folder.state, f"{printable(key)} was not stored")
        seen = [file.name.version for file in folder.files]
        version = version_for_copy(recoding.version) if recoding else next_version(seen)
        parity = recoding.parity if recoding else 0
        super().__init__(cluster, layouts, folder, key, version, parity, attributes)
        update_markers(self._state)
        self._frames = FrameWriter(self._take_stored_bytes)
        self._sent_manifest_to: list[str] = []
        self._may_be_visible = False

    def write(self, data: Data) -> None:
        self._frames.write(data)

    def commit(self) -> ObjectInfo:
        # Shards first: a manifest must never name data that is not durable.
        contents = self._frames.finish(self._attributes)
        if self._recoding:
            contents = msgspec.structs.replace(
                contents, written_ns=self._recoding.contents.written_ns
            )
        manifest = self._write_shards(contents)
        folder = self._publish(manifest)
        self._cluster.warn_of({**self._state.blocked, **self._state.offline})
        with suppress(OutOfResources):  # The object is stored, and gc can do the rest.
            retire_older_versions(folder, manifest)
        return ObjectInfo.of(manifest)

    def abort(self) -> None:
        """Take back whatever was written. What cannot be removed now is left for gc."""
        if self._may_be_visible:
            return
        if self._shards:
            self._shards.abort()
        with suppress(FountainstoreError):
            folder = list_blob(self._cluster, self._folder.name)
            # While a manifest may remain anywhere, so must the shards that it names.
            out_of_sight = folder.state.offline.keys() & self._sent_manifest_to
            manifests = folder.files_of(self._version, "manifest")
            may_be_adopted = manifests and folder.state.settings.format > 1
            if out_of_sight or may_be_adopted or folder.is_replicated(self._version):
                return
            if not remove(folder.state, manifests):
                remove_versions(folder.state, folder.files_of(self._version))

    def _check(self, folder: BlobListing) -> None:
        self._refuse_if_abandoned(folder)
        require_format_1(folder.state, f"{printable(self._key)} was not stored")
        if self._recoding and folder.live != self._recoding.version:
            raise self._failure("it was overwritten or deleted meanwhile")

    def _publish(self, manifest: Manifest) -> BlobListing:
        # A write that is interrupted or timed out may yet land, so then nothing is taken back.
        self._may_be_visible, self._sent_manifest_to = True, self._state.writable
        failures = self._write_manifests(manifest)
        self._may_be_visible = any(isinstance(error, TimeoutError) for error in failures.values())
        self._drop(failures)
        self._may_be_visible = True
        folder = list_blob(self._cluster, self._folder.name)
        # gc marks a version before its last look for a manifest, and we look for the mark after
        # publishing. So either it sees our manifest, or we see its mark or what it removed.
        if folder.newest == self._version and folder.lacks_symbols(manifest):
            remove(folder.state, folder.files_of(self._version, "manifest"))
            raise self._failure("its shards were removed before it was complete")
        require_format_1(folder.state, f"{printable(self._key)} may not have been stored")
        self._refuse_if_abandoned(folder)
        return folder

    def _refuse_if_abandoned(self, folder: BlobListing) -> None:
        if folder.files_of(self._version, "abandoned"):
            raise self._failure(TAKEN_FOR_CRASHED)


def retire_older_versions(folder: BlobListing, ours: Manifest) -> None:
    """Free what our version supersedes, and ours too if a later one has overtaken it."""
    overtaken = garbage_of(folder) if folder.newest != ours.version else []
    remove_versions(folder.state, overtaken or folder.superseded(ours.version))
