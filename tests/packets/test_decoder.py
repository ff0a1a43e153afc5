"""Whatever arrives at a `Decoder`, and what it gives back."""

import io
import os
import pickle
import random
import tempfile
import tracemalloc
from functools import cache
from itertools import chain, count, islice

import numpy as np
import pytest
from xxhash import xxh3_64_intdigest

from fountainstore import (
    Decoder,
    Encoder,
    FileError,
    InvalidType,
    InvalidValue,
    Unrecoverable,
    Unsupported,
    to_shards,
)
from fountainstore.coding.solver.generator import stratified
from fountainstore.packets import cyclone
from fountainstore.packets.codes import CycloneCode
from fountainstore.packets.header import Header
from helpers import MIB, noise

DATA = noise(5000)  # 140 packets of 64 bytes.


@pytest.fixture(params=[1, 3], ids=["one block", "three blocks"])
def encoder(request, monkeypatch):
    if request.param > 1:
        monkeypatch.setattr("fountainstore.packets.header.BLOCK_SYMBOLS", 50)
    return Encoder(DATA, 64)


def lossy(packets, loss=0.3, seed=0):
    rng = random.Random(seed)
    return (packet for packet in packets if rng.random() >= loss)


def decoded(packets, **options):
    decoder = Decoder(**options)
    assert decoder.add_all(packets)
    return decoder.result()


def sealed(rest):
    return (xxh3_64_intdigest(rest) & 0xFFFFFFFF).to_bytes(4, "little") + rest


@cache
def header_of_the_data():
    return Header.of(Encoder(DATA, 64).packets(0, 1)[0])


def claiming(number=0, **fields):
    """Return a packet with a valid checksum, whatever its header says."""
    header = header_of_the_data()._replace(**fields)
    symbol = noise(header.shape, number + 1)
    return sealed(number.to_bytes(4, "little") + header.pack() + symbol)


@pytest.mark.parametrize("loss", [0, 0.05, 0.3, 0.9])
def test_any_loss_in_any_order(encoder, loss):
    packets = list(islice(lossy(encoder, loss), 220))
    assert decoded(packets) == decoded(packets[::-1]) == DATA
    assert decoded(random.Random(1).sample(packets * 3, 660)) == DATA


def test_no_spare_packet_is_needed():
    rng = random.Random(0)
    for trial in range(600):
        encoder = Encoder(data := noise(rng.randrange(4000), trial), rng.randrange(64, 300))
        k = encoder.source_packets
        assert decoded(rng.sample(encoder.packets(0, 2 * k + 2), k)) == data


def test_bursts_and_long_blocks():
    for k in (3000, 65_536, 65_537):
        encoder = Encoder(data := noise(36 * k - 16), 64)
        assert decoded(p for n, p in enumerate(encoder) if n % 1000 > 300) == data


def test_needed_counts_down_and_repeats_do_not_count(encoder):
    decoder = Decoder()
    assert decoder.needed == 1
    for left, packet in zip(range(139, -1, -1), encoder.packets(60, 140), strict=True):
        assert decoder.add(packet) is decoder.add(packet) is (left == 0)
        assert decoder.needed == left
    assert decoder.add(b"junk") and decoder.add(packet) and decoder.add_all([])
    assert decoder.result() == decoder.result() == DATA


def test_add_all_takes_no_more_than_it_needs(encoder):
    stream, decoder = iter(encoder), Decoder()
    assert not decoder.add_all([]) and not decoder.add_all(islice(stream, 9))
    assert decoder.add_all(stream) and decoder.add_all(stream)
    assert next(stream) == encoder.packets(140, 1)[0]


def test_junk_damage_and_wrong_lengths_do_no_harm(encoder):
    [packet] = encoder.packets(4, 1)
    junk = [make(n) for n in (*range(100), 65_560, 65_561, MIB) for make in (noise, bytes)]
    junk += [packet[:n] for n in range(60)] + [packet + b"\0", packet + bytes(MIB)]
    junk += [sealed(packet[4:n]) for n in range(4, 60)] + [sealed(packet[4:] + bytes(18))]
    junk += [
        (int.from_bytes(packet, "big") ^ 1 << bit).to_bytes(60, "big") for bit in range(8 * 60)
    ]
    decoder = Decoder()
    assert not decoder.add_all(junk) and decoder.needed == 1
    assert not decoder.add_all(chain(encoder.packets(6, 139), junk, map(bytearray, junk)))
    assert decoder.needed == 1 and decoder.add(encoder.packets(4, 1)[0])
    assert decoder.result() == DATA


