"""Bytes and files into shards and back, from Python."""

import io
import itertools
import random
import tracemalloc
from array import array

import numpy as np
import pytest

from fountainstore import (
    FileError,
    InvalidType,
    InvalidValue,
    Locked,
    Unrecoverable,
    decode_file,
    encode_file,
    from_shards,
    repair_shards,
    to_shards,
)
from fountainstore.cli.group import run
from helpers import MIB, noise, text

STRIPE = 1_024_000 - 16  # What one stripe holds at 10 + 4.


def corrupted(shard, *places):
    shard = bytearray(shard)
    for place in places:
        shard[place] ^= 0x10
    return bytes(shard)


@pytest.mark.parametrize("codec", [None, "cyclone"])
@pytest.mark.parametrize(
    "size", [0, 1, 63, STRIPE - 4, STRIPE - 3, MIB, 2 * STRIPE + 8, 2 * STRIPE + 9, 9 * MIB + 1]
)
def test_any_length_comes_back_in_any_order(size, codec):
    shards = to_shards(data := noise(size), 10, 4, codec=codec)
    assert len(shards) == 14 and {type(shard) for shard in shards} == {bytes}
    assert sum(map(len, shards)) < 1.405 * size + 48_000
    assert from_shards(shards[4:]) == from_shards(iter(shards[::-1])) == data
    assert from_shards(random.Random(size).sample(shards, 10)) == data


@pytest.mark.parametrize(("k", "m"), [(1, 0), (1, 2), (4, 2), (3, 0)])
def test_every_k_shards_do_and_no_fewer(k, m):
    shards = to_shards(data := noise(70_000), k, m)
    assert all(from_shards(some) == data for some in itertools.combinations(shards, k))
    with pytest.raises(Unrecoverable, match=f"it takes {k} intact ones|none of the 0"):
        from_shards(shards[-k:][1:] * 2)


@pytest.mark.parametrize(("k", "m", "codec"), [(20, 9, b"cauchy"), (30, 1, b"cyclone")])
def test_for_a_file_cauchy_is_chosen_as_far_as_it_reaches(tmp_path, k, m, codec):
    (source := tmp_path / "source").write_bytes(data := noise(100_000))
    shards = [path.read_bytes() for path in encode_file(source, tmp_path, k, m)]
    assert codec in shards[0] and from_shards(shards[m:]) == data


def test_anything_bytes_like_goes_in_either_way():
    grid = np.arange(600, dtype=np.float32).reshape(20, 30)
    named = np.ones(3, [("Offset", "i4")])
    for data in (
        bytearray(b"abc"),
        memoryview(b"abcdef")[::2],
        array("i", [1, 2]),
        grid,
        grid.T,
        named,
    ):
        shards = to_shards(data, np.int64(2), 1)
        given = [None, bytearray(shards[1]), np.frombuffer(shards[2], np.uint8)]
        assert from_shards(given) == memoryview(data).tobytes()


def test_damaged_and_foreign_shards_are_ignored():
    shards = to_shards(data := noise(3 * MIB), 4, 2, codec="cyclone")
    before, after = (to_shards(noise(3 * MIB, seed), 4, 2) for seed in (1, 2))
    middle = len(shards[0]) // 2
    harmed = [
        corrupted(shards[0], middle),
        corrupted(shards[1], 30, -200, -600),
        shards[2][:middle],
    ]
    given = [b"", b"junk", *before[:2], *harmed, *shards[3:], after[0], shards[3]]
    assert from_shards(given) == data
    with pytest.raises(Unrecoverable, match="stripe 1 has 251 of the 252 symbols"):
        from_shards([harmed[0], *shards[3:], *before[:3]])


def test_no_flipped_bit_gives_wrong_bytes():
    shards, refused = to_shards(data := noise(300), 2, 1, codec="cyclone"), 0
    for place in range(0, len(shards[2]), 47):
        assert from_shards([corrupted(shards[2], place), *shards[:2]]) == data
        try:
            assert from_shards([corrupted(shards[2], place), shards[1]]) == data
        except Unrecoverable:
            refused += 1
    assert refused == 191  # Those in its symbols and their checksums. A label has a copy.


