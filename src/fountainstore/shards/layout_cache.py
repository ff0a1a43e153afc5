"""Remember proved layouts, so that each is checked once. Losing this cache costs only time."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec
from blake3 import blake3
from cachetools import LRUCache

from fountainstore.codecs.registry import package_of
from fountainstore.errors import Damaged, FountainstoreError, Unsupported
from fountainstore.shards.description import CodecChoice, Coding
from fountainstore.shards.layout import Layout, design_layout, extend_layout
from fountainstore.shards.records import unseal
from fountainstore.shards.seats import Seat
from fountainstore.system.caches import user_cache
from fountainstore.system.files import AtomicFile, make_directories, write_whole
from fountainstore.system.owners import Owner


class Layouts:
    """`design_layout` and `extend_layout`, with their answers kept in a directory."""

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

    def design(self, choice: CodecChoice, seats: Sequence[Seat], parity: int) -> Layout:
        name = _design_name(choice, seats, parity)
        return self._answer(name, lambda: design_layout(choice, seats, parity))

    def known_design(
        self, choice: CodecChoice, seats: Sequence[Seat], parity: int
    ) -> Layout | None:
        """Return what `design` would, if that takes no proving."""
        with self._lock, suppress(FountainstoreError):
            return self._recall(_design_name(choice, seats, parity))
        return None

    def extend(self, coding: Coding, seats: Sequence[Seat], parity: int) -> Layout:
        name = _name(coding, seats, parity)
        return self._answer(name, lambda: extend_layout(coding, seats, parity))

    def remember(self) -> None:
        """Save what was proved before the owner existed."""
        for name, layout in list(self._known.items()):
            self._save(name, layout)

    def _answer(self, name: str, work_out: Callable[[], Layout]) -> Layout:
        with self._lock:
            if not (layout := self._recall(name)):
                layout = self._known[name] = work_out()
                self._save(name, layout)
            return layout

    def _recall(self, name: str) -> Layout | None:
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


def _design_name(choice: CodecChoice, seats: Sequence[Seat], parity: int) -> str:
    version = choice.codec(1, 0).format_version
    return _name(choice, package_of(choice.name), version, seats, parity)


def _name(*question: object) -> str:
    return blake3(msgspec.json.encode(question, order="deterministic")).hexdigest(16)
