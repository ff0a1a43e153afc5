"""What a user is told about an object."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from fountainstore.cluster.state import ClusterState
from fountainstore.errors import FountainstoreError
from fountainstore.local.metadata import PLAIN, FileMetadata, Kind
from fountainstore.packs.listing import BlobListing, geometry_of
from fountainstore.packs.names import folder_of
from fountainstore.shards.description import Attributes, Manifest
from fountainstore.shards.frames import PACK
from fountainstore.system.times import datetime_of

WHOLE_COPIES = "a whole copy on every target"
NO_METADATA: Mapping[str, str] = {}

OnError = Callable[[str, FountainstoreError], None]  # Called with a key, and why it is left out.


def ignore_error(key: str, error: FountainstoreError) -> None:
    """Leave the key out silently."""


@dataclass(frozen=True)
class ObjectInfo:
    """One version of an object."""

    key: str
    size: int
    blake3: str
    version: str
    written: datetime
    mtime_ns: int | None  # This and `mode` are known if it was put from a path.
    mode: int | None
    compressed: bool
    codec: str | None  # None for a tiny object, which every target holds whole.
    parity: int
    proof: str
    space: int  # Bytes in all its shard files, or for a tiny object in one copy.
    folder: str  # Where its files are on each target.
    metadata: dict[str, str] = field(default_factory=dict, hash=False)
    kind: Kind = "file"  # The others come from a sync. A link's bytes are its target.

    @classmethod
    def of(cls, manifest: Manifest, folder: BlobListing | None = None) -> "ObjectInfo":
        """With its `folder`, a tiny object gets the parity that its copies give it now."""
        contents, sharding = manifest.contents, manifest.sharding
        status = contents.attributes[0] if contents.attributes else None
        space, parity = contents.stored_size, manifest.parity
        if folder and not sharding:
            parity = parity_of_copies(folder.state, folder.holders(manifest.version), parity)
        if sharding:
            space = sum(map(geometry_of(manifest).shard_size, (s.run for s in sharding.shards)))
        return cls(
            key=manifest.key,
            size=contents.size,
            blake3=contents.blake3,
            version=manifest.version,
            written=datetime_of(contents.written_ns),
            mtime_ns=status.mtime_ns if status else None,
            mode=status.mode if status else None,
            compressed=bool(contents.transforms),
            codec=sharding.striping.coding.codec if sharding else None,
            parity=parity,
            proof=str(sharding.proof) if sharding else WHOLE_COPIES,
            space=space,
            folder=manifest.key if PACK in contents.transforms else folder_of(manifest.key),
        )


@dataclass(frozen=True)
class Version:
    """One state of a key. `Store.at` takes its `version`, or its time."""

    key: str
    version: str
    written: datetime
    deleted: bool
    size: int = 0
    blake3: str | None = None
    mtime_ns: int | None = None
    mode: int | None = None
    kind: Kind | None = None


def parity_of_copies(state: ClusterState, holders: Iterable[str], wanted: int = 0) -> int:
    """As with shards, a target that is only offline still counts."""
    copies = state.domains({*holders, *state.offline})
    return min(copies - 1, max(wanted, state.settings.parity))


class Listed(NamedTuple):
    """An object as a listing finds it."""

    info: ObjectInfo
    attributes: Attributes
    place: object = None  # Where its bytes are, if `read_ahead` of the same format is to get them.
    file_metadata: FileMetadata = PLAIN
    last_write: str = ""  # The version of any later write that has left it as it was.
    headers: Mapping[str, str] = NO_METADATA  # What the S3 gateway knows of it.
