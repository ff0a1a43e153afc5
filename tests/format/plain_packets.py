"""A slow reader of packets and compact shards, from docs/format-packets.md alone."""

from functools import reduce
from itertools import count
from math import gcd, isqrt
from operator import xor

import zstandard
from xxhash import xxh3_64_intdigest, xxh3_128_digest

from format.plain_codecs import Code, draw
from format.plain_errors import Lost
from format.plain_rings import Rows, exponents

CODECS = {1: ("cyclone", "lt"), 2: ("cauchy",), 3: ("cauchy",)}


def read(packets):
    """Return the data of the object that has the most intact packets."""
    objects = {}
    for packet in filter(is_intact, packets):
        objects.setdefault(packet[8:24], {})[field(packet, 4, 4)] = packet
    if not objects:
        raise Lost("no packets")
    packets = max(objects.values(), key=len)
    header = next(iter(packets.values()))
    codec, p, size, blocks = layout(header)
    symbols = [{} for _ in blocks]
    for number, packet in packets.items():
        symbols[number % len(blocks)][number // len(blocks)] = packet[24:]
    coded = b"".join(decode(codec, K, p, own, size) for K, own in zip(blocks, symbols, strict=True))
    length = field(header, 8, 5)
    data, digest = coded[:length], coded[length : length + 16]
    if digest != xxh3_128_digest(data) or digest[:5] != header[19:24]:
        raise Lost("hash")
    return zstandard.decompress(data) if header[13] == 3 else data


def field(packet, offset, size):
    return int.from_bytes(packet[offset : offset + size], "little")


def up(a, b):
    return -(-a // b)


def is_intact(packet):
    if len(packet) <= 24 or field(packet, 0, 4) != xxh3_64_intdigest(packet[4:]) % (1 << 32):
        return False
    return (found := layout(packet)) is not None and len(packet) == 24 + found[2]


def layout(header):
    """Return the codec, its prime, the symbol's size and each block's K; or None if unknown."""
    names = {xxh3_64_intdigest(name.encode()) % 65536: name for name in CODECS.get(header[13], ())}
    codec, shape = names.get(field(header, 14, 2)), field(header, 17, 2)
    coded = field(header, 8, 5) + 16
    if codec is None or header[16] != 1:
        return None
    if header[13] == 1:
        N = up(coded, shape)
        B = up(N, min(65_536, (72 << 20) // shape))
        return codec, 19, shape, [N // B + (block < N % B) for block in range(B)]
    n = next(n for n in count(1) if n * (n + 1) // 2 > shape)
    k = n - (shape - n * (n - 1) // 2)
    p = next(p for p in count(min(max(29, 2 * n), 257)) if all(p % d for d in range(2, p)))
    return codec, p, up(coded, k * (p - 1)) * (p - 1), [k]


def code_for(codec, K, p):
    options = {} if codec == "cauchy" else {"precode": True, "distribution": "tuned"}
    coding = {"codec": codec, "seed": 1, "source_symbols": K, "options": options}
    return (FountainCyclone if codec == "cyclone" else Code)(coding, p)


def decode(codec, K, p, symbols, size):
    """Return a block's source symbols end to end, from symbols by id."""
    if all(i in symbols for i in range(K)):
        return b"".join(symbols[i] for i in range(K))
    code = code_for(codec, K, p)
    rows = Rows(p, code.unknowns, 8 * size // (p - 1))
    equations = [rows.of(clause, []) for clause in code.checks]
    equations += [rows.of(code.clause(i), planes(symbols[i], p - 1)) for i in sorted(symbols)]
    columns = rows.solve(equations)
    return b"".join(evaluate(rows, columns, clause) for clause in code.source)


def planes(symbol, width):
    blocks = [symbol[at : at + 64 * width] for at in range(0, len(symbol), 64 * width)]
    return [
        b"".join(block[k * len(block) // width : (k + 1) * len(block) // width] for block in blocks)
        for k in range(width)
    ]


def evaluate(rows, columns, clause):
    """Return the symbol that a clause stands for."""
    total = rows.planes(reduce(xor, (rows.times(columns[column], by) for column, by in clause)))
    return b"".join(plane[at : at + 64] for at in range(0, len(total[0]), 64) for plane in total)


def generate(codec, source, ids):
    """Return symbols of a fountain's block. Each clause in turn gives its last column."""
    code = code_for(codec, len(source), 19)
    rows, columns = Rows(19, 0, 8 * len(source[0]) // 18), []
    known = [rows.of([], planes(symbol, 18)) for symbol in source] + [0] * len(code.checks)
    clauses = [sorted(clause) for clause in code.source + code.checks]
    for (*others, (_, by)), total in sorted(
        zip(clauses, known, strict=True), key=lambda pair: pair[0][-1]
    ):
        total = reduce(xor, (rows.times(columns[column], by) for column, by in others), total)
        columns.append(rows.times(total, 1 << -next(exponents(by)) % 19))
    return [evaluate(rows, columns, code.clause(i)) for i in ids]


class FountainCyclone(Code):
    def source_clauses(self):
        K, r, clauses = self.K, isqrt(self.K), []
        s = next(s for s in count(40_503 * K >> 16) if gcd(s, K) == 1)
        for i in range(K):
            q, x = i * s % K, draw(self.seed, "places", i, 0) >> 1
            bound = share = (q << 31) // K
            d = min(2, q + 1)
            while x < bound and d < min(q + 1, r // 2 + 8):
                d, bound = d + 1, bound * share >> 31
            columns = [q]
            if q > 0:
                v = q - 1 - self.below("places", i, 1, min(q, r))
                columns += [v, *(c + (c >= v) for c in self.columns(i, d - 2, q - 1))]
            clauses.append([(c, self.shift("shifts", i, t)) for t, c in enumerate(columns)])
        return clauses

    def band(self):
        r = isqrt(self.K)
        return (r + 3 + 3 * max(0, r - 32) // 8) // 3 if r >= 6 else super().band()

    def check_clauses(self):
        checks = []
        for j, check in enumerate(super().check_clauses()):
            columns = sorted([c for c, _ in check] + [self.K + j - 2] * (j > 1))
            checks.append([(c, self.shift("checks", j, t)) for t, c in enumerate(columns)])
        return checks
