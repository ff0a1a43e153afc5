"""Measure how many symbols a code needs to decode, over many random trials."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from itertools import pairwise

import numpy as np

from fountainstore.codecs.clause_codec import ClauseCodec
from fountainstore.codecs.protocol import DEFAULT_WIDTH, Codec, Option, parse_option
from fountainstore.codecs.registry import get_codec
from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.ring.program import Indexes
from fountainstore.coding.solver.clauses import Clauses
from fountainstore.coding.solver.generator import Draws
from fountainstore.errors import InvalidValue, require_int
from fountainstore.system.threads import CORES, map_ahead

UNCODED = "uncoded"

Code = tuple[str, dict[str, Option]]
_Outcome = tuple[int, Indexes, bool]  # Symbols needed, the curve of those decoded, and if given up.
_CURVE_POINTS = 201
_BINS = 25
_MOST_SYMBOLS = 32  # A trial is given up after this many times n symbols, and 256 more.


class _Uncoded(ClauseCodec):
    """The baseline: each symbol is one source symbol, chosen at random."""

    def clauses(self, draws: Draws, ring: Ring) -> Clauses:
        return Clauses.single(draws.below("columns", self.source_symbols))


def build(name: str, n: int, width: int, seed: int, options: dict[str, Option]) -> Codec:
    if name != UNCODED:
        return get_codec(name, n, width, seed, **options)
    if options:
        raise InvalidValue(f"{UNCODED} has no options")
    return _Uncoded(n, width, seed, precode=False, decoder="single")


def parse_code(text: str) -> Code:
    """Read a codec's name and options.

    >>> parse_code("cyclone:precode=false,c=0.03")
    ('cyclone', {'precode': False, 'c': 0.03})
    """
    name, _, options = text.partition(":")
    return name.strip(), dict(parse_option(pair) for pair in options.split(",") if pair)


def paper_codes() -> dict[str, Code]:
    """Return the six codes that the paper compares, by their labels."""
    listed = tomllib.loads(resources.files(__package__).joinpath("paper.toml").read_text())
    return {label: parse_code(code) for label, code in listed.items()}


@dataclass(frozen=True)
class Result:
    """The trials of one code at one n. An overhead is symbols needed / n - 1."""

    label: str
    n: int
    median: float
    mean: float
    deviation: float
    p90: float
    unfinished: int  # Trials that were given up. Each counts as the symbols that it had received.
    needed: list[int]  # By trial.
    received: list[int]  # The counts, from 0 to 2n, at which the two curves below are sampled.
    decoded_mean: list[float]
    decoded_p10: list[float]  # Nine trials in ten had decoded at least this many.

    def histogram(self) -> list[tuple[int, int, int]]:
        """Return bins of symbols needed: the first, one past the last, and the trials."""
        low, high = min(self.needed), max(self.needed) + 1
        step = -(-(high - low) // _BINS)
        edges = list(range(low, high + step, step))
        counts = np.histogram(self.needed, edges)[0].tolist()
        return [(a, b, count) for (a, b), count in zip(pairwise(edges), counts, strict=True)]


def simulate(
    code: str,
    n: int,
    trials: int = 1000,
    *,
    seed: int = 0,
    width: int = DEFAULT_WIDTH,
    label: str | None = None,
    progress: Callable[[int], None] = lambda trial: None,
    **options: Option,
) -> Result:
    """Count the symbols that a codec, or "uncoded", needs to decode n source symbols.

    Each trial has its own seed, and gets no source symbols, so a systematic code has no advantage.

    >>> simulate("cyclone", 100, trials=20).median
    0.0
    """
    trials = require_int("trials", trials, 1, 10**8)
    seed = require_int("seed", seed, 0, 2**32 - 1)
    n = build(code, n, width, seed, options).source_symbols
    received = np.unique(np.linspace(0, 2 * n, _CURVE_POINTS).astype(np.int64))

    def run(trial: int) -> _Outcome:
        outcome = _trial(build(code, n, width, seed << 32 | trial, options), received)
        progress(trial)
        return outcome

    outcomes = list(map_ahead(run, range(trials), CORES) if n > 2000 else map(run, range(trials)))
    needed, curves, gave_up = map(np.array, zip(*outcomes, strict=True))
    overheads = needed / n - 1
    return Result(
        label=label or code,
        n=n,
        median=float(np.median(overheads)),
        mean=float(overheads.mean()),
        deviation=float(overheads.std()),
        p90=float(np.quantile(overheads, 0.9)),
        unfinished=int(gave_up.sum()),
        needed=needed.tolist(),
        received=received.tolist(),
        decoded_mean=curves.mean(axis=0).tolist(),
        decoded_p10=np.quantile(curves, 0.1, axis=0).tolist(),
    )


def _trial(codec: Codec, received: Indexes) -> _Outcome:
    n = codec.source_symbols
    most = min(_MOST_SYMBOLS * n + 256, codec.max_symbols)
    # A codec with few ids has to make up the number with source symbols.
    first = min(n, codec.max_symbols - most) if codec.systematic else 0
    if isinstance(codec, ClauseCodec) and codec.peels_only:
        for count in (n + n // 4 + 16, 2 * n + 32, 6 * n + 64, 12 * n + 128, most):
            if (curve := codec.progress(np.arange(count)))[-1] == n:
                break
        gave_up = curve[-1] < n
        needed = most if gave_up else len(curve)
        return needed, np.append(0, curve).take(received, mode="clip"), gave_up

    # A dense solve gives all or nothing, so search for the first count that gives all.
    def decodes(count: int) -> bool:
        return codec.can_decode(np.arange(first + count - 1, first - 1, -1))

    low, high = n - 1, n
    while not decodes(high):
        if high == most:
            return most, np.zeros_like(received), True
        low, high = high, min(2 * high - n + 1, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if decodes(middle) else (middle, high)
    return high, np.where(received >= high, n, 0), False
