"""Cut stored bytes into stripes, encode them, and write all the shard files in parallel."""

import errno
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import msgspec
import numpy as np

from fountainstore.coding.ring.program import Symbols
from fountainstore.crypto.keyring import Keyring
from fountainstore.errors import raise_if_exhausted
from fountainstore.shards.checksums import make_records
from fountainstore.shards.description import Contents, Label, Run
from fountainstore.shards.stripes import Geometry, StripeBatch
from fountainstore.system.buffers import empty
from fountainstore.system.files import Data, Writable
from fountainstore.system.threads import DEPTH, Call, Pipeline, spawn, spawn_all, wait_while_alive

_ABORT_SECONDS = 5  # A write that takes longer to stop cleans up after itself, or gc does.


def code_batch(
    geometry: Geometry,
    batch: StripeBatch,
    stripes: Sequence[Symbols] | Symbols,
    runs: Sequence[Run],
) -> list[Symbols]:
    """Return each run's records for these flat stripes, ready to append to its shard."""
    codec = geometry.striping.coding.load()
    stored_as_is = codec.source_symbols if codec.systematic else 0
    ids = np.array([i for run in runs for i in range(max(run.first, stored_as_is), run.ids.stop)])
    source = np.ascontiguousarray(stripes).reshape(batch.count, -1, batch.symbol_size)
    coded = empty(batch.count, len(ids), batch.symbol_size)
    if len(ids):
        for stripe, out in zip(source, coded, strict=True):
            codec.encode(stripe, ids, out=out)
    offsets = [geometry.offset(run, batch.first) for run in runs]
    return make_records(source[:, :stored_as_is], coded, runs, geometry.salt, batch.first, offsets)


class Shards(Protocol):
    """Takes the records of each run, batch by batch."""

    geometry: Geometry
    runs: list[Run]

    def write(self, batch: StripeBatch, records: list[Symbols]) -> None: ...

    def finish(self, batch: StripeBatch, records: list[Symbols], contents: Contents) -> None: ...


class StripeCutter:
    """Cuts stored bytes of unknown length into stripes, and codes them."""

    def __init__(self, shards: Shards) -> None:
        self._shards, self._geometry = shards, shards.geometry
        self._coding: Pipeline[tuple[StripeBatch, list[Symbols]]] = Pipeline(DEPTH)
        self._first = 0
        self._begin_batch()

    def write(self, data: Data) -> None:
        """Take the next stored bytes."""
        rest, capacity = memoryview(data), self._geometry.capacity
        while len(rest):
            # A full batch waits for the next byte: until then it may hold the last stripe.
            if self._filled == len(self._stripes) * capacity:
                self._add_whole_stripes(len(self._stripes))
                self._begin_batch()
            stripe, place = divmod(self._filled, capacity)
            piece, rest = rest[: capacity - place], rest[capacity - place :]
            # Unlike numpy, this keeps the GIL. To get it back would take longer than the copy.
            start = stripe * self._stripes.shape[1] + place
            self._flat[start : start + len(piece)] = piece
            self._filled += len(piece)

    def finish(self, contents: Contents) -> None:
        """Pad the last stripe, and commit the shards."""
        last = replace(self._geometry, stored_size=contents.stored_size).last_batch
        whole = last.first - self._first
        self._add_whole_stripes(whole)
        size = self._geometry.striping.coding.source_symbols * last.symbol_size
        stripes = self._stripes[whole : whole + 1, :size]
        stripes[0, self._filled - whole * self._geometry.capacity :] = 0
        coded_last = self._code(last, stripes)
        for coded in self._coding.drain():
            self._shards.write(*coded)
        self._shards.finish(*coded_last, contents)
        del self._stripes, self._flat  # A finished pack may wait long for its commit.

    def _begin_batch(self) -> None:
        each = self._geometry.striping.part_stripes
        # Batches do not grow with the pack. The buffers of two sizes would not fit in the pool.
        count = min(self._geometry.batch_stripes(self._shards.runs), each - self._first % each)
        self._stripes = empty(count, self._geometry.striping.stripe_size)
        self._flat, self._filled = self._stripes.reshape(-1).data, 0

    def _add_whole_stripes(self, count: int) -> None:
        if count:
            batch = StripeBatch(self._first, count, self._geometry.striping.coding.symbol_size)
            # A batch that is coded goes on at once, so that few buffers are in use.
            ready = self._coding.take_if_done()
            for coded in ready + self._coding.push(self._code, batch, self._stripes[:count]):
                self._shards.write(*coded)
            self._first += count

    def _code(self, batch: StripeBatch, stripes: Symbols) -> tuple[StripeBatch, list[Symbols]]:
        whole = self._geometry.sealed(batch, stripes)
        return batch, code_batch(self._geometry, batch, whole, self._shards.runs)


@dataclass(eq=False)
class Sink:
    """Where one shard goes. Once it fails it gets nothing more, and `error` says why."""

    run: Run
    create: Callable[[int], Writable]  # Takes the number of a part.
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
        """`label` is the template of every file's label. `on_failure` may raise, to abort."""
        self.geometry = Geometry(label.version, label.striping, 0, keyring)
        self.runs = [sink.run for sink in sinks]
        self._label, self._sinks = label, sinks
        self._on_failure, self._timeout = on_failure, timeout
        self._writing: dict[Call[None], list[Sink]] = {}
        self._part: int | None = None

    def finish(self, batch: StripeBatch, records: list[Symbols], contents: Contents | None) -> None:
        """Append the last batch, and commit every file that has not failed."""
        self.write(batch, records, closing=True, contents=contents)
        self._wait_for_writes()

    def abort(self) -> None:
        """Remove the files that are not committed."""
        for call in self._writing:
            call.is_unwanted = True
        wait(self._writing, _ABORT_SECONDS)
        wait([spawn(_abort_lane, lane) for lane in self._lanes()], _ABORT_SECONDS)

    def write(
        self,
        batch: StripeBatch,
        records: list[Symbols],
        closing: bool = False,
        contents: Contents | None = None,
    ) -> None:
        """Start appending a batch, once the one before is written."""
        self._wait_for_writes()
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

    def _wait_for_writes(self) -> None:
        """Wait for the writes in flight. The sinks of a lane that times out have failed."""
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
