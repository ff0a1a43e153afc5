"""Repair a set of loose shards, and generate further ones for it."""

import os
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import msgspec

from fountainstore.errors import CannotKeepPromise, FileError, InvalidValue, naming, printable
from fountainstore.local.outputs import sweep_now_and_then
from fountainstore.shards.description import Label, LooseSet, Run
from fountainstore.shards.frames import FrameReader
from fountainstore.shards.generation import ShardGenerator
from fountainstore.shards.inspection import inspect_labels, inspect_symbols
from fountainstore.shards.proof import prove
from fountainstore.shards.shard_reader import ShardReader
from fountainstore.standalone.compact_set import CompactSet
from fountainstore.standalone.search import find_object
from fountainstore.standalone.sets import (
    count_shards,
    explained,
    free_path,
    loose_sinks,
    require_written,
    shard_name,
    slots_for,
)
from fountainstore.standalone.shard_set import ShardSet
from fountainstore.system.files import AtomicFile, write_whole
from fountainstore.system.owners import Owner, private_mode
from fountainstore.system.progress import Progress, no_progress


@dataclass(frozen=True)
class LooseRepair:
    """What `repair_shards` did, or with `dry_run` would do."""

    key: str
    data: int
    parity: int
    written: dict[str, str]  # Each file, and why.
    dry_run: bool


def repair_shards(
    directory: str | os.PathLike[str],
    parity: int | None = None,
    *,
    key: str | None = None,
    deep: bool = False,
    dry_run: bool = False,
    password: str | None = None,
    progress: Progress = no_progress,
) -> LooseRepair:
    """Rewrite the damaged and missing shards of a set made by `encode`.

    A `parity` above the set's own generates further shards. The intact ones are never rewritten.
    An encrypted set needs its password, without which its shards cannot be authenticated.
    """
    directory = Path(directory)
    if not directory.is_dir():
        raise FileError(f"{printable(str(directory))} is not a directory")
    found = find_object([directory], key, password)
    if isinstance(found, CompactSet):
        return _repair_compact(found, directory, parity, dry_run)
    label = label_template(found, parity)
    assert label.loose and label.contents
    total, count = label.loose.data + label.loose.parity, label.run.count
    with explained(found), closing(found.reader()) as reader:
        FrameReader(found.true_contents(), reader.stored_bytes)  # It refuses an unknown transform.
        if lost := inspect_symbols(reader, deep, progress):
            raise lost
        work: dict[Path, tuple[Run, str]] = {}
        for source in reader.sources:
            if fault := _fault(found, source, label):
                work[Path(source.where)] = source.run, fault
        for index in range(total):
            if ((run := Run(index * count, count)), 0) not in found.files:
                work[_free_path(found, directory, index, total)] = run, "missing"
        if work and not dry_run:
            sweep_now_and_then(directory)
            sinks = loose_sinks([run for run, _ in work.values()], list(work), min(found.labels))
            ShardGenerator(reader, label, label.contents).write_part(0, sinks)
            require_written(sinks, list(work))
    written = {str(path): why for path, (_, why) in work.items()}
    return LooseRepair(found.key, label.loose.data, label.loose.parity, written, dry_run)


def _repair_compact(
    found: CompactSet, directory: Path, parity: int | None, dry_run: bool
) -> LooseRepair:
    """Write the shards of a `to_shards` set that are not there. A damaged one counts as missing."""
    k, has = found.shape.k, max(found.shape.m, max(found.intact) + 1 - found.shape.k)
    _refuse_less(parity, has)
    total = count_shards(k, parity or has)
    with explained(found):
        made = found.generate(set(range(total)) - found.intact.keys())
    paths = [free_path(directory / shard_name(found.key, n, total), _is_blank) for n in made]
    if not dry_run:
        mode, owner = private_mode(found.paths[0].stat()), Owner.of(found.paths[0])
        for path, shard in zip(paths, made.values(), strict=True):
            with naming(f"{printable(str(path))} cannot be written"):
                write_whole(AtomicFile(path, mode, owner), shard)
    return LooseRepair(found.key, k, total - k, dict.fromkeys(map(str, paths), "missing"), dry_run)


def _refuse_less(parity: int | None, has: int) -> None:
    if parity is not None and parity < has:
        raise InvalidValue(f"the set already has parity {has}, and repair never lowers it")


def label_template(found: ShardSet, parity: int | None) -> Label:
    """Return the label for new shards: that of the largest set found, extended to `parity`."""
    shaped = [(label.loose, label) for label in found.labels.values() if label.loose]
    if not shaped or not found.contents or not found.striping:
        raise InvalidValue("these shards were not made by `encode`. Repair their store instead.")
    shape, label = max(shaped, key=lambda pair: pair[0].parity)
    _refuse_less(parity, shape.parity)
    slots, count = slots_for(shape.data, parity or shape.parity), label.run.count
    with explained(found):
        codec = found.striping.coding.load()
    runs = [[Run(i * count, count)] for i in range(len(slots))]
    most = min(codec.max_symbols, found.striping.coding.max_symbols) // count
    if len(slots) > most or (
        parity and parity > shape.parity and not prove(codec, slots, runs, parity)
    ):
        why = f": it has symbols for {most:,} shards" if len(slots) > most else ""
        raise CannotKeepPromise(
            f"this set's code cannot survive every loss of {parity} shards{why}. "
            f"Decode the set, and encode it again with {len(slots):,} shards."
        )
    shape = LooseSet(shape.data, len(slots) - shape.data)
    # Labels may disagree, so use the values with which the symbols are read.
    return Label(
        found.key, found.version, found.striping, label.run, 0, found.contents, shape, found.slot
    )


def _fault(found: ShardSet, source: ShardReader, template: Label) -> str | None:
    path, geometry = Path(source.where), found.geometry()
    shape = found.labels.get(path, template).loose
    own = msgspec.structs.replace(template, run=source.run, loose=shape)
    inspect_labels(source, geometry, 0, [own, own])
    too_long = path.stat().st_size > geometry.file_size(source.run, 0)
    return source.faults.get(0, "too long" if too_long else None)


def _free_path(found: ShardSet, directory: Path, index: int, total: int) -> Path:
    """Choose the path of a missing shard. An existing file is replaced only if it is all zeros."""
    # Added shards may have more digits in their names than the original ones.
    shapes = [label.loose for label in found.labels.values() if label.loose]
    first_total = min(shape.data + shape.parity for shape in shapes)
    path = directory / shard_name(found.key, index, first_total if index < first_total else total)
    return free_path(path, may_replace=_is_blank)


def _is_blank(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return not any(block.strip(b"\0") for block in iter(lambda: file.read(1 << 20), b""))
