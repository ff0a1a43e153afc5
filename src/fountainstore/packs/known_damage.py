"""What is remembered of damaged packs, since listings do not show bit rot.

Both lists are only hints: a write avoids their packs, and whoever else acts on them checks again.

- *Damaged* packs are read again by `status` and `repair`. They are findings in the run log.
- *Lost* packs are read again by `sync`, which then stores their files again. That list is in the
  store directory. Other machines go by the mark that repair leaves.
"""

from collections.abc import Iterable

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.notes import LOST_PACKS, NotedNames
from fountainstore.cluster.run_log import Finding, editing_log, put
from fountainstore.cluster.state import ClusterState
from fountainstore.packs.names import version_in_name


def note_damage(cluster: Cluster, folders: Iterable[str]) -> None:
    """Record damage that a read has met. A read writes nothing to the targets."""
    with editing_log(cluster, on_targets=False) as log:
        for version in set(filter(None, map(version_in_name, folders))) - log.damage.keys():
            put(log.findings, version, Finding("damaged"))


def note_losses(cluster: Cluster, state: ClusterState, folders: Iterable[str]) -> None:
    """Record lost blobs, unless so many targets are offline that every blob would seem lost."""
    packs = list(filter(None, map(version_in_name, folders)))
    if packs and state.settings.is_indexed and state.has_read_quorum and cluster.has_own_directory:
        noted_losses(cluster).update(add=packs)


def noted_losses(cluster: Cluster) -> NotedNames:
    """Return the note that holds the versions of the blobs that were found lost."""
    return NotedNames(cluster.directory / LOST_PACKS)
