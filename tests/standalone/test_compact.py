"""Compact shards, and `more_shards` for every kind of set."""

import io
import random

import pytest
from xxhash import xxh3_64_intdigest

from fixtures.released import PASSWORDS, extract, sha256
from fountainstore import (
    CannotKeepPromise,
    FileError,
    InvalidType,
    InvalidValue,
    Locked,
    Unrecoverable,
    decode_file,
    encode_file,
    from_shards,
    more_shards,
    repair_shards,
    to_shards,
)
from fountainstore.cli.group import run
from fountainstore.packets import compact
from fountainstore.packets.header import COMPRESSED_SHARD
from helpers import MIB, noise, text

DATA = noise(1000)


def forged(shard, at, new):
    """Return a shard with other bytes at some place, and a valid checksum."""
    rest = shard[4:at] + new + shard[at + len(new) :]
    return (xxh3_64_intdigest(rest) & 0xFFFFFFFF).to_bytes(4, "little") + rest


def saved(directory, shards):
    directory.mkdir()
    for number, shard in enumerate(shards):
        (directory / f"piece {number}").write_bytes(shard)
    return directory


def test_a_kilobyte_stays_small():
    assert [len(shard) for shard in to_shards(DATA, 10, 4)] == [24 + 112] * 14


def test_every_short_length_comes_back():
    for length in range(600):
        assert from_shards(to_shards(DATA[:length], 3, 2)[2:]) == DATA[:length]


def test_every_count_of_shards_comes_back(is_soak):
    rng = random.Random(0)
    for total in range(1, 258):
        some = {1, total, rng.randint(1, total)}
        for k in range(1, total + 1) if is_soak else some:
            shards = to_shards(data := noise(rng.randrange(3000), k), k, total - k)
            assert len(shards) == total and len(shards[0]) <= len(data) / k + 24 + 16 + 256
            assert from_shards(shards[-k:]) == from_shards(rng.sample(shards, k)) == data


@pytest.mark.soak
def test_more_than_257_shards_are_loose():
    shards = to_shards(DATA, 256, 2)
    assert b"cyclone" in shards[0] and from_shards(shards[2:]) == DATA


def test_damaged_shards_are_ignored_and_never_give_wrong_bytes():
    first, *rest = to_shards(DATA[:50], 2, 1)
    harmed = [first[:n] for n in range(len(first))] + [first + b"\0"]
    harmed += [first[:n] + bytes([first[n] ^ 1]) + first[n + 1 :] for n in range(len(first))]
    for shard in harmed:
        assert from_shards([shard, *rest]) == from_shards([*rest, shard]) == DATA[:50]
        with pytest.raises(Unrecoverable, match="it takes 2 intact"):
            from_shards([shard, rest[1]])


def test_forged_headers_and_symbols_give_no_data():
    shards = to_shards(DATA, 2, 1)
    changes = [(4, b"\x1d"), (4, b"\xff" * 4), (8, b"\xff" * 5), (8, bytes(5)), (13, b"\x03")]
    changes += [(13, b"\x01"), (14, b"no"), (16, b"\x02"), (17, b"\xff\xff"), (17, b"\x80\x81")]
    for at, new in [*changes, (17, bytes(2)), (19, b"other"), (30, b"other")]:
        with pytest.raises(Unrecoverable):
            from_shards([forged(shard, at, new) for shard in shards])


def test_a_compressed_size_is_not_believed():
    frame = b"\x28\xb5\x2f\xfd\xe0" + (2**40 - 1).to_bytes(8, "little") + b"\x01\0\0"
    shards = compact.encode(frame, compact.shape_for(1, 0), COMPRESSED_SHARD, range(0))
    with pytest.raises(Unrecoverable, match="wrong size"):
        from_shards(shards)
    assert from_shards(to_shards(zeros := bytes(64 * MIB), 2, 1, compress=True)[1:]) == zeros


@pytest.mark.parametrize("data", [b"", DATA, text(9000)], ids=["empty", "noise", "text"])
@pytest.mark.parametrize("options", [{}, {"compress": True}, {"codec": "cyclone"}], ids=str)
def test_more_shards_makes_lost_and_further_ones(data, options):
    shards = to_shards(data, 3, 2, **options)
    assert more_shards(shards[2:], [1, 0, 1, 4]) == [shards[n] for n in (1, 0, 1, 4)]
    assert more_shards(shards, []) == []
    further = more_shards([None, *shards[1:4]], range(5, 8))
    assert from_shards(further) == from_shards([shards[0], *further[1:]]) == data
    assert from_shards(more_shards(further, range(3))) == data
    with pytest.raises(Unrecoverable, match="it takes 3"):
        more_shards(shards[3:], [0])


