"""Values that are likely to get past a parser, and to trouble what lies behind it."""

import copy
from contextlib import suppress

from helpers import MIB

NUMBERS = [-1, 0, 1, 2, 3, 28, 64, 255, 1024, 4096, 16383, 16384, 10**15 - 1, 10**4000, -(2**63)]
NUMBERS += [2**bits - less for bits in (20, 28, 32, 40, 52, 63, 64) for less in (0, 1)]
FLOATS = [0.0, 0.5, 5e-324, 0.9999999999999999, 99.9, 1e18, 1e308]
# None leads out of the directory that is fuzzed: some become a target's location.
WORDS = [
    "",
    "x",
    "\0",
    "\x1b[2J",
    "\ud800",
    "é" * 1024,
    "a" * 5000,
    "os:system",
    "0" * 16,
    "f" * 40,
]
WORDS += ["cyclone", "cauchy", "lt", "pair", "robust", "ideal", "single", "double", "zstd"]
ANYTHING = [None, True, False, [], {}, [[]], [0, 1], *NUMBERS, *FLOATS, *WORDS]
OPTIONAL = ["part", "loose", "inline", "attributes", "options", "c", "delta", "self", "seed"]
OPTIONAL += ["leaving", "domain", "weight", "timeout", "unheard of"]


def spots(node, path=()):
    """Yield the path of every value in some JSON or MessagePack."""
    for name in node if isinstance(node, dict) else range(len(node)):
        yield (*path, name)
        if isinstance(node[name], dict | list):
            yield from spots(node[name], (*path, name))


def near(value, chance):
    """Return a value that is likely to pass for this one."""
    if chance.random() < 0.1 or value is None:
        return chance.choice(ANYTHING)
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        nearby = [value + 1, value - 1, value * 2, value // 2, value + MIB, value << 8]
        return chance.choice(chance.choice([nearby, NUMBERS]))
    if isinstance(value, float):
        return chance.choice(FLOATS)
    if isinstance(value, str):
        return chance.choice([chance.choice(WORDS), value[::-1], value[:-4]])
    if isinstance(value, bytes):
        return chance.choice([b"", value[::-1], value[:-1], value * 2, bytes(len(value))])
    if isinstance(value, list):
        return chance.choice(
            [[], value[:-1], value[1:], value[::-1], value * 2, (value * 4096)[:4096]]
        )
    return {**value, chance.choice(OPTIONAL): chance.choice(ANYTHING)}


def value_at(node, spot):
    for name in spot:
        node = node[name]
    return node


def set_at(node, spot, value):
    """Nothing happens if an earlier change has taken the spot away."""
    with suppress(LookupError, TypeError):
        value_at(node, spot[:-1])[spot[-1]] = copy.deepcopy(value)


def garbled(data, chance):
    """Return bytes or text with one stretch dropped, repeated, moved or changed."""
    start = chance.randrange(len(data) + 1)
    end = min(len(data), start + chance.choice([0, 1, 1, 1, 2, 8, 64]))
    other, letter = chance.randrange(len(data) + 1), chance.randrange(256)
    strange = bytes([letter]) if isinstance(data, bytes) else chr(letter)
    middles = [data[:0], data[start:end] * 2, data[other : other + end - start], strange, strange]
    return data[:start] + chance.choice(middles) + data[end:]