def test_a_packet_may_be_any_buffer_and_that_may_be_used_again(encoder):
    def in_one_buffer(buffer):
        for buffer[:] in lossy(encoder):
            yield memoryview(buffer)

    assert decoded(in_one_buffer(bytearray(60))) == DATA
    assert decoded(np.frombuffer(packet, np.uint32) for packet in lossy(encoder)) == DATA


def test_the_object_that_has_sent_the_most_wins(encoder):
    ours, longer = encoder.packets(50, 150), Encoder(noise(90_000, 1), 64).packets(0, 130)
    short = Encoder(b"short").packets(0, 20)
    assert decoded(longer + ours) == decoded(ours[:70] + longer + ours[70:]) == DATA
    assert decoded(ours[:30] + short + ours[30:]) == DATA
    assert decoded(short + ours) == b"short"
    assert decoded(short + ours, id=encoder.id.upper()) == DATA
    assert decoded(chain(*zip(longer * 2, ours, strict=False))) == DATA


def test_a_longer_object_that_stalls_is_named_and_then_overtaken():
    stalled, decoder = Encoder(noise(90_000), 64), Decoder()
    assert not decoder.add_all(stalled.packets(0, 500) + Encoder(DATA).packets(0, 9))
    with pytest.raises(Unrecoverable, match=f"id {stalled.id}, which has sent the most.*give id="):
        decoder.result()
    assert decoder.add_all(Encoder(DATA)) and decoder.result() == DATA


@pytest.mark.parametrize("between", [1, 3, 20])
def test_a_flood_of_objects_keeps_none_out(encoder, between):
    strays = (claiming(id=noise(5, seed)) for seed in count())
    stale = [claiming(n, id=bytes([i] * 5)) for i in range(40) for n in range(3)]
    mixed = ([*islice(strays, between), p] for p in islice(lossy(encoder), 300))
    assert decoded(chain(stale, chain.from_iterable(mixed))) == DATA


def test_huge_claims_take_little_memory_and_few_files():
    shapes = (2**40 - 1, 1152), (2**40 - 1, 65_520), (18 << 30, 18), (70 * MIB, 1152)
    claims = [
        claiming(n * 7919, length=length, shape=shape, id=noise(5, seed))
        for length, shape in shapes
        for seed in range(40)
        for n in range(2)
    ]
    decoded(Encoder(DATA))
    decoder, before = Decoder(), len(os.listdir("/dev/fd"))
    tracemalloc.start()
    try:
        assert not decoder.add_all(claims)
        assert tracemalloc.get_traced_memory()[1] < sum(map(len, claims))
    finally:
        tracemalloc.stop()
    assert not decoder.add_all(claims[:240])
    assert len(os.listdir("/dev/fd")) <= before + 32
    assert decoder.add_all(Encoder(DATA, 64)) and decoder.result() == DATA
    del decoder
    assert len(os.listdir("/dev/fd")) <= before


@pytest.mark.parametrize("codec", ["cyclone", "lt"])
def test_odd_headers_give_no_data(codec):
    tag, rng = Header.of(Encoder(b"", codec=codec).packets(0, 1)[0]).codec, random.Random(0)
    for shape in (0, 1, 17, 18, 19, 36, 1170, 65_520, 65_535):
        for length in (0, 2, 3, 100, 2**40 - 1):
            numbers = [0, 2**32 - 1, 2**31, *(rng.getrandbits(32) for _ in range(6))]
            decoder = Decoder()
            packets = (claiming(n, shape=shape, length=length, codec=tag) for n in numbers)
            assert not decoder.add_all(packets) and decoder.needed > 0
            with pytest.raises((Unrecoverable, Unsupported)):
                decoder.result()


