"""The format's pages are enough to read packets and compact shards, and their bytes stay."""

import json
import random
from pathlib import Path

import pytest

from fixtures.make_packets import FOUNTAINS, SETS, make
from fixtures.released import sha256
from format.plain_errors import Lost
from format.plain_packets import field, generate, layout, read
from fountainstore import Decoder, Encoder, from_shards, more_shards, to_shards
from helpers import noise, text

FIXTURES = Path(__file__).parents[1] / "fixtures" / "packets"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
NAMES = [*FOUNTAINS, *SETS]


def stored(name):
    packets, size = (FIXTURES / f"{name}.bin").read_bytes(), EXPECTED[name]["packet_size"]
    return [packets[at : at + size] for at in range(0, len(packets), size)]


def numbers(packets):
    return [field(packet, 4, 4) for packet in packets]


@pytest.mark.parametrize("name", NAMES)
def test_the_plain_reader_decodes_every_fixture(name):
    packets = stored(name)
    *_, [K] = layout(packets[0])
    assert set(range(K)) - set(numbers(packets))
    assert sha256(read(packets)) == EXPECTED[name]["sha256"]


@pytest.mark.parametrize("name", FOUNTAINS)
def test_a_decoder_reads_every_fountain(name):
    decoder = Decoder()
    assert decoder.add_all(stored(name))
    assert sha256(decoder.result()) == EXPECTED[name]["sha256"]


@pytest.mark.parametrize("name", SETS)
def test_from_shards_reads_every_set(name):
    assert sha256(from_shards(stored(name))) == EXPECTED[name]["sha256"]


@pytest.mark.parametrize("name", [name for name in NAMES if name != "shards-compressed"])
def test_the_same_bytes_are_made_today(name):
    assert make(name)[1] == stored(name)


def test_the_same_frame_gives_the_same_compressed_shards():
    """Another release of zstd may make another frame, so this takes the fixture's."""
    shards = stored("shards-compressed")
    assert shards[0][13] == 3
    assert more_shards(more_shards(shards, [1, 2, 6, 7]), numbers(shards)) == shards


@pytest.mark.parametrize("codec", ["cyclone", "lt"])
@pytest.mark.parametrize("seed", range(6))
def test_it_reads_a_fresh_fountain(seed, codec):
    rng = random.Random(seed)
    packet_size = rng.randrange(64, 1500)
    data = noise(rng.randrange(40 * packet_size), seed)
    encoder = Encoder(data, packet_size, codec=codec)
    K = encoder.source_packets
    packets = encoder.packets(1, K // 2) + encoder.packets(rng.randrange(1 << 31), K // 2 + 20)
    rng.shuffle(packets)
    assert read(packets) == data

    _, _, size, blocks = layout(packets[0])
    assert blocks == [K] == [-(-(len(data) + 16) // ((packet_size - 24) // 18 * 18))]
    assert size % 18 == 0 and K * (size - 18) < len(data) + 16


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_it_reads_fresh_shards(seed, compress):
    rng = random.Random(seed)
    data, k, m = text(rng.randrange(500, 20_000), seed), rng.randint(1, 16), rng.randint(1, 6)
    shards = to_shards(data, k, m, compress=compress)
    assert shards[0][13] == 2 + compress
    assert read(rng.sample(shards[1:], k)) == data


def test_it_ignores_damage_and_strays():
    first, *others = packets = stored("shards-10+4")
    junk = [b"", first[:-1], first[:-1] + bytes([first[-1] ^ 1]), *stored("k2")]
    assert read(packets + junk) == read(packets)
    with pytest.raises(Lost):
        read(others + junk)


def test_blocks_of_small_symbols_take_turns():
    data = noise(65_537 * 36 - 20)
    encoder = Encoder(data, 64)
    packets = encoder.packets(0, 65_537)
    assert layout(packets[0]) == ("cyclone", 19, 36, [32_769, 32_768])
    assert read(packets) == data

    source, repair = [packet[24:] for packet in packets[1::2]], [65_537, 65_539, 2**32 - 1]
    made = [encoder.packets(number, 1)[0][24:] for number in repair]
    assert generate("cyclone", source, [number // 2 for number in repair]) == made


@pytest.mark.parametrize(("blocks", "symbols"), [([1179], [0, 1, 2]), ([590, 590], [0, 590, 1])])
def test_a_block_holds_at_most_72_mib(blocks, symbols):
    size = 64_008
    data = b"".join(i.to_bytes(2, "little") * (size // 2) for i in range(sum(blocks)))[:-16]
    packets = Encoder(data, 24 + size).packets(0, 3)
    assert layout(packets[0]) == ("cyclone", 19, size, blocks)
    assert [field(packet, 24, 2) for packet in packets] == symbols
