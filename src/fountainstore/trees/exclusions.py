"""What a sync leaves out, by the rules of gitignore."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from fountainstore.errors import InvalidType, InvalidValue, naming, printable
from fountainstore.local.names import composed
from fountainstore.local.text import text_of
from fountainstore.local.traits import as_utf8, unescape


class Exclusions:
    """The last pattern that matches decides. Nothing in an excluded directory can be let in."""

    def __init__(self, patterns: Iterable[str] | str) -> None:
        is_list = isinstance(patterns, Iterable) and not isinstance(patterns, str | bytes)
        texts = list(patterns) if is_list else [patterns]
        self._lines = [line for text in texts for line in _lines_of(text)]
        self._rules = [_compile(each) for each in map(_pattern_in, self._lines) if each][::-1]
        self._covers = lru_cache(maxsize=256)(self.covers)

    def doubts(self, root: Path) -> Iterator[str]:
        """Other tools take whole paths, which here would match nothing."""
        for line in self._lines:
            path, top = os.path.expanduser(line.strip()), os.path.join(os.path.abspath(root), "")
            if path.startswith(top) and top != "/":
                meant = printable(path[len(top) - 1 :])
                yield f"Patterns begin at {top}, so {printable(line)} may be meant as {meant}."

    def matches(self, name: str) -> bool:
        """Judge a path by itself, as in a walk that has entered the directories around it."""
        if not self._rules:
            return False
        path = composed(as_utf8(unescape(name))).removesuffix("/")
        is_directory = name.endswith("/")
        return next((r.excludes for r in self._rules if r.matches(path, is_directory)), False)

    def covers(self, name: str) -> bool:
        """Say whether a path is excluded, or any directory around it."""
        above = name[: name.rfind("/", 0, -1) + 1]
        return bool(name) and (self._covers(above) or self.matches(name))


class _Rule(NamedTuple):
    glob: Callable[[str], bool]
    excludes: bool
    only_directories: bool

    def matches(self, path: str, is_directory: bool) -> bool:
        return (is_directory or not self.only_directories) and self.glob(path)


def _lines_of(text: object) -> list[str]:
    if not isinstance(text, str):
        raise InvalidType(f"a pattern must be text, not {text!r}")
    return re.split(r"\r?\n", text)


def _pattern_in(line: str) -> str:
    """Return nothing for a comment or a blank line."""
    pattern = composed(re.sub(r"(?<!\\)[ \t]*\Z", "", line))
    if pattern.startswith("#") or not pattern.strip("!/"):
        return ""
    if re.search(r"\\(\w|\Z)", pattern.replace("\\\\", "")):
        raise InvalidValue(f"the pattern {printable(pattern)} has a backslash. Write paths with /.")
    return pattern


def _compile(pattern: str) -> _Rule:
    from wcmatch import glob  # Unlike pathspec it agrees with git, but it is slow to import.

    path = pattern.removeprefix("!").removesuffix("/")
    path = re.sub(r"^\.?/", "", path) if "/" in path else f"**/{path}"
    compiled = glob.compile(path, flags=glob.GLOBSTAR | glob.DOTGLOB | glob.FORCEUNIX)
    return _Rule(compiled.match, not pattern.startswith("!"), pattern.endswith("/"))


def read_patterns(path: Path) -> list[str]:
    with naming(f"{printable(str(path))} cannot be read"):
        data = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
        lines = text_of(path, data).split("\n")
    for number, line in enumerate(lines, 1):
        try:
            _pattern_in(line)
        except InvalidValue as error:
            raise InvalidValue(f"{path}, line {number}: {error}") from None
    return lines