@pytest.mark.parametrize(
    ("packets", "options", "error", "message"),
    [
        (lambda: [b"junk"], {}, Unrecoverable, "No intact packet"),
        (lambda: [claiming()], {}, Unrecoverable, "at least 139 more"),
        (lambda: [claiming()], {"max_size": 4999}, Unrecoverable, "5,000 bytes, and max_size is"),
        (lambda: [claiming()], {"id": "00" * 5}, Unrecoverable, "another id"),
        (lambda: [claiming(format=9)], {}, Unsupported, "later fountainstore"),
        (lambda: [claiming(codec_version=2)], {}, Unsupported, "later fountainstore"),
        (lambda: [claiming(codec=1)], {}, Unsupported, "not installed"),
        (lambda: to_shards(DATA, 2, 1), {}, Unsupported, "from_shards"),
    ],
)
def test_no_result_says_why(packets, options, error, message):
    decoder = Decoder(**options)
    assert not decoder.add_all(packets())
    with pytest.raises(error, match=message):
        decoder.result()


def test_max_size_is_inclusive():
    assert decoded(Encoder(DATA), max_size=5000) == DATA
    assert decoded(Encoder(DATA).packets(0, 9) + Encoder(b"").packets(0, 1), max_size=0) == b""


@pytest.mark.parametrize("number", [0, 139, 500])
def test_a_forged_packet_fails_the_hash_and_the_stream_goes_on(encoder, number):
    decoder, packets = Decoder(), encoder.packets(0, 140)
    packets[number % 141] = claiming(number)  # The remainder is of the same block.
    assert not decoder.add_all(packets)
    with pytest.raises(Unrecoverable, match="forged"):
        decoder.result()
    assert decoder.add_all(lossy(encoder)) and decoder.result() == DATA


@pytest.fixture
def useless(monkeypatch):
    """Until this list is cleared, no packets suffice. It gains the count of those in each try."""
    tries, recover = [None], CycloneCode.recover

    def failing(code, packets, *rest):
        return tries.append(len(packets)) if tries else recover(code, packets, *rest)

    monkeypatch.setattr(CycloneCode, "recover", failing)
    return tries


@pytest.mark.parametrize("add", [Decoder.add, lambda decoder, p: decoder.add_all([p])])
def test_useless_packets_take_few_tries_and_bounded_room(useless, add):
    encoder, decoder = Encoder(DATA, 64), Decoder()
    assert not any(add(decoder, packet) for packet in encoder.packets(0, 1000))
    assert len(useless) < 70 and max(useless[1:]) <= 2 * 140 + 64
    useless.clear()
    assert decoder.add_all(encoder) and decoder.result() == DATA


def test_packets_of_the_highest_degree_take_bounded_memory():
    k, first = 65_536, stratified(cyclone._DEGREES, 0)
    inverse = pow(stratified(cyclone._DEGREES, 1) - first, -1, 2**32)
    numbers = ((-n - first) * inverse % 2**32 for n in range(1, k + 1))
    packet = claiming(length=36 * k - 16)
    packets = [sealed(number.to_bytes(4, "little") + packet[8:]) for number in numbers]
    decoded(lossy(Encoder(DATA)))
    tracemalloc.start()
    try:
        assert not Decoder().add_all(packets)
        assert tracemalloc.get_traced_memory()[1] < 100 * MIB
    finally:
        tracemalloc.stop()


def test_asking_too_early_does_not_put_the_next_try_off(useless):
    encoder, decoder = Encoder(DATA, 64), Decoder()
    assert not decoder.add_all(encoder.packets(0, 140))
    assert not any(decoder.add_all([]) for _ in range(100)) and useless[1:] == [140]
    useless.clear()
    assert decoder.add(encoder.packets(140, 1)[0])


def test_another_codec_is_found_by_its_packets(encoder):
    for length in (0, 20, 21, 100, 5000):
        assert decoded(lossy(Encoder(DATA[:length], 64, codec="lt"), 0.6)) == DATA[:length]


class Slow(io.RawIOBase):
    taken = b""

    def write(self, data):
        self.taken += bytes(data[:100])
        return min(100, len(data))


