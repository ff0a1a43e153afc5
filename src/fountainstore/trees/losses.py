"""Find the objects that a sync must store again, although their files have not changed."""

import time

from fountainstore.cluster.cluster import Cluster
from fountainstore.cluster.state import ClusterState
from fountainstore.index.entry import Entry
from fountainstore.maintenance.check.examine import Depth, examine
from fountainstore.packs.catalog import list_blob, list_for_read
from fountainstore.packs.info import Listed
from fountainstore.packs.known_damage import noted_losses
from fountainstore.packs.names import version_in_name
from fountainstore.system.threads import cached_property

# The budget for listing packs that are not known to be lost: seconds, plus a share of the run.
_SPARE_SECONDS, _SPARE_SHARE = 0.05, 0.05


class Losses:
    """Examines each pack that was noted as lost, and lists as many others as time allows."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._notes = cluster, noted_losses(cluster)
        self._noted = self._notes.read()
        self._is_lost: dict[str, bool] = {}  # By pack.
        self._began, self._spent = time.monotonic(), 0.0

    def includes(self, stored: Listed) -> bool:
        entry = stored.entry
        assert isinstance(entry, Entry)
        for name in entry.data_folders:
            if name not in self._is_lost:
                self._is_lost[name] = self._check(name)
            if self._is_lost[name]:
                return True
        return False

    def _check(self, folder: str) -> bool:
        pack = version_in_name(folder) or ""
        depth = "full" if pack in self._noted else self._depth_for(folder)
        is_lost = depth is not None and self._examine(folder, depth)
        if pack in self._noted and not is_lost:
            self._notes.update(remove=[pack])  # A target has come back.
        return is_lost

    def _depth_for(self, folder: str) -> Depth | None:
        """List a pack if there is time, and return how closely it must be examined, if at all."""
        now = time.monotonic()
        if self._spent > _SPARE_SECONDS + _SPARE_SHARE * (now - self._began):
            return None
        files = list_for_read(self._state, folder).files
        self._spent += time.monotonic() - now
        if any(file.name.kind == "lost" for file in files):
            return "full"
        holders = {file.target for file in files if file.name.kind == "shard"}
        return None if holders.issuperset(self._state.online) else "quick"

    def _examine(self, folder: str, depth: Depth) -> bool:
        now = time.monotonic()
        health = examine(self._cluster, list_blob(self._cluster, folder), depth)
        self._spent += time.monotonic() - now
        return health is None or bool(health.lost)

    @cached_property
    def _state(self) -> ClusterState:
        return self._cluster.read_state(skip_slow=True)
