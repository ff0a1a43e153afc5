"""Bring one object back to full safety. New files always come before old ones go."""

from collections.abc import Mapping
from contextlib import suppress

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.state import TargetProblem
from fountainstore.errors import Damaged, FileError
from fountainstore.index.index import Index
from fountainstore.maintenance.check.examine import Health, examine_labels, note_faults
from fountainstore.maintenance.repair.planning import shard_work
from fountainstore.objects.moving import Mover, entries_in
from fountainstore.objects.tables import read_table
from fountainstore.packs.catalog import (
    list_blob,
    read_manifest,
    remove,
    remove_versions,
    write_everywhere,
)
from fountainstore.packs.failures import unrecoverable
from fountainstore.packs.listing import BlobListing, File
from fountainstore.packs.names import FileName
from fountainstore.packs.placement import generate_shards
from fountainstore.packs.reader import BlobReader
from fountainstore.shards.description import Manifest, Placement
from fountainstore.shards.frames import PACK
from fountainstore.shards.layout import Layouts


class Unwritten(FileError):
    """Some targets did not take what a repair wrote."""

    def __init__(self, problems: Mapping[str, TargetProblem]) -> None:
        causes = ", ".join(f"{problem.place} ({problem.why})" for problem in problems.values())
        super().__init__(f"cannot write to {causes}")
        self.problems = problems


def repair_blob(cluster: Cluster, health: Health, wanted: Manifest, verify: bool) -> None:
    """Write the shards, then the manifests, then remove what they replace.

    With `verify` the other shards are checked while they are read, and repaired too.
    """
    assert health.manifest
    failures = _write_shards(health, wanted, verify)
    if failures and wanted is not health.manifest:
        raise Unwritten(health.folder.state.problems(failures))
    before = list_blob(cluster, health.folder.name)
    if before.live != wanted.version:  # Overwritten or deleted meanwhile. Take back our shards.
        if before.state.has_read_quorum and not before.holders(wanted.version):
            remove(before.state, before.files_of(wanted.version, "shard"))
        return
    revised = wanted is not health.manifest
    spoilt = [target for target in before.state.present if target in health.copies]
    targets = before.expected_holders(wanted.version, wanted.parity) if revised else spoilt
    name = FileName(wanted.version, "manifest", wanted.revision)
    failures |= write_everywhere(before, name, wanted.seal_twice(before.state.keyring), targets)
    after = list_blob(cluster, before.name) if targets else before
    if _was_deleted(before, after, wanted, targets):
        remove_versions(after.state, after.files_of(wanted.version))
    elif failures:
        raise Unwritten(after.state.problems(failures))
    else:
        retire_revisions(after, wanted)


def _write_shards(health: Health, wanted: Manifest, verify: bool) -> dict[str, OSError]:
    assert health.manifest
    if not (work := shard_work(health, wanted)):
        return {}
    with BlobReader(health.folder, health.manifest) as stored:
        for shard in health.suspects & stored.sources.keys():
            stored.sources[shard].suspect = True
        with stored.explained():
            examine_labels(stored)  # A shard of a later format stops us here, untouched.
        failures = generate_shards(stored, work, read_all=verify)
        note_faults(health, stored)
    found_on_the_way = {
        shard: [part for part in parts if part not in work.get(shard, ())]
        for shard, parts in shard_work(health, wanted).items()
        if shard.target not in failures
    }
    if any(found_on_the_way.values()):
        with BlobReader(health.folder, health.manifest) as stored:
            failures |= generate_shards(stored, found_on_the_way)
    return failures


def _was_deleted(
    before: BlobListing, after: BlobListing, manifest: Manifest, written: list[str]
) -> bool:
    """Say whether a whole delete slipped in, so that our manifests would bring the object back."""
    if after.state.offline or not written:
        return False  # A delete keeps its tombstone while a target is away.
    if manifest.sharding:
        return not after.found_shards(manifest.version)
    witnesses = before.holders(manifest.version) - set(written)
    return bool(witnesses) and not witnesses & after.holders(manifest.version)


def outdated_files(folder: BlobListing, manifest: Manifest) -> list[File]:
    """Return the older revisions of a manifest and the shards that only they name, shards first.

    Nothing is outdated until the new revision and every one of its shards is in place.
    """
    copies = folder.files_of(manifest.version, "manifest")
    older = [file for file in copies if file.name.number < manifest.revision]
    holders = {file.target for file in copies if file.name.number == manifest.revision}
    if not (
        older
        and manifest.sharding
        and all(file.name.number <= manifest.revision for file in copies)
        and holders >= set(folder.expected_holders(manifest.version, manifest.parity))
        and (not folder.state.blocked or folder.state.domains(holders) > manifest.parity)
        and not folder.state.offline.keys() & folder.state.staying
        and not folder.shard_faults(manifest)
    ):
        return []
    dropped: set[Placement] = set()
    for file in older:
        with suppress(Damaged):
            sharding = read_manifest(folder, file)[0].sharding
            dropped.update(sharding.shards if sharding else ())
    dropped -= set(manifest.sharding.shards)
    shards = folder.files_of(manifest.version, "shard")
    return [f for f in shards if f.name.run and Placement(f.target, f.name.run) in dropped] + older


def retire_revisions(folder: BlobListing, manifest: Manifest) -> None:
    remove_versions(folder.state, outdated_files(folder, manifest))


def recode(cluster: Cluster, layouts: Layouts, health: Health, parity: int) -> int:
    """Move a blob's objects to a pack with a new code, and return the bytes written."""
    index, folder, manifest = Index(cluster), health.folder, health.manifest
    assert manifest
    is_pack = PACK in manifest.contents.transforms
    keys = [entry.key for entry in read_table(folder)] if is_pack else [manifest.key]
    entries = index.with_view(
        lambda view: entries_in(view, folder.name, keys), index.load_committed_view()
    )
    mover = Mover(index, layouts, max(parity, manifest.parity))
    mover.take(folder.name, entries)
    mover.commit()
    if len(mover.moved) < len(entries):
        raise unrecoverable(manifest.key, "a part of it is lost.")
    return mover.bytes_written
