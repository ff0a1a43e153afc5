"""Change a store's settings without undoing a change that another command makes meanwhile.

Commands that share the store directory take turns. Those on other machines cannot, so each reads
the markers again after writing them, and fails if it finds a conflicting change.
"""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.markers import are_rivals, write_markers
from fountainstore.cluster.settings import Settings, save_settings
from fountainstore.cluster.state import ClusterState
from fountainstore.errors import CannotKeepPromise

CHANGED_MEANWHILE = (
    "another command has changed the store's settings at the same time. "
    "See `fountainstore target list`, and run this again."
)
_PAUSE_SECONDS, _MOST_PAUSES = 0.05, 2400


@contextmanager
def editing_settings(cluster: Cluster) -> Iterator[ClusterState]:
    """Lock the store directory, and yield the state that the change starts from."""
    with ExitStack() as stack:
        with suppress(OSError):  # Without file locks, the check in `commit_settings` must do.
            descriptor = os.open(cluster.directory, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            _lock(descriptor)
        yield cluster.read_state()


def _lock(descriptor: int) -> None:
    for _ in range(_MOST_PAUSES):
        with suppress(BlockingIOError):
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(_PAUSE_SECONDS)
    raise CannotKeepPromise("another command is changing the store's settings. Try again later.")


def commit_settings(
    cluster: Cluster, state: ClusterState, settings: Settings
) -> dict[str, OSError]:
    """Write the next generation to the file and the markers. Return the targets that failed.

    A marker that is missed here is older than the rest, and the next write updates it.
    """
    save_settings(cluster.directory, settings)
    targets = state.online.keys() & {member.id for member in settings.targets}
    failures = write_markers(state, targets, settings, is_new=True)
    for found in (marker.settings for marker in cluster.read_state().markers.values()):
        if found.generation > settings.generation or are_rivals(found, settings):
            raise CannotKeepPromise(CHANGED_MEANWHILE)
    return failures
