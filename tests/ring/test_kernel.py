import os
import random

import numpy as np
import pytest

from fountainstore.ring.plan import Plan
from fountainstore.ring.program import NO_INPUT, OUTPUT, SUM, Program
from fountainstore.ring.reference import run_on_words
from helpers import python


def random_program(prime, chance):
    steps, terms, written = [], [], []
    for step in range(30):
        kind = OUTPUT if step >= 26 else SUM
        target = step - 26 if kind == OUTPUT else step
        source = chance.randrange(5) if not written or chance.random() < 0.5 else NO_INPUT
        shifted, quotients = (chance.randrange(most) if written else 0 for most in (6, 3))
        for lowest in [0] * shifted + [1] * quotients:
            terms.append((chance.choice(written), chance.randrange(lowest, prime)))
        if kind == SUM and written and not quotients and chance.random() < 0.5:  # Add in place.
            target = chance.choice(written)
            begin = steps[-1][-1]
            terms[begin:] = [(target, 0), *(term for term in terms[begin:] if term[0] != target)]
        steps.append((kind, target, source, quotients, len(terms)))
        written += [target] * (kind != OUTPUT)
    program = Program(prime, np.array(steps, np.int32), np.array(terms, np.int32))
    return program.copying(np.array([3, 0]), np.array([4, 5]))


def words(block, planes, lane):
    """One ring element of each symbol: bit `lane` of each of these planes."""
    bits = block[:, planes, lane // 8] >> lane % 8 & 1
    return [sum(int(bit) << i for i, bit in enumerate(row)) for row in bits]


@pytest.mark.parametrize("primes", [(3,), (5, 7), (11,), (17, 17), (29, 37), (59, 71), (257,)])
@pytest.mark.parametrize("plane_bytes", [[1], [64], [64, 64, 5]])
def test_kernel_matches_the_reference(primes, plane_bytes):
    chance = random.Random(sum(primes))
    plan = Plan(programs := [random_program(prime, chance) for prime in primes])
    inputs = np.random.default_rng(0).integers(0, 256, (5, plan.width * sum(plane_bytes)), np.uint8)
    outputs = plan.run(inputs)
    assert np.array_equal(outputs[4:], inputs[[3, 0]])
    start = 0
    for size in plane_bytes:
        given, got = (
            a[:, start:][:, : plan.width * size].reshape(len(a), -1, size)
            for a in (inputs, outputs)
        )
        start, first = start + plan.width * size, 0
        for program in programs:
            planes = slice(first, first := first + program.prime - 1)
            for lane in (0, chance.randrange(8 * size), 8 * size - 1):
                expected = run_on_words(program, words(given, planes, lane))
                assert dict(enumerate(words(got, planes, lane))) == expected


def test_kernel_is_not_run_outside_its_arrays():
    program = random_program(5, random.Random(0))
    with pytest.raises(ValueError, match="does not fit"):
        Plan([program]).run(np.zeros((1, 256), np.uint8))
    program.terms[0, 1] = 5
    with pytest.raises(ValueError, match="outside"):
        Plan([program])


ENCODE = """
import hashlib, numpy, fountainstore
source = numpy.random.default_rng(0).integers(0, 256, (40, 8192), numpy.uint8)
symbols = fountainstore.get_codec("cyclone", 40).encode(source, range(80))
print(hashlib.sha256(symbols).hexdigest())
"""


def test_bytes_are_the_same_on_a_plain_processor_and_with_a_damaged_cache(tmp_path):
    plain = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(ENCODE, env=plain) == (expected := python(ENCODE))
    cached = list(tmp_path.rglob("kernel*"))
    assert cached
    for path in cached:
        path.write_bytes(path.read_bytes()[:40])
    assert python(ENCODE, env=plain) == expected
