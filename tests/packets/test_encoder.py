"""What an `Encoder` takes, and the packets that it makes."""

import copy
import io
import os
import pickle
import random
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pytest

from fountainstore import Decoder, Encoder, FileError, InvalidType, InvalidValue
from helpers import MIB, noise, python


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks have 50 symbols at most, and a file of over 1,000 bytes goes to a temporary one."""
    monkeypatch.setattr("fountainstore.packets.header.BLOCK_SYMBOLS", 50)
    monkeypatch.setattr("fountainstore.packets.encoder._BATCH_BYTES", 1000)
    monkeypatch.setattr("fountainstore.packets.encoder._READ_BYTES", 700)


def decoded(packets):
    decoder = Decoder()
    assert decoder.add_all(packets)
    return decoder.result()


def lossy(packets, loss, seed=0):
    rng = random.Random(seed)
    return (packet for packet in packets if rng.random() >= loss)


def test_every_short_length_comes_back():
    for length in range(400):
        encoder = Encoder(data := noise(length, length), 64)
        assert encoder.source_packets == -(-(length + 16) // 36)
        assert decoded(encoder.packets(0, encoder.source_packets)) == data
        assert decoded(encoder.packets(1000, encoder.source_packets + 1)) == data


@pytest.mark.parametrize("size", [64, 77, 78, 500, 1175, 1176, 1194, 1280, 9000, 65_507])
def test_lengths_around_the_end_of_a_symbol_come_back(size):
    room = (size - 24) // 18 * 18
    for length in (n * room - 16 + more for n in (1, 2, 17) for more in (-1, 0, 1, 15, 16, 17)):
        encoder = Encoder(data := noise(length), size)
        packets = encoder.packets(0, encoder.source_packets + 3)
        assert {(type(p), len(p)) for p in packets} == {(bytes, encoder.packet_size)}
        assert encoder.packet_size <= size
        assert b"".join(p[24:] for p in packets[:-3]).startswith(data)
        assert decoded(lossy(encoder, 0.5, length)) == data


@pytest.mark.parametrize("codec", ["cyclone", "lt"])
def test_packets_do_not_depend_on_how_they_are_asked_for(codec, small_blocks):
    for length in (0, 1500, 7000):
        encoder = Encoder(noise(length), 64, codec=codec)
        stream = list(islice(Encoder(noise(length), 64, codec=codec), 300))
        assert stream == encoder.packets(0, 300) == list(islice(encoder, 300))
        for start, count in [(0, 0), (299, 1), (3, 2), (41, 170)]:
            assert encoder.packets(start, count) == stream[start : start + count]


@pytest.mark.parametrize("length", [1000, 5000])
def test_numbers_wrap_around(length, small_blocks):
    encoder = Encoder(data := noise(length), 64)
    packets = encoder.packets(2**32 - 200, 205)
    assert packets[200:] == encoder.packets(0, 5) == encoder.packets(3 << 32, 5)
    assert packets[199][4:8] == b"\xff" * 4
    assert decoded(packets[199::-1]) == decoded(encoder.packets(2**31 - 99, 200)) == data


def test_anything_bytes_like_a_path_or_a_file_gives_the_same(tmp_path, small_blocks):
    for length in (0, 1000, 1400, 1401, 9000):
        (path := tmp_path / "file").write_bytes(data := noise(length))
        spaced = np.repeat(np.frombuffer(data, np.uint8), 2)[::2]
        with path.open("rb", buffering=0) as file:
            kinds = bytearray(data), memoryview(data), spaced, path, file, io.BytesIO(data)
            made = [Encoder(kind, 64).packets(0, 400) for kind in kinds]
        assert made == [Encoder(data, 64).packets(0, 400)] * 6


def test_the_data_may_change_afterwards(tmp_path, small_blocks):
    (path := tmp_path / "file").write_bytes(data := noise(5000))
    encoders = Encoder(path, 64), Encoder(buffer := bytearray(data), 64)
    path.write_bytes(b"")
    buffer.clear()
    assert [decoded(lossy(encoder, 0.5)) for encoder in encoders] == [data, data]


def test_the_id_names_the_data_alone():
    assert Encoder(b"a").id == Encoder(b"a", 64, codec="lt").id != Encoder(b"b").id
    assert len(bytes.fromhex(Encoder(b"").id)) == 5


@pytest.mark.parametrize("codec", ["cyclone", "lt"])
@pytest.mark.parametrize("kind", [bytes, io.BytesIO])
def test_threads_may_share_one(kind, codec, small_blocks):
    encoder = Encoder(kind(data := noise(50_000)), 500, codec=codec)
    with ThreadPoolExecutor(4) as pool:
        made = list(pool.map(lambda n: encoder.packets(200 * n, 200), range(12)))
        assert set(pool.map(decoded, made)) == {data}
    assert [p for some in made for p in some] == Encoder(data, 500, codec=codec).packets(0, 2400)


def test_one_in_memory_can_be_pickled_and_copied():
    encoder = Encoder(noise(5000), 64)
    expected = encoder.packets(500, 9)
    others = pickle.loads(pickle.dumps(encoder)), copy.deepcopy(encoder), copy.copy(encoder)
    del encoder
    assert [other.packets(500, 9) for other in others] == [expected] * 3


def test_one_in_a_temporary_file_cannot_be_pickled(small_blocks):
    with pytest.raises(InvalidType, match="Make one in each process"):
        pickle.dumps(Encoder(io.BytesIO(noise(5000))))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_disturb_its_parent(small_blocks):
    encoder = Encoder(io.BytesIO(data := noise(5000)), 64)  # Three blocks.
    expected = Encoder(data, 64).packets(3000, 3)
    encoder.packets(3000, 1)
    wait, go = os.pipe()
    if not (child := os.fork()):
        try:
            os.read(wait, 1)
            os._exit(encoder.packets(3002, 1) + encoder.packets(3000, 1) != expected[::-2])
        finally:
            os._exit(2)
    try:
        encoder.packets(3001, 1)
    finally:
        os.write(go, b"!")
        status = os.waitpid(child, 0)[1]
        os.close(wait), os.close(go)
    assert status == 0 and encoder.packets(3000, 3) == expected


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Encoder("name"), InvalidType, "give a file's name as a Path"),
        (lambda: Encoder(5), InvalidType, "not int"),
        (lambda: Encoder(io.StringIO("text")), InvalidType, "a binary file"),
        (lambda: Encoder(b"", 63), InvalidValue, "from 64 to 65,507"),
        (lambda: Encoder(b"", 65_508), InvalidValue, "from 64 to 65,507"),
        (lambda: Encoder(b"", 100.0), InvalidType, "packet_size"),
        (lambda: Encoder(b"", codec="cauchy"), InvalidValue, "rateless"),
        (lambda: Encoder(b"", codec="nothing"), Exception, "'nothing'"),
        (lambda: Encoder(b"", codec=None), InvalidType, "codec"),
        (lambda: Encoder(b"").packets(-1, 1), InvalidValue, "start"),
        (lambda: Encoder(b"").packets(0, -1), InvalidValue, "count"),
        (lambda: Encoder(b"").packets(0, None), InvalidType, "count"),
    ],
)
def test_mistakes_name_their_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_file_that_cannot_be_used_is_explained(tmp_path, monkeypatch, small_blocks):
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(FileError, match=f"{path.name} cannot be read"):
            Encoder(path)
    with (path := tmp_path / "huge").open("wb") as file:
        file.truncate(80 << 30)  # It is sparse.
        with pytest.raises(FileError, match="cannot be read"):
            Encoder(file)
    with pytest.raises(InvalidValue, match="closed"):
        Encoder(file)
    with pytest.raises(InvalidValue, match="too long"):
        Encoder(path, 64)
    path.unlink()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(FileError, match="set TMPDIR"):
        Encoder(io.BytesIO(noise(5000)))


@pytest.mark.soak
def test_a_large_file_takes_bounded_memory(tmp_path):
    with (tmp_path / "in").open("wb") as file:
        file.writelines(noise(MIB, seed) for seed in range(600))
    program = """if True:
        import filecmp, pathlib, random, re
        from fountainstore import Decoder, Encoder
        rng, decoder = random.Random(0), Decoder()
        decoder.add_all(p for p in Encoder(pathlib.Path("in")) if rng.random() > 0.3)
        decoder.write_result("out")
        assert filecmp.cmp("in", "out", shallow=False)
        print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
    """
    decoded(lossy(Encoder(noise(9000)), 0.5))  # Compiling takes memory too.
    assert int(python(program, cwd=tmp_path)) << 10 < 600 * MIB
