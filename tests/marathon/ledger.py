"""What was acknowledged, and so what each key may hold. Each key has one writer."""

import threading
import time
from collections import Counter, defaultdict
from contextlib import contextmanager

from blake3 import blake3


def digest_of(data):
    return None if data is None else blake3(data).hexdigest()


class Ledger:
    """Its file has a line for each event, to be read after a failure."""

    def __init__(self, path):
        self.counts, self._path, self._lock = Counter(), path, threading.Lock()
        self._allowed = defaultdict(lambda: {None})

    def note(self, event, details=""):
        with self._lock, self._path.open("a") as log:
            self.counts[event] += 1
            print(f"{time.time():.3f} {event} {details}", file=log)

    @contextmanager
    def writing(self, values):
        """A write counts as acknowledged unless its block raises. None deletes."""
        digests = {key: digest_of(value) for key, value in values.items()}
        with self._lock:
            changed = {k: digest for k, digest in digests.items() if self._allowed[k] != {digest}}
            for key, digest in changed.items():
                self._allowed[key].add(digest)
        self.note("writes begun", changed)
        yield
        with self._lock:
            self._allowed.update((key, {digest}) for key, digest in changed.items())
        self.note("writes acknowledged", [*changed])

    def written(self, prefix=""):
        with self._lock:
            return sorted(key for key in self._allowed if key.startswith(prefix))

    def check(self, key, data):
        """Only the key's writer may ask, or anyone once all have stopped."""
        self.note("reads checked", f"{key} {digest_of(data)}")
        assert digest_of(data) in self._allowed[key], f"{key} is not {self._allowed[key]}"
