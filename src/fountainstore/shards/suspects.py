"""A symbol that was wrong when written, or is forged, passes its checksum. Find who holds it."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest

from fountainstore.ring.program import Symbols
from fountainstore.shards.encoder import code_batch
from fountainstore.shards.source import Fetched
from fountainstore.shards.stripes import Batch, Geometry

_MOST_TRIES = 256  # Each takes a solve, so more places than this are left out in groups.


def without_each_place(fetched: Sequence[Fetched]) -> Iterator[list[Fetched]]:
    """Leave out each target in turn, with all its shards. Those that are suspect go first.

    Directories come before what is in them, so no number of files within one can hide it.
    """
    likeliest = sorted(fetched, key=lambda each: not each.source.suspect)
    levels = zip_longest(*((*each.source.keepers, each.source.where) for each in likeliest))
    for level in levels:
        places = list(dict.fromkeys(filter(None, level)))
        group = 1 + len(places) // (_MOST_TRIES + 1)
        for first in range(0, len(places), group):
            left_out = set(places[first : first + group])
            yield [each for each, at in zip(likeliest, level, strict=True) if at not in left_out]


def note_wrong_symbols(
    geometry: Geometry, batch: Batch, stripes: Sequence[Symbols], fetched: Sequence[Fetched]
) -> None:
    """Encode sound stripes again, blame each shard that says otherwise, and mark its symbols."""
    fresh = code_batch(geometry, batch, stripes, [each.run for each in fetched])
    for (source, stored, good), records in zip(fetched, fresh, strict=True):
        if (wrong := (stored != records).any(axis=2) & good).any():
            stripe = batch.first + int(wrong.any(axis=1).argmax())
            source.suspect = True
            good &= ~wrong
            fault = f"wrong symbols with sound checksums in stripe {stripe}"
            source.faults.setdefault(geometry.part_of(stripe), fault)
