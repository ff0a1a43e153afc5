"""The options and argument types that several commands share."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from fountainstore.cluster.settings import DEFAULT_CODEC
from fountainstore.cluster.weights import AUTO
from fountainstore.codecs.protocol import DEFAULT_WIDTH, Option, parse_option
from fountainstore.codecs.registry import list_codecs
from fountainstore.errors import InvalidValue
from fountainstore.maintenance.check.reports import GRACE_SECONDS
from fountainstore.system.times import seconds_of

Command = TypeVar("Command", bound=Callable[..., Any])

STREAM = "-"

encrypt = click.option(
    "--encrypt", is_flag=True, help="Encrypt it, with FOUNTAINSTORE_PASSWORD or one that is typed."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
dry_run = click.option("--dry-run", is_flag=True, help="Show what would be done, without doing it.")
recursive = click.option("-r", "--recursive", is_flag=True, help="Work on a whole tree.")
quick = click.option("--quick", is_flag=True, help="Check presence and size only.")
deep = click.option("--deep", is_flag=True, help="Also encode again, to catch wrong parity.")
yes = click.option("-y", "--yes", is_flag=True, help="Do not ask first on a terminal.")
if_version = click.option(
    "--if-version", metavar="VERSION", help="Only if the object has this version, as `stat` shows."
)


class _Key(click.types.StringParamType):
    """A key or a prefix. An empty one is refused, since that is what an unset variable gives."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value == "":
            self.fail("it is empty. The whole store is '.'", param, ctx)
        return super().convert(value, param, ctx)


KEY = _Key()


class _Seconds(click.FloatRange):
    """A number of seconds, or a span such as 2h."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            seconds = float(value)
        except ValueError:
            try:
                seconds = seconds_of(value)
            except InvalidValue as error:
                self.fail(str(error), param, ctx)
        return super().convert(seconds, param, ctx)


grace = click.option(
    "--grace",
    type=_Seconds(min=0),
    default=GRACE_SECONDS,
    show_default=True,
    metavar="SPAN",
    help="Treat an unfinished put as crashed after this long: seconds, or a span such as 2h.",
)


def complete_codec(context: click.Context, parameter: click.Parameter, begun: str) -> list[str]:
    return [name for name in list_codecs() if name.startswith(begun)]


def codec_options(command: Command) -> Command:
    """Add --codec, --width and --option."""
    options = (
        click.option(
            "--codec",
            default=DEFAULT_CODEC,
            show_default=True,
            metavar="NAME",
            shell_complete=complete_codec,
            help="The erasure code. `codecs` lists them.",
        ),
        click.option(
            "--width", default=DEFAULT_WIDTH, show_default=True, help="Bit planes per symbol."
        ),
        click.option(
            "--option",
            "options",
            multiple=True,
            metavar="NAME=VALUE",
            callback=lambda context, parameter, pairs: dict(map(_parse_option, pairs)),
            help="An option of the codec, such as precode=false. May be repeated.",
        ),
    )
    for option in reversed(options):
        command = option(command)
    return command


def _parse_option(pair: str) -> tuple[str, Option]:
    try:
        return parse_option(pair)
    except InvalidValue as error:
        raise click.BadParameter(str(error)) from None


def parse_size(text: str) -> int:
    """Read a number of bytes. K, M, G and T are powers of 1,024, unless they end in a plain B.

    >>> parse_size("1.5M"), parse_size("2kB"), parse_size("1GiB")
    (1572864, 2000, 1073741824)
    """
    if not (match := re.fullmatch(r"(\d{1,20}(?:\.\d+)?) *([KMGT]?)(I?B?)", text.strip().upper())):
        raise click.BadParameter(f"{text!r} is not a size, such as 4096, 64K or 1.5G")
    unit = (1000 if match[3] == "B" else 1024) ** " KMGT".index(match[2] or " ")
    return int(float(match[1]) * unit) if "." in match[1] else int(match[1]) * unit


max_rate = click.option(
    "--max-rate", type=parse_size, metavar="SIZE", help="Limit the bytes scrubbed per second."
)


def parse_weight(text: str) -> float | str:
    return AUTO if text.strip().lower() == AUTO else click.FLOAT(text)


def exclusive(**flags: object) -> None:
    """Refuse more than one of these options."""
    if len(given := [name for name, value in flags.items() if value]) > 1:
        names = " and ".join(f"--{name.replace('_', '-')}" for name in given)
        raise click.UsageError(f"{names} cannot be used together")
