"""Parse a hand-edited TOML file, and find the line that a mistake is on."""

import re
import tomllib
import unicodedata
from bisect import bisect_left
from contextlib import suppress
from pathlib import Path
from typing import Any

from fountainstore.errors import InvalidValue
from fountainstore.local.text import text_of

Keys = tuple[str | int, ...]  # The path to a value, such as ("targets", 0, "weight").

BACKSLASH_ADVICE = "Write a path with /, not with backslashes."
_LOOKALIKES = "\u2018\u2019\u201a\u201c\u201d\u201e\xab\xbb"


class TomlFile:
    """The text of a file, and its values without the spaces around them."""

    def __init__(self, path: Path, data: bytes) -> None:
        self.path = path
        self.text = text_of(path, data)
        self._lines = self.text.split("\n")
        try:
            self.fields: dict[str, Any] = _trimmed(tomllib.loads(self.text + "\n"))
        except (ValueError, RecursionError) as error:
            raise InvalidValue(self._explained(str(error))) from None

    def where(self, keys: Keys) -> str:
        """Name the file and the line that sets a value. No parser keeps that, so search for it."""

        def is_set_by(last: int) -> bool:
            for end in range(last, len(self._lines) + 1):  # A value may go on for more lines.
                if (fields := self._parsed_up_to(end)) is not None:
                    return _holds(fields, keys)
            return False

        if not keys or not _holds(self.fields, keys):
            return str(self.path)
        return f"{self.path}, line {bisect_left(range(len(self._lines)), True, key=is_set_by)}"

    def _parsed_up_to(self, end: int) -> dict[str, Any] | None:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads("\n".join(self._lines[:end]))
        return None

    def _explained(self, complaint: str) -> str:
        if complaint.endswith("(at end of document)"):  # What was opened is never closed.
            ends = range(len(self._lines), -1, -1)
            first = 1 + next(end for end in ends if self._parsed_up_to(end) is not None)
            complaint = complaint.replace("end of document", f"line {first}, column 1")
        if not (match := re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", complaint)):
            return f"{self.path}: {complaint}"
        cause, number, column = match[1], int(match[2]), int(match[3])
        line = self._lines[min(number, len(self._lines)) - 1]
        return f"{self.path}, line {number}: {_advice(cause, line, line[column - 1 : column])}"


def _advice(cause: str, line: str, culprit: str) -> str:
    """Explain a syntax error without quoting the line, which may be a URL with a secret."""
    if any(quote in line for quote in _LOOKALIKES):
        return 'curly quotes. Use straight ones: "'
    if not culprit.isascii() and not culprit.isprintable():
        return f"an invisible character, {unicodedata.name(culprit, ascii(culprit))}. Delete it."
    if "\\" in line:
        return f"{cause}. {BACKSLASH_ADVICE}"
    if cause.startswith(("Cannot overwrite", "Cannot declare")):
        return "this is set twice."
    if line.count('"') % 2 or cause.startswith(('Expected "\'"', "Found invalid character '\\n'")):
        return "a quote is missing."
    if "=" in line and cause.startswith(("Invalid value", "Expected newline")):
        return 'not a value. Write it like "text", 1.5 or true, and begin a comment with #.'
    return f"{cause}."


def _trimmed(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _trimmed(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_trimmed(item) for item in value]
    return value.strip() if isinstance(value, str) else value


def _holds(value: Any, keys: Keys) -> bool:
    try:
        for key in keys:
            value = value[key]
    except (LookupError, TypeError):
        return False
    return True