def test_two_whole_sets_are_refused_unless_they_hold_the_same():
    first, other, again = to_shards(b"one", 2, 1), to_shards(b"two", 2, 1), to_shards(b"one", 3, 1)
    assert from_shards([first[0], *again]) == b"one"
    assert from_shards(first + again) == from_shards([*first, again[0]]) == b"one"
    with pytest.raises(InvalidValue, match="several objects"):
        from_shards(first + other)


def test_stray_shards_are_ignored_unless_they_may_be_what_is_wanted():
    ours, strays = to_shards(b"ours", 4, 2, codec="cyclone"), to_shards(b"theirs", 10, 4)
    unlabelled = [corrupted(shard, 30, -600) for shard in ours[1:]]
    for given in (strays[:6] + ours, strays[:4] + ours[2:], [strays[0]] * 20 + ours):
        assert from_shards(given) == b"ours"
    assert from_shards([*strays[:2], ours[0], *unlabelled]) == b"ours"
    for few in (to_shards(b"a whole set in one shard", 1, 0), ours[:4], ours):
        with pytest.raises(InvalidValue, match=r"several objects.*shards\[6\]; or shards\[7\]"):
            from_shards(strays[:7] + few)


@pytest.mark.parametrize("codec", [None, "cyclone"])
def test_the_same_call_gives_the_same_shards(codec):
    data = text(2 * MIB)
    assert to_shards(data, 4, 2, codec=codec) == to_shards(bytearray(data), 4, 2, codec=codec)


def test_only_compress_compresses():
    data = text(3 * MIB)
    plain, packed = (to_shards(data, 4, 2, compress=compress) for compress in (False, True))
    assert len(packed[0]) < 0.6 * len(data) / 4 and len(plain[0]) > len(data) / 4
    assert from_shards(packed[2:]) == data


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: to_shards("text", 2, 1), InvalidType, "bytes-like, not str. Encode it"),
        (lambda: to_shards(b"", 0, 1), InvalidValue, "data shards"),
        (lambda: to_shards(b"", 2, -1), InvalidValue, "parity shards"),
        (lambda: to_shards(b"", 2.0, 1), InvalidType, "data shards"),
        (lambda: to_shards(b"", 4096, 1), InvalidValue, "all shards must be from 1 to 4,096"),
        (lambda: to_shards(b"", 2, 1, compress=0), InvalidType, "compress must be True or False"),
        (lambda: to_shards(np.array([None]), 2, 1), InvalidType, "not an array of Python objects"),
        (lambda: from_shards(b"one shard"), InvalidType, "a list of shards, not bytes"),
        (lambda: from_shards({0: b""}), InvalidType, "each shard must be bytes-like, not int"),
        (
            lambda: from_shards([b"a", None]),
            Unrecoverable,
            "none of the 2 given is an intact shard",
        ),
        (lambda: encode_file(b"bytes", "d", 2, 1), InvalidType, "a path must be"),
        (lambda: encode_file("f", "d", 2, 1, overwrite="no"), InvalidType, "True or False"),
        (lambda: encode_file("f", "d", 2, 1, compress="no"), InvalidType, "True or False"),
        (lambda: encode_file("f", "d", 2, 1, progress=None), InvalidType, "must be a function"),
        (lambda: decode_file("d", "out", progress=None), InvalidType, "must be a function"),
        (lambda: decode_file("d", "out", version=3), InvalidType, "version must be text, not int"),
        (lambda: decode_file([None, "gone"], "out"), FileError, "shards from at gone"),
        (lambda: decode_file("d", io.StringIO()), InvalidType, "open in text mode"),
        (lambda: decode_file([b"a shard"], "out"), InvalidType, "a path must be"),
    ],
)
def test_mistakes_name_their_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_decode_says_what_is_wrong_with_its_output_or_version(tmp_path):
    (path := tmp_path / "file").write_bytes(b"bytes")
    shards = encode_file(path, tmp_path, 2, 1)
    with open(path, "rb") as file, pytest.raises(FileError, match="it is not open to write"):
        decode_file(shards, file)
    with pytest.raises(InvalidValue, match="the output is closed"):
        decode_file(shards, file)
    with pytest.raises(InvalidValue, match=r"These files hold: versions \w+$"):
        decode_file(shards, path, version="z")


