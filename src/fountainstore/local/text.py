"""Decode the text files that users write."""

import re
from pathlib import Path

import webencodings

from fountainstore.errors import InvalidValue, printable


def text_of(path: Path, data: bytes) -> str:
    """Decode a file, and turn every kind of line end into a newline."""
    return re.sub(r"\r\n?", "\n", decoded(path, data))


def decoded(path: Path, data: bytes) -> str:
    """Decode UTF-8, or UTF-16 with a byte-order mark. Invalid bytes and NULs are an error."""
    try:
        text: str = webencodings.decode(data, "utf-8", "strict")[0]
    except UnicodeDecodeError as error:
        text = error.object[: error.start].decode(error.encoding)
    else:
        if "\0" not in text:  # Other wide encodings decode without an error, but to NULs.
            return text.lstrip("\ufeff")
    line = len(re.split(r"\r\n?|\n", text.partition("\0")[0]))
    raise InvalidValue(f"{printable(str(path))}, line {line}: not UTF-8. Save the file as UTF-8.")
