"""What the kernel computes, one ring element at a time. The tests compare the two."""

from collections.abc import Sequence

from fountainstore.ring.arithmetic import Ring
from fountainstore.ring.plan import DIVIDE, INPUT_SLOT, NO_INPUT, OUTPUT, Program


def run_on_words(program: Program, inputs: Sequence[int]) -> dict[int, int]:
    """Run a program on one word of each input symbol, and return the outputs by row."""
    ring = Ring(program.prime)
    slots: dict[int, int] = {}
    outputs: dict[int, int] = {}
    begin = 0
    for kind, target, source, end in program.steps.tolist():
        terms = program.terms[begin:end].tolist()
        begin = end
        if source != NO_INPUT:
            slots[INPUT_SLOT] = inputs[source]
        if kind == DIVIDE:
            [(slot, gap)] = terms
            slots[target] = ring.divide_by_binomial(slots[slot], gap)
            continue
        total = 0
        for slot, shift in terms:
            total ^= ring.shift(slots[slot], shift)
        if kind == OUTPUT:
            outputs[target] = ring.unpad(total)
        else:
            slots[target] = total
    return outputs
