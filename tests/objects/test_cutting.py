"""Where an object is cut, and where its list of extents is, depends only on the content."""

from itertools import accumulate, pairwise

import pytest
from blake3 import blake3
from hypothesis import given
from hypothesis import strategies as st

from fountainstore.crypto.keyring import NO_KEYRING, Keyring
from fountainstore.index.extent import Extent, ExtentKind
from fountainstore.objects import lists
from fountainstore.objects.chunking import Chunk, Cutter
from fountainstore.objects.lists import ListWriter, Place
from helpers import KEYRING, MIB, noise, text
from objects.sharing import DATA, LEAST, MOST

KEYRINGS = pytest.mark.parametrize("keyring", [NO_KEYRING, KEYRING], ids=["plain", "encrypted"])
NEAR_A_LIMIT = st.builds(int.__add__, st.sampled_from([LEAST, MOST, 2 * MOST]), st.integers(-2, 2))
SIZES = st.integers(0, 3 * MOST) | NEAR_A_LIMIT
STRETCHES = st.one_of(
    st.builds(noise, SIZES, st.integers(0, 3)),
    st.builds(text, SIZES),
    st.builds(bytes, SIZES),
    st.builds(b"x".__mul__, SIZES),
)


def cut(keyring, *pieces):
    cutter = Cutter(keyring)
    cut = [data for piece in pieces for data in cutter.cut(piece)] + cutter.finish()
    chunks = list(map(Chunk.of, cut))
    return [(digest, size, bytes(stored)) for digest, size, stored in chunks]


@KEYRINGS
@given(st.lists(STRETCHES, max_size=8), st.lists(SIZES, max_size=12))
def test_the_chunks_are_the_same_however_the_stream_is_split(small_sizes, keyring, parts, steps):
    data = b"".join(parts)
    whole = cut(keyring, data)
    assert b"".join(stored or bytes(size) for _, size, stored in whole) == data
    assert all(LEAST <= size <= MOST for _, size, _ in whole[:-1])
    assert all(digest == blake3(stored).digest() for digest, _, stored in whole if stored)
    edges = pairwise([*accumulate(steps, initial=0), None])
    assert cut(keyring, *(data[start:end] for start, end in edges)) == cut(keyring, *parts) == whole


@KEYRINGS
def test_a_split_right_at_a_cut_moves_no_cut(small_sizes, keyring):
    whole = cut(keyring, data := DATA[:100_000])
    for end in accumulate(size for _, size, _ in whole):
        for split in range(end - 2, end + 3):
            assert cut(keyring, data[:split], data[split:]) == whole


def test_chunks_average_64_kib_and_each_key_cuts_elsewhere():
    data, keyrings = noise(16 * MIB), (NO_KEYRING, KEYRING, Keyring.of(bytes(32)))
    cuts = [set(accumulate(size for _, size, _ in cut(each, data))) for each in keyrings]
    for each in cuts:
        assert len(data) / len(each) == pytest.approx(64 << 10, rel=0.15)
    assert len(set().union(*cuts)) > 0.98 * sum(map(len, cuts))


@pytest.mark.parametrize("edit", ["changed", "inserted", "removed"])
def test_one_edit_of_a_long_list_writes_a_piece_or_two_on_each_level(edit):
    pieces = {}

    def store(new):
        for piece in new:
            pieces.setdefault(piece, Place("a" * 40, 10_000 * len(pieces), len(piece), len(piece)))
        return [pieces[piece] for piece in new]

    def write(extents):
        writer = ListWriter(store)
        for extent in extents:
            writer.add(extent)
        return writer.finish(), writer.packs

    def extent(pack, number):
        return Extent(ExtentKind.CHUNKS, f"{pack:040x}", 999 * number, 999 * number + 9, 9, False)

    extents = [extent(number % 7, number) for number in range(40_000)]
    write(extents)
    known, new = set(pieces), [extent(7, 0)] * (edit != "removed")
    extents[20_000 : 20_000 + (edit != "inserted")] = new
    top, packs = write(extents)
    assert len(known) > 200 and 1 <= len(pieces.keys() - known) <= 4
    assert 60 * len(top) <= lists.ENTRY_BYTES and sum(e.size for e in top) == 9 * len(extents)
    assert packs >= {each.blob for each in extents}
