import os
import platform
import random

import numpy as np
import pytest

from fountainstore.coding.ring.in_place import run_in_place
from fountainstore.coding.ring.in_registers import run_in_registers
from fountainstore.coding.ring.in_slots import run_in_slots
from fountainstore.coding.ring.machine_code import MachineCode
from fountainstore.coding.ring.plan import Plan
from fountainstore.coding.ring.program import NO_INPUT, OUTPUT, SUM, Program
from fountainstore.coding.ring.reference import run_on_words
from helpers import python

EOR_16B, EOR_X = (0xFFE0FC00, 0x6E201C00), (0xFF200000, 0xCA000000)  # Masks and opcodes.


def random_program(prime, chance, inputs=5, divides=True):
    steps, terms, written = [], [], []
    for step in range(30):
        kind = OUTPUT if step >= 26 else SUM
        target = step - 26 if kind == OUTPUT else chance.randrange(8)
        others = [slot for slot in written if kind == OUTPUT or slot != target]
        source = chance.randrange(inputs) if chance.random() < 0.6 else NO_INPUT
        counts = chance.choice([0, 0, 1, 2, 3, 7]), chance.choice([0, 0, 1, 2]) * divides
        shifted, quotients = counts if others else (0, 0)
        for lowest in [0] * shifted + [1] * quotients:
            terms.append((chance.choice(others), chance.randrange(lowest, prime)))
        steps.append((kind, target, source, quotients, len(terms)))
        written += [target] * (kind != OUTPUT)
    program = Program(prime, np.array(steps, np.int32), np.array(terms, np.int32))
    return program.copying(np.array([inputs - 1, 0]), np.array([4, 5]))


def words(block, planes, lane):
    """One ring element of each symbol: bit `lane` of each of these planes."""
    bits = block[:, planes, lane // 8] >> lane % 8 & 1
    return [sum(int(bit) << i for i, bit in enumerate(row)) for row in bits]


def pretend(monkeypatch, is_wide):
    monkeypatch.setattr(
        "fountainstore.coding.ring.machine_code.has_wide_registers", lambda: is_wide
    )


PRIMES = [(3,), (5, 7), (11,), (17, 17), (29, 37), (59, 71), (257,)]


@pytest.mark.parametrize(("primes", "is_wide"), [*((p, False) for p in PRIMES), ((29, 37), True)])
@pytest.mark.parametrize("plane_bytes", [[1], [64], [64, 64, 5]])
@pytest.mark.parametrize(("count", "divides"), [(5, True), (40, False)], ids=["short", "long"])
def test_kernels_match_the_reference(monkeypatch, primes, is_wide, plane_bytes, count, divides):
    pretend(monkeypatch, is_wide)
    chance = random.Random(sum(primes) + len(plane_bytes))
    plan = Plan(programs := [random_program(prime, chance, count, divides) for prime in primes])
    narrow = run_in_place if divides or primes[0] < 11 else run_in_slots
    assert plan._kernel is (run_in_registers if is_wide else narrow)
    shape = count, plan.width * sum(plane_bytes)
    inputs = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    outputs = plan.run(inputs)
    assert np.array_equal(outputs[4:], inputs[[-1, 0]])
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


def test_every_shift_and_gap_is_the_same_in_registers(monkeypatch):
    def program(prime):
        terms = [(0, shift) for shift in (*range(prime), *range(1, prime))]
        steps = [(OUTPUT, i, NO_INPUT, i >= prime, i + 1) for i in range(len(terms))]
        steps += [(OUTPUT, i, NO_INPUT, 0, len(terms)) for i in range(len(terms), 73)]
        return Program(prime, np.array([(SUM, 0, 0, 0, 0), *steps], np.int32), np.array(terms))

    inputs, outputs = np.random.default_rng(0).integers(0, 256, (1, 8192), np.uint8), []
    for is_wide in (False, True):
        pretend(monkeypatch, is_wide)
        outputs.append(Plan([program(29), program(37)]).run(inputs))
    assert np.array_equal(*outputs) and outputs[0].any(axis=1).all()


def test_kernel_is_not_run_outside_its_arrays():
    program = random_program(5, random.Random(0))
    inputs, outputs = np.zeros((5, 256), np.uint8), np.zeros((6, 512), np.uint8)
    for arrays in ([inputs[:1]], [inputs, outputs], [inputs, outputs[:, :256]]):
        with pytest.raises(ValueError, match="does not fit"):
            Plan([program]).run(*arrays)
    steps = np.array([(SUM, 0, 0, 0, 0), (SUM, 0, 1, 0, 1)], np.int32)
    with pytest.raises(ValueError, match="reads the slot that it writes"):
        Plan([Program(5, steps, np.zeros((1, 2), np.int32))])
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
    cached = list(tmp_path.rglob("in_slots*"))
    assert cached
    for path in cached:
        path.write_bytes(path.read_bytes()[:40])
    assert python(ENCODE, env=plain) == expected


@pytest.mark.soak
@pytest.mark.parametrize("planes", [3, 6, 10])
def test_kernels_match_the_reference_with_every_processors_bundle(tmp_path, planes):
    code = f"""
import sys, pytest
from fountainstore.coding.ring import vectors
vectors._bundle_planes = lambda context: {planes}
sys.exit(pytest.main(["-q", "{__file__}::test_kernels_match_the_reference"]))
"""
    assert "passed" in python(code, env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)})
    assert len(list(tmp_path.rglob("*run_in*"))) == 3


@pytest.mark.skipif(platform.machine() != "aarch64", reason="`make soak` runs this under qemu")
@pytest.mark.parametrize("count", [5, 40], ids=["short", "long"])
def test_the_kernels_are_vectorised_on_arm(monkeypatch, count):
    plan, codes, load = (
        Plan([random_program(29, random.Random(0), count, False)]),
        [],
        MachineCode.load,
    )
    monkeypatch.setattr(plan._kernel, "_loaded", {})
    monkeypatch.setattr(MachineCode, "load", lambda code: codes.append(code) or load(code))
    plan.run(np.zeros((count, 28), np.uint8))
    words = np.frombuffer(codes[0].object_file, "<u4", len(codes[0].object_file) // 4)
    vector, scalar = ((words & mask == eor).sum() for mask, eor in (EOR_16B, EOR_X))
    assert vector >= 48 and scalar < 8  # A bundle takes 24 registers.
