"""Make objects that share chunks, and see where their bytes are."""

from fountainstore import Store
from fountainstore.index.extent import ExtentKind
from fountainstore.maintenance.gc import repacking
from fountainstore.objects import chunking, ingest, lists, packing
from fountainstore.objects.extents import ExtentReader
from fountainstore.objects.open_blobs import OpenBlobs
from fountainstore.objects.tables import members_size, read_chunks
from fountainstore.packs.catalog import list_blob, load_manifest
from fountainstore.packs.reader import BlobReader
from helpers import MIB, make_store, noise, overwrite, places, text
from index.stored import packs

KIB = 1 << 10
LEAST, MOST, GRANULE = 6 * KIB, 32 * KIB, 4 * KIB
LITTLE = 4 * MOST  # What one edit may store.
PACK = 256 * KIB
DATA = noise(600 * KIB, "data")  # It fills three packs.
SMALL = noise(100 * KIB, "small")  # It has no pack of its own.


def scale_down(patch):
    """Chunks average 8 KiB, an object over 128 KiB has packs of its own, and lists nest early."""
    for module, name, value in [
        (chunking, "LEAST_BYTES", LEAST),
        (chunking, "MOST_BYTES", MOST),
        (chunking, "_cutter_for", chunking._cutter_for.__wrapped__),
        (packing, "LEAST_BYTES", LEAST),
        (packing, "_CUTS_GRANULE", GRANULE),
        (packing, "WORTH_BORROWING_BYTES", 512),
        (ingest, "WHOLE_BYTES", 16 * KIB),
        (ingest, "OWN_PACK_BYTES", PACK),
        (ingest, "PIECE_BYTES", 64 * KIB),
        (ingest, "_BATCH_BYTES", 128 * KIB),
        (lists, "ENTRY_BYTES", 400),
        (lists, "PIECE_BYTES", 256),
        (repacking, "SMALL_BYTES", 32 * KIB),
    ]:
        patch.setattr(module, name, value)
    patch.setattr(ingest, "SHARED_BYTES", 128 * KIB)


def one_pack_each(patch):
    patch.setattr(ingest, "OWN_PACK_BYTES", 100 * MIB)


def three_targets(root, **options):
    return make_store(root, 3, 1, **options)


def changed(data, *offsets):
    data = bytearray(data)
    for offset in offsets or [len(data) // 2]:
        data[offset] ^= 0xFF
    return bytes(data)


def patchwork(count, seed=0):
    """Stretches of noise, text and zeros. Each takes an extent or more, so there is a list."""
    stretches = (
        (noise(12 * KIB, f"{seed} {n}"), text(12 * KIB, f"{seed} {n}"), bytes(2 * MOST))
        for n in range(count)
    )
    return b"".join(each for three in stretches for each in three)


def names(store):
    """The packs, oldest first."""
    first = places(store)[0]
    return [f"{path.relative_to(first)}/" for path in packs(first)]


def stored(store):
    """The bytes of chunks in all the packs, before parity."""
    folders = (list_blob(store._cluster, name) for name in names(store))
    return sum(members_size(folder, load_manifest(folder)) for folder in folders)


def chunks_in(store, name):
    folder = list_blob(store._cluster, name)
    with BlobReader(folder, load_manifest(folder)) as reader:
        return read_chunks(reader)


def entry_of(store, key):
    return store._index.load_view().current(key)


def extents_of(store, key):
    """Each extent of an object, with the number of lists above it."""
    entry = entry_of(store, key)
    with OpenBlobs(store._cluster, store._cluster.read_state()) as blobs:
        reader = ExtentReader(entry, blobs)

        def walk(extents, level):
            for extent in extents:
                yield extent, level
                if extent.kind == ExtentKind.LIST:
                    yield from walk(reader.listed_in(extent, level), level + 1)

        return list(walk(entry.extents, 0))


def past_of(store, key):
    """The bytes of each version, oldest first, read with nothing remembered."""
    store = Store(store.directory)
    versions = reversed(store.history(key))
    return [store.at(each.version).get(key) for each in versions if not each.deleted]


def on_targets(store):
    """Every file's name and bytes."""
    paths = (path for place in places(store) for path in sorted(place.rglob("*")))
    return b"".join(bytes(path) + path.read_bytes() for path in paths if path.is_file())


def traces(data, where, step=2 * KIB):
    """The share of samples of some bytes that are found. A few straddle two symbols."""
    samples = [data[start : start + 16] for start in range(0, len(data) - 16, step)]
    return sum(sample in where for sample in samples) / len(samples)


def pins_and_marks(store):
    paths = (path for place in places(store) for path in (place / "index").iterdir())
    return [path for path in paths if path.suffix in (".pin", ".condemned", ".abandoned")]


def shards_in(store, name):
    return [path for place in places(store) for path in (place / name).glob("*.shard")]


def lose_stripe(store, name, fraction):
    """Ruin over half a stripe in every shard of a pack, which its listing does not show."""
    for path in shards_in(store, name):
        overwrite(path, int(path.stat().st_size * fraction), bytes(300_000))
