"""Memory for compiled code, which cannot allocate: it takes what it needs from one array.

The array's first word counts the words in use. A function checks `has_run_out` after taking memory
and before writing to it. If so it returns `OUT_OF_MEMORY`, and is called again with a larger array.
"""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from fountainstore.coding.ring.jit import address_of, as_int, inlined
from fountainstore.coding.ring.planes import MOST_WORDS, load_word, take, words_at
from fountainstore.coding.ring.program import LANE, Words
from fountainstore.coding.ring.rotating import SLACK_BYTES, Slots, slot_bytes

OUT_OF_MEMORY = -1
_FIRST_WORDS, _KEPT_WORDS = 1 << 16, 16 << 20

# Each is an array and its address. Fresh memory would cost a page fault for every 4 KiB.
# No lock is needed, since each deque call is atomic.
_idle: deque[tuple[Words, int]] = deque(maxlen=2)


def with_arena(
    function: Callable[..., int],
    *arguments: object,
    words: int = 0,
    then: Callable[[Words, int], Any] | None = None,
) -> Any:
    """Call a compiled function, whose last argument is an address for `open_arena`.

    `words` is a first guess. Return its result, or what `then` makes of the arena and the result.
    """
    try:
        arena, address = _idle.pop()
    except IndexError:
        arena, address = _new(max(words, _FIRST_WORDS))
    if len(arena) < words:
        arena, address = _new(words)
    while (result := function(*arguments, address)) == OUT_OF_MEMORY:
        if (needed := int(arena[0])) == MOST_WORDS:
            raise MemoryError("this system of symbols is too large to solve")
        arena, address = _new(2 * max(needed, len(arena)))
    if then:
        result = then(arena, result)
    if len(arena) <= _KEPT_WORDS:
        _idle.append((arena, address))
    return result


def _new(words: int) -> tuple[Words, int]:
    """Return an arena, and the address of its length, which stands just before it."""
    memory = np.empty(min(words, MOST_WORDS - 1) // 2 + 1, np.int64)
    memory[0] = 2 * (len(memory) - 1)
    return memory[1:].view(np.int32), address_of(memory)


@inlined
def open_arena(address: int) -> tuple[Words]:
    """Return the arena with nothing taken. It is in a tuple: no helper may return an array."""
    arena = words_at(address + 8, load_word(address))
    clear(arena)
    return (arena,)


@inlined
def clear(arena: Words) -> None:
    arena[0] = 1


@inlined
def take_addresses(arena: Words, count: int) -> int:
    """Take room for a table of so many addresses, and return its own."""
    return as_int(take(arena, 2 * count).ctypes.data)


@inlined
def take_slots(arena: Words, count: int, prime: int, plane: int) -> Slots:
    stride = slot_bytes(prime, plane)
    words = take(arena, ((count + 2) * stride + SLACK_BYTES + LANE) // 4)
    address = (as_int(words.ctypes.data) + LANE - 1) & -LANE
    return Slots(address + 2 * stride, prime, plane, address)


@inlined
def has_run_out(arena: Words) -> bool:
    return bool(arena[0] > len(arena))
