"""See and harm the packs and segments on a store's directories."""

from contextlib import contextmanager
from itertools import pairwise

import pytest

from fountainstore import ObjectNotFound, Store, Unavailable
from fountainstore.index.segment_format import parse_trailer
from fountainstore.objects.transaction import Transaction
from helpers import flip, keyring_of_the_test, noise, places, segments

SMALL_BLOCKS = "fountainstore.index.segment_builder.BLOCK_BYTES", 1000


def objects(count, size=3000, prefix="d/", seed=0):
    return {f"{prefix}{n:04}": noise(size, f"{prefix}{n} {seed}") for n in range(count)}


def put_all(store, contents):
    with store.batch() as batch:
        for key, data in contents.items():
            batch.put(key, data)
    return contents


def held(store):
    """Read every object, with nothing remembered of the index."""
    store = Store(store.directory)
    return {info.key: store.get(info.key) for info in store.list()}


def answers(store, keys):
    """Return each key's bytes, or the kind of its error."""
    store, found = Store(store.directory), {}
    for key in keys:
        try:
            found[key] = store.get(key)
        except (ObjectNotFound, Unavailable) as error:
            found[key] = type(error)
    return found


def packs(place):
    """The folders of the packs on a target, oldest first."""
    return sorted({path.parent for path in place.glob("packs/*/*/*")}, key=lambda path: path.name)


def copies(store, name=None):
    """Each target's copy of a segment, by default of the newest."""
    name = name or segments(places(store)[0])[-1].name
    return [place / "index" / name for place in places(store)]


def middles(segment):
    """The offset of the middle of each block, then of the table, and last of the trailer."""
    data = segment.read_bytes()
    offsets = parse_trailer(None, len(data), data, segment.stem, keyring_of_the_test()).offsets
    return [(start + end) // 2 for start, end in pairwise([*offsets, len(data)])]


def corruption(store, name=None, offset=20):
    """Flip the same bit in every copy of a segment, by default in its first block."""
    for path in copies(store, name):
        flip(path, offset)


def space(store, pattern="packs/**/*"):
    paths = (path for place in places(store) for path in place.glob(pattern))
    return sum(path.stat().st_size for path in paths if path.is_file())


class _Killed(BaseException):
    pass


@contextmanager
def without_segment():
    """The write in this block dies between its pack and its segment, and cleans nothing up."""

    def die(*arguments):
        raise _Killed

    with pytest.MonkeyPatch.context() as patch, pytest.raises(_Killed):
        patch.setattr(Transaction, "_publish", die)
        patch.setattr(Transaction, "abort", lambda transaction: None)
        yield
