"""Write a pack: code its bytes over the targets, and carry on without those that fail."""

import weakref
from collections.abc import Iterable
from contextlib import suppress

import msgspec

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import CannotKeepPromise, FountainstoreError, Unrecoverable
from fountainstore.packs.catalog import (
    Blob,
    list_blob,
    load_manifest,
    remove,
    remove_versions,
    write_everywhere,
)
from fountainstore.packs.failures import SHARD_VANISHED, SHARDS_REMOVED, lack_of_targets, not_stored
from fountainstore.packs.listing import BlobListing, geometry_of
from fountainstore.packs.names import FileName, pack_folder
from fountainstore.packs.placement import generate_shards, place, top_up
from fountainstore.packs.reader import BlobReader, sinks_for
from fountainstore.shards.description import (
    MESSAGE_BYTES,
    Contents,
    Label,
    Manifest,
    Placement,
    Sharding,
    choose_striping,
)
from fountainstore.shards.encrypted_contents import encrypt_contents
from fountainstore.shards.layout import Layout, Layouts
from fountainstore.shards.records import MAX_RECORD_BYTES
from fountainstore.shards.writer import ShardWriter, Sink, StripeCutter
from fountainstore.system.files import Data

PART_BYTES = 2 << 30  # Keeps shard files below the limit of FAT32.
_TOO_MANY_FAILED = "too many targets failed while it was written"


