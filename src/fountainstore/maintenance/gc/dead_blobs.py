"""Free the blobs that no entry names. That alone is never reason enough."""

from contextlib import suppress
from dataclasses import dataclass

from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.index.entry import Entry
from fountainstore.index.index import Index
from fountainstore.index.segment import aborted_packs, packs_of
from fountainstore.index.view import View
from fountainstore.legacy.adoption import entry_key, is_complete, key_of
from fountainstore.maintenance.check.index_faults import forgotten, unknown_members
from fountainstore.maintenance.gc.aborting import abort_packs
from fountainstore.maintenance.gc.sweeper import BlobSummary, Sweeper
from fountainstore.objects.freeing import are_superseded
from fountainstore.objects.tables import Table, tables_in
from fountainstore.packs.catalog import list_blob, load_manifest
from fountainstore.packs.listing import BlobListing, File
from fountainstore.packs.names import pack_folder
from fountainstore.system.tags import TAG_LENGTH


@dataclass
class DeadBlobs:
    """Each `free` says whether all that it was given has gone."""

    sweeper: Sweeper
    index: Index
    view: View
    lost: set[str]  # Keys whose older versions are all that is left of them, and so stay.

    def free(self, blobs: list[BlobSummary]) -> bool:
        packs = [blob for blob in blobs if blob.is_pack]
        folders = dict.fromkeys(b.name.removesuffix(b.version) for b in blobs if not b.is_pack)
        return all([self._free_packs(packs), *map(self._free_format_1, folders)])

    def _free_packs(self, packs: list[BlobSummary]) -> bool:
        committed = [segment for segment in self.view.segments if segment.is_committed]
        named_packs, aborted = packs_of(committed), aborted_packs(committed)
        suspects, once_named, freed = [], [], []
        for pack in packs:
            if pack.version in aborted:
                freed.append(self.sweeper.remove_blob(pack.name))
            elif pack.is_indexed or pack.version in named_packs:
                once_named.append(pack.name)
            elif self._may_be_abandoned(pack):
                suspects.append(pack.version)
            else:
                self.sweeper.report.recent += pack.files
                freed.append(False)
        tables = tables_in(list_blob(self.index.cluster, name) for name in once_named)
        for view, table in self.index.prefetching(self.view, tables, Table.keys):
            freed.append(
                self._is_superseded(view, table) and self.sweeper.remove_blob(table.folder.name)
            )
        is_for_real = suspects and not self.sweeper.report.dry_run
        doomed = abort_packs(self.index, suspects) if is_for_real else set(suspects)
        freed += [
            each in doomed and self.sweeper.remove_blob(pack_folder(each)) for each in suspects
        ]
        return all(freed)

    def _may_be_abandoned(self, pack: BlobSummary) -> bool:
        """A target that lies could show a running put first, and with an old time."""
        files = list_blob(self.index.cluster, pack.name).files if self.view.state.keyring else []
        modified = max([pack.modified, *(file.entry.modified for file in files)])
        is_over = self.sweeper.is_over(modified, pack.version[-TAG_LENGTH:])
        return is_over and self.view.is_credible(pack.version)  # Its void must outrank it.

    def _is_superseded(self, view: View, table: Table) -> bool:
        """The pack was committed, so either its entries are outranked or they have been lost."""
        folder, members, failure = table
        if failure:  # If it is lost, no entry could be rebuilt from it either.
            return isinstance(failure, Unrecoverable) and not folder.state.offline
        if are_superseded(self.index, view, members, folder.name):
            return self.lost.isdisjoint(member.key for member in members)
        if unknown := unknown_members(self.index, self.index.load_view(), members):
            self.sweeper.report.faults.append(forgotten(folder, unknown))
        return False

    def _free_format_1(self, directory: str) -> bool:
        """A blob that no entry outranks is adopted, never collected, unless it is a wreck."""
        folder = list_blob(self.index.cluster, directory)
        if (key := entry_key(folder)) in self.lost or folder.state.offline:
            return False
        history = self.index.with_view(lambda view: view.history(key), self.view)
        needed = {name for entry, _ in history.needed for name in entry.folders}
        garbage: list[File] = []
        kept: set[str] = set()
        for version in sorted({file.name.version for file in folder.files}):
            blob = folder.only(version)
            is_dead = history.supersedes(Entry("", version, "", 0), blob.name)
            if blob.files_of(version, "deleted"):  # It must outlast the manifests that it hides.
                is_dead = not kept and (is_dead or not key_of(folder))
            elif not is_dead and blob.name not in needed:
                is_dead = _is_wreck(blob) and self.sweeper.is_cold(
                    blob.files, version[-TAG_LENGTH:]
                )
            if is_dead:
                garbage += blob.files
            else:
                kept.add(blob.name)
        self.sweeper.free(folder.state, garbage)
        return kept <= needed


def _is_wreck(blob: BlobListing) -> bool:
    """Say whether a put of format 1 never published this, or too few targets hold it."""
    with suppress(Unrecoverable, Unsupported):
        return not blob.holders(blob.live) or not is_complete(blob, load_manifest(blob))
    return False
