"""See and harm a store of an older format, before its migration and after."""

from contextlib import contextmanager

import pytest

from fixtures.released import sha256
from fountainstore import Store
from fountainstore.backends.directory import Directory
from fountainstore.cluster.markers import read_marker
from fountainstore.crypto.keyring import NO_KEYRING
from helpers import files, places, snapshot

# Keys of the archives. The last target missed the deletion of "deleted", and the newest version
# of "overwritten".
TINY, LONG, COMPRESSED = "tiny/café", "long key " * 50, "compressed/in three frames"
NOTICE = "has upgraded the store"


def digests(store):
    """Read every object, with nothing remembered of the index."""
    store = Store(store.directory)
    return {i.key: sha256(store.get(i.key)) for i in store.list() if i.kind != "directory"}


def less(expected, *keys):
    return {key: digest for key, digest in expected.items() if key not in keys}


def blobs(store):
    return snapshot(*(place / "objects" for place in places(store)))


def shards(store):
    found = snapshot(*places(store))
    return {path: facts for path, facts in found.items() if path.suffix == ".shard"}


def everything(store):
    """All that is on the targets, and the settings."""
    return snapshot(*places(store), with_run_log=True), (
        store.directory / "fountainstore.toml"
    ).read_bytes()


def stages(store):
    """What each target's marker says."""
    markers = (read_marker(Directory(str(place)), NO_KEYRING) for place in places(store))
    names = {(1, True): "format 1", (2, False): "upgrading", (2, True): "format 2"}
    names[3, True] = "format 3"
    return [names[marker.settings.stage] for marker in markers]


def stop_a_migration(store):
    """Cut it off when the markers say "upgrading", and no object has an entry yet."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("fountainstore.legacy.migration.adopt", lambda *arguments: 1 / 0)
        store.upgrade()


@contextmanager
def unreadable(store, key):
    """Every manifest and shard of a key is garbage, until the block ends."""
    intact = {path: path.read_bytes() for place in places(store) for path in files(place, key)}
    for path, data in intact.items():
        path.write_bytes(bytes(len(data)))
    yield
    for path, data in intact.items():
        if path.exists():
            path.write_bytes(data)


def gc_that_gathers(store):
    """Move every small blob into a pack."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fountainstore.maintenance.gc.repacking.SMALL_AT_ONCE", 2)
        return Store(store.directory).gc(grace=0)


def assert_tidies_up(store, expected):
    found = digests(store)
    assert found == expected, found.keys() ^ expected.keys()
    assert (report := store.repair()).healthy, report
    assert (report := store.gc(grace=0)).exit_code == 0, report
    assert store.scrub().healthy and store.status().next_command is None
    assert digests(store) == expected and set(stages(store)) == {"format 3"}
