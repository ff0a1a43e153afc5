"""Look keys up on the targets, and write and remove the small files that say what exists."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import groupby

from fountainstore.backends.protocol import StoredFile, Target
from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.handles import ask_in_turn
from fountainstore.cluster.state import ClusterState, TargetProblem, failures_of
from fountainstore.errors import (
    CannotKeepPromise,
    Damaged,
    ObjectNotFound,
    Unavailable,
    Unrecoverable,
    Unsupported,
    printable,
    reason,
)
from fountainstore.packs.listing import BlobListing, File
from fountainstore.packs.names import FileName, belongs_in, spelt_key
from fountainstore.shards.description import NO_PROOF, Label, Manifest, Sharding, within_limits
from fountainstore.shards.inspection import read_labels
from fountainstore.shards.records import MAX_RECORD_BYTES, unseal
from fountainstore.system.files import write_whole

UPGRADE_UNFINISHED = (
    "the store is being upgraded. If that was cut off, run `fountainstore upgrade`."
)


class Upgraded(CannotKeepPromise):
    """The markers say that the keys' own folders no longer decide what exists."""


def list_blob(cluster: Cluster, folder: str, skip_slow: bool = False) -> BlobListing:
    """List one key's folder on every target."""
    return BlobListing.of(folder, *cluster.list_folder(folder, skip_slow))


def list_for_read(state: ClusterState, folder: str) -> BlobListing:
    """List a folder for a read, on the targets that were identified a moment ago.

    The first disk also gives its manifest, which saves waking a thread for that.
    """
    at_hand: dict[tuple[str, str], bytes] = {}

    def visit(target: str, place: Target) -> list[StoredFile]:
        entries = list(place.list(folder))
        manifests = [each.name for each in entries if each.name.endswith(".manifest")]
        if manifests and place.low_latency and not (at_hand or state.members[target].read_last):
            with suppress(OSError):
                at_hand[target, manifests[-1]] = place.read(manifests[-1], MAX_RECORD_BYTES)
        return entries

    spare = max(0, state.settings.parity - len(state.offline))
    answers = state.ask(state.online, visit, spare)
    silent = {t: TargetProblem(state.where(t), reason(e)) for t, e in failures_of(answers).items()}
    listings = {t: entries for t, entries in answers.items() if isinstance(entries, list)}
    return BlobListing.of(folder, state.without(silent), listings, at_hand)


def require_format_1(state: ClusterState, failure: str) -> None:
    """Refuse to change a key's own folder once an index has begun to take over."""
    if state.settings.upgrading:
        raise CannotKeepPromise(f"{failure}: {UPGRADE_UNFINISHED}")
    require_no_index(state, failure)


def require_no_index(state: ClusterState, failure: str = "nothing was read") -> ClusterState:
    if state.settings.is_indexed:
        raise Upgraded(f"{failure}: the store was upgraded meanwhile. Try again.")
    return state


def require_live(folder: BlobListing, key: str) -> None:
    """Raise unless the key has an object."""
    if not folder.live:
        raise not_found(folder.state, key)


def not_found(state: ClusterState, key: str) -> ObjectNotFound | Unavailable:
    """Return the error for a key of which these targets show no object."""
    if state.has_read_quorum:
        return ObjectNotFound(f"there is no object {printable(key)}")
    return Unavailable(
        f"{printable(key)} is unavailable: it is not on the targets within reach, and too many "
        f"are away to be sure. {state.offline_note()} Reconnect them and try again."
    )


def describe_key(folder: BlobListing) -> str:
    """Name a folder's key to the user, for when no manifest can."""
    key, whole = spelt_key(folder.name) or (folder.name, True)
    return key if whole else f"{key}..."


def read_manifest(folder: BlobListing, file: File) -> tuple[Manifest, bytes]:
    """Read one copy of a manifest, and check that it is the one that its name says."""
    answers = folder.state.ask([file.target], lambda _, place: _read_copy(file, place))
    return _checked(folder, file, answers[file.target])


def _read_copy(file: File, place: Target) -> bytes:
    return place.read(file.entry.name, MAX_RECORD_BYTES)


def _checked(folder: BlobListing, file: File, data: bytes | OSError) -> tuple[Manifest, bytes]:
    if isinstance(data, OSError):
        raise Damaged(f"unreadable: {reason(data)}") from data
    manifest = unseal(Manifest, data, folder.state.keyring)
    named = FileName(manifest.version, "manifest", manifest.revision)
    if named != file.name or not belongs_in(folder.directory, manifest.key):
        raise Damaged("it belongs elsewhere")
    return manifest, data


