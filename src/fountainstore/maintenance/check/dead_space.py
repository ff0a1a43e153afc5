"""Decide which partly dead packs are worth rewriting. gc does that, and `status` foretells it."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import Unrecoverable, Unsupported
from fountainstore.maintenance.check.live_set import BlobUsage
from fountainstore.objects.ranges import Ranges
from fountainstore.objects.tables import read_chunks
from fountainstore.packs.catalog import list_blob, load_manifest
from fountainstore.packs.reader import BlobReader

MOSTLY_DEAD = 0.25  # A pack with more than this share of dead bytes is worth rewriting.
MOST_DEAD = 0.08  # Of all the packs together. The deadest are rewritten until it is no more.


class DeadSpace(NamedTuple):
    """How much of one blob is no longer needed."""

    name: str
    usage: BlobUsage
    members_size: int
    size: int

    @classmethod
    def of(cls, name: str, usage: BlobUsage, members_size: int) -> "DeadSpace":
        size = max(0, members_size - usage.live.size) if usage.is_measured else 0
        return cls(name, usage, members_size, size)

    @property
    def share(self) -> float:
        return self.size / max(1, self.members_size)

    def is_reason_to_move(self, cluster: Cluster) -> bool:
        """Return True unless nothing is dead, or only pieces of lists that a move would replace.

        A move rewrites the lists that name its pack, and so leaves old pieces dead in other packs.
        Moving those packs for that alone would go on for ever.
        """
        if self.size and self.usage.has_lists:
            folder = list_blob(cluster, self.name)
            with (
                suppress(Unrecoverable, Unsupported),
                BlobReader(folder, load_manifest(folder)) as reader,
            ):
                covered = Ranges()
                for start, end in self.usage.live:
                    covered.add(start, end)
                for piece in (chunk for chunk in read_chunks(reader) if chunk.is_list):
                    covered.add(piece.start, piece.start + piece.stored_size)
                return covered.size < self.members_size
        return bool(self.size)


def worth_rewriting(cluster: Cluster, blobs: Iterable[DeadSpace]) -> Iterator[DeadSpace]:
    """Yield the mostly dead blobs, and then the next deadest until little is dead in all."""
    blobs = sorted(blobs, key=lambda blob: (-blob.share, blob.name))
    total, dead = sum(blob.members_size for blob in blobs), sum(blob.size for blob in blobs)
    for blob in blobs:
        if blob.share <= MOSTLY_DEAD and dead <= MOST_DEAD * total:
            return
        if blob.is_reason_to_move(cluster):
            yield blob
        total, dead = total - blob.size, dead - blob.size
