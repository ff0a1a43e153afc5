"""Fetch the likely symbols of a pack while its manifest is still on its way.

The packs of a store mostly share one layout. So on targets with high latency, a short read of a
pack that was never seen takes one round trip instead of two. A wrong guess is simply not used.
"""

from contextlib import closing, suppress
from functools import partial
from typing import NamedTuple

from fountainstore.backends.protocol import Target
from fountainstore.cluster.state import ClusterState
from fountainstore.packs.listing import BlobListing
from fountainstore.packs.names import FileName, version_in_name
from fountainstore.shards.byte_ranges import Range
from fountainstore.shards.description import Manifest
from fountainstore.shards.range_reader import portions_of, records_of
from fountainstore.shards.stripes import Geometry
from fountainstore.system.files import Data, Readable
from fountainstore.system.threads import Call, spawn

_MOST_BYTES = 256 << 10  # For a longer range, a wrong guess would waste too much.
_TABLE_BYTES = 1024  # More than the table of a pack with one small object.
_PADDING_BYTES = 32 << 10  # What an encrypted pack gets at most, if its object is at least as long.


class Guess(NamedTuple):
    """A range of a shard's file that is being fetched."""

    start: int
    end: int
    call: Call[Data]


Guesses = dict[tuple[str, str], Guess]  # By target and path.


def start_guesses(state: ClusterState, like: Manifest, name: str, wanted: Range) -> Guesses:
    """Start to read a range of a blob, as if it were laid out `like` another."""
    (start, end), version = wanted, version_in_name(name)
    if not (version and like.sharding and 0 < end - start <= _MOST_BYTES):
        return {}
    striping = like.sharding.striping
    # The symbols of a blob's last stripe are smaller, by how much only the manifest says.
    if start:
        size = end + striping.stripe_size
    else:  # Probably the object was put alone, and has the pack to itself.
        padding = _PADDING_BYTES if striping.encrypted and end >= _PADDING_BYTES else 0
        size = end = end + _TABLE_BYTES + padding
    geometry, folder = Geometry(version, striping, size), BlobListing(name, state, [])
    portions, guesses = list(portions_of(geometry, start, end)), Guesses()
    for shard in like.sharding.shards:
        handle = state.online.get(shard.target)
        if not handle or handle.target.low_latency or handle.is_slow:
            continue
        found = [each for p in portions if (each := records_of(geometry, p, shard.run))]
        if found and found[0].part == found[-1].part and not state.members[shard.target].read_last:
            path = folder.path(FileName(version, "shard", found[0].part, shard.run))
            first, last = found[0].start, found[-1].end
            call = spawn(partial(_read, handle.target, path, first, last - first))
            guesses[shard.target, path] = Guess(first, last, call)
    return guesses


def _read(target: Target, path: str, offset: int, size: int) -> Data:
    with closing(target.open(path)) as file:
        return file.read(offset, size)


class GuessedFile:
    """A shard's file whose first read may have been made already."""

    def __init__(self, file: Readable, guess: Guess) -> None:
        self._file, self._guesses = file, [guess]

    def read(self, offset: int, size: int) -> Data:
        with suppress(IndexError, OSError):
            start, end, call = self._guesses.pop()
            if start <= offset and offset + size <= end:
                return memoryview(call.result())[offset - start :][:size]
        return self._file.read(offset, size)

    def close(self) -> None:
        self._file.close()