def load_manifest(folder: BlobListing) -> Manifest:
    """Return the live version's manifest. An older version never stands in for it."""
    state, members = folder.state, folder.state.members
    copies = sorted(
        folder.files_of(folder.live, "manifest"),
        key=lambda f: (
            -f.name.number,
            state.online[f.target].is_slow,
            members[f.target].read_last,
        ),
    )
    try:
        for _, revision in groupby(copies, lambda copy: copy.name.number):
            if manifest := _first_intact(folder, list(revision)):
                return manifest
        name = copies[0].name if copies else FileName(folder.live or "", "manifest")
        if manifest := _manifest_from_shards(folder, name):
            return manifest
    except Unsupported as error:
        raise Unsupported(f"{printable(describe_key(folder))} cannot be read: {error}") from None
    raise Unrecoverable(
        f"{printable(describe_key(folder))} cannot be recovered: every copy of its manifest "
        f"within reach is damaged. {state.offline_note()}".strip()
    )


def _first_intact(folder: BlobListing, copies: list[File]) -> Manifest | None:
    """Any copy will do, so a target that is busy or hung is not waited for."""
    for copy in copies:
        if known := folder.at_hand.get((copy.target, copy.entry.name)):
            with suppress(Damaged):
                return _checked(folder, copy, known)[0]
    held = {folder.state.online[copy.target]: copy for copy in copies}
    timeout = folder.state.settings.timeout
    for handle, data in ask_in_turn(held, lambda at: _read_copy(held[at], at.target), timeout):
        with suppress(Damaged):
            return _checked(folder, held[handle], data)[0]
    return None


def _manifest_from_shards(folder: BlobListing, name: FileName) -> Manifest | None:
    """A shard's last trailer says all that a reader needs."""

    def labels_of(file: File, _: str, target: Target) -> list[Label]:
        opened = target.open(file.entry.name)
        try:
            return read_labels(opened, file.entry.size, folder.state.keyring)
        finally:
            opened.close()

    for file in sorted(folder.files_of(name.version, "shard"), key=lambda f: -f.name.number):
        labels = folder.state.ask([file.target], partial(labels_of, file))[file.target]
        for label in [] if isinstance(labels, OSError) else labels:
            is_ours = label.version == name.version and belongs_in(folder.directory, label.key)
            if label.contents and is_ours:
                found = sorted(folder.found_shards(name.version), key=lambda s: (s.run, s.target))
                if not (shards := within_limits(label.striping.coding, (), found)):
                    continue
                sharding = Sharding(label.striping, tuple(shards), NO_PROOF)
                return Manifest(label.key, name.version, name.number, label.contents, 0, sharding)
    return None


def garbage_of(folder: BlobListing) -> list[File]:
    """Return the files that the newest version supersedes, if it is sure to stay."""
    if not folder.newest or not (garbage := folder.superseded(folder.newest)):
        return []
    try:
        doubtful = folder.files_of(folder.newest, "abandoned") or (
            folder.live and folder.lacks_symbols(load_manifest(folder))
        )
    except (Unrecoverable, Unsupported):
        return []
    return [] if doubtful else garbage


def write_everywhere(
    folder: BlobListing, name: FileName, data: bytes, targets: Iterable[str]
) -> dict[str, OSError]:
    """Write a small file to these targets at once, and return the failures."""
    path = folder.path(name)
    return folder.state.change(targets, lambda _, place: write_whole(place.create(path), data))


def remove(state: ClusterState, files: Iterable[File]) -> dict[str, OSError]:
    """Remove files from their targets at once, and return the failures."""
    names: dict[str, list[str]] = {}
    for file in files:
        names.setdefault(file.target, []).append(file.entry.name)
    return state.remove(names)


def remove_versions(state: ClusterState, files: list[File]) -> dict[str, OSError]:
    """Remove whole versions. Manifests go last, so that a crash leaves gc a trail to follow."""
    # A tombstone goes only after all else: until then it is what hides the older manifests.
    for kinds in (("shard", "temporary"), ("manifest",), ("deleted", "abandoned", "indexed")):
        if failures := remove(state, (file for file in files if file.name.kind in kinds)):
            return failures
    return {}
