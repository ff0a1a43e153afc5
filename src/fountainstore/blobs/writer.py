"""Code stored bytes over the targets, going on without those that fail."""

import weakref

import msgspec

from fountainstore.blobs.catalog import (
    look_up,
    remove,
    write_everywhere,
)
from fountainstore.blobs.folder import Folder, geometry_of
from fountainstore.blobs.names import FileName
from fountainstore.blobs.placing import mint, place, top_up
from fountainstore.blobs.stored import StoredObject, sinks_for
from fountainstore.errors import (
    CannotKeepPromise,
    Unrecoverable,
    printable,
)
from fountainstore.fleet.fleet import Fleet
from fountainstore.fleet.survey import Survey
from fountainstore.shards.description import (
    Attributes,
    Contents,
    Label,
    Manifest,
    Placement,
    Sharding,
    choose_striping,
)
from fountainstore.shards.encoder import StripeCutter
from fountainstore.shards.hiding import hide
from fountainstore.shards.layout import Layout
from fountainstore.shards.layout_cache import Layouts
from fountainstore.shards.writer import ShardWriter, Sink
from fountainstore.system.files import Data

TAKEN_FOR_CRASHED = "it stood still for so long that gc took it for crashed"
INLINE_BYTES = 2048  # Up to here a copy in each manifest takes less room than shards would.
PART_BYTES = 2 << 30  # Keeps shard files below the limit of FAT32.


class BlobWriter:
    """One version of a blob, up to the manifest that describes its durable shards."""

    def __init__(
        self,
        fleet: Fleet,
        layouts: Layouts,
        folder: Folder,
        key: str,
        version: str,
        parity: int,
        attributes: Attributes = (),
        name: str | None = None,
    ) -> None:
        """Errors speak of the `name`, by default the key."""
        self._fleet, self._layouts, self._folder = fleet, layouts, folder
        self._key, self._name, self._attributes = key, name or key, attributes
        self._survey = folder.survey  # Less the targets that have failed this put.
        self._version, self._parity = version, max(parity, folder.survey.settings.parity)
        self._keyring, self._inline = folder.survey.keyring, bytearray()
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
        settings, targets = self._survey.settings, self._survey.writable
        layout = self._layouts.design(settings.choice, self._survey.seats(targets), self._parity)
        part_bytes, is_encrypted = _part_bytes(self._survey, layout), bool(self._keyring)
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
        """Go on without them, for as long as the others hold enough to mint from."""
        assert self._sharding
        self._drop({shard.target: sink.error for shard, sink in self._sinks.items() if sink.error})
        left = sum(shard.run.count for shard in self._sinks if shard.target in self._survey.online)
        if left < self._sharding.striping.coding.source_symbols:
            raise self._failure("too many targets failed while it was written")

    def _drop(self, failures: dict[str, OSError]) -> None:
        online = self._survey.online
        for target, error in failures.items():
            if isinstance(error, TimeoutError) and target in online:
                online[target].mark_slow()
        troubles = self._survey.troubles({t: e for t, e in failures.items() if t in online})
        self._survey = survey = self._survey.without(troubles)
        if lack := lack_of_targets(survey, survey.writable, self._parity):
            raise self._failure(lack)

    def _write_shards(self, contents: Contents) -> Manifest:
        parity, inline = self._parity, bytes(self._inline)
        contents = hide(contents, self._version, self._keyring)
        manifest = Manifest(self._key, self._version, 0, contents, parity, self._sharding, inline)
        if self._stripes:
            self._stripes.finish(contents)
        while manifest.sharding and (folder := self._find_losses(manifest)):
            manifest = self._top_up(folder, manifest)
        return manifest

    def _top_up(self, folder: Folder, manifest: Manifest) -> Manifest:
        """The input may have been a pipe, so the extra symbols come from the shards written."""
        sharding = manifest.sharding
        assert sharding
        survey, parts = self._survey, range(geometry_of(manifest).parts)
        kept, parity = sharding.shards, self._parity
        whole = top_up(self._layouts, survey, sharding.striping, kept, survey.writable, parity)
        try:
            with StoredObject(folder, manifest) as stored:
                self._drop(mint(stored, {s: parts for s in whole.shards if s not in kept}))
        except Unrecoverable:
            raise self._failure("too many targets failed while it was written") from None
        return msgspec.structs.replace(manifest, sharding=whole, parity=parity)

    def _find_losses(self, manifest: Manifest) -> Folder | None:
        """Look at the targets again. Return what is there if any shard is not."""
        assert manifest.sharding
        folder = self._look_again()
        self._drop({s.target: OSError("a shard vanished") for s in folder.shard_faults(manifest)})
        whole = all(shard.target in self._survey.online for shard in manifest.sharding.shards)
        if whole:  # The parts that a failed target took before it failed would only fill it.
            named = {shard.target for shard in manifest.sharding.shards}
            files = folder.files_of(self._version, "shard")
            remove(folder.survey, (file for file in files if file.target not in named))
        return None if whole else folder

    def _look_again(self) -> Folder:
        """Drop the targets that have gone, or begun to drain, since the put began."""
        folder = look_up(self._fleet, self._folder.name)
        self._check(folder)
        staying = folder.survey.present  # One that this very put has filled keeps its share.
        self._drop({t: OSError("it went away") for t in self._survey.writable if t not in staying})
        return folder

    def _check(self, folder: Folder) -> None:
        """Raise if the put is not to go on."""

    def _write_manifests(self, manifest: Manifest) -> dict[str, OSError]:
        name = FileName(self._version, "manifest", manifest.revision)
        return write_everywhere(
            self._folder, name, manifest.seal_twice(self._keyring), self._survey.writable
        )

    def _failure(self, cause: str) -> CannotKeepPromise:
        return not_stored(self._name, cause, self._survey)


def not_stored(name: str, cause: str, survey: Survey) -> CannotKeepPromise:
    why = f"{cause}. {survey.unwritable_note()}".strip()
    error = survey.refusal(f"{printable(name)} was not stored: {why}")
    error.why = why
    return error


def _part_bytes(survey: Survey, layout: Layout) -> int:
    """Return how much of the object goes into one file of each shard."""
    sizes = [PART_BYTES]
    for target, runs in zip(survey.writable, layout.runs, strict=True):
        if most := survey.online[target].target.file_bytes:
            sizes += [most * layout.coding.source_symbols // run.count for run in runs]
    return min(sizes)


def lack_of_targets(survey: Survey, usable: list[str], parity: int) -> str | None:
    """Say why these targets cannot keep a new version in sight, if they cannot."""
    if (domains := survey.domains(usable)) > parity:
        return None
    return (
        f"surviving {parity} losses takes {parity + 1} targets that fail independently, "
        f"and {domains} can be written"
    )
