import itertools
import random

import numpy as np
import pytest

from fountainstore import FountainstoreError, get_codec
from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.testing import check_codec
from helpers import assert_survives, destroy, make_store, noise, places, unmounted


def source_for(codec):
    shape = codec.source_symbols, codec.block_size + codec.alignment
    return np.random.default_rng(0).integers(0, 256, shape, np.uint8)


@pytest.mark.parametrize(
    ("width", "sizes"), [(2, (1, 2, 3)), (16, (8,)), (64, (28,)), (256, (40,))]
)
def test_it_keeps_the_protocol_in_fields_and_in_rings_with_zero_divisors(width, sizes):
    check_codec("cauchy", sizes, width)


@pytest.mark.parametrize("count", range(1, 7))
def test_every_set_of_k_symbols_decodes(count):
    codec = get_codec("cauchy", count, width=6)  # The ring of 7 is no field.
    symbols = codec.encode(source := source_for(codec), range(codec.max_symbols))
    for ids in map(list, itertools.combinations(range(codec.max_symbols), count)):
        assert np.array_equal(codec.decode(symbols[ids], ids), source)


def test_any_k_of_all_29_symbols_decode():
    chance = random.Random(0)
    for count in (3, 10, 14, 20):
        codec = get_codec("cauchy", count)
        symbols = codec.encode(source := source_for(codec), range(29))
        for ids in (chance.sample(range(29), count) for _ in range(10)):
            assert np.array_equal(codec.decode(symbols[ids], ids), source)


def test_the_factors_are_one_then_shifts_then_reciprocals_of_binomials():
    ring, words = Ring(11), [0b1011001110, 0b0000000001, 0b1111111111]
    source = np.array([[word >> i & 1 for i in range(10)] for word in words], np.uint8)
    symbols = get_codec("cauchy", 3, width=10).encode(source, [3, 4, 7])
    expected = [0, 0, 0]
    for j, word in enumerate(words):
        for row, factor in enumerate([1, 1 << j, ring.inverse(1 | 1 << 7 - j)]):
            expected[row] ^= ring.multiply(word, factor)
    assert (symbols @ (1 << np.arange(10))).tolist() == list(map(ring.unpad, expected))


def test_the_smaller_prime_bounds_the_symbols_and_the_shards(tmp_path):
    with pytest.raises(FountainstoreError, match="from 0 to 28"):
        get_codec("cauchy", 2).encode(np.zeros((2, 64), np.uint8), [29])
    with pytest.raises(FountainstoreError, match="cauchy has 29 symbols at width 64"):
        get_codec("cauchy", 30)
    for targets in (30, 40):
        with pytest.raises(FountainstoreError, match=r"29 (symbols )?at width 64"):
            make_store(tmp_path, targets, 4, codec="cauchy")
    store = make_store(tmp_path, 29, 9, codec="cauchy")
    store.put("a", data := noise(1_200_000))
    with pytest.raises(FountainstoreError, match="allows 29 at width 64"):
        store.add_target(tmp_path / "thirtieth")
    assert len(store.targets()) == 29 and not (tmp_path / "thirtieth").exists()
    destroy(*places(store)[3:12])
    assert store.get("a") == data


def test_a_store_generates_around_an_absent_target_and_repairs_a_dead_one(tmp_path):
    store = make_store(tmp_path, 6, 2, codec="cauchy")
    targets, objects = places(store), {"whole": noise(1_200_000), "short": noise(5000, 1)}
    store.put("whole", objects["whole"])
    with unmounted(targets[0]):
        store.put("short", objects["short"])
    destroy(targets[1])
    store.replace_target(targets[1], tmp_path / "new")
    store.repair()
    assert not store.scrub(deep=True).faults
    assert_survives(store, 2, objects)


def test_an_object_that_runs_out_of_symbols_is_named_with_a_way_out_that_works(tmp_path):
    store = make_store(tmp_path, 6, 2, codec="cauchy")
    store.put("a", data := noise(50_000))
    assert store.repair(parity=4).healthy
    leaver = places(store)[0]
    assert "put the object again" in str(store.remove_target(leaver).faults)
    store.put("a", store.get("a"))
    assert store.remove_target(leaver).healthy and len(store.targets()) == 5
    assert_survives(store, 4, {"a": data})