@pytest.mark.parametrize(("k", "m", "most"), [(2, 1, 29), (20, 10, 61), (200, 0, 257)])
def test_a_compact_set_has_numbers_for_twice_its_shards_up_to_257(k, m, most):
    shards = to_shards(DATA, k, m)
    assert from_shards(more_shards(shards, range(most - k, most))) == DATA
    with pytest.raises(CannotKeepPromise, match=f"for {most} shards"):
        more_shards(shards, [most])


def test_more_shards_of_an_encrypted_set_take_its_password(tmp_path):
    (source := tmp_path / "source").write_bytes(DATA)
    shards = [path.read_bytes() for path in encode_file(source, tmp_path, 2, 1, password="pw")]
    lost, further = (more_shards(shards[1:], [n], password="pw")[0] for n in (0, 3))
    assert from_shards([lost, further], password="pw") == DATA and DATA[:20] not in lost
    for password in (None, "wrong"):
        with pytest.raises(Locked):
            more_shards(shards, [0], password=password)
    with pytest.raises(InvalidValue, match="not encrypted"):
        more_shards(to_shards(DATA, 2, 1), [0], password="pw")


@pytest.mark.parametrize(
    ("numbers", "error"),
    [(3, InvalidType), ("3", InvalidType), ([1.0], InvalidType), ([-1], InvalidValue)],
)
def test_numbers_are_checked(numbers, error):
    with pytest.raises(error, match="number"):
        more_shards(to_shards(DATA, 2, 1), numbers)


@pytest.mark.parametrize("data", [b"", text(9000)], ids=["empty", "text"])
def test_files_of_compact_shards_decode(tmp_path, data):
    shards = to_shards(data, 3, 2, compress=True)
    directory = saved(tmp_path / "shards", [b"junk", shards[0][:-1], *shards[2:]])
    decode_file(directory, file := io.BytesIO())
    out = tmp_path / "out"
    assert run(["decode", str(directory), "-o", str(out)]) == 0
    assert out.read_bytes() == file.getvalue() == data
    with pytest.raises(FileError, match="is one of the shards"):
        decode_file(directory, directory / "piece 2")
    (directory / "piece 2").unlink()
    with pytest.raises(Unrecoverable, match="it takes 3"):
        decode_file(directory, out)


def test_files_of_compact_shards_are_repaired_and_extended(tmp_path):
    shards = to_shards(DATA, 3, 2)
    directory = saved(tmp_path / "shards", [shards[0][:-1], *shards[2:]])
    planned = repair_shards(directory, dry_run=True).written
    assert len(planned) == 2 and len(list(directory.iterdir())) == 4
    assert repair_shards(directory).written == planned and not repair_shards(directory).written
    assert len(repair_shards(directory, 4).written) == 2 and repair_shards(directory).parity == 4
    held = {path.read_bytes() for path in directory.iterdir()}
    assert held == {shards[0][:-1], *more_shards(shards, range(7))}
    with pytest.raises(InvalidValue, match="never lowers"):
        repair_shards(directory, 3)
    with pytest.raises(CannotKeepPromise, match="for 29 shards"):
        repair_shards(directory, 27)


@pytest.mark.parametrize("name", ["1/cauchy", "1/cyclone", "1/lt", "2/encrypted"])
def test_released_shards_decode_and_are_made_again(tmp_path, name):
    expected = extract(f"format-{name}", tmp_path)
    password = PASSWORDS[0] if "encrypted" in name else None
    shards = [path.read_bytes() for path in sorted((tmp_path / "loose").iterdir())]
    digest = expected["objects"]["own pack"] if password else expected["plain"]
    assert sha256(from_shards(shards[1:], password=password)) == digest
    [again] = more_shards(shards[1:], [0], password=password)
    assert sha256(from_shards([again, *shards[2:]], password=password)) == digest
    assert password or again == shards[0]


def test_shards_of_the_same_data_in_another_shape_are_called_another_set():
    one, other = (to_shards(noise(9000), 10, m) for m in (4, 3))
    with pytest.raises(Unrecoverable, match="5 more belong to another set"):
        from_shards(one[:5] + other[5:10])