def test_the_result_goes_to_a_file_a_path_or_a_pipe(encoder, tmp_path):
    (decoder := Decoder()).add_all(lossy(encoder))
    decoder.write_result(file := io.BytesIO())
    decoder.write_result(slow := Slow())
    assert file.getvalue() == slow.taken == DATA
    (path := tmp_path / "private").touch(0o600)
    (link := tmp_path / "link").symlink_to(path)
    decoder.write_result(str(link))
    assert link.is_symlink() and path.read_bytes() == DATA and path.stat().st_mode & 0o777 == 0o600
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        decoder.write_result(pipe)
        assert reader.read() == DATA and pipe.is_fifo()


def test_a_result_that_cannot_be_written_leaves_all_as_it_was(tmp_path):
    (path := tmp_path / "old").write_bytes(b"old")
    with pytest.raises(Unrecoverable):
        (decoder := Decoder()).write_result(path)
    decoder.add_all(Encoder(DATA))
    with path.open("rb") as file:
        for bad in (tmp_path, tmp_path / "absent" / "new", file):
            with pytest.raises(FileError, match="cannot be written"):
                decoder.write_result(bad)
    with pytest.raises(InvalidValue, match="closed"):
        decoder.write_result(file)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


def test_a_full_pipe_that_does_not_block_is_an_error():
    (decoder := Decoder()).add_all(Encoder(noise(MIB)))
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    refused = pytest.raises(FileError, match="non-blocking")
    with open(reader, "rb"), open(writer, "wb", buffering=0) as file, refused:
        decoder.write_result(file)


def test_strays_of_a_large_object_need_no_temporary_directory(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    strays = [claiming(n, length=1 << 30) for n in range(3)]
    assert decoded(chain(strays, Encoder(DATA))) == DATA


def test_one_with_a_temporary_file_cannot_be_pickled():
    (decoder := Decoder()).add(claiming(length=1 << 30))
    with pytest.raises(InvalidType, match="temporary file"):
        pickle.dumps(decoder)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Decoder(-1), InvalidValue, "max_size"),
        (lambda: Decoder(1e9), InvalidType, "max_size"),
        (lambda: Decoder(id="abc"), InvalidValue, "10 hex digits"),
        (lambda: Decoder(id=5), InvalidValue, "10 hex digits"),
        (lambda: Decoder().add(None), InvalidType, "a packet must be bytes, not NoneType"),
        (lambda: Decoder().add("text"), InvalidType, "a packet must be bytes, not str"),
        (lambda: Decoder().add([b""]), InvalidType, "not list"),
        (lambda: Decoder().add_all(b"one"), InvalidType, "iterable of packets, not bytes"),
        (lambda: Decoder().add_all(None), InvalidType, "iterable of packets"),
        (lambda: Decoder().write_result(io.StringIO()), InvalidType, "text mode"),
        (lambda: Decoder().write_result(None), InvalidType, "path"),
    ],
)
def test_mistakes_name_their_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_sender_may_start_again_with_another_packet_size():
    data = noise(50_000)
    before, after, decoder = Encoder(data, 200), Encoder(data), Decoder()
    assert not decoder.add_all(before.packets(0, 200) + after.packets(5, 10))
    with pytest.raises(Unrecoverable, match="10 more have another packet size"):
        decoder.result()
    assert decoder.add_all(after.packets(15, after.source_packets)) and decoder.result() == data


def test_the_error_names_the_object_that_has_enough():
    stalled, whole, decoder = Encoder(noise(90_000)), Encoder(noise(9000, 1)), Decoder()
    decoder.add_all(stalled.packets(0, 30) + whole.packets(0, 10))
    with pytest.raises(Unrecoverable, match=f"{whole.id} has sent 10, and has enough"):
        decoder.result()


def test_the_error_tells_packets_that_were_cut_short_from_none():
    decoder = Decoder()
    decoder.add_all(packet[:1024] for packet in Encoder(noise(9000)).packets(0, 20))
    with pytest.raises(Unrecoverable, match="cut short"):
        decoder.result()
