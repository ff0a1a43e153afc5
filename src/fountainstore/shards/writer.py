"""Batches of records -> shard files, written to all their places at once."""

import errno
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from dataclasses import dataclass, field
from functools import partial

import msgspec

from fountainstore.crypto.keyring import Keyring
from fountainstore.errors import raise_if_exhausted
from fountainstore.ring.program import Symbols
from fountainstore.shards.description import Contents, Label, Run
from fountainstore.shards.stripes import Batch, Geometry
from fountainstore.system.files import Writable
from fountainstore.system.threads import Call, spawn, spawn_all, wait_while_alive

_ABORT_SECONDS = 5  # A write that takes longer to stop clears up by itself, or is left to gc.


@dataclass(eq=False)
class Sink:
    """Where one shard goes. Once it fails it gets nothing more, and `error` says why."""

    run: Run
    create: Callable[[int], Writable]  # From the part's number.
    lane: object  # Sinks of one lane are written in turn, and different lanes at once.
    error: OSError | None = None
    file: Writable | None = field(default=None, repr=False)


class ShardWriter:
    """Appends batches of records, given in order, to the sinks that still work."""

    def __init__(
        self,
        label: Label,
        sinks: Sequence[Sink],
        keyring: Keyring,
        timeout: float | None = None,
        on_failure: Callable[[], None] = lambda: None,
    ) -> None:
        """`label` is the pattern for every file's. `on_failure` may raise, to give up."""
        self.geometry = Geometry(label.version, label.striping, 0, keyring)
        self.runs = [sink.run for sink in sinks]
        self._label, self._sinks = label, sinks
        self._on_failure, self._timeout = on_failure, timeout
        self._writing: dict[Call[None], list[Sink]] = {}
        self._part: int | None = None

    def finish(self, batch: Batch, records: list[Symbols], contents: Contents | None) -> None:
        """Append the last batch, and commit every file that has not failed."""
        self.write(batch, records, closing=True, contents=contents)
        self._settle()

    def abort(self) -> None:
        """Remove the files that are not committed."""
        for call in self._writing:
            call.is_unwanted = True
        wait(self._writing, _ABORT_SECONDS)
        wait([spawn(_abort_lane, lane) for lane in self._lanes()], _ABORT_SECONDS)

    def write(
        self,
        batch: Batch,
        records: list[Symbols],
        closing: bool = False,
        contents: Contents | None = None,
    ) -> None:
        """Start appending a batch, once the one before is written."""
        self._settle()
        before, part = self._part, self.geometry.part_of(batch.first)
        self._part = part
        shards, keyring = dict(zip(self._sinks, records, strict=True)), self.geometry.keyring

        def append(sink: Sink) -> None:
            label = partial(msgspec.structs.replace, self._label, run=sink.run)
            if sink.file and part != before:
                _close(sink, label(part=before).padded(keyring))
            if not sink.file:
                sink.file = sink.create(part)
                sink.file.write(label(part=part).padded(keyring))
            sink.file.write(shards[sink].reshape(-1).data)
            if closing:
                _close(sink, label(part=part, contents=contents).padded(keyring))

        lanes = self._lanes()
        calls = spawn_all([partial(_write_lane, append, lane) for lane in lanes], brief=False)
        self._writing = dict(zip(calls, lanes, strict=True))

    def _lanes(self) -> list[list[Sink]]:
        lanes: dict[object, list[Sink]] = {}
        for sink in self._sinks:
            if not sink.error:
                lanes.setdefault(sink.lane, []).append(sink)
        return list(lanes.values())

    def _settle(self) -> None:
        """Wait for the writes in flight. A lane that falls silent is given up."""
        done = wait_while_alive(self._writing, self._timeout)
        lanes, self._writing = self._writing, {}
        for call in lanes.keys() - done:
            call.is_unwanted = True
            for sink in lanes[call]:
                sink.error = TimeoutError(errno.ETIMEDOUT, f"no answer in {self._timeout:g} s")
        for call in done:
            call.result()
        if any(sink.error for lane in lanes.values() for sink in lane):
            self._on_failure()


def _write_lane(append: Callable[[Sink], None], lane: list[Sink]) -> None:
    for sink in lane:
        try:
            append(sink)
        except OSError as error:
            raise_if_exhausted(error)
            sink.error = error
        if sink.error and sink.file:
            sink.file.abort()


def _abort_lane(lane: list[Sink]) -> None:
    for sink in lane:
        if sink.file:
            sink.file.abort()


def _close(sink: Sink, trailer: bytes) -> None:
    assert sink.file
    sink.file.write(trailer)
    sink.file.commit()
    sink.file = None
