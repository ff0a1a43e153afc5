"""How near the kernel comes to this machine's plain XOR bandwidth."""

import time

import numpy as np

from fountainstore import get_codec
from fountainstore.coding.ring.jit import jit
from fountainstore.coding.ring.plan import Plan
from fountainstore.coding.ring.planes import load, store, xor
from fountainstore.coding.ring.program import INPUT, LANE, NO_INPUT

LEVELS = {"32 KiB (L1)": 32 << 10, "512 KiB (L2)": 512 << 10, "8 MiB (L3)": 8 << 20}


@jit
def xor_all(first, size, passes, result):
    """XOR memory into four vector registers, in order."""
    a = b = c = d = load(result)
    for _ in range(passes):
        for at in range(first, first + size, 4 * LANE):
            a, b = xor(a, load(at)), xor(b, load(at + LANE))
            c, d = xor(c, load(at + 2 * LANE)), xor(d, load(at + 3 * LANE))
        store(result, xor(xor(a, b), xor(c, d)))


def fastest(function, *arguments):
    times = []
    for _ in range(15):
        began = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - began)
    return min(times)


def report_kernel_rate(data):
    print("\n| bytes read and XORed | GB/s |\n|---|---|")
    result = np.zeros(LANE, np.uint8)
    for name, size in {**LEVELS, "256 MiB (memory)": len(data)}.items():
        seconds = fastest(xor_all, data.ctypes.data, size, len(data) // size, result.ctypes.data)
        print(f"| plain loop over {name} | {len(data) / seconds / 1e9:.0f} |")
    codec, lost, rows = get_codec("cyclone", 250), np.arange(100), np.arange(250)
    stripe = data[: 250 * 4096].reshape(250, 4096)
    for work, programs in {
        "encode": [codec._ring_program(ring, rows, rows, 250 + lost, lost) for ring in codec.rings],
        "rebuild": [
            codec._ring_program(ring, 100 + rows, rows, lost, lost) for ring in codec.rings
        ],
    }.items():
        planes = sum(
            (len(p.terms) + (p.steps[:, INPUT] != NO_INPUT).sum()) * p.prime for p in programs
        )
        rate = planes * LANE / fastest(Plan(programs).run, stripe) / 1e9
        each = planes * LANE / stripe.size
        print(
            f"| kernel, {work} at K = 250 in cache: {each:.0f} bytes a source byte | {rate:.0f} |"
        )
