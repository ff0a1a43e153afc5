"""Code stored bytes over the targets, going on without those that fail.

Give an object's shards to targets, generating whichever of them are not there yet.
"""

import weakref
from collections.abc import Iterable, Mapping, Sequence

import msgspec

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import (
    CannotKeepPromise,
    Unrecoverable,
    printable,
)
from fountainstore.packs.catalog import (
    list_blob,
    remove,
    write_everywhere,
)
from fountainstore.packs.listing import BlobListing, geometry_of
from fountainstore.packs.names import FileName
from fountainstore.packs.reader import BlobReader, label_of, sinks_for
from fountainstore.shards.description import (
    Attributes,
    Contents,
    Label,
    Manifest,
    Placement,
    Sharding,
    Striping,
    choose_striping,
)
from fountainstore.shards.encrypted_contents import encrypt_contents
from fountainstore.shards.generation import ShardGenerator
from fountainstore.shards.layout import Layout, Layouts
from fountainstore.shards.proof import worst_case
from fountainstore.shards.writer import ShardWriter, Sink, StripeCutter
from fountainstore.system.files import Data

TAKEN_FOR_CRASHED = "it stood still for so long that gc took it for crashed"
INLINE_BYTES = 2048  # Up to here a copy in each manifest takes less room than shards would.
PART_BYTES = 2 << 30  # Keeps shard files below the limit of FAT32.


def place(layout: Layout, targets: Sequence[str], striping: Striping) -> Sharding:
    """Put a layout's slots on targets, in order."""
    pairs = zip(targets, layout.runs, strict=True)
    shards = tuple(Placement(target, run) for target, runs in pairs for run in runs)
    return Sharding(striping, shards, layout.proof)


def top_up(
    layouts: Layouts,
    state: ClusterState,
    striping: Striping,
    kept: Sequence[Placement],
    targets: Sequence[str],
    parity: int,
) -> Sharding:
    """Return a proved sharding on these targets that includes those of `kept` which they hold.

    A target that cannot be written keeps its shards in the layout, but gets no more.
    """
    slots = [
        msgspec.structs.replace(
            slot,
            held=tuple(shard.run for shard in kept if shard.target == target),
            closed=target in state.offline or target in state.blocked,
        )
        for target, slot in zip(targets, state.slots(targets), strict=True)
    ]
    needed = striping.coding.source_symbols
    at_best = [sum(run.count for run in slot.held) if slot.closed else needed for slot in slots]
    closed = [slot.closed for slot in slots]
    if all(closed) or (any(closed) and worst_case(slots, at_best, parity) < needed):
        raise state.refusal(
            f"too few targets can be written to survive {parity} losses. {state.unwritable_note()}"
        )
    return place(layouts.extend(striping.coding, slots, parity), targets, striping)


def generate_shards(
    stored: BlobReader,
    wanted: Mapping[Placement, Iterable[int]],
    read_all: bool = False,
) -> dict[str, OSError]:
    """Write these parts of these shards, and return the targets that failed."""
    manifest, folder = stored.manifest, stored.folder
    assert stored.stripes
    generator = ShardGenerator(stored.stripes, label_of(manifest), manifest.contents, read_all)
    failures: dict[str, OSError] = {}
    for part in sorted({part for parts in wanted.values() for part in parts}):
        shards = [s for s, parts in wanted.items() if part in parts and s.target not in failures]
        sinks = sinks_for(folder, manifest.version, shards)
        with stored.explained():
            generator.write_part(part, list(sinks.values()), folder.state.settings.timeout)
        failures |= {shard.target: sink.error for shard, sink in sinks.items() if sink.error}
    return failures


