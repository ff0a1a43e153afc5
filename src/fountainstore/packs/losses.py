"""Remember which blobs were found lost, so that the next sync stores their files again."""

from collections.abc import Iterable

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.notes import LOST_PACKS, NotedNames
from fountainstore.cluster.state import ClusterState
from fountainstore.packs.names import version_in_name


def note_losses(cluster: Cluster, state: ClusterState, folders: Iterable[str]) -> None:
    """Record lost blobs, unless so many targets are offline that every blob would seem lost."""
    packs = list(filter(None, map(version_in_name, folders)))
    if packs and state.settings.is_indexed and state.has_read_quorum and cluster.has_own_directory:
        NotedNames(cluster.directory / LOST_PACKS).update(add=packs)


def noted_losses(cluster: Cluster) -> set[str]:
    """Return the versions of the blobs that were found lost."""
    return NotedNames(cluster.directory / LOST_PACKS).read()
