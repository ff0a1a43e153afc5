"""Open and unlock the store for a command, with the options --allow-stale and --at."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.types import StringParamType

from fountainstore import Store
from fountainstore.errors import InvalidValue
from fountainstore.index.history import Moment
from fountainstore.store.reading import ReadMethods
from fountainstore.system.times import seconds_of, spell_span

_ALLOW_STALE = "fountainstore.allow_stale"

allow_stale = click.option(
    "--allow-stale",
    is_flag=True,
    expose_value=False,
    callback=lambda context, _, value: context.meta.update({_ALLOW_STALE: value}),
    help="Read even if offline targets may hold a newer version or a deletion.",
)


def is_stale_allowed() -> bool:
    return bool(click.get_current_context().meta.get(_ALLOW_STALE))


def unlocked(directory: Path, is_needed: object = True) -> Store:
    """Open the store. Ask for its password now, before a progress bar starts or input is read."""
    store = Store(directory, allow_stale=is_stale_allowed())
    if is_needed:
        store.unlock()
    return store


class _Parsed(StringParamType):
    """Text that the library parses. It is checked here too, so that a mistake is a usage error."""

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


def store_at(directory: Path, when: str | None) -> ReadMethods:
    return unlocked(directory).at(when) if when else unlocked(directory)
