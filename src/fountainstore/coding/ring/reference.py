"""What the kernel computes, one ring element at a time. The tests compare the two."""

from collections.abc import Sequence

from fountainstore.coding.ring.arithmetic import Ring
from fountainstore.coding.ring.program import NO_INPUT, OUTPUT, Program


def run_on_words(program: Program, inputs: Sequence[int]) -> dict[int, int]:
    """Run a program on one word of each input symbol, and return the outputs by row."""
    ring = Ring(program.prime)
    slots: dict[int, int] = {}
    outputs: dict[int, int] = {}
    begin = 0
    for kind, target, source, quotients, end in program.steps.tolist():
        total = 0 if source == NO_INPUT else inputs[source]
        for slot, shift in program.terms[begin : end - quotients].tolist():
            total ^= ring.shift(slots[slot], shift)
        for slot, gap in program.terms[end - quotients : end].tolist():
            total ^= ring.divide_by_binomial(slots[slot], gap)
        if kind == OUTPUT:
            outputs[target] = ring.unpad(total)
        else:
            slots[target] = total
        begin = end
    return outputs
