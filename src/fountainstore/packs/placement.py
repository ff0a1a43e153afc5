"""Assign a blob's shards to targets, and generate those that do not exist yet."""

from collections.abc import Iterable, Mapping, Sequence

import msgspec

from fountainstore.cluster.state import ClusterState
from fountainstore.packs.reader import BlobReader, label_of, sinks_for
from fountainstore.shards.description import Placement, Sharding, Striping
from fountainstore.shards.generation import ShardGenerator
from fountainstore.shards.layout import Layout, Layouts
from fountainstore.shards.proof import worst_case


def place(layout: Layout, targets: Sequence[str], striping: Striping) -> Sharding:
    """Assign a layout's slots to targets, in order."""
    pairs = zip(targets, layout.runs, strict=True)
    shards = tuple(Placement(target, run) for target, runs in pairs for run in runs)
    return Sharding(striping, shards, layout.proof)


def top_up(
    layouts: Layouts,
    state: ClusterState,
    striping: Striping,
    kept: Sequence[Placement],
    targets: Sequence[str],
    parity: int,
) -> Sharding:
    """Extend the `kept` shards to a layout on these targets that survives `parity` losses.

    A target that cannot be written keeps its shards in the layout, but gets no more.
    """
    slots = [
        msgspec.structs.replace(
            slot,
            held=tuple(shard.run for shard in kept if shard.target == target),
            closed=target in state.offline or target in state.blocked,
        )
        for target, slot in zip(targets, state.slots(targets), strict=True)
    ]
    needed = striping.coding.source_symbols
    at_best = [sum(run.count for run in slot.held) if slot.closed else needed for slot in slots]
    closed = [slot.closed for slot in slots]
    if all(closed) or (any(closed) and worst_case(slots, at_best, parity) < needed):
        raise state.refusal(
            f"too few targets can be written to survive {parity} losses. {state.unwritable_note()}"
        )
    return place(layouts.extend(striping.coding, slots, parity), targets, striping)


def generate_shards(
    reader: BlobReader, wanted: Mapping[Placement, Iterable[int]], read_all: bool = False
) -> dict[str, OSError]:
    """Write these parts of these shards from a blob's other shards. Return the failed targets."""
    manifest, folder = reader.manifest, reader.folder
    assert reader.stripes
    generator = ShardGenerator(reader.stripes, label_of(manifest), manifest.contents, read_all)
    failures: dict[str, OSError] = {}
    for part in sorted({part for parts in wanted.values() for part in parts}):
        shards = [s for s, parts in wanted.items() if part in parts and s.target not in failures]
        sinks = sinks_for(folder, manifest.version, shards)
        with reader.explained():
            generator.write_part(part, list(sinks.values()), folder.state.settings.timeout)
        failures |= {shard.target: sink.error for shard, sink in sinks.items() if sink.error}
    return failures