class BlobWriter:
    """One version of a blob, up to the manifest that describes its durable shards."""

    def __init__(
        self,
        cluster: Cluster,
        layouts: Layouts,
        folder: BlobListing,
        key: str,
        version: str,
        parity: int,
        attributes: Attributes = (),
        name: str | None = None,
    ) -> None:
        """Errors speak of the `name`, by default the key."""
        self._cluster, self._layouts, self._folder = cluster, layouts, folder
        self._key, self._name, self._attributes = key, name or key, attributes
        self._state = folder.state  # Less the targets that have failed this put.
        self._version, self._parity = version, max(parity, folder.state.settings.parity)
        self._keyring, self._inline = folder.state.keyring, bytearray()
        self._sharding: Sharding | None = None
        self._sinks: dict[Placement, Sink] = {}
        self._shards: ShardWriter | None = None
        self._stripes: StripeCutter | None = None
        self._drop({})

    def _take_stored_bytes(self, data: Data) -> None:
        # Only stripes are encrypted, so there even a tiny blob has them.
        if not (self._stripes or self._keyring) and len(self._inline) + len(data) <= INLINE_BYTES:
            self._inline += data
            return
        if not self._stripes:
            self._stripes = self._begin_shards()
            self._stripes.write(self._inline)
            self._inline = bytearray()
        self._stripes.write(data)

    def _begin_shards(self) -> StripeCutter:
        settings, targets = self._state.settings, self._state.writable
        layout = self._layouts.design(settings.choice, self._state.slots(targets), self._parity)
        part_bytes, is_encrypted = _part_bytes(self._state, layout), bool(self._keyring)
        striping = choose_striping(
            self._key, layout.coding, self._attributes, part_bytes, is_encrypted
        )
        self._sharding = place(layout, targets, striping)
        self._sinks = sinks_for(self._folder, self._version, self._sharding.shards)
        label = Label(self._key, self._version, striping, self._sharding.shards[0].run)
        sinks = list(self._sinks.values())
        this = weakref.proxy(self)  # A cycle would keep the buffers until Python next collects.
        self._shards = ShardWriter(
            label, sinks, self._keyring, settings.timeout, lambda: this._note_failed_sinks()
        )
        return StripeCutter(self._shards)

    def _note_failed_sinks(self) -> None:
        """Go on without them, for as long as the others hold enough to generate from."""
        assert self._sharding
        self._drop({shard.target: sink.error for shard, sink in self._sinks.items() if sink.error})
        left = sum(shard.run.count for shard in self._sinks if shard.target in self._state.online)
        if left < self._sharding.striping.coding.source_symbols:
            raise self._failure("too many targets failed while it was written")

    def _drop(self, failures: dict[str, OSError]) -> None:
        online = self._state.online
        for target, error in failures.items():
            if isinstance(error, TimeoutError) and target in online:
                online[target].mark_slow()
        problems = self._state.problems({t: e for t, e in failures.items() if t in online})
        self._state = state = self._state.without(problems)
        if lack := lack_of_targets(state, state.writable, self._parity):
            raise self._failure(lack)

    def _write_shards(self, contents: Contents) -> Manifest:
        parity, inline = self._parity, bytes(self._inline)
        contents = encrypt_contents(contents, self._version, self._keyring)
        manifest = Manifest(self._key, self._version, 0, contents, parity, self._sharding, inline)
        if self._stripes:
            self._stripes.finish(contents)
        while manifest.sharding and (folder := self._find_losses(manifest)):
            manifest = self._top_up(folder, manifest)
        return manifest

    def _top_up(self, folder: BlobListing, manifest: Manifest) -> Manifest:
        """The input may have been a pipe, so the extra symbols come from the shards written."""
        sharding = manifest.sharding
        assert sharding
        state, parts = self._state, range(geometry_of(manifest).parts)
        kept, parity = sharding.shards, self._parity
        whole = top_up(self._layouts, state, sharding.striping, kept, state.writable, parity)
        try:
            with BlobReader(folder, manifest) as stored:
                self._drop(
                    generate_shards(stored, {s: parts for s in whole.shards if s not in kept})
                )
        except Unrecoverable:
            raise self._failure("too many targets failed while it was written") from None
        return msgspec.structs.replace(manifest, sharding=whole, parity=parity)

    def _find_losses(self, manifest: Manifest) -> BlobListing | None:
        """Look at the targets again. Return what is there if any shard is not."""
        assert manifest.sharding
        folder = self._look_again()
        self._drop({s.target: OSError("a shard vanished") for s in folder.shard_faults(manifest)})
        whole = all(shard.target in self._state.online for shard in manifest.sharding.shards)
        if whole:  # The parts that a failed target took before it failed would only fill it.
            named = {shard.target for shard in manifest.sharding.shards}
            files = folder.files_of(self._version, "shard")
            remove(folder.state, (file for file in files if file.target not in named))
        return None if whole else folder

    def _look_again(self) -> BlobListing:
        """Drop the targets that have gone, or begun to drain, since the put began."""
        folder = list_blob(self._cluster, self._folder.name)
        self._check(folder)
        staying = folder.state.present  # One that this very put has filled keeps its share.
        self._drop({t: OSError("it went away") for t in self._state.writable if t not in staying})
        return folder

    def _check(self, folder: BlobListing) -> None:
        """Raise if the put is not to go on."""

    def _write_manifests(self, manifest: Manifest) -> dict[str, OSError]:
        name = FileName(self._version, "manifest", manifest.revision)
        return write_everywhere(
            self._folder, name, manifest.seal_twice(self._keyring), self._state.writable
        )

    def _failure(self, cause: str) -> CannotKeepPromise:
        return not_stored(self._name, cause, self._state)


def not_stored(name: str, cause: str, state: ClusterState) -> CannotKeepPromise:
    why = f"{cause}. {state.unwritable_note()}".strip()
    error = state.refusal(f"{printable(name)} was not stored: {why}")
    error.why = why
    return error


def _part_bytes(state: ClusterState, layout: Layout) -> int:
    """Return how much of the object goes into one file of each shard."""
    sizes = [PART_BYTES]
    for target, runs in zip(state.writable, layout.runs, strict=True):
        if most := state.online[target].target.file_bytes:
            sizes += [most * layout.coding.source_symbols // run.count for run in runs]
    return min(sizes)


def lack_of_targets(state: ClusterState, usable: list[str], parity: int) -> str | None:
    """Say why these targets cannot keep a new version in sight, if they cannot."""
    if (domains := state.domains(usable)) > parity:
        return None
    return (
        f"surviving {parity} losses takes {parity + 1} targets that fail independently, "
        f"and {domains} can be written"
    )
