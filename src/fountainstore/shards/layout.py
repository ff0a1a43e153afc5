"""Decide which symbol ids go to which shard, and cache the layouts that have been proved."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import count, groupby, islice
from math import ceil
from pathlib import Path
from typing import ClassVar

import msgspec
from blake3 import blake3
from cachetools import LRUCache

from fountainstore.codecs.protocol import Codec
from fountainstore.codecs.registry import package_of
from fountainstore.errors import CannotKeepPromise, Damaged, FountainstoreError, Unsupported
from fountainstore.shards.checksums import CHECKSUM_BYTES
from fountainstore.shards.description import (
    MAX_STRIPE_BYTES,
    MAX_STRIPE_SYMBOLS,
    CodecChoice,
    Coding,
    Proof,
    Run,
)
from fountainstore.shards.proof import PlacementSlot, fair_shares, least_spare, prove, worst_case
from fountainstore.shards.records import Record, unseal
from fountainstore.system.caches import user_cache
from fountainstore.system.files import AtomicFile, make_directories, write_whole
from fountainstore.system.owners import Owner

SYMBOL_BYTES = 4096
STRIPE_SYMBOLS = 250
_CODED_STRIPE_BYTES = 8 << 20  # With very much parity, stripes shrink to stay within this.
_SEEDS = 3
_MOST_OVERHEAD = 8  # A codec that needs this many times K symbols is refused.
_RECODE = "Run `fountainstore repair --recode` to put the object again, with a new code."


class OutOfSymbols(CannotKeepPromise):
    """An object's code has no symbols left for the layout that it needs."""


class Layout(Record, frozen=True):
    """The runs of each slot, in the order of the slots."""

    KIND: ClassVar[bytes] = b"layt"

    coding: Coding
    runs: tuple[tuple[Run, ...], ...]
    proof: Proof

    @property
    def space_factor(self) -> float:
        """The bytes stored for each byte of a large, incompressible object."""
        coding, symbols = self.coding, sum(run.count for runs in self.runs for run in runs)
        return symbols / coding.source_symbols * (1 + CHECKSUM_BYTES / coding.symbol_size)


def design_layout(choice: CodecChoice, slots: Sequence[PlacementSlot], parity: int) -> Layout:
    """Lay out new objects. If the proof fails, try other seeds, then lower K to gain spares."""
    shares = fair_shares(slots, parity)
    sample = choice.codec(1, 0)
    counts = _counts(sample, slots, shares, parity)
    survivors = worst_case(slots, counts, parity)
    runs = _allocate([()] * len(slots), counts)
    for spare in _spares(least_spare(sample, slots, parity, survivors), survivors):
        source_symbols = max(1, survivors - spare)
        if source_symbols * _MOST_OVERHEAD < survivors:
            break
        for seed in range(_SEEDS):
            codec = choice.codec(source_symbols, seed)
            if lack := _lack_of_ids(codec, choice.name, sum(counts)):
                raise CannotKeepPromise(f"{lack} Use fewer shards or another codec.")
            if proof := prove(codec, slots, runs, parity):
                return Layout(_describe(choice.name, codec, sum(counts)), runs, proof)
    raise CannotKeepPromise(
        f"with these settings the codec {choice.name} cannot survive every loss of {parity}, even "
        f"with {_MOST_OVERHEAD} times the symbols that the data needs. Choose other settings."
    )


def extend_layout(coding: Coding, slots: Sequence[PlacementSlot], parity: int) -> Layout:
    """Keep the runs that the slots hold, and add as few symbols as the promise needs."""
    codec, shares = coding.load(), fair_shares(slots, parity)
    needed = coding.source_symbols
    candidates = [i for i, slot in enumerate(slots) if not slot.closed]
    held = [slot.held for slot in slots]
    counts = [sum(run.count for run in runs) for runs in held]
    for spare in _spares(least_spare(codec, slots, parity, needed), _MOST_OVERHEAD * needed):
        while worst_case(slots, counts, parity) < needed + spare:
            counts[min(candidates, key=lambda i: (counts[i] + 1) / shares[i])] += 1
            if lack := _lack_of_ids(codec, coding.codec, sum(counts)):
                raise OutOfSymbols(f"{lack} {_RECODE}")
        runs = _allocate(held, counts)
        if proof := prove(codec, slots, runs, parity):
            return Layout(coding, runs, proof)
    raise OutOfSymbols(
        f"its code cannot survive every loss of {parity} on these targets. {_RECODE}"
    )


