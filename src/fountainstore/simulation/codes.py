"""The codes to compare."""

import tomllib
from importlib import resources

from fountainstore.codecs.clause_codec import ClauseCodec
from fountainstore.codecs.protocol import Codec, Option, parse_option
from fountainstore.codecs.registry import get_codec
from fountainstore.engine.clauses import Clauses
from fountainstore.engine.generator import Draws
from fountainstore.errors import InvalidValue
from fountainstore.ring.arithmetic import Ring

UNCODED = "uncoded"

Code = tuple[str, dict[str, Option]]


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
