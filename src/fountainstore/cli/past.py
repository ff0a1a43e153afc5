"""The options of the commands that deal with a store's past. Others need not import all this."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.types import StringParamType

from fountainstore.cli.opening import unlocked
from fountainstore.errors import InvalidValue
from fountainstore.index.moment import Moment
from fountainstore.store.browsable import Browsable
from fountainstore.system.times import seconds_of, spell_span


class _Parsed(StringParamType):
    """Text that the library reads. It is checked here, so that a mistake is one of usage."""

    def __init__(self, name: str, parse: Callable[[str], str]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        try:
            return self._parse(value)
        except InvalidValue as error:
            self.fail(str(error), param, ctx)


SPAN = _Parsed("span", lambda text: spell_span(seconds_of(text)))
WHEN = _Parsed("when", lambda text: Moment.of(text).text)
WHEN_HELP = "A date or time such as 2026-03-01T09:30, an age such as 2h, or a version."
at = click.option("--at", "when", type=WHEN, help=f"Read the store as it was. {WHEN_HELP}")


def store_at(directory: Path, when: str | None) -> Browsable:
    return unlocked(directory).at(when) if when else unlocked(directory)