def _counts(
    codec: Codec, slots: Sequence[PlacementSlot], shares: list[float], parity: int
) -> list[int]:
    """Scale the shares to whole symbols, so that about a stripe survives the worst losses."""
    shares = [share / max(shares) for share in shares]
    usable = worst_case(slots, [share * 2**20 for share in shares], parity) / 2**20
    size = _round_up(SYMBOL_BYTES, codec.block_size)
    wanted = STRIPE_SYMBOLS * SYMBOL_BYTES / size
    # Leave at least half of a codec's ids free, for symbols that are generated later.
    room = min(_CODED_STRIPE_BYTES // size, codec.max_symbols // 2)
    scale = max(1, min(ceil(wanted / usable - 1e-3), int(room / sum(shares))))
    return [max(1, round(share * scale)) for share in shares]


def _spares(least: int, most: int) -> Iterator[int]:
    spare = least
    yield spare
    while (spare := spare + 1 + spare // 4) < most:
        yield spare


def _allocate(held: Sequence[tuple[Run, ...]], counts: list[int]) -> tuple[tuple[Run, ...], ...]:
    """Fill each slot up with the lowest free ids, so that every source symbol is held somewhere."""
    taken = {i for runs in held for run in runs for i in run.ids}
    free = (i for i in count() if i not in taken)
    allocated = []
    for runs, total in zip(held, counts, strict=True):
        ids = islice(free, total - sum(run.count for run in runs))
        groups = [list(group) for _, group in groupby(enumerate(ids), lambda p: p[1] - p[0])]
        allocated.append((*runs, *(Run(group[0][1], len(group)) for group in groups)))
    return tuple(allocated)


def _describe(name: str, codec: Codec, symbols: int) -> Coding:
    usual_size = STRIPE_SYMBOLS * SYMBOL_BYTES // codec.source_symbols
    roomy = min(usual_size, _CODED_STRIPE_BYTES // symbols)
    # A codec that allows only a few symbols gets larger ones, to keep stripes near their size.
    size = _round_up(roomy if codec.mds else SYMBOL_BYTES, codec.block_size)
    if max(size, codec.width * 64) * symbols > MAX_STRIPE_BYTES:
        raise CannotKeepPromise(
            f"{symbols:,} symbols of {size:,} bytes are too much for one stripe. "
            f"Use fewer shards or a smaller width."
        )
    return Coding(
        codec=name,
        package=package_of(name),
        format=codec.format_version,
        width=codec.width,
        seed=codec.seed,
        options=dict(codec.options),
        source_symbols=codec.source_symbols,
        symbol_size=size,
        alignment=codec.alignment,
    )


def _round_up(size: int, unit: int) -> int:
    return max(1, -(-size // unit)) * unit


def _lack_of_ids(codec: Codec, name: str, symbols: int) -> str | None:
    if symbols <= (most := min(codec.max_symbols, MAX_STRIPE_SYMBOLS)):
        return None
    return (
        f"this layout takes {symbols:,} symbols a stripe or more, and the codec {name} "
        f"allows {most:,} at width {codec.width}."
    )


class Layouts:
    """A cache of `design_layout` and `extend_layout` on disk. Losing it costs only time."""

    def __init__(self, directory: Path, owner: Path) -> None:
        """Nothing is written while the file or directory `owner` is absent."""
        self._directory, self._owner = directory, owner
        self._known: LRUCache[str, Layout] = LRUCache(256)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        return Layouts, (self._directory, self._owner)

    @classmethod
    def of_user(cls) -> "Layouts":
        """Return the cache for work outside any store."""
        return cls(*user_cache())

    def design(self, choice: CodecChoice, slots: Sequence[PlacementSlot], parity: int) -> Layout:
        name = _design_key(choice, slots, parity)
        return self._get(name, lambda: design_layout(choice, slots, parity))

    def known_design(
        self, choice: CodecChoice, slots: Sequence[PlacementSlot], parity: int
    ) -> Layout | None:
        """Return the cached result of `design`, or None."""
        with self._lock, suppress(FountainstoreError):
            return self._cached(_design_key(choice, slots, parity))
        return None

    def extend(self, coding: Coding, slots: Sequence[PlacementSlot], parity: int) -> Layout:
        name = _cache_key(coding, slots, parity)
        return self._get(name, lambda: extend_layout(coding, slots, parity))

    def remember(self) -> None:
        """Write the layouts that were proved before `owner` existed."""
        for name, layout in list(self._known.items()):
            self._save(name, layout)

    def _get(self, name: str, compute: Callable[[], Layout]) -> Layout:
        with self._lock:
            if not (layout := self._cached(name)):
                layout = self._known[name] = compute()
                self._save(name, layout)
            return layout

    def _cached(self, name: str) -> Layout | None:
        if name not in self._known:
            with suppress(OSError, Damaged, Unsupported):
                self._known[name] = unseal(Layout, (self._directory / name).read_bytes())
        return self._known.get(name)

    def _save(self, name: str, layout: Layout) -> None:
        with suppress(OSError):
            if self._owner.is_absolute() and self._owner.exists():
                owner = Owner.of(self._owner)
                make_directories(self._directory, owner=owner)
                write_whole(AtomicFile(self._directory / name, owner=owner), layout.seal())


def _design_key(choice: CodecChoice, slots: Sequence[PlacementSlot], parity: int) -> str:
    version = choice.codec(1, 0).format_version
    return _cache_key(choice, package_of(choice.name), version, slots, parity)


def _cache_key(*arguments: object) -> str:
    return blake3(msgspec.json.encode(arguments, order="deterministic")).hexdigest(16)
