"""What a sync leaves out, by the rules of gitignore."""

import os
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from fountainstore.errors import InvalidType, InvalidValue, naming, printable
from fountainstore.local.access import open_without_atime
from fountainstore.local.metadata import as_utf8, unescape
from fountainstore.local.names import composed
from fountainstore.local.text import decoded

# Any line end, but for the carriage return that ends the name of the macOS Finder's icon file.
# Git users write that as `Icon`, two returns and a newline, or as `Icon[`, a return and `]`.
_LINE_END = re.compile(r"\r?\n|(?<!Icon)\r(?!\])|\r(?![\r\]])")
_HOME = re.compile(r"(?:(?P<tilde>~[\w.-]*)|\$HOME|\$\{HOME\})(?=/)")
# An indent, the dash of an rsync rule or a YAML list, and a comment after the pattern.
_DECORATION = re.compile(r"\A[ \t]*(- +)?|(?<![\\ \t])[ \t]+#([ \t].*)?\Z")
_QUOTED = re.compile(r"""(!?)(["'])(.+)\2""")
_BRACES = re.compile(r"(?<!\\)\{([^{}]*,[^{}]*)\}")
_EXTENSIONS = re.compile(r"\*\.[^,; ]+([,; ]+\*\.[^,; ]+)+")
_MOST_PATTERNS = 1000  # From the braces of one line.
# Text with two readings. Commas are usual in `*,v`, `*.py,cover`, `1,5` and `Doe, Jane`.
_AMBIGUOUS = {
    r"\A\+ ": "begins like a rule of rsync. To let a name in, write !NAME. For a plus, write [+].",
    r"[ \t]#\D": "may end in a comment. Put a space after the #, or for the character write [#].",
    r"[^*],(?!(cover|v)\Z|\d| [A-Z\d])": "may be a list. Split it, or for a comma write [,].",
}


class Exclusions:
    """Patterns, of which the last match decides. Nothing in an excluded directory is included."""

    def __init__(self, patterns: Iterable[str] | str, root: Path | None = None) -> None:
        """With a `root`, a pattern may also be a whole path to something in that directory."""
        is_list = isinstance(patterns, Iterable) and not isinstance(patterns, str | bytes)
        texts = list(patterns) if is_list else [patterns]
        found = [each for text in texts for line in _lines_of(text) for each in _patterns_in(line)]
        self._rules = [_compile(_from_root(each, root) if root else each) for each in found][::-1]
        self._matches_directory = lru_cache(maxsize=1024)(self.matches)

    def matches(self, name: str) -> bool:
        """Return True if a path itself is excluded. The directories around it are not checked."""
        if not self._rules:
            return False
        path = composed(as_utf8(unescape(name))).removesuffix("/")
        is_directory = name.endswith("/")
        return next((r.excludes for r in self._rules if r.matches(path, is_directory)), False)

    def covers(self, name: str) -> bool:
        """Return True if a path is excluded, or any directory around it."""
        above = (name[: slash.end()] for slash in re.finditer("/(?!$)", name))
        return bool(name) and (any(map(self._matches_directory, above)) or self.matches(name))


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


def _patterns_in(line: str) -> list[str]:
    """Return a line as git reads it, and as it is meant where git would match nothing."""
    literal = composed(re.sub(r"(?<!\\)[ \t]*\Z", "", line))
    pattern = _DECORATION.sub("", literal)
    if pattern.startswith("#") or not pattern.strip("!/"):
        return []
    if re.search(r"\\(\w|\Z)", pattern.replace("\\\\", "")):
        raise InvalidValue(f"the pattern {printable(pattern)} has a backslash. Write paths with /.")
    if quoted := _QUOTED.fullmatch(pattern):
        pattern = quoted[1] + quoted[3]
    meant = re.split("[,; ]+", pattern) if _EXTENSIONS.fullmatch(pattern) else _expand(pattern)
    for each in meant:
        unescaped = re.sub(r"\\.|\[[^]]+\]", "_", each)
        for ambiguous, advice in _AMBIGUOUS.items():
            if re.search(ambiguous, unescaped):
                raise InvalidValue(f"the pattern {printable(pattern)} {advice}")
    return [each for each in dict.fromkeys([literal, *meant]) if each.strip("!/")]


def _expand(pattern: str) -> list[str]:
    """Expand braces as a shell does."""
    if not (braces := _BRACES.search(pattern)):
        return [pattern]
    head, tail = pattern[: braces.start()], pattern[braces.end() :]
    found: list[str] = []
    for choice in braces[1].split(","):
        found += _expand(head + choice + tail)
        if len(found) > _MOST_PATTERNS:
            raise InvalidValue(f"the pattern {printable(pattern)} has too many alternatives")
    return found


def _compile(pattern: str) -> _Rule:
    path = pattern.removeprefix("!").removesuffix("/")
    path = re.sub(r"^\.?/", "", path) if "/" in path else f"**/{path}"
    return _Rule(_glob(path), not pattern.startswith("!"), pattern.endswith("/"))


def _glob(path: str) -> Callable[[str], bool]:
    from wcmatch import glob  # Unlike pathspec it agrees with git, but it is slow to import.

    return glob.compile(path, flags=glob.GLOBSTAR | glob.DOTGLOB | glob.FORCEUNIX).match


def _from_root(pattern: str, root: Path) -> str:
    """Rewrite a path that leads through the root, such as `~/.ssh`, as a pattern from the root."""
    path = pattern.removeprefix("!")
    negation = pattern.removesuffix(path)
    if home := _HOME.match(path):
        path = os.path.expanduser(home["tilde"] or "~") + path[home.end() :]
    parts, real_root = path.split("/"), os.path.realpath(root)
    for count in range(1, len(parts)):
        head, rest = "/".join(parts[:count]), "/".join(parts[count:])
        if head in ("", ".") or not _leads_to(head, root, real_root):
            continue
        if not rest.strip("/") and not home:
            break
        if parts[count - 1] == "**":
            rest = f"**/{rest}"
        # Git would read it from the root, and the same path may exist there too.
        if not home and ".." not in parts and os.path.lexists(f"{root}/{head}"):
            if not path.startswith("/"):
                break
            doubt = f"the pattern {pattern} may be a whole path, or begin at {root}"
            raise InvalidValue(printable(f"{doubt}. Write ./{rest} or .{path}"))
        return f"{negation}/{rest.lstrip('/') or '*'}"
    return pattern


def _leads_to(head: str, root: Path, real_root: str) -> bool:
    """Return True if the start of a pattern names the root. An absolute one may have wildcards."""
    if "\0" in head:
        return False
    spellings = {composed(as_utf8(each)) for each in (os.path.abspath(root), real_root)}
    with suppress(UnicodeEncodeError):
        if os.path.realpath(head) == real_root:
            return True
    is_whole_path = re.match(r"/[^/*?[]+(/|$)", head)
    return bool(is_whole_path) and (head in spellings or any(map(_glob(head), spellings)))


def read_patterns(path: Path) -> list[str]:
    name = printable(str(path))
    with naming(f"{name} cannot be read"):
        if str(path) == "-":
            data = sys.stdin.buffer.read()
        else:
            with open(path, "rb", opener=open_without_atime) as file:
                data = file.read()
    lines = _LINE_END.split(decoded(path, data))
    for number, line in enumerate(lines, 1):
        try:
            _patterns_in(line)
        except InvalidValue as error:
            raise InvalidValue(f"{name}, line {number}: {error}") from None
    return lines