@pytest.mark.soak
def test_intact_shards_that_a_sample_has_missed_are_not_called_damaged():
    shards, lost = to_shards(b"hello", 20, 10, codec="lt"), (1, 9, 10, 14, 15, 18, 21, 25, 27, 29)
    with pytest.raises(Unrecoverable, match="some of them follow from the others"):
        from_shards(shard for number, shard in enumerate(shards) if number not in lost)


@pytest.mark.parametrize("codec", [None, "cyclone"])
def test_shards_in_memory_and_in_files_are_read_alike(tmp_path, codec):
    (directory := tmp_path / "shards").mkdir()
    shards = to_shards(data := noise(MIB), 3, 2, codec=codec)
    for number in (0, 3, 4):
        (directory / str(number)).write_bytes(shards[number])
    out = tmp_path / "out"
    assert run(["decode", str(directory), "-o", str(out)]) == 0
    assert out.read_bytes() == data and len(repair_shards(directory).written) == 2
    assert sorted(path.read_bytes() for path in directory.iterdir()) == sorted(shards)
    paths = encode_file(out, tmp_path / "again", 3, 2)
    assert from_shards(path.read_bytes() for path in paths[2:]) == data


def test_a_file_comes_back_in_bounded_memory_with_its_mode(tmp_path):
    (source := tmp_path / "source").write_bytes(b"small")
    decode_file(encode_file(source, tmp_path / "warm", 10, 4)[4:], io.BytesIO())
    source.write_bytes(data := noise(MIB) * 200)
    source.chmod(0o640)
    tracemalloc.start()
    try:
        paths = encode_file(str(source), str(tmp_path / "shards"), 10, 4)
        decode_file(paths[4:], str(out := tmp_path / "out"))
        assert tracemalloc.get_traced_memory()[1] < 160 * MIB
    finally:
        tracemalloc.stop()
    assert out.read_bytes() == data and out.stat().st_mode & 0o777 == 0o640


def test_nothing_is_overwritten_unasked_or_in_part(tmp_path):
    (source := tmp_path / "source").write_bytes(data := noise(5000))
    paths = encode_file(source, tmp_path / "shards", 2, 1)
    with pytest.raises(FileError, match="overwrite=True"):
        encode_file(source, tmp_path / "shards", 2, 1)
    assert encode_file(source, tmp_path / "shards", 2, 1, overwrite=True) == paths
    paths[2].write_bytes(corrupted(paths[2].read_bytes(), 30, -600))  # It has no label now.
    for path in (paths[0], paths[2]):
        with pytest.raises(FileError, match="is one of the shards"):
            decode_file(tmp_path / "shards", path)
    with pytest.raises(Unrecoverable, match="it takes 2"):
        decode_file(paths[0], source)
    assert source.read_bytes() == data


def test_only_a_password_that_is_given_counts_and_it_insists_on_encryption(tmp_path, monkeypatch):
    (source := tmp_path / "source").write_bytes(data := b"secret " * 999)
    hidden = [path.read_bytes() for path in encode_file(source, tmp_path, 2, 1, password="pw")]
    assert b"secret" not in b"".join(hidden) and from_shards(hidden[1:], password="pw") == data
    monkeypatch.setenv("FOUNTAINSTORE_PASSWORD", "pw")
    with pytest.raises(Locked, match="Give password="):
        from_shards(hidden)
    plain = to_shards(data, 2, 1)
    assert from_shards(plain) == data
    with pytest.raises(InvalidValue, match="not encrypted"):
        from_shards(plain, password="pw")
