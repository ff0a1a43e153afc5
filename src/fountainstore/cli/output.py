"""Print text, tables and JSON. All output is escaped, so no key can control a terminal."""

import json
import logging
import os
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

from fountainstore.errors import printable


def say(line: str = "") -> None:
    print(printable(line))


def complain(line: str) -> None:
    with suppress(OSError):  # The work must not fail because a warning cannot be shown.
        sys.stderr.write(printable(line) + "\n")  # In one piece: the gateway has two processes.


def ask(*lines: str) -> bool | None:
    """Return a person's yes or no, or None if nobody is there to ask."""
    with suppress(OSError):
        if not sys.stdin.isatty() or os.tcgetpgrp(sys.stdin.fileno()) != os.getpgrp():
            return None
    question = "\n".join(map(printable, lines)) + " [y/N] "
    terminal = sys.stderr if sys.stderr.isatty() else sys.stdin
    try:
        os.write(terminal.fileno(), question.encode(errors="replace"))
    except OSError:
        return None
    return sys.stdin.readline().strip().lower() in ("y", "yes")


class ConsoleLog(logging.Handler):
    """Shows the library's log on stderr, without repeating a message twice in a row."""

    _last = ""

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) != self._last:
            complain(f"warning: {message}" if record.levelno >= logging.WARNING else message)
        self._last = message
        if record.exc_info:
            for line in logging.Formatter().formatException(record.exc_info).splitlines():
                complain(line)


def to_json(value: Any) -> str:
    """Return ASCII-only JSON, with times that end in +00:00. msgspec's own encoder does neither."""
    import msgspec  # --help does not need it.

    plain = msgspec.to_builtins(value, builtin_types=[datetime], enc_hook=str)
    return json.dumps(plain, default=datetime.isoformat)


def say_json(value: Any) -> None:
    print(to_json(value))


def say_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(header), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        say("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
