"""Remember which packs were found damaged, so that `status` checks them and writes avoid them.

`status` reads only listings, which do not show bit rot. Without this list it would go on advising
a repair that has already failed. The list is only a hint, since every name in it is checked again.
It is in the user's cache: a scrub changes nothing in the store, whose disks may also be full.
"""

import os
from contextlib import suppress
from pathlib import Path

from xxhash import xxh3_128_hexdigest

from fountainstore.cluster.cluster import Cluster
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


def _path_of(cluster: Cluster) -> Path:
    digest = xxh3_128_hexdigest(os.fsencode(os.path.realpath(cluster.directory)))
    return user_cache()[0] / f"{digest}.damaged"
