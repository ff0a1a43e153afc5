"""The directory `snapshots`, which names each snapshot by its time."""

import threading
import time
from datetime import UTC, datetime, timedelta
from itertools import count

from fountainstore.index.history import Moment
from fountainstore.mount.nodes import Node, Scope, top_directory
from fountainstore.store.store import Store
from fountainstore.system.times import EPOCH

PATH = "/snapshots"


class SnapshotNames:
    """Remembers every name that it has given, so that none ever comes to mean another snapshot."""

    def __init__(self) -> None:
        self._names: dict[object, str] = {}
        self._taken: set[str] = set()
        self._lock = threading.Lock()

    def name(self, finished: datetime, identity: object) -> str:
        """Return the time in UTC. Later snapshots of the same second get -2, -3 and so on."""
        with self._lock:
            if not (name := self._names.get((finished, identity))):
                name = first = f"{finished.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"
                numbers = count(2)
                while name in self._taken:
                    name = f"{first}-{next(numbers)}"
                self._names[finished, identity] = name
                self._taken.add(name)
            return name


class Snapshots:
    """One listing of the snapshots. It is used as a `Directory` is."""

    def __init__(self, store: Store, names: SnapshotNames) -> None:
        began = time.monotonic()
        self.nodes: dict[str, Node] = {}
        for snapshot in reversed(store.snapshots()):
            if not (snapshot.finished and snapshot.kept):
                continue
            name = names.name(snapshot.finished, (snapshot.version, snapshot.prefix))
            scope = Scope(f"{PATH}/{name}", Moment(snapshot.version), snapshot.prefix)
            finished_ns = (snapshot.finished - EPOCH) // timedelta(microseconds=1) * 1000
            self.nodes[name] = top_directory(scope, finished_ns)
        self.seconds_to_list = time.monotonic() - began

    def list(self) -> dict[str, Node]:
        return self.nodes

    def find(self, name: str) -> Node | None:
        return self.nodes.get(name)
