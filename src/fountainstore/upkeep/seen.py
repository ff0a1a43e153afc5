"""The little that gc keeps in mind of each blob, between its scan and its census."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from fountainstore.blobs.catalog import load_manifest, look_up
from fountainstore.blobs.folder import Folder
from fountainstore.blobs.names import sole_version
from fountainstore.blobs.scan import side_by_side
from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.shards.description import Manifest
from fountainstore.targets.protocol import PACKS
from fountainstore.upkeep.broom import Broom


class Seen(NamedTuple):
    name: str
    size: int
    files: int
    modified: float
    is_indexed: bool
    is_whole: bool = False  # Whether it has a manifest and enough shards. The rest is from that.
    parity: int = 0
    stored_size: int = 0
    members_size: int = 0
    space_factor: float = 1.0
    has_leftovers: bool = False

    @property
    def is_pack(self) -> bool:
        return self.name.startswith(PACKS)

    @property
    def version(self) -> str:
        return sole_version(self.name) or ""


def see_all(broom: Broom, folders: Iterable[Folder]) -> list[Seen]:
    """Take note of each blob, and remove what repairs have left in it."""
    blobs = list(side_by_side(partial(_see, broom), folders))
    for blob in (blob for blob in blobs if blob.has_leftovers):
        _sweep(broom, look_up(broom.fleet, blob.name))  # The scan's listing is old by now.
    return blobs


def _see(broom: Broom, folder: Folder) -> Seen:
    files = [file for file in folder.files if file.name.kind != "indexed"]
    modified = max(file.entry.modified for file in folder.files)
    seen = Seen(folder.name, folder.size, len(files), modified, len(files) < len(folder.files))
    with suppress(Unrecoverable, Unsupported):
        if folder.live:
            manifest = load_manifest(folder)
            return seen._replace(
                is_whole=not folder.is_gutted(manifest),
                parity=manifest.parity,
                stored_size=manifest.contents.stored_size,
                members_size=manifest.contents.start,
                space_factor=_space_factor(manifest, len(folder.survey.members)),
                has_leftovers=bool(broom.leftovers_of_repairs(folder, manifest)),
            )
    return seen


def _space_factor(manifest: Manifest, targets: int) -> float:
    if not (sharding := manifest.sharding):
        return targets / max(1, targets - manifest.parity)
    return sum(s.run.count for s in sharding.shards) / sharding.striping.coding.source_symbols


def _sweep(broom: Broom, folder: Folder) -> None:
    if folder.live and not folder.survey.offline:
        broom.free(folder.survey, broom.leftovers_of_repairs(folder))
