"""Slow decoders, from docs/format-codecs.md alone."""

from decimal import Decimal, localcontext
from functools import cache, reduce
from itertools import accumulate, count
from math import isqrt
from operator import xor

from format.plain_rings import Rows, inverse, primes, rotate

G, U = 0x9E3779B97F4A7C15, 1 << 64


def decode(coding, symbols, size):
    """Return the source symbols end to end, from symbols by id."""
    K, width = coding["source_symbols"], coding["width"]
    source = [bytearray(size) for _ in range(K)]
    blocks = [(at, min(64, (size - at) // width)) for at in range(0, size, width * 64)]
    planes = [[slice(at + k * n, at + k * n + n) for at, n in blocks] for k in range(width)]
    for p in primes(width):
        own, planes = planes[: p - 1], planes[p - 1 :]
        code, bits = Code(coding, p), 8 * size // width
        # A row is one integer of p planes. Each has a bit for every column, then the symbol's bits.
        rows = Rows(p, code.unknowns, bits)
        equations = [rows.of(clause, []) for clause in code.checks]
        for i, symbol in sorted(symbols.items()):
            equations.append(rows.of(code.clause(i), [b"".join(symbol[s] for s in k) for k in own]))
        values = rows.solve(equations)
        for symbol, clause in zip(source, code.source, strict=True):
            total = reduce(xor, (rows.times(values[column], by) for column, by in clause))
            for plane, data in zip(own, rows.planes(total), strict=True):
                for n, piece in enumerate(plane):
                    symbol[piece] = data[64 * n : 64 * n + 64]
    return b"".join(source)


def mix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % U
    z = (z ^ z >> 27) * 0x94D049BB133111EB % U
    return z ^ z >> 31


@cache
def stream_key(seed, stream):
    return reduce(lambda k, byte: mix((k + G + byte) % U), stream.encode(), seed)


def draw(seed, stream, i, t):
    return mix((((i << 32) + t) * G + stream_key(seed, stream)) % U) >> 32


@cache
def units(p):
    table, ids = [1, 1], count()
    while len(table) < 1024:
        i = next(ids)
        x = sum(draw(p, "units", i, t) << 32 * t for t in range(p // 32 + 1)) % (1 << p - 1)
        table += [x, inverse(x, p)] if inverse(x, p) else []
    return table


@cache
def thresholds(K, distribution, c, delta):
    h = min(K, 2 * isqrt(K) + 2) if distribution == "tuned" else K
    w = [0, U // K, *(U // (d * (d - 1)) for d in range(2, h + 1))]
    if distribution == "tuned":
        w[1] = U // 200
        w[h] += U // h
        if h > 2:
            moved = 17 * U // (10 * max(20, isqrt(K)))
            w[2:4] = w[2] - moved, w[3] + moved
    if distribution == "robust":
        with localcontext(prec=40):
            c, delta = Decimal(repr(c)), Decimal(repr(delta))
            R = c * Decimal(K).sqrt() * (K / delta).ln()
            s, a = int(K / R), int(R * U) // K
            for d in range(1, min(s, K + 1)):
                w[d] += a // d
            if 1 <= s <= K and delta < R:
                w[s] += int(a * (R / delta).ln())
    total = sum(w)
    return [(running << 32) // total for running in accumulate(w)]


class Code:
    """One sub-code's clauses, as lists of (column, coefficient)."""

    def __init__(self, coding, p):
        self.name, self.seed, self.options = coding["codec"], coding["seed"], coding["options"]
        self.K, self.p = K, _ = coding["source_symbols"], p
        self.source, self.checks = [[(j, 1)] for j in range(K)], []
        if self.options.get("precode"):
            self.source, self.checks = self.source_clauses(), self.check_clauses()
        self.unknowns = K + len(self.checks)

    def clause(self, i):
        K, P, p = self.K, len(self.checks), self.p
        if i < K and (P or self.name == "cauchy"):
            return self.source[i]
        if self.name == "cauchy" and i < K + 2:
            return [(j, 1 if i == K else 1 << j) for j in range(K)]
        if self.name == "cauchy":
            return [(j, inverse(1 | 1 << (i - j) % p, p)) for j in range(K)]
        clause, e = self.outer(i), [t * P // 3 for t in range(4)]
        for t in range(3 if P else 0):
            column = K + e[t] + self.below("check columns", i, t, e[t + 1] - e[t])
            clause.append((column, self.shift("links", i, t)))
        return clause

    def below(self, stream, i, t, n):
        return draw(self.seed, stream, i, t) * n >> 32

    def shift(self, name, i, t):
        return 1 if self.name == "lt" else 1 << self.below(f"{name} {self.p}", i, t, self.p)

    def columns(self, i, d, n):
        chosen = []
        for t in range(d):
            column = self.below("columns", i, t, n - d + t + 1)
            chosen.append(n - d + t if column in chosen else column)
        return chosen

    def degree(self, i):
        if self.name == "pair":
            return min(2, self.K)
        distribution, c, delta = map(self.options.get, ("distribution", "c", "delta"))
        x = draw(self.seed, "degrees", i, 0)
        if distribution == "tuned":
            x = (i * (G >> 32) + (stream_key(self.seed, "degrees") >> 32)) % (1 << 32)
        return next(
            d for d, top in enumerate(thresholds(self.K, distribution, c, delta)) if x < top
        )

    def outer(self, i):
        clause, p = [], self.p
        for t, column in enumerate(self.columns(i, self.degree(i), self.K)):
            unit = units(p)[self.below(f"factors {p}", i, t, 1024)] if self.name == "pair" else 1
            clause.append((column, rotate(unit, self.shift("shifts", i, t).bit_length() - 1, p)))
        return clause

    def source_clauses(self):
        cut = [self.outer(i)[: max(5, isqrt(self.K) // 3)] for i in range(self.K)]
        order = sorted(range(self.K), key=lambda i: (len(cut[i]), draw(self.seed, "places", i, 0)))
        for q, i in enumerate(order):
            d = min(len(cut[i]), q + 1)
            columns = [q, q - 1, *self.columns(i, d - 2, q - 1)][:d]
            cut[i] = [(column, by) for column, (_, by) in zip(columns, cut[i], strict=False)]
        return cut

    def band(self):
        return (isqrt(self.K) + 5) // 3

    def check_clauses(self):
        K, b = self.K, self.band()
        checks = [[] for _ in range(1 + 3 * b)]
        for c in range(K):
            lap, r = divmod(c, b)
            for j in (0, 1 + r, 1 + b + (r + lap) % b, 1 + 2 * b + (r + 2 * lap + lap // b) % b):
                checks[j].append(c)
        for j, check in enumerate(checks):
            check += [K + j - 1, K + j] if j else [K]
        return [
            [(column, self.shift("checks", j, t)) for t, column in enumerate(check)]
            for j, check in enumerate(checks)
        ]
