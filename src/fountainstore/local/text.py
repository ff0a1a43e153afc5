"""Text files as people save them."""

import codecs
import re
from pathlib import Path

from fountainstore.errors import InvalidValue, printable


def text_of(path: Path, data: bytes) -> str:
    """Decode UTF-8, 16 or 32, with or without a byte-order mark, and with any line ends."""
    return _with_newlines(decoded(path, data))


def decoded(path: Path, data: bytes) -> str:
    """As `text_of`, but leave the line ends as they are."""
    encoding = _encoding(data)
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = _with_newlines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        problem = f"not {encoding.upper()}. Save the file as UTF-8."
        raise InvalidValue(f"{printable(str(path))}, line {line}: {problem}") from None


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Text holds no NUL, so one among the first two bytes shows UTF-16 without a mark.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0"), "utf-8")


def _with_newlines(text: str) -> str:
    return re.sub(r"\r\n?", "\n", text)
