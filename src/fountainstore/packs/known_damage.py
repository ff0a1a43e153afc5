"""What this machine remembers of damaged packs, since listings do not show bit rot.

Both lists are only hints: a write avoids their packs, and whoever else acts on them checks again.

- *Damaged* packs are read again by `status`, which would otherwise go on advising a repair that has
  failed. That list is in the user's cache, since the store's disks may be full.
- *Lost* packs are read again by `sync`, which then stores their files again. That list is in the
  store directory, so it serves every user. Other machines go by the mark that repair leaves.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from xxhash import xxh3_128_hexdigest

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.notes import LOST_PACKS, NotedNames
from fountainstore.cluster.state import ClusterState
from fountainstore.packs.names import version_in_name
from fountainstore.system.caches import user_cache
from fountainstore.system.files import AtomicFile, write_whole
from fountainstore.system.owners import Owner


def load_damaged(cluster: Cluster) -> set[str]:
    """Return the names of the damaged blobs. `index/` stands for the index."""
    with suppress(OSError):
        return set(_path_of(cluster).read_text("utf-8", "replace").splitlines())
    return set()


def save_damaged(cluster: Cluster, found: set[str], is_complete: bool) -> None:
    """Add to the list, or replace it after a complete check, if this user has a cache."""
    home, path, known = user_cache()[1], _path_of(cluster), load_damaged(cluster)
    names = found if is_complete else found | known
    with suppress(OSError):
        if names == known or not home.is_absolute() or Owner.of(home):
            return
        if names:
            path.parent.mkdir(parents=True, exist_ok=True)
            lines = "".join(f"{name}\n" for name in sorted(names))
            write_whole(AtomicFile(path, mode=0o600), lines.encode())
        else:
            path.unlink()


def note_losses(cluster: Cluster, state: ClusterState, folders: Iterable[str]) -> None:
    """Record lost blobs, unless so many targets are offline that every blob would seem lost."""
    packs = list(filter(None, map(version_in_name, folders)))
    if packs and state.settings.is_indexed and state.has_read_quorum and cluster.has_own_directory:
        noted_losses(cluster).update(add=packs)


def noted_losses(cluster: Cluster) -> NotedNames:
    """Return the note that holds the versions of the blobs that were found lost."""
    return NotedNames(cluster.directory / LOST_PACKS)


def _path_of(cluster: Cluster) -> Path:
    digest = xxh3_128_hexdigest(os.fsencode(os.path.realpath(cluster.directory)))
    return user_cache()[0] / f"{digest}.damaged"
