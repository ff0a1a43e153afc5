import itertools

import numpy as np
import pytest

from fountainstore import CannotKeepPromise
from fountainstore.shards.description import CodecChoice, Run
from fountainstore.shards.layout import design_layout, extend_layout
from fountainstore.shards.proof import PlacementSlot, prove

CYCLONE = CodecChoice("cyclone", 64, {})


def equal(count):
    return [PlacementSlot(domain) for domain in range(count)]


def counts(layout):
    return [sum(run.count for run in runs) for runs in layout.runs]


def assert_every_loss_decodes(layout, slots, parity):
    codec = layout.coding.load()
    source = np.random.default_rng(0).integers(
        0, 256, (codec.source_symbols, codec.alignment), np.uint8
    )
    symbols = codec.encode(source, range(sum(counts(layout))))
    for lost in itertools.combinations({slot.domain for slot in slots}, parity):
        kept = (
            runs for slot, runs in zip(slots, layout.runs, strict=True) if slot.domain not in lost
        )
        ids = [i for runs in kept for run in runs for i in run.ids]
        assert np.array_equal(codec.decode(symbols[ids], ids), source), lost


@pytest.mark.parametrize(
    ("data", "parity"),
    [(4, 2), (8, 3), (1, 1), (1, 5), (2, 0), (254, 1), pytest.param(10, 4, marks=pytest.mark.soak)],
)
def test_every_loss_pattern_decodes_real_bytes_with_no_spare_symbol(data, parity):
    slots = equal(data + parity)
    layout = design_layout(CYCLONE, slots, parity)
    assert layout.proof.exhaustive
    assert sum(counts(layout)) * data == layout.coding.source_symbols * (data + parity)
    assert_every_loss_decodes(layout, slots, parity)


@pytest.mark.parametrize(
    "choice",
    [
        CodecChoice("cyclone", 2, {}),
        CodecChoice("cyclone", 256, {"precode": False, "decoder": "double"}),
        CodecChoice("lt", 64, {}),
        CodecChoice("pair", 64, {}),
    ],
)
def test_weaker_codes_get_the_spare_symbols_that_they_need(choice):
    layout = design_layout(choice, equal(6), 2)
    assert layout.coding.source_symbols < 4 * counts(layout)[0]
    assert_every_loss_decodes(layout, equal(6), 2)


def test_too_many_patterns_get_spare_symbols_and_a_stated_bound():
    layout = design_layout(CYCLONE, equal(255), 55)
    assert not layout.proof.exhaustive
    assert layout.coding.source_symbols == 200 * counts(layout)[0] - 2
    assert f"fewer than 1 in {layout.proof.tried // 5:,}" in str(layout.proof)


def test_the_proof_fails_a_layout_that_is_one_symbol_short():
    runs = [[Run(0, 10)], [Run(10, 10)], [Run(20, 9)]]
    assert prove(CYCLONE.codec(19, 0), equal(3), runs, 1)
    assert not prove(CYCLONE.codec(20, 0), equal(3), runs, 1)


def test_unequal_disks_fill_in_proportion():
    weights = [2, 4, 4, 8, 8, 8]
    slots = [PlacementSlot(domain, weight) for domain, weight in enumerate(weights)]
    layout = design_layout(CYCLONE, slots, 2)
    assert np.allclose(
        np.array(counts(layout)) / sum(counts(layout)), np.array(weights) / 34, atol=0.005
    )
    assert_every_loss_decodes(layout, slots, 2)


def test_a_domain_counts_as_one_loss():
    slots = [PlacementSlot(domain) for domain in (0, 0, 0, 1, 1, 2)]
    assert_every_loss_decodes(design_layout(CYCLONE, slots, 1), slots, 1)
    with pytest.raises(CannotKeepPromise, match="at least 4 targets that fail independently"):
        design_layout(CYCLONE, slots, 3)


def test_more_parity_goes_to_the_new_slots_alone():
    old = design_layout(CYCLONE, equal(6), 2)
    slots = [PlacementSlot(domain, held=runs) for domain, runs in enumerate([*old.runs, (), ()])]
    new = extend_layout(old.coding, slots, 4)
    assert new.runs[:6] == old.runs and counts(new) == [63] * 8
    assert_every_loss_decodes(new, slots, 4)
