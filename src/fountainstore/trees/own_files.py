"""Recognise the store's own files, so that a backup does not contain itself."""

import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from fountainstore.backends.protocol import INDEX, MARKER, OBJECTS, PACKS, RUN_LOG
from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.notes import NOTES
from fountainstore.cluster.settings import FILE_NAME
from fountainstore.cluster.unlocking import KEY_FILE

_IN_A_TARGET = {MARKER, RUN_LOG, INDEX, OBJECTS, PACKS}
_IN_THE_DIRECTORY = {FILE_NAME, KEY_FILE, "cache/", *NOTES}
EMBEDDED_TARGETS = "targets/"


def own_names(cluster: Cluster, directory: str, names: Collection[str]) -> set[str]:
    """Return those of a directory's names that are this store's. Subdirectories end in a slash.

    The directory must be the store's own or one of its targets. A name alone proves nothing.
    """
    own: set[str] = set()
    if FILE_NAME in names and _is_same(directory, cluster.directory):
        own |= _IN_THE_DIRECTORY
    if MARKER in names:
        targets = (link.target for link in cluster.read_state(skip_slow=True).online.values())
        if any(each.has_local_path and _is_same(directory, each.location) for each in targets):
            own |= _IN_A_TARGET
    return {name for name in own if name in names}


def _is_same(one: str, other: str | Path) -> bool:
    with suppress(OSError):
        return os.path.samefile(one, other)
    return False
