import json
import math

import pytest

from fountainstore.simulation import paper_codes, simulate
from helpers import run


def paper(label, n, trials):
    name, options = paper_codes()[label]
    return simulate(name, n, trials, **options)


@pytest.mark.parametrize(
    ("label", "n", "trials", "median", "within"),
    [
        ("Cyclone, Robust", 8192, 400, 0.034, 0.006),
        pytest.param("LT, Robust", 8192, 1000, 0.045, 0.006, marks=pytest.mark.soak),
        ("Cyclone, Ideal", 100, 1000, 0.18, 0.02),
    ],
)
def test_medians_match_the_paper(label, n, trials, median, within):
    assert paper(label, n, trials).median == pytest.approx(median, abs=within)


@pytest.mark.parametrize("width", [4, 16])
def test_the_double_rule_fails_once_in_width_plus_one(width):
    from fountainstore.plugin import ClauseCodec, Clauses

    class Edges(ClauseCodec):
        def clauses(self, draws, ring):
            degrees = 0 * draws.ids + 2
            return Clauses.of(degrees, draws.columns(degrees, 2), draws.shifts(degrees, ring))

    codec, trials = Edges(2, width, precode=False, decoder="double"), 4000
    failures = sum(not codec.can_decode([2 * t, 2 * t + 1]) for t in range(trials))
    assert failures == pytest.approx(trials / (width + 1), abs=3 * math.sqrt(trials / (width + 1)))


def test_uncoded_and_pair_follow_their_coupon_collector_limits():
    n = 1000
    uncoded, pair = paper("Uncoded", n, 100), paper("Pair", n, 100)
    for m, alone, paired in zip(
        uncoded.received, uncoded.decoded_mean, pair.decoded_mean, strict=True
    ):
        assert alone == pytest.approx(n * (1 - math.exp(-m / n)), abs=4)
        assert paired <= n * (1 - math.exp(-2 * m / n)) + 4
        assert m > 0.4 * n or paired < 10, "nothing comes before the giant component"
    assert pair.decoded_mean[-1] == pytest.approx(n * (1 - math.exp(-4)), abs=4)


def test_the_precode_removes_the_overhead():
    assert simulate("cyclone", 300, 50).needed == [300] * 50
    assert 0 < simulate("lt", 300, 50).mean < 0.02


def test_a_seed_fixes_the_result_and_a_hopeless_decoder_is_reported():
    runs = [
        simulate("lt", 50, 20, seed=seed, precode=False, decoder="single") for seed in (1, 1, 2)
    ]
    assert runs[0] == runs[1] != runs[2]
    assert sum(count for *_, count in runs[0].histogram()) == 20
    assert simulate("pair", 10, 3, precode=False, decoder="single").unfinished == 3


@pytest.mark.parametrize("view", ["overhead", "progress", "histogram"])
def test_the_command_prints_and_draws_each_view(tmp_path, view):
    done = run("simulate", "-n", 20, "--trials", 10, "--show", view, "--plot", tmp_path / "p.png")
    assert b"Cyclone, Robust" in done.stdout
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_sweep_doubles_n():
    results = json.loads(
        run("simulate", "uncoded", "--sweep", "-n", 16, "--trials", 5, "--json").stdout
    )
    assert [(result["n"], len(result["needed"])) for result in results] == [
        (n, 5) for n in (2, 4, 8, 16)
    ]
