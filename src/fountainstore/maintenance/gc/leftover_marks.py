"""Remove the pins and claims of writes that have ended, and the marks of blobs that are gone."""

from collections.abc import Iterable
from contextlib import suppress

from fountainstore.cluster.state import ClusterState
from fountainstore.errors import Unavailable
from fountainstore.index.claims import end_claim
from fountainstore.index.index import Index
from fountainstore.index.listing import TaggedFile
from fountainstore.index.segment import aborted_packs, packs_of
from fountainstore.maintenance.gc.aborting import abort_packs
from fountainstore.maintenance.gc.sweeper import BlobSummary, Sweeper
from fountainstore.packs.catalog import list_blob
from fountainstore.packs.names import pack_folder
from fountainstore.system.tags import TAG_LENGTH


def release_pins(sweeper: Sweeper, index: Index) -> None:
    """Remove each pin whose write is committed, or aborted so that it never can be (16)."""
    view = index.load_committed_view()
    pins = view.listing.pins
    for copy in (copy for copies in pins.values() for copy in copies):
        sweeper.note_activity(copy.tag, copy.file.modified)
    if view.state.offline or sweeper.report.dry_run:
        return
    committed = [segment for segment in view.segments if segment.is_committed]
    ended = pins.keys() & (packs_of(committed) | aborted_packs(committed))
    stale = [
        id
        for id, copies in pins.items()
        if id not in ended and sweeper.is_idle(copies[0].tag) and view.is_credible(id)
    ]
    if stale:
        ended |= abort_packs(index, stale)
    _remove(view.state, (copy for id in sorted(ended) for copy in pins[id]))


def end_claims(sweeper: Sweeper, index: Index) -> None:
    """End the claims of writers that have crashed, unless a rival has done so (17)."""
    claims = {} if sweeper.report.dry_run else index.load_view().listing.claims
    for id, copies in sorted(claims.items()):
        if sweeper.is_stale(max(copy.file.modified for copy in copies), id[-TAG_LENGTH:]):
            with suppress(Unavailable):  # gc reports the corrupt index next.
                end_claim(index, id)


def clear_condemned(index: Index, blobs: Iterable[BlobSummary]) -> None:
    """Remove the marks of blobs that are gone. Until then, their gc may only be asleep."""
    listing = index.load_view().listing
    if not listing.condemned:
        return
    names = {blob.version: blob.name for blob in blobs}
    for version, marks in sorted(listing.condemned.items()):
        folder = list_blob(index.cluster, names.get(version) or pack_folder(version))
        if not (folder.files or folder.state.offline):
            _remove(listing.state, marks)


def _remove(state: ClusterState, files: Iterable[TaggedFile]) -> None:
    paths: dict[str, list[str]] = {}
    for each in files:
        paths.setdefault(each.target, []).append(each.file.name)
    state.remove(paths)
