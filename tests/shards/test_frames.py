import msgspec
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from fountainstore import Unrecoverable, Unsupported
from fountainstore.shards import compression
from fountainstore.shards.frames import FrameReader, FrameWriter, unframe_all
from helpers import MIB, noise, text

MIXED = noise(MIB + 5) + text(2 * MIB) + bytes(MIB) + noise(MIB + 77, 1)


def framed(data, piece=300_001):
    stored = bytearray()
    writer = FrameWriter(stored.extend)
    for start in range(0, len(data), piece):
        writer.write(data[start : start + piece])
    return writer.finish(()), stored


def read(contents, stored, start, end):
    return b"".join(FrameReader(contents, lambda a, b: iter([stored[a:b]])).read(start, end))


@pytest.mark.parametrize("data", [MIXED, noise(3 * MIB + 1)], ids=["mixed", "noise"])
def test_any_range_reads_back(data):
    contents, stored = framed(data)
    near_edges = st.builds(
        lambda n, off: min(max(n * MIB + off, 0), len(data)), st.integers(0, 6), st.integers(-9, 9)
    )

    @given(near_edges, near_edges | st.integers(0, len(data)))
    def check(a, b):
        assert read(contents, stored, min(a, b), max(a, b)) == data[min(a, b) : max(a, b)]

    check()


def test_incompressible_frames_cost_four_bytes_and_no_compression(monkeypatch):
    sizes, compressor = [], zstandard.ZstdCompressor()

    class Counting:
        def compress(self, data):
            sizes.append(len(data))
            return compressor.compress(data)

    for name in ("_compressors", "_samplers"):
        monkeypatch.setattr(compression, name, compression._Pool(Counting))
    contents, stored = framed(noise(8 * MIB))
    assert contents.transforms == () and len(stored) == 8 * MIB + 8 * 4
    assert 0 < sum(sizes) < 8 * MIB // 20


@pytest.mark.parametrize("period", [1000, 65_536, 50_021])
def test_repeated_noise_is_compressed(period):
    data = (noise(period) * (4 * MIB // period + 1))[: 4 * MIB]
    assert len(framed(data)[1]) < len(data) // 5


def test_wrong_bytes_fail_the_digest():
    contents, stored = framed(noise(1000))
    stored[500] ^= 1
    with pytest.raises(Unrecoverable, match="BLAKE3"):
        read(contents, stored, 0, 1000)


def test_a_frame_cannot_expand_past_its_size():
    contents, _ = framed(bytes(1000))
    bomb = zstandard.compress(bytes(10 * MIB))
    stored = (len(bomb) | 1 << 31).to_bytes(4, "little") + bomb + bytes(8)
    with pytest.raises(Unrecoverable, match="wrong size"):
        read(msgspec.structs.replace(contents, stored_size=len(stored)), stored, 0, 1000)


def test_an_unknown_transform_is_not_damage():
    contents, stored = framed(b"x")
    with pytest.raises(Unsupported, match="age"):
        read(msgspec.structs.replace(contents, transforms=("age",)), stored, 0, 1)


SMALL = [b"", b"a", text(100), noise(5000), text(300_000), noise(300_000), bytes(1 << 20)]


def small_objects():
    return [(bytes(stored), contents) for contents, stored in map(framed, SMALL)]


def test_small_objects_are_unframed_together():
    assert unframe_all(small_objects()) == SMALL


@pytest.mark.parametrize("harm", ["a flipped bit", "another object", "a wrong size", "cut"])
@pytest.mark.parametrize("victim", [2, 3, 4])
def test_one_bad_object_among_many_costs_only_itself(harm, victim):
    framed = small_objects()
    stored, contents = framed[victim]
    framed[victim] = {
        "a flipped bit": (stored[:30] + bytes([stored[30] ^ 1]) + stored[31:], contents),
        "another object": (stored, replace(contents, blake3="0" * 64)),
        "a wrong size": (stored, replace(contents, size=contents.size + 1)),
        "cut": (stored[:6], replace(contents, stored_size=6)),
    }[harm]
    assert unframe_all(framed) == [None if n == victim else data for n, data in enumerate(SMALL)]