class PackWriter:
    """Writes one pack. After `finish` the pack is durable, but no segment names it yet."""

    manifest: Manifest  # Set by `finish` or `of_finished`.

    def __init__(
        self,
        cluster: Cluster,
        layouts: Layouts,
        state: ClusterState,
        version: str,
        parity: int,
        name: str,
    ) -> None:
        """Errors call the pack `name`. It gets `parity`, or the store's if that is higher."""
        self._cluster, self._layouts, self._name = cluster, layouts, name
        self._folder = BlobListing(pack_folder(version), state, [])
        self._parity = max(parity, state.settings.parity)
        self.version, self.size = version, 0
        self.state = state  # Targets that fail this pack become offline in it.
        self._sharding: Sharding | None = None
        self._sinks: dict[Placement, Sink] = {}
        self._shards: ShardWriter | None = None
        self._stripes: StripeCutter | None = None
        self._holders: set[str] = set()  # The targets that have its manifest.
        self._drop({})

    def write(self, stored: Data) -> None:
        self._stripes = self._stripes or self._begin_shards()
        self._stripes.write(stored)
        self.size += len(stored)

    def finish(self, contents: Contents, granule: int = 1) -> None:
        """Complete the shards, replace any that were lost meanwhile, and write the manifests.

        An encrypted pack is padded by up to a 128th of its size, or to a multiple of `granule`.
        """
        assert self._stripes and self._sharding, "a pack always holds its table of contents"
        key_id = self._sharding.striping.key
        contents = encrypt_contents(contents, self.version, self.state.keyring, key_id)
        if self.state.keyring:  # Only the encrypted contents tell where the padding begins.
            self.write(bytes(-self.size % max(granule, 1 << self.size.bit_length() >> 8)))
            contents = msgspec.structs.replace(contents, stored_size=self.size, start=0)
        self._stripes.finish(contents)
        key = self._folder.name
        manifest = Manifest(key, self.version, 0, contents, self._parity, self._sharding)
        while folder := self._find_losses(manifest):
            manifest = self._top_up(folder, manifest)
        # Shards first: a manifest must never name data that is not durable.
        self._publish(manifest)

    def abort(self) -> None:
        """Remove the pack. No segment may name it. What cannot be removed now is left for gc."""
        if self._shards:
            self._shards.abort()
        with suppress(FountainstoreError):
            folder = list_blob(self._cluster, self._folder.name)
            remove_versions(folder.state, folder.files)

    @classmethod
    def of_finished(cls, cluster: Cluster, layouts: Layouts, blob: Blob, name: str) -> "PackWriter":
        """Take charge of a blob that was written earlier, to keep it safe until a commit."""
        folder, manifest = blob
        writer = cls(cluster, layouts, folder.state, manifest.version, 0, name)
        writer._folder, writer.manifest = folder, manifest
        writer._holders = _intact_holders(folder, manifest)
        return writer

    def is_safe_on(self, targets: Iterable[str], parity: int) -> bool:
        """Return True if the finished pack survives `parity` losses among these targets alone."""
        if not (sharding := self.manifest.sharding):
            return self.state.domains(self._holders.intersection(targets)) > parity
        is_placed = {shard.target for shard in sharding.shards} <= set(targets)
        return is_placed and self.manifest.parity >= parity

    def restore_redundancy(self) -> None:
        """Add shards if targets have left or the parity has risen since the pack was finished."""
        self._folder = folder = list_blob(self._cluster, self._folder.name)
        self.state = state = folder.state
        try:
            manifest = self.manifest = load_manifest(folder)  # A drain may have moved its shards.
        except Unrecoverable:
            raise self._failure(SHARDS_REMOVED) from None
        self._parity = max(self._parity, state.settings.parity, manifest.parity)

        failures = dict.fromkeys(state.online.keys() - state.present, OSError("it is leaving"))
        for shard in folder.shard_faults(manifest):
            failures[shard.target] = OSError(SHARD_VANISHED)
        self._drop(failures)

        self._holders = _intact_holders(folder, manifest)
        if self.is_safe_on(self.state.online, self._parity):
            return
        while manifest.sharding and not self.is_safe_on(self.state.online, self._parity):
            self.manifest = self._top_up(folder, self.manifest)
        self._publish(msgspec.structs.replace(self.manifest, revision=manifest.revision + 1))

    def _begin_shards(self) -> StripeCutter:
        state, key = self.state, self._folder.name
        slots = state.slots(state.writable)
        layout = self._layouts.design(state.settings.choice, slots, self._parity)
        part_bytes = _part_bytes(state, layout)
        encrypted, key_id = bool(state.keyring), state.keyring.newest_key
        messages = MESSAGE_BYTES if encrypted else 0
        striping = choose_striping(key, layout.coding, (), part_bytes, encrypted, key_id, messages)
        self._sharding = place(layout, state.writable, striping)
        self._sinks = sinks_for(self._folder, self.version, self._sharding.shards)

        label = Label(key, self.version, striping, self._sharding.shards[0].run)
        sinks = list(self._sinks.values())
        # A reference cycle would keep the buffers until Python's gc runs.
        this = weakref.proxy(self)
        self._shards = ShardWriter(
            label, sinks, state.keyring, state.settings.timeout, lambda: this._drop_failed_sinks()
        )
        return StripeCutter(self._shards)

    def _drop_failed_sinks(self) -> None:
        """Carry on without them, as long as the other shards suffice to rebuild theirs later."""
        assert self._sharding
        self._drop({shard.target: sink.error for shard, sink in self._sinks.items() if sink.error})
        left = sum(shard.run.count for shard in self._sinks if shard.target in self.state.online)
        if left < self._sharding.striping.coding.source_symbols:
            raise self._failure(_TOO_MANY_FAILED)

    def _drop(self, failures: dict[str, OSError]) -> None:
        """Stop using these targets, and raise if too few are left."""
        online = self.state.online
        failures = {target: error for target, error in failures.items() if target in online}
        for target, error in failures.items():
            if isinstance(error, TimeoutError):
                online[target].mark_slow()
        self.state = self.state.without(self.state.problems(failures))
        if lack := lack_of_targets(self.state, self.state.writable, self._parity):
            raise self._failure(lack)

    def _find_losses(self, manifest: Manifest) -> BlobListing | None:
        """Check that all the shards are still there. If not, return a listing of what is."""
        assert manifest.sharding
        if self.state is self._folder.state and self.state.is_recent:
            return None  # No target has failed, and they were all checked a moment ago.
        folder = list_blob(self._cluster, self._folder.name)
        present = folder.state.present  # A target that this very pack has filled keeps its shard.
        self._drop({t: OSError("it went away") for t in self.state.writable if t not in present})
        self._drop({s.target: OSError(SHARD_VANISHED) for s in folder.shard_faults(manifest)})
        used = {shard.target for shard in manifest.sharding.shards}
        if not used <= self.state.online.keys():
            return folder
        # Remove what the targets that failed had taken until then.
        shards = folder.files_of(self.version, "shard")
        remove(folder.state, (file for file in shards if file.target not in used))
        return None

    def _top_up(self, folder: BlobListing, manifest: Manifest) -> Manifest:
        """Generate missing shards from the written ones, since the input may have been a pipe."""
        assert manifest.sharding
        striping, kept = manifest.sharding.striping, manifest.sharding.shards
        whole = top_up(self._layouts, self.state, striping, kept, self.state.writable, self._parity)
        parts = range(geometry_of(manifest).parts)
        missing = {shard: parts for shard in whole.shards if shard not in kept}
        try:
            with BlobReader(folder, manifest) as reader:
                self._drop(generate_shards(reader, missing))
        except Unrecoverable:
            raise self._failure(_TOO_MANY_FAILED) from None
        return msgspec.structs.replace(manifest, sharding=whole, parity=self._parity)

    def _publish(self, manifest: Manifest) -> None:
        name = FileName(self.version, "manifest", manifest.revision)
        data = manifest.seal_twice(self.state.keyring)
        self._drop(write_everywhere(self._folder, name, data, self.state.writable))
        self.manifest, self._holders = manifest, set(self.state.writable)

    def _failure(self, cause: str) -> CannotKeepPromise:
        return not_stored(self._name, cause, self.state)


def _part_bytes(state: ClusterState, layout: Layout) -> int:
    """Return how many bytes of the pack go into each file of a shard."""
    sizes = [PART_BYTES]
    for target, runs in zip(state.writable, layout.runs, strict=True):
        if most := state.online[target].target.file_bytes:
            sizes += [most * layout.coding.source_symbols // run.count for run in runs]
    return min(sizes)


def _intact_holders(folder: BlobListing, manifest: Manifest) -> set[str]:
    """Return the targets that hold a manifest.

    Earlier releases stored a tiny pack inside its manifest, with no shards. Only then is each copy
    worth reading.
    """
    holders = folder.holders(manifest.version)
    if manifest.sharding:
        return holders
    path = folder.path(FileName(manifest.version, "manifest", manifest.revision))
    copies = folder.state.ask(holders, lambda _, target: target.read(path, MAX_RECORD_BYTES))
    expected = manifest.seal_twice(folder.state.keyring)
    return {target for target, copy in copies.items() if copy == expected}
