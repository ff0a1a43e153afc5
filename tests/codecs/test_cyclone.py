import numpy as np
import pytest

from fountainstore import FountainstoreError, NotEnoughSymbols, get_codec
from fountainstore.codecs import planned
from fountainstore.codecs.degrees import degree_table
from fountainstore.testing import check_codec

RANDOM = np.random.default_rng(0)


def source_for(codec, size=None):
    return RANDOM.integers(0, 256, (codec.source_symbols, size or codec.alignment), np.uint8)


def round_trips(codec, ids):
    source = source_for(codec)
    return np.array_equal(codec.decode(codec.encode(source, ids), ids), source)


@pytest.mark.parametrize("name", ["cyclone", "lt", "pair"])
@pytest.mark.parametrize("precode", [True, False])
@pytest.mark.parametrize("decoder", ["double", "inactivation"])
def test_codecs_conform(name, precode, decoder):
    check_codec(name, sizes=(2, 10, 33), precode=precode, decoder=decoder)


def test_every_small_k_round_trips_from_repair_symbols_alone():
    for k in range(1, 70):
        assert round_trips(get_codec("cyclone", k, seed=k), range(k, 2 * k))


@pytest.mark.parametrize("k", [10_000, pytest.param(50_000, marks=pytest.mark.soak)])
def test_a_large_k_round_trips(k):
    assert round_trips(get_codec("cyclone", k), k // 10 + np.arange(k))


def test_every_even_width_codes_real_bytes():
    for width in range(2, 1025, 2):
        assert round_trips(get_codec("cyclone", 4, width), range(2, 12)), width


@pytest.mark.parametrize("width", [2, 16, 128, 256, 1024])
@pytest.mark.parametrize("name", ["cyclone", "lt", "pair"])
def test_published_codes_decode_real_bytes_in_any_ring(name, width):
    codec = get_codec(name, 40, width, precode=False, decoder="double")
    assert round_trips(codec, range(400))


def test_the_papers_code_at_the_papers_size():
    codec = get_codec("cyclone", 8192, 256, precode=False, distribution="robust", decoder="double")
    needed = len(codec.progress(range(12_000)))
    assert 8192 < needed < 9200
    assert round_trips(codec, range(needed)) and not codec.can_decode(range(needed - 1))


@pytest.mark.parametrize(("k", "trials"), [(250, 600), (1000, 150)])
@pytest.mark.parametrize("pool", [1.02, 2, 2**14])
def test_exactly_k_symbols_suffice(k, trials, pool):
    codec, chance = get_codec("cyclone", k), np.random.default_rng(k)
    for _ in range(trials):
        assert codec.can_decode(chance.choice(int(k * pool), k, replace=False))


def test_ids_reach_two_to_the_32():
    assert round_trips(get_codec("cyclone", 20), range(2**32 - 20, 2**32))


def test_the_decoder_does_not_change_the_bytes_and_the_seed_does():
    source = source_for(get_codec("cyclone", 30))
    encoded = [
        get_codec("cyclone", 30, **options).encode(source, range(60)).tobytes()
        for options in ({}, {"decoder": "single"}, {"decoder": "double"}, {"seed": 1})
    ]
    assert encoded[0] == encoded[1] == encoded[2] != encoded[3]


@pytest.mark.parametrize("precode", [True, False])
def test_lt_is_xor_only(precode):
    source = RANDOM.integers(0, 256, (30, 1), np.uint8).repeat(64, axis=1)
    symbols = get_codec("lt", 30, precode=precode).encode(source, range(90))
    assert (symbols == symbols[:, :1]).all()


def test_repeated_ids_do_not_count():
    codec = get_codec("cyclone", 10)
    ids = [*range(9), 0, 0, 0]
    with pytest.raises(NotEnoughSymbols, match="9 distinct symbols"):
        codec.decode(codec.encode(source_for(codec), ids), ids)


def test_strided_and_read_only_arrays_are_accepted():
    codec = get_codec("cyclone", 10)
    source = source_for(codec, 256)[:, ::2]
    symbols = codec.encode(source, iter(range(5, 15)))
    symbols.flags.writeable = False
    assert np.array_equal(codec.decode(symbols, np.arange(5, 15, dtype=np.uint8)), source)


@pytest.mark.parametrize(
    ("symbols", "ids", "message"),
    [
        (b"bytes", [0], "numpy array of uint8, not bytes"),
        (np.zeros((2, 64), np.int8), [0, 1], "not int8"),
        (np.zeros(128, np.uint8), [0, 1], r"shape \(2, T\)"),
        (np.zeros((2, 64), np.uint8), [0], r"shape \(1, T\)"),
        (np.zeros((2, 65), np.uint8), [0, 1], "alignment, 64 bytes, not 65"),
        (np.zeros((2, 0), np.uint8), [0, 1], "positive multiple"),
        (np.zeros((2, 64), np.uint8), [0, -1], "from 0 to"),
        (np.zeros((2, 64), np.uint8), [0, 2**70], "from 0 to"),
        (np.zeros((2, 64), np.uint8), np.array([0, 2**63], np.uint64), "from 0 to"),
        (np.zeros((2, 64), np.uint8), [0, 1.0], "whole number"),
        (np.zeros((2, 64), np.uint8), np.array([True, False]), "whole numbers"),
        (np.zeros((2, 64), np.uint8), np.array([[0, 1]]), "flat"),
        (np.zeros((2, 64), np.uint8), "01", "sequence"),
    ],
)
def test_bad_arguments_name_their_cause(symbols, ids, message):
    with pytest.raises(FountainstoreError, match=message):
        get_codec("cyclone", 2).decode(symbols, ids)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source_symbols": 0}, "source_symbols must be from 1"),
        ({"seed": -1}, "seed must be from 0"),
        ({"precod": False}, "Did you mean 'precode'"),
        ({"precode": "no"}, "true or false"),
        ({"decoder": "doubel"}, "Did you mean 'double'"),
        ({"distribution": "robust", "delta": 1}, "delta must be above 0 and below 1"),
        ({"c": float("nan")}, "c must be above 0"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(FountainstoreError, match=message):
        get_codec("cyclone", **{"source_symbols": 10, **options})


def test_plans_are_solved_once_and_cached_within_a_bound(monkeypatch):
    monkeypatch.setattr(planned, "_plans", planned.LRUCache(400_000, lambda entry: entry[1]))
    codec, solves = get_codec("cyclone", 100), []
    decoder = codec._ring_program
    monkeypatch.setattr(codec, "_ring_program", lambda *a: solves.append(a) or decoder(*a))
    for first in (*range(1, 30), 29, 29):
        assert round_trips(codec, range(first, first + 100))
    assert len(solves) == 2 * 29 * len(codec.rings)  # To encode, and to decode.
    assert 1 < len(planned._plans) < 29


def test_robust_soliton_matches_its_formula():
    n, c, delta = 8192, 0.01, 0.5
    k = np.arange(1, n + 1)
    ripple = c * np.log(n / delta) * np.sqrt(n)
    spike = int(n / ripple)
    weights = np.append(1 / n, 1 / (k[1:] * k[:-1])) + np.where(k < spike, ripple / (k * n), 0)
    weights[spike - 1] += ripple * np.log(ripple / delta) / n
    table = degree_table("robust", n, c, delta) / 2**32
    assert np.allclose(table, weights.cumsum() / weights.sum(), rtol=0, atol=1e-9)
