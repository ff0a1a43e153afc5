"""Detect names that a file system treats as one, as exFAT and macOS do README and readme."""

import os
import re
import unicodedata
from pathlib import Path

from fountainstore.errors import printable
from fountainstore.local.access import entries_of


class Names:
    """The names that one run has written in a directory."""

    def __init__(self, directory: Path, is_new: bool = False) -> None:
        self._directory, self._is_all_plain = directory, is_new
        self.before = set() if is_new else self._listed()
        self._claimed: dict[str, list[str]] = {}  # By folded name.

    def claim(self, name: str) -> None:
        self._claimed.setdefault(_folded(name), []).append(name)
        self._is_all_plain &= bool(_is_plain(name))

    @property
    def others(self) -> set[str]:
        """The names that were there before, and that this run has not written."""
        return self.before.difference(*self._claimed.values())

    def clash(self, name: str) -> str | None:
        """Return why writing this name would replace another file, if so. Inodes do not show it."""
        aliases = self._claimed.get(_folded(name), [])
        is_surely_free = self._is_all_plain and _is_plain(name) and not aliases
        if is_surely_free or not os.path.lexists(f"{self._directory}/{name}"):
            return None
        if name in aliases:
            return "its name has just been given to another file"
        if {name, *aliases} <= self.before or {name, *aliases} <= (listed := self._listed()):
            return None
        others = aliases or sorted(each for each in listed if _folded(each) == _folded(name))
        # macOS may list a name in another Unicode form than it was given. That is the same name.
        if not aliases and (not listed or composed(name) in map(composed, others)):
            return None
        other = printable(others[0]) if others else "that of another file"
        return f"this file system takes its name for {other}"

    def _listed(self) -> set[str]:
        try:
            return set(entries_of(self._directory))
        except (PermissionError, FileNotFoundError):  # A drop box, or one that is yet to be made.
            return set()


def clash_at(path: Path) -> str | None:
    """Like `Names.clash` for a single file. It usually needs no listing of the directory."""
    if path.name == path.name.swapcase() or not os.path.lexists(path.parent / path.name.swapcase()):
        return None
    return Names(path.parent).clash(path.name)


# For names like these, `_folded` predicts every clash on every file system.
_is_plain = re.compile(r"[\w.-]+", re.ASCII).fullmatch


def composed(name: str) -> str:
    """Normalise to NFC, since editors and file systems spell é in two ways."""
    return unicodedata.normalize("NFC", name)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKD", name.upper().casefold()).rstrip(". ")
