"""Give an object's shards to targets, minting whichever of them are not there yet."""

from collections.abc import Iterable, Mapping, Sequence

import msgspec

from fountainstore.blobs.stored import StoredObject, label_of, sinks_for
from fountainstore.fleet.survey import Survey
from fountainstore.shards.description import Placement, Sharding, Striping
from fountainstore.shards.layout import Layout
from fountainstore.shards.layout_cache import Layouts
from fountainstore.shards.minting import Minter
from fountainstore.shards.seats import worst_case


def place(layout: Layout, targets: Sequence[str], striping: Striping) -> Sharding:
    """Put a layout's seats on targets, in order."""
    pairs = zip(targets, layout.runs, strict=True)
    shards = tuple(Placement(target, run) for target, runs in pairs for run in runs)
    return Sharding(striping, shards, layout.proof)


def top_up(
    layouts: Layouts,
    survey: Survey,
    striping: Striping,
    kept: Sequence[Placement],
    targets: Sequence[str],
    parity: int,
) -> Sharding:
    """Return a proved sharding on these targets that includes those of `kept` which they hold.

    A target that cannot be written keeps its shards in the layout, but gets no more.
    """
    seats = [
        msgspec.structs.replace(
            seat,
            held=tuple(shard.run for shard in kept if shard.target == target),
            closed=target in survey.offline or target in survey.blocked,
        )
        for target, seat in zip(targets, survey.seats(targets), strict=True)
    ]
    needed = striping.coding.source_symbols
    at_best = [sum(run.count for run in seat.held) if seat.closed else needed for seat in seats]
    closed = [seat.closed for seat in seats]
    if all(closed) or (any(closed) and worst_case(seats, at_best, parity) < needed):
        raise survey.refusal(
            f"too few targets can be written to survive {parity} losses. {survey.unwritable_note()}"
        )
    return place(layouts.extend(striping.coding, seats, parity), targets, striping)


def mint(
    stored: StoredObject,
    wanted: Mapping[Placement, Iterable[int]],
    read_all: bool = False,
) -> dict[str, OSError]:
    """Write these parts of these shards, and return the targets that failed."""
    manifest, folder = stored.manifest, stored.folder
    assert stored.stripes
    minter = Minter(stored.stripes, label_of(manifest), manifest.contents, read_all)
    failures: dict[str, OSError] = {}
    for part in sorted({part for parts in wanted.values() for part in parts}):
        shards = [s for s, parts in wanted.items() if part in parts and s.target not in failures]
        sinks = sinks_for(folder, manifest.version, shards)
        with stored.explained():
            minter.write_part(part, list(sinks.values()), folder.survey.settings.timeout)
        failures |= {shard.target: sink.error for shard, sink in sinks.items() if sink.error}
    return failures
