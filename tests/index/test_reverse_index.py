"""The index can say who borrows from a pack, without being read whole."""

import pytest
from msgspec.structs import replace

from format import plain_index
from fountainstore import Store
from fountainstore.index import segment_format
from fountainstore.index.entry import Entry
from fountainstore.index.horizon import Horizon
from fountainstore.index.merge import merge
from fountainstore.index.segment import Segment
from fountainstore.packs.names import pack_folder
from helpers import flip, make_store, no_password, places, segments
from index.stored import SMALL_BLOCKS, copies, corruption, middles
from index.versions import ids, plant, tiny_entry

pytestmark = pytest.mark.formats("plain", "encrypted")

PACKS = [f"{n:040x}" for n in range(1, 101)]
BLOBS = list(map(pack_folder, PACKS))
KEYS = [f"{n:03}" for n in range(300)]
BORROWERS = {blob: set(KEYS[3 * n : 3 * n + 3]) for n, blob in enumerate(BLOBS)}
REVERSE_INDEX = -3  # Among the `middles`.


def entry(key, version, *packs, borrows=True):
    return replace(tiny_entry(key, key.encode()), version=version, packs=packs, borrows=borrows)


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Its keys were deleted and have expired, so maintenance does not miss the made-up packs."""
    monkeypatch.setattr(*SMALL_BLOCKS)
    monkeypatch.setattr(segment_format, "_TAIL_BYTES", 16)
    store = make_store(tmp_path, 3, 1)
    old, new = ids(store, 2)
    entries = [entry(key, old, PACKS[n // 3]) for n, key in enumerate(KEYS)]
    plant(store, [*entries, entry("kept", new, borrows=False)])
    [last] = ids(store, 1)
    plant(store, [Entry(key, new, "", 0) for key in KEYS], last, horizon=Horizon(last, 0))
    return store


@pytest.fixture
def name(store):
    return segments(places(store)[0])[-2].name


@pytest.fixture
def read(monkeypatch):
    """The numbers of the pieces that are read once a segment is loaded."""
    numbers, pieces = [], Segment.pieces

    def noting(segment, first, count):
        numbers.extend((segment.name, n) for n in range(first, first + count))
        return pieces(segment, first, count)

    monkeypatch.setattr(Segment, "pieces", noting)
    return numbers


def fresh_view(store):
    return Store(store.directory)._indexed("a test").index.load_view()


def borrowers(store, blobs=BLOBS):
    corruptions = []
    return fresh_view(store).borrowers(set(blobs), corruptions), corruptions


def lose_the_reverse_index(store, name):
    corruption(store, name, middles(copies(store, name)[0])[REVERSE_INDEX])


def test_every_borrower_is_found_though_superseded_or_uncommitted(store):
    [version] = ids(store, 1)
    late = [entry("both", version, *PACKS[:2]), entry("owner", version, PACKS[0], borrows=False)]
    for path in copies(store, plant(store, late))[1:]:
        path.unlink()
    expected = {blob: BORROWERS[blob] | {"both"} for blob in BLOBS[:2]}
    assert borrowers(store, [*BLOBS[:2], pack_folder("f" * 40)]) == (expected, [])
    assert borrowers(store) == (BORROWERS | expected, [])


def test_only_the_blocks_that_it_names_are_read(store, read):
    assert borrowers(store, BLOBS[::50])[0] == {blob: BORROWERS[blob] for blob in BLOBS[::50]}
    assert 3 <= len(read) <= 5
    read.clear()
    assert borrowers(store)[0] == BORROWERS and len(set(read)) == len(read) > 40


@pytest.mark.formats("plain")
def test_the_format_page_is_enough_to_read_it(store, name):
    path = copies(store, name)[0]
    plain = plain_index.Segment(path.stem, {0: path.read_bytes()}, None)
    assert plain.borrowers().keys() == BORROWERS.keys() and len(plain.entries) == len(KEYS) + 1
    for blob, numbers in plain.borrowers().items():
        assert {entry[0] for number in numbers for entry in plain.piece(number)} >= BORROWERS[blob]


def test_gets_puts_and_listings_do_not_read_it(store, name, read):
    store = Store(store.directory)
    [segment] = (s for s in fresh_view(store).segments if s.trailer.has_reverse_index)
    store.put("new", b"new")
    assert store.get("kept") == b"kept" and len(store.list()) == 2
    assert read and (segment.name, segment.trailer.blocks) not in read


def test_a_merge_has_the_borrowers_that_it_keeps(store):
    plant(store, [entry("last", *ids(store, 1), PACKS[7])])
    view = store._index.load_committed_view()
    merge(store._index, view, view.segments)
    assert borrowers(store) == ({BLOBS[7]: {"last"}}, [])


def test_a_corrupt_range_is_noted_if_it_may_hide_a_borrower(store, name):
    corruption(store, name)
    assert borrowers(store, BLOBS[-1:]) == ({BLOBS[-1]: BORROWERS[BLOBS[-1]]}, [])
    found, [corrupt] = borrowers(store, BLOBS[:1])
    assert not found and corrupt.hides(KEYS[0], "")
    corruption(store, name, middles(copies(store, name)[0])[-1])
    found, [corrupt] = borrowers(store, BLOBS[-1:])
    assert not found and corrupt.last is None


def test_it_is_taken_from_any_intact_copy_and_repaired_without_the_password(store, name, read):
    paths = copies(store, name)
    intact, offset = paths[0].read_bytes(), middles(paths[0])[REVERSE_INDEX]
    flip(paths[0], offset)
    paths[1].unlink()
    assert borrowers(store, BLOBS[:1])[0] == {BLOBS[0]: BORROWERS[BLOBS[0]]} and len(read) == 2
    with no_password():
        assert Store(store.directory).repair().healthy
    assert [path.read_bytes() for path in paths] == [intact] * 3


def test_its_loss_hides_nothing_and_is_reported_and_repaired(store, name):
    lose_the_reverse_index(store, name)
    assert borrowers(store) == (BORROWERS, [])
    store = Store(store.directory)
    report = store.scrub()
    assert report.complete and all("reverse index" in each.problem for each in report.faults)
    assert len(report.faults) == 3 and store.get("kept") == b"kept"
    assert store.repair().healthy and Store(store.directory).scrub().healthy
    assert borrowers(store) == (BORROWERS, [])


def test_its_loss_does_not_cost_a_write_that_has_one_copy_left(store, name):
    lose_the_reverse_index(store, name)
    for path in copies(store, name)[1:]:
        path.unlink()
    assert borrowers(store) == (BORROWERS, []) and Store(store.directory).get("kept") == b"kept"
    assert Store(store.directory).repair().healthy and Store(store.directory).scrub().healthy


@pytest.mark.formats("encrypted")
def test_without_the_password_its_loss_stays_reported_but_the_entries_are_copied(store, name):
    lose_the_reverse_index(store, name)
    first, *others = copies(store, name)
    first.unlink()
    with no_password():
        report = Store(store.directory).repair()
    assert not report.healthy and "password" in report.faults[0].problem
    assert BLOBS[0].encode() not in first.read_bytes()
    for path in others:
        flip(path, 20)
    assert borrowers(store) == (BORROWERS, [])


@pytest.mark.parametrize("numbers", [[10**6], [-1], "0"], ids=str)
def test_one_that_names_no_block_counts_as_lost(store, monkeypatch, numbers):
    encode, pack = segment_format.msgspec.msgpack.encode, segment_format.Packing.pack
    with monkeypatch.context() as patch:
        forged = encode({BLOBS[0]: numbers})
        patch.setattr(
            segment_format.Packing,
            "pack",
            lambda p, n, data: pack(p, n, forged if n == 1 else data),
        )
        plant(store, [entry("late", *ids(store, 1), PACKS[0])])
    assert "late" in borrowers(store)[0][BLOBS[0]]
    assert any("reverse index" in each.problem for each in Store(store.directory).scrub().faults)
